"""Warnings for runs that leave out much of the product of the inputs' laws, to which moments and indices refer."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from lowrank.functions.inputs import Input
from lowrank.functions.regression.chaos import ERROR_FLOOR
from lowrank.functions.regression.estimate import Fit
from lowrank.functions.regression.probes import rank_shares
from lowrank.internal import adopt_train
from lowrank.runtime.notices import warn

# A warning should be false no more often than this.
_BY_CHANCE = 1e-6
# m random values leave a probability of about 2/m beyond their ends, and exceed this over m only by that chance.
_MAX_UNSEEN_TIMES_COUNT = 17
# A range is often rounded outwards, and a polynomial carries over so short a way.
_HARMLESS_UNSEEN = 0.05
# So few points cannot show how an input interacts with the others, nor how wrong the fit is about that.
_FEW_POINTS = 7
# In a short table every input rests on few points, and the test shows that. So they must be at most this share of all.
_FEW_SHARE = 0.05
# A short table of skewed values can show this much less variance than their law has.
_MAX_ADDED_VARIANCE = 5
# An error of this share of the deviation can change the variance by half. Below the test error, the laws are not its
# cause.
_MAX_UNSTABLE_SHARE = 0.25
# This many points measure the share without runs to a tenth of itself.
_SHUFFLED_POINTS = 2000
# This share of the number of runs keeps the Gram matrix of dependent columns definite.
_RIDGE = 1e-9
# On a grid many points have the same leverage, up to rounding errors that the ridge amplifies.
_TIE = 1e-3
# A term is a plane in the other inputs if it differs from one by less than this share of its range: single precision.
_CONFOUNDED = 1e-6
# One random vector is that nearly orthogonal to one of many products by chance, and this many never are.
_CONFOUNDING_PROBES = 3


def warn_if_uncovered(axis: int, variable: Input, levels: np.ndarray) -> None:
    """`levels` are the ascending values that this input has in the runs."""
    unseen = 1 - float(variable.probability(*variable.standard(levels[[0, -1]])))
    # The probability that so many random values leave out as much. Their range has a beta law.
    chance = (1 - unseen) ** (len(levels) - 1) * (1 + (len(levels) - 1) * unseen)
    if chance < _BY_CHANCE and unseen > _HARMLESS_UNSEEN:
        warn(
            f"input {axis} is within [{levels[0]:.4g}, {levels[-1]:.4g}] in all runs, which leaves out {unseen:.0%} of "
            "its probability. The function is a guess there, and its residual does not cover that: narrow that input"
        )


def warn_if_seldom_varied(axis: int, column: np.ndarray) -> None:
    """For a `column` that is not constant, of points that are not repeated."""
    levels, counts = np.unique(column, return_counts=True)
    others = len(column) - counts.max()
    if others <= min(_FEW_POINTS, _FEW_SHARE * len(column)):
        warn(
            f"input {axis} is {levels[counts.argmax()]} at all points but {others}. Its effect is mostly a guess, "
            "and the residual may not cover that: give more runs that vary it"
        )


def warn_if_laws_add_variance(fits: Sequence[Fit], outputs: np.ndarray) -> None:
    """For the fit to each column of `outputs`, under laws that were guessed from the runs."""
    for fit, column in zip(fits, outputs.T):
        constant = adopt_train([core * np.eye(core.shape[1], 1) for core in fit.x.cores])
        variance = float((fit.x - constant).norm()) ** 2
        deviation = max(column.std(), ERROR_FLOOR)
        if variance > _MAX_ADDED_VARIANCE * deviation**2:
            finding = f"give a variance of over {_MAX_ADDED_VARIANCE} times that of the values"
        elif fit.instability > max(_MAX_UNSTABLE_SHARE * deviation, fit.test_error):
            finding = f"reach where the function is unsure by {fit.instability / deviation:.2g} of its deviation"
        else:
            continue
        warn(f"the guessed laws {finding}, so moments and Sobol indices rest on places without runs: give inputs")
        return


def warn_if_dependent(axes: Sequence[int], columns: np.ndarray, rng: np.random.Generator) -> None:
    """With a row of `columns` for each of the `axes`, and no point repeated."""
    dimension, count = columns.shape
    if dimension == 1:
        return
    centred = 2 * rank_shares(columns) - 1
    terms = np.stack([centred, centred**2], axis=1)
    terms -= terms.mean(axis=2, keepdims=True)
    rows = terms.reshape(-1, count)
    gram = rows @ rows.T + _RIDGE * count * np.eye(len(rows))
    roots = np.sqrt(gram.diagonal())
    couplings = np.abs(gram / np.outer(roots, roots)).reshape(dimension, 2, dimension, 2).max(axis=(1, 3))
    first, second = max(itertools.combinations(range(dimension), 2), key=couplings.__getitem__)
    corners = [_empty_corner(a * columns[first], b * columns[second]) for a in (-1, 1) for b in (-1, 1)]
    unseen = max(_outside_ellipsoid(terms, gram, rng), *corners)
    if unseen > max(_MAX_UNSEEN_TIMES_COUNT / count, _HARMLESS_UNSEEN):
        # It is a lower bound, so it is rounded down.
        percent = min(int(100 * unseen), 99)
        warn(
            f"the columns of points depend on each other, most of all inputs {axes[first]} and {axes[second]}. The "
            "residual holds for new runs like these. Moments and Sobol indices take the inputs as independent, which "
            f"puts {percent}% or more of the probability where there are no runs: do not rely on them"
        )
    elif confounded := _confounded(axes, columns, rng):
        warn(
            f"the runs cannot tell {confounded} from the other effects. The residual holds for new runs "
            "like these. Elsewhere the function is a guess, and so are its moments and Sobol indices"
        )


def _confounded(axes: Sequence[int], columns: np.ndarray, rng: np.random.Generator) -> str | None:
    """Names an input or a product of two that equals a plane in the others at all points, if any does.

    That is so in a mixture, in a design that moves one input at a time, and in a small fraction of a factorial one.
    """
    dimension, count = columns.shape
    if count <= dimension + 1:
        return None
    scaled = (columns - columns.min(axis=1, keepdims=True)) / np.ptp(columns, axis=1, keepdims=True)
    q, r = np.linalg.qr(np.vstack([np.ones(count), scaled]).T)
    pivots = np.abs(r.diagonal()[1:])
    if pivots.min() < _CONFOUNDED * math.sqrt(count):
        return f"the effect of input {axes[pivots.argmin()]}"
    # A product is in the span of the planes if it is orthogonal to random vectors that are orthogonal to them.
    probes = rng.standard_normal((_CONFOUNDING_PROBES, count))
    probes -= probes @ q @ q.T
    overlaps = np.max([np.abs((scaled * probe) @ scaled.T) for probe in probes], axis=0)
    first, second = min(itertools.combinations(range(dimension), 2), key=overlaps.__getitem__)
    if overlaps[first, second] < _CONFOUNDED * math.sqrt(count):
        return f"an interaction of inputs {axes[first]} and {axes[second]}"
    return None


def _empty_corner(x: np.ndarray, y: np.ndarray) -> float:
    """The greatest probability, if they were independent, of a rectangle of low x and high y that holds no run."""
    # Of equal x the highest y comes first, so that it bounds them all.
    highest = np.maximum.accumulate(y[np.lexsort((-y, x))])
    above = 1 - np.sort(y).searchsorted(highest, "right") / len(y)
    return float(np.max(above * np.arange(1, len(x) + 1) / len(x)))


def _outside_ellipsoid(terms: np.ndarray, gram: np.ndarray, rng: np.random.Generator) -> float:
    """The share of independent points with more leverage than any run. It shows a constraint among many inputs.

    `terms` has two centred functions of each column, and resampling each column by itself makes those points.
    """
    count = terms.shape[2]

    def leverages(rows: np.ndarray) -> np.ndarray:
        return 1 / count + np.sum(rows * np.linalg.solve(gram, rows), axis=0)

    greatest = leverages(terms.reshape(-1, count)).max()
    shuffled = np.vstack([each[:, rng.integers(count, size=_SHUFFLED_POINTS)] for each in terms])
    # A run has the leverage h/(1 − h) among the others, and that compares with a new point's.
    return float(np.mean(leverages(shuffled) * (1 - greatest) > (1 + _TIE) * greatest))
