"""From the factors that a method found to an answer of least rank, with its residual computed afresh."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lowrank.kernels import dense
from lowrank.solvers.equations.constants import TRUNCATION_SHARE
from lowrank.solvers.equations.equation import Equation
from lowrank.solvers.equations.factors import ordered, truncation_errors
from lowrank.solvers.equations.magnitudes import Magnitudes, row_norms, state_sizes
from lowrank.solvers.equations.pencil import Pencil
from lowrank.solvers.equations.residual import IN_BALANCED_UNITS, ResidualNorm
from lowrank.solvers.result import Status


class Answer(NamedTuple):
    """`factors` in the user's units and type, and their `residual`, which a `remark` may explain.

    `state_error` is the largest error in a state, relative to its own size. `at_rounding` says that rounding can
    explain the residual, and `capped` that `max_rank` removed columns which the tolerances or the feedback need.
    """

    factors: list[np.ndarray]
    residual: float
    remark: str
    state_error: float
    at_rounding: bool
    capped: bool = False


class Outcome(NamedTuple):
    """What a method returns: an `answer` if it has one, and the `failure` and `advice` to report if that falls short.

    `is_stability_unproven` marks a feedback whose closed loop has no certificate. `is_most_accurate` says that no
    other method can lower the residual.
    """

    answer: Answer | None
    failure: Status = "stagnation"
    advice: str | None = None
    is_stability_unproven: bool = False
    is_most_accurate: bool = False


def destabilised_by_max_rank() -> Outcome:
    """A Riccati equation has other solutions, so the residual may be met although the feedback does not stabilise."""
    return Outcome(None, "max_rank", "the feedback of a solution within max_rank does not stabilise: raise max_rank")


def truncated_answer(equation: Equation, factors: Sequence[np.ndarray], state_error: float) -> Answer:
    """Keep the columns that the residual, any state or the feedback needs. `state_error` is that of the `factors`."""
    pencils = equation.pencils
    gains = [pencil.gain(factor) for pencil, factor in zip(pencils, factors)]
    magnitudes = [Magnitudes(pencil, row_norms(z), gain) for pencil, z, gain in zip(pencils, factors, gains)]
    norms = equation.estimator.norms(magnitudes, gains)
    sorted_factors = ordered(factors, [each.states for each in magnitudes])
    least_rank = 0
    if _may_destabilise(pencils[0]):
        sensed, unsensed = _split_by_gain(pencils[0], sorted_factors[0])
        sorted_factors = [np.hstack([sensed, *ordered([unsensed], [magnitudes[0].states])])]
        least_rank = sensed.shape[1]
    # With two factors, sorting moves weight from one to the other.
    sizes = [state_sizes(pencil, row_norms(factor)) for pencil, factor in zip(pencils, sorted_factors)]
    errors = truncation_errors(sorted_factors, sizes)

    if all(pencil.is_small for pencil in pencils):
        rank = int(np.count_nonzero(errors > dense.epsilon(pencils[0].dtype)))
    else:
        rank = max(int(np.count_nonzero(errors > TRUNCATION_SHARE * equation.state_rtol)), least_rank)
        rest = [factor[:, rank:] for factor in sorted_factors]
        rank += max(_columns_for_residual(equation, rest, gains, norm) for norm in norms)

    capped = False
    if equation.max_rank is not None and rank > equation.max_rank:
        capped = True
        if norms[0].remark != IN_BALANCED_UNITS:
            # There is no room for every state, so the user's units decide which matter.
            sorted_factors = ordered(factors, [pencil.state_scales.max() / pencil.state_scales for pencil in pencils])
            errors = truncation_errors(sorted_factors, sizes)
        rank = min(equation.max_rank, len(errors) - 1)
    kept = [factor[:, :rank] for factor in sorted_factors]
    return measured_answer(equation, kept, state_error + errors[rank], norms)._replace(capped=capped)


def _may_destabilise(pencil: Pencil) -> bool:
    """Whether truncation could drop a part of X that is too small for any tolerance, yet moves an unstable mode."""
    return bool(pencil.G.any()) and not pencil.is_small and not pencil.is_dissipative


def _split_by_gain(pencil: Pencil, factor: np.ndarray) -> list[np.ndarray]:
    """Z₁ and Z₂ with X = Z₁ Z₁ᴴ + Z₂ Z₂ᴴ and Gᴴ Z₂ = 0. Truncating Z₂ keeps the gain that was certified."""
    rotation = np.linalg.qr(dense.adjoint(pencil.sensed(factor)), mode="complete")[0]
    return np.hsplit(dense.matmul(factor, rotation), [pencil.G.shape[1]])


def _columns_for_residual(
    equation: Equation, factors: Sequence[np.ndarray], gains: Sequence[np.ndarray], norm: ResidualNorm
) -> int:
    changes = equation.estimator.truncation_changes(factors, gains, norm)
    return int(np.count_nonzero(changes > TRUNCATION_SHARE * norm.attainable(equation.rtol)))


def measured_answer(
    equation: Equation, factors: Sequence[np.ndarray], state_error: float, norms: Sequence[ResidualNorm] = ()
) -> Answer:
    """The answer with these very factors, in the first of the `norms` that it meets, or else in the last."""
    returned = equation.in_users_units(factors)
    # The residual must include the rounding to the user's type.
    rounded = equation.in_our_units(returned)
    for norm in norms or equation.estimator.norms_for(rounded):
        residual = equation.estimator.residual(rounded, norm)
        if residual <= equation.rtol:
            break
    return Answer(returned, residual, norm.remark, state_error, norm.is_rounding(residual))
