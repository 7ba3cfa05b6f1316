"""From the factors that a method found to an answer of least rank, with its true residual."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lowrank.kernels import dense, ranges, triangular
from lowrank.solvers.equations.equation import BALANCED, Equation, Measure
from lowrank.solvers.equations.units import SMALL_SYSTEM, TINY, row_squares

MARGIN = 0.3  # of each tolerance is the method's to use
_SHARE = 0.6  # and this much is the truncation's; the rest is for rounding


class Answer(NamedTuple):
    """`factors` are in the user's units. `row_error` is the largest error in a state, relative to its own size."""

    factors: list[np.ndarray]
    residual: float
    remark: str
    row_error: float
    at_rounding: bool
    capped: bool


def by_importance(factors: Sequence[np.ndarray], sizes: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Factors of the same product, whose columns are its singular vectors once the rows are divided by `sizes`."""
    if not factors[0].size:
        return list(factors)
    even = [factor / size[:, None] for factor, size in zip(factors, sizes)]
    if len(factors) == 1:
        # The Gram matrix blurs only the order of the last columns: any unitary mixing keeps Z Zᴴ.
        return [dense.matmul(factors[0], ranges.eigh(dense.gram(even[0]))[1][:, ::-1])]
    first, second = map(triangular.HouseholderQR, even)
    u, values, vh = ranges.svd(dense.matmul(first.r, dense.adjoint(second.r)))
    roots = np.sqrt(values[values > 0])
    return [
        qr.q_times(vectors[:, : len(roots)] * roots) * size[:, None]
        for qr, vectors, size in zip((first, second), (u, dense.adjoint(vh)), sizes)
    ]


def compressed(factors: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Without the columns that change no row by more than rounding does."""
    sizes = [np.maximum(np.sqrt(row_squares(factor)), TINY) for factor in factors]
    ordered = by_importance(factors, sizes)
    rank = np.count_nonzero(_row_tails(ordered, sizes) > dense.epsilon(ordered[0].dtype))
    return [np.ascontiguousarray(factor[:, :rank]) for factor in ordered]


def _row_tails(factors: Sequence[np.ndarray], sizes: Sequence[np.ndarray]) -> np.ndarray:
    """Entry k bounds the change in any Xᵢⱼ / (sᵢ sⱼ) if only k columns are kept."""
    worst = []
    for factor, size in zip(factors, sizes):
        squares = np.abs(factor[:, ::-1] / size[:, None]) ** 2
        worst.append(np.cumsum(squares, axis=1, out=squares).max(axis=0)[::-1])
    return np.append(np.sqrt(worst[0]) * np.sqrt(worst[-1]), 0)


def _residual_tails(equation: Equation, factors: Sequence[np.ndarray], gains: list, measure: Measure) -> np.ndarray:
    """Entry k is the change in the residual if only k columns are kept."""
    grams = []
    for pencil, z, gain, weights in zip(equation.pencils, factors, gains, measure.weights):
        a, e = pencil.closed(gain, z) * weights[:, None], pencil.E.times(z) * weights[:, None]
        grams.append([dense.matmul(dense.adjoint(x), y) for x, y in ((a, a), (e, e), (a, e))])
    (aa, ee, ae), (other_aa, other_ee, other_ae) = grams[0], grams[-1]
    products = (aa * other_ee.T + ee * other_aa.T + 2 * ae * other_ae.T).real
    squares = products[::-1, ::-1].cumsum(axis=0).cumsum(axis=1).diagonal()[::-1]
    return measure.relative(np.sqrt(np.append(np.maximum.accumulate(np.abs(squares)[::-1])[::-1], 0)))


def answer_from(equation: Equation, factors: Sequence[np.ndarray], row_error: float, max_rank: int | None) -> Answer:
    """`row_error` is that of the `factors`."""
    pencils, units = equation.pencils, equation.units(factors)
    gains = [pencil.gain(factor) for pencil, factor in zip(pencils, factors)]
    measures, ordered = equation.measures(units, gains), by_importance(factors, [each.states for each in units])
    sizes = [each.states for each in (equation.units(ordered) if equation.is_sylvester else units)]
    tails = _row_tails(ordered, sizes)
    small = max(pencil.size for pencil in pencils) <= SMALL_SYSTEM
    rank = int(np.count_nonzero(tails > (dense.epsilon(pencils[0].dtype) if small else _SHARE * equation.row_rtol)))
    if not small:
        later = [factor[:, rank:] for factor in ordered]
        rank += max(
            int(np.count_nonzero(_residual_tails(equation, later, gains, measure) > _SHARE * equation.goal(measure)))
            for measure in measures
        )
    if capped := max_rank is not None and rank > max_rank:
        if measures[0].remark != BALANCED:  # there is no room for every state, so the user's norm has the say
            ordered = by_importance(factors, [pencil.states.max() / pencil.states for pencil in pencils])
            tails = _row_tails(ordered, sizes)
        rank = min(max_rank, len(tails) - 1)
    kept = [z[:, :rank] for z in ordered]
    return measured(equation, kept, row_error + tails[rank], measures)._replace(capped=bool(capped))


def measured(
    equation: Equation, factors: Sequence[np.ndarray], row_error: float, measures: Sequence[Measure] = ()
) -> Answer:
    """The answer with these very factors."""
    pencils = equation.pencils
    users = [(z * p.states[:, None]).astype(equation.dtype) for p, z in zip(pencils, factors)]
    ours = [z / p.states[:, None] for p, z in zip(pencils, users)]
    for measure in measures or equation.measures(equation.units(ours), [p.gain(z) for p, z in zip(pencils, ours)]):
        if (residual := equation.residual(ours, measure)) <= equation.rtol:
            break
    return Answer(users, residual, measure.remark, row_error, equation.is_rounding(residual, measure), False)
