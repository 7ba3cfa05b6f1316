"""Points like the runs, but many more, at which a fit can be examined. They need no value of the function.

Each input follows its law, and a Gaussian copula gives them the correlations of the columns' normal scores.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lowrank.functions.basis import Basis
from lowrank.functions.inputs import Gaussian, Input
from lowrank.functions.regression.laws import widened_range

_COUNT = 8192
# Equal shares of the points have normal scores of these deviations. The square of a polynomial of total degree n has
# its mass near √(2n), so it takes the wide ones to weigh it. They also visit the edges and corners of a box.
_STDS = np.array([1.0, 1.5, 2.25, 3.4])
# Probabilities stay this far from 0 and 1, where the quantile of a bounded law may fail.
_LEAST_TAIL = 1e-15
# Independent columns show a correlation of this many standard errors once in 1.7 million pairs.
_CHANCE_ERRORS = 5.0
# The anchors join the runs in the last sweeps, and are at most this many.
_MAX_ANCHORS = 1024


class Probes(NamedTuple):
    """`bases` has the values of each input's polynomials, with a row for each of the `weights`, a probability."""

    bases: Sequence[np.ndarray]
    weights: np.ndarray

    def subset(self, rows: np.ndarray) -> "Probes":
        return Probes([basis[rows] for basis in self.bases], self.weights[rows])


class ProbeSets(NamedTuple):
    """Probes of the `whole` law, and those `within` the range of the runs in each unbounded input.

    `anchors` stand for the tails, which hold about one run. Independent columns need none.
    """

    whole: Probes
    within: Probes
    anchors: Probes | None


def drawn_probes(
    bases: Sequence[Basis], columns: np.ndarray, rng: np.random.Generator, is_guessed: bool = False
) -> ProbeSets:
    """With a row of `columns` for each input, and no point repeated. The laws may be guessed from them."""
    from scipy.special import chdtri

    dimension, count = columns.shape
    correlations = _normal_score_correlations(columns)
    white, weights = _white_scores(_COUNT, dimension, rng)
    samples = list(columns) if is_guessed else [None] * dimension
    whole = Probes(_tables(bases, samples, correlations, white), weights)
    is_within = np.ones(_COUNT, bool)
    for basis, column, table in zip(bases, columns, whole.bases):
        if isinstance(basis.variable, Gaussian):
            low, high = basis.values(np.array([column.min(), column.max()]))[:, 1]
            is_within &= (low <= table[:, 1]) & (table[:, 1] <= high)
    anchors = None
    if np.triu(correlations, 1).any():
        # They are drawn afresh, as the probes could not judge a fit that was held at those very points.
        white, weights = _white_scores(_COUNT, dimension, rng)
        outer = np.flatnonzero(np.sum(white**2, axis=1) > chdtri(dimension, 1 / count))
        kept = outer[:_MAX_ANCHORS]
        anchors = Probes(_tables(bases, samples, correlations, white[kept]), weights[kept] * len(outer) / len(kept))
    # The tables take up to 2.7 MB for each input, so they are not copied without need.
    return ProbeSets(whole, whole if is_within.all() else whole.subset(is_within), anchors)


def _white_scores(count: int, dimension: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Rows that stand for the standard normal law, and their weights."""
    white = rng.standard_normal((count, dimension)) * np.resize(_STDS, count)[:, None]
    log_density_ratios = np.outer(1 - _STDS**-2, np.sum(white**2, axis=1) / 2) - dimension * np.log(_STDS)[:, None]
    weights = np.exp(-np.logaddexp.reduce(log_density_ratios))
    return white, weights / weights.sum()


def _tables(
    bases: Sequence[Basis], samples: Sequence[np.ndarray | None], correlations: np.ndarray, white: np.ndarray
) -> list[np.ndarray]:
    variances, directions = np.linalg.eigh(correlations)
    scores = (directions * np.sqrt(np.maximum(variances, 0.0))) @ white.T
    return [
        basis.standard_values(_standard(basis.variable, score, sample))
        for basis, score, sample in zip(bases, scores, samples)
    ]


def _standard(variable: Input, scores: np.ndarray, sample: np.ndarray | None) -> np.ndarray:
    """The quantiles at these normal scores, or those of the `sample` where they lie further out.

    A guessed law may have far thinner tails than its column, and a polynomial could be huge there unnoticed.
    """
    from scipy.special import ndtr

    probabilities = np.clip(ndtr(scores), _LEAST_TAIL, 1 - _LEAST_TAIL)
    t = scores if isinstance(variable, Gaussian) else variable.quantile(probabilities)
    if sample is not None:
        ordered = np.sort(variable.standard(sample))
        low, high = widened_range(ordered)
        empirical = np.quantile(np.concatenate([[low], ordered, [high]]), probabilities)
        t = np.where(scores > 0, np.maximum(t, empirical), np.minimum(t, empirical))
    return np.clip(t, *variable.ends)


def rank_shares(columns: np.ndarray) -> np.ndarray:
    """The ranks within each row, as shares between 0 and 1. Ties have their mean rank."""
    ranks = [
        (ordered.searchsorted(column, "left") + ordered.searchsorted(column, "right")) / 2
        for ordered, column in zip(np.sort(columns), columns)
    ]
    return np.array(ranks) / columns.shape[1]


def _normal_score_correlations(columns: np.ndarray) -> np.ndarray:
    """Van der Waerden's rank correlations. If none is beyond chance, the columns count as independent."""
    from scipy.special import ndtri

    correlations = np.atleast_2d(np.corrcoef(ndtri(rank_shares(columns))))
    identity = np.eye(len(columns))
    # Fisher's transformation has a standard error of 1/√(m − 3).
    chance = math.tanh(_CHANCE_ERRORS / math.sqrt(columns.shape[1] - 3))
    return correlations if np.abs(correlations - identity).max() > chance else identity
