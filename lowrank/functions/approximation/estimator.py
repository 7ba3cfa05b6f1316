"""The relative L² error of an interpolant, by importance sampling at points that played no part in making it.

Few points must do, as f is expensive, but the interpolant is cheap. So many candidates are drawn first, from a mixture
of the inputs' law, a wider law that visits corners and tails, and the square of the interpolant, which visits peaks.
Then the test points are drawn among them, more densely where the interpolant is greatest and least, since that is where
a function is clipped, and where the last sweeps changed it, since errors remain nearby. Each point carries the weight
that makes the estimate unbiased.

A kink across the box always cuts off a corner, however little it holds. So a few corners are tried too. They have no
weight in the estimate, but a large error there shows how many points the test needs. Those further points also come
from the boxes of `suspects`, and so weigh a faulty region that the law would never reach.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lowrank.functions.approximation.greedy_cross import Interpolant
from lowrank.functions.approximation.suspects import Boxes
from lowrank.functions.inputs import Gaussian, Input
from lowrank.internal import adopt_train
from lowrank.kernels import dense
from lowrank.runtime.randomness import Measured, sampled_norm

# The shares of the law, the wider law and the interpolant's square. No weight is above 2, whatever the other two do.
_SHARES = (0.5, 0.3, 0.2)
# The boxes around suspects take this much of the wider law's share.
_SUSPECT_SHARE = 0.2
# The greatest of this many candidates lies in a clipped region that has a probability of 1e-3 or less.
_MIN_CANDIDATES = 2048
# This share of the test points is spread evenly over the logarithm of the rank of the interpolant's value.
_EXTREME_SHARE = 0.2
# This share goes by the square of the latest changes, and so that it has a choice, a point has several candidates.
_CHANGE_SHARE = 0.25
_CANDIDATES_PER_POINT = 6
# The other two laws are uniform within cells: this many for each input, and its pieces.
_CELLS = 64
# A corner is this probability from the end of each input's range: 2.9 standard deviations for a normal law.
_CORNER_PROBABILITY = 0.002
# The wider law of a normal variable has this standard deviation.
_WIDE_STD = 1.6


class Points(NamedTuple):
    """Rows `x` of inputs, their standard variables `t`, and `weights` whose expectation is 1."""

    x: np.ndarray
    t: np.ndarray
    weights: np.ndarray

    def take(self, rows: slice | np.ndarray) -> "Points":
        return Points(self.x[rows], self.t[rows], self.weights[rows])

    def joined(self, other: "Points") -> "Points":
        return Points(*(np.concatenate(pair) for pair in zip(self, other)))


def _points(variables: Sequence[Input], t: np.ndarray, weights: np.ndarray) -> Points:
    x = np.column_stack([variable.physical(column) for variable, column in zip(variables, t.T)])
    return Points(x, np.column_stack([variable.standard(column) for variable, column in zip(variables, x.T)]), weights)


def _latin_hypercube(variables: Sequence[Input], count: int, rng: np.random.Generator) -> np.ndarray:
    shares = [(rng.permutation(count) + rng.random(count)) / count for _ in variables]
    return np.column_stack([variable.quantile(share) for variable, share in zip(variables, shares)])


def plain_points(variables: Sequence[Input], count: int, rng: np.random.Generator) -> Points:
    """From the law of the inputs."""
    return _points(variables, _latin_hypercube(variables, count, rng), np.ones(count))


def box_points(variables: Sequence[Input], boxes: Boxes, count: int, rng: np.random.Generator) -> Points:
    """Their weights give the part of an integral that lies within the `boxes`."""
    t = boxes.draw(count, rng)
    density = boxes.density(t)
    # Rounding may put a point just outside a thin box.
    return _points(variables, t, 1 / np.where(density > 0, density, np.inf))


def corners(variables: Sequence[Input], pairs: int, rng: np.random.Generator) -> Points:
    """Random corners and their opposites."""
    is_high = rng.random((pairs, len(variables))) < 0.5
    shares = np.where(np.vstack([is_high, ~is_high]), 1 - _CORNER_PROBABILITY, _CORNER_PROBABILITY)
    t = np.column_stack([variable.quantile(share) for variable, share in zip(variables, shares.T)])
    return _points(variables, t, np.zeros(len(t)))


class _Cells:
    """A partition of one standard variable, with the probability of each cell under the law and under the wider one."""

    def __init__(self, variable: Input, breaks: Sequence[float]) -> None:
        shares = np.linspace(0, 1, _CELLS + 1)
        if isinstance(variable, Gaussian):
            even = np.linspace(*variable.ends, 2 * _CELLS + 1)
        else:
            even = variable.quantile((1 - np.cos(np.pi * shares)) / 2)
        self.edges = np.unique(np.clip([*variable.ends, *even, *breaks], *variable.ends))
        self.widths = np.diff(self.edges)
        self.middles = self.edges[:-1] + self.widths / 2
        self.masses = np.maximum(variable.probability(self.edges[:-1], self.edges[1:]), 0.0)
        if isinstance(variable, Gaussian):
            wide = variable.probability(self.edges[:-1] / _WIDE_STD, self.edges[1:] / _WIDE_STD)
        else:
            # The arcsine law of the probability.
            wide = np.diff(np.arccos(np.clip(1 - 2 * np.append(0.0, np.cumsum(self.masses)), -1, 1)))
        self.wide_masses = wide / wide.sum()

    def locate(self, t: np.ndarray) -> np.ndarray:
        return self.edges[1:-1].searchsorted(t, side="right")


def _candidates(
    variables: Sequence[Input], g: Interpolant, boxes: Boxes | None, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Standard variables from the mixture, and their weights."""
    cells = [_Cells(variable, [piece.start for piece in each.pieces]) for variable, each in zip(variables, g.factors)]
    cores = [
        (np.sqrt(each.masses)[:, None] * factor(each.middles)) @ core
        for each, factor, core in zip(cells, g.factors, g.cores)
    ]
    # A random sum of the outputs has the peaks of them all.
    cores[-1] = cores[-1] @ (g.outputs / np.where(g.norms > 0, g.norms, 1.0) @ rng.normal(size=(len(g.norms), 1)))
    amplitudes = adopt_train(cores)
    norm = amplitudes.norm()
    plain_count, wide_count, peak_count = (round(share * count) for share in _SHARES)
    peak_count *= norm > 0
    box_count = 0 if boxes is None else round(_SUSPECT_SHARE * count)
    wide_count -= box_count

    indices = np.column_stack([rng.choice(len(each.widths), wide_count, p=each.wide_masses) for each in cells])
    if peak_count:
        indices = np.vstack([indices, amplitudes.sample(peak_count, rng, squared=True)])
    drawn = [each.edges[index] + each.widths[index] * rng.random(len(index)) for each, index in zip(cells, indices.T)]
    t = np.vstack([_latin_hypercube(variables, plain_count, rng), np.column_stack(drawn)])
    if boxes is not None:
        t = np.vstack([t, boxes.draw(box_count, rng)])

    # Densities over that of the law, as logarithms: they are products over all the inputs.
    indices = np.column_stack([each.locate(column) for each, column in zip(cells, t.T)])
    tiny = np.finfo(float).tiny
    log_wide = np.zeros(len(t))
    log_cell = np.zeros(len(t))
    for variable, each, index, column in zip(variables, cells, indices.T, t.T):
        log_wide += np.log(each.wide_masses[index] + tiny)
        log_cell += np.log(each.widths[index] * variable.density(column) + tiny)
    terms = [np.full(len(t), np.log(plain_count)), np.log(wide_count) + log_wide - log_cell]
    if peak_count:
        terms.append(np.log(peak_count) + 2 * np.log(np.abs(amplitudes.entries(indices)) / norm + tiny) - log_cell)
    if boxes is not None:
        terms.append(np.log(box_count * boxes.density(t) + tiny))
    return t, len(t) * np.exp(-np.logaddexp.reduce(terms))


def searching_points(
    variables: Sequence[Input],
    g: Interpolant,
    earlier: Sequence[Interpolant],
    count: int,
    rng: np.random.Generator,
    boxes: Boxes | None = None,
) -> Points:
    """Test points for `g` in random order, so that any first few of them give an estimate too."""
    t, weights = _candidates(variables, g, boxes, max(_MIN_CANDIDATES, _CANDIDATES_PER_POINT * count), rng)
    values = g(t)
    ranks = np.argsort(np.argsort(values.real, axis=0), axis=0)
    extremeness = (1 / (1 + np.minimum(ranks, len(t) - 1 - ranks))).sum(axis=1)
    change = np.zeros(len(t))
    for other in earlier:
        differences = np.sqrt(weights)[:, None] * np.abs(values - other(t))
        change += ((differences / np.maximum(dense.column_norms(differences), np.finfo(float).tiny)) ** 2).sum(axis=1)
    probabilities = _EXTREME_SHARE * extremeness / extremeness.sum() + _CHANGE_SHARE * change / (change.sum() or 1.0)
    probabilities += (1 - probabilities.sum()) / len(t)
    # Systematic sampling in the order of the values leaves no range of them out.
    order = np.argsort(ranks[:, 0])
    places = np.cumsum(probabilities[order])[:-1].searchsorted((np.arange(count) + rng.random()) / count)
    chosen = rng.permutation(order[places])
    return _points(variables, t[chosen], weights[chosen] / (len(t) * probabilities[chosen]))


class Errors(NamedTuple):
    """For each point and output, the modulus of the error over the output's norm, times the root of the weight."""

    relative: np.ndarray
    norms: np.ndarray
    hidden: float

    @classmethod
    def of(cls, g: Interpolant, points: Points, values: np.ndarray) -> "Errors":
        roots = np.sqrt(points.weights)[:, None]
        errors = roots * np.abs(g(points.t) - values)
        root_count = np.sqrt(len(values))
        sizes = dense.column_norms(errors) / root_count
        # By the triangle inequality the norm of g gives that of f, far better than the sample does, once g is close.
        norms = np.where(4 * sizes < g.norms, g.norms - sizes, dense.column_norms(roots * values) / root_count)
        norms = np.where(norms > 0, norms, sizes)
        return cls(errors / np.where(norms > 0, norms, 1.0), norms, g.hidden_error)

    def measured(self) -> Measured:
        """The error of the worst output, with its upper confidence bound."""
        count = len(self.relative)
        if count < 2:
            return Measured(np.inf, np.inf)
        # The limits keep fourth powers finite.
        hidden = min(self.hidden, 1e50) ** 2
        each = [sampled_norm(squares, certain=hidden) for squares in np.minimum(self.relative.T, 1e50) ** 2 / count]
        return Measured(max(part.value for part in each), max(part.upper for part in each))


def missed_share(count: int) -> float:
    """The probability of a region that so many test points miss one time in 20: 3/m for the m that follow the law."""
    return min(3 / (count * _SHARES[0] * (1 - _EXTREME_SHARE - _CHANGE_SHARE)), 1.0)


def points_to_meet(error: float, rtol: float) -> float:
    """How many points meet, 19 times in 20, a region where this pointwise `error` would add 3·rtol to the norm."""
    # Such a region has the probability p = (3·rtol / error)², and 3/p points miss it with the probability exp(−3).
    return min(error / rtol, 1e9) ** 2 / 3 if rtol else 0.0
