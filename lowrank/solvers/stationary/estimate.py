"""The error of a stationary state, estimated as its residual over the gap, and what follows from that estimate.

The angle between a unit vector y and the null vector of A has a sine of at most ‖A y‖/gap, where the gap is the second
smallest singular value. Normalising to ⟨w, y⟩ = 1 magnifies that by one over the cosine between w and y.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lowrank import algebra
from lowrank.algebra import Sum
from lowrank.errors import InputError, SingularError
from lowrank.expectations import expectation
from lowrank.formats.train.train import TensorTrain
from lowrank.kernels import dense
from lowrank.operators.train import TTOperator
from lowrank.runtime.randomness import Measured
from lowrank.solvers.alternating.residual import measured_sum
from lowrank.solvers.monitor import Monitor
from lowrank.solvers.stationary.charges import likely_invariants
from lowrank.solvers.stationary.gap import LU_RESOLUTION, RESOLUTION, assembled_gap, gain_of, least_gain
from lowrank.solvers.stationary.local import in_dtype
from lowrank.solvers.stationary.scaling import Scaling, marginals_of
from lowrank.solvers.system import compress

# What so many roundings of A or x can cause counts as zero.
_ROUNDINGS = 10
# The magnitudes in a marginal of a law sum to 1. A guess in which they exceed this is no law.
_MAX_CANCELLATION = 2.0
# An eigenvalue is not zero if it is this many times its own residual, which leaves room for a non-normal A.
_NONZERO_MARGIN = 1000
# With a gap below this, some process is so much slower than the rest that a failure is put down to it.
_METASTABLE_GAP = 1e-5
# An answer that needs the fine one to vouch for it must have a rank that is lower by this factor.
_MIN_RANK_SAVING = 4

LEAK_ADVICE = (
    "The columns of a generator must sum to zero, also at the edge of a truncated state space. "
    "From a transition matrix, subtract the identity"
)


@dataclass(frozen=True)
class Problem:
    """`A` is in double precision, with a norm of about 1 and the sign of x′ = −A x. The answer is to have `dtype`.

    If A `is_leaky`, it keeps the `conserved` weights only in the states that matter.
    """

    A: TTOperator
    weights: TensorTrain
    conserved: TensorTrain | None
    is_leaky: bool
    dtype: np.dtype
    seed: int

    @property
    def rounding(self) -> float:
        return _ROUNDINGS * dense.epsilon(self.dtype)

    @functools.cached_property
    def factors(self) -> list[np.ndarray]:
        """Those of the conserved weights, each with 1 as its largest entry. Empty unless they are a product."""
        if self.conserved is None or self.conserved.rank > 1:
            return []
        return [core.ravel() / core.flat[np.abs(core).argmax()] for core in self.conserved.cores]

    @property
    def is_markov(self) -> bool:
        """Whether every state has a conserved weight. A Lindbladian's coherences have none."""
        return bool(self.factors) and all(w.all() for w in self.factors)

    def scaling_for(self, x: TensorTrain) -> Scaling:
        return Scaling.by_marginals(self.factors, marginals_of(x, self.factors)) if self.factors else Scaling()

    def has_mass(self, x: TensorTrain) -> bool:
        """Whether the conserved sum of `x` is not lost to cancellation, in any of its marginals."""
        assert self.conserved is not None
        scaling = self.scaling_for(x)
        cosine = abs(algebra.inner(_unit(scaling.unscaled(self.conserved)), _unit(scaling.scaled(x))))
        marginals = marginals_of(x, self.factors) if self.factors else []
        magnitudes = [np.abs(w * m).sum() for w, m in zip(self.factors, marginals)]
        return cosine > RESOLUTION and max(magnitudes, default=0) <= _MAX_CANCELLATION


class Residual(NamedTuple):
    """‖A y‖, the least |⟨w, y⟩| of the given and the conserved unit weights, and what is compared with rtol.

    If a norm was sampled, `scaled` is an upper confidence bound, and `relative` has one.
    """

    scaled: float
    cosine: float
    relative: Measured


class Estimator:
    """The problem under the `scaling` that `scale_by` chooses: its operator `A`, unit `conserved` weights and `gap`."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._invariant: TensorTrain | None = None
        self.gap = math.inf
        self.gap_bound = math.inf  # known from elsewhere
        self.is_gap_exact = False

    def scale_by(self, x: TensorTrain) -> None:
        """Measure in the norm that the marginals of `x` define, and find the gap in that norm."""
        problem = self._problem
        self.scaling = problem.scaling_for(x)
        self.A = self.scaling.operator(problem.A)
        self._weights = _unit(self.scaling.unscaled(problem.weights))
        self.conserved = None if problem.conserved is None else _unit(self.scaling.unscaled(problem.conserved))
        exact = assembled_gap(self.A, problem.seed)
        self.is_gap_exact = exact is not None
        self.gap = self._searched_gap(x) if exact is None else exact
        self.limit_gap(self.gap_bound)

    def _searched_gap(self, x: TensorTrain) -> float:
        problem = self._problem
        if self.conserved is None:
            return least_gain(self.A, self.scaled(x), [], self._negligible, problem.seed)
        # A new scaling hardly changes which invariant is best, so the others are measured only once.
        if self._invariant is None and problem.factors:
            invariants = likely_invariants(problem.A, problem.factors, problem.seed)
            gains = [gain_of(self.A.H, self.scaling.unscaled(f), self.conserved) for f in invariants]
            self._invariant = invariants[np.argmin(gains)]
        guesses = [] if self._invariant is None else [self.scaling.unscaled(self._invariant)]
        return least_gain(self.A.H, self.conserved, guesses, self._negligible, problem.seed)

    @property
    def _negligible(self) -> float:
        return max(LU_RESOLUTION if self.is_gap_exact else RESOLUTION, self._problem.rounding)

    def limit_gap(self, bound: float) -> None:
        """Take in an upper bound for the gap. It holds for later scalings too."""
        self.gap_bound = bound
        self.gap = min(self.gap, bound)
        if self.gap <= self._negligible:
            raise SingularError(
                f"the stationary state is not unique, or a process is too slow to resolve: A has a second singular "
                f"value of {self.gap:.0e} times its norm, which cannot be told from zero. The chain may be reducible "
                "or metastable, or a charge conserved: keep one class of states, add or speed up a process that joins "
                "them, or evolve your initial state"
            )

    def scaled(self, x: TensorTrain) -> TensorTrain:
        """The unit vector y that stands for `x`."""
        return _unit(self.scaling.scaled(in_dtype(x, self.A.dtype)))

    def answer(self, y: TensorTrain) -> TensorTrain:
        """The normalised x that `y` stands for."""
        x = self.scaling.unscaled(y)
        total = algebra.inner(self._problem.weights, x)
        return in_dtype(x / (total or 1), self._problem.dtype)

    def residual(self, x: TensorTrain) -> Residual:
        """In the scaled norm, as the gap is. That norm also shows what flows into a rare state that is a trap."""
        y = self.scaled(x)
        cosine = min(abs(algebra.inner(w, y)) for w in (self._weights, self.conserved) if w is not None)
        cosine = max(cosine, dense.epsilon(y.dtype))
        scaled = measured_sum(self.A.apply(y))
        return Residual(scaled.upper, cosine, scaled.over(min(self.gap, 1) * cosine))

    def require_normalisable(self, residual: Residual) -> None:
        """Raise if the iterate is accurate, and yet its cosine with the weights is within its error."""
        error = max(residual.scaled, _ROUNDINGS * dense.epsilon(self.A.dtype)) / self.gap
        if residual.cosine <= error and (error <= RESOLUTION or residual.scaled <= self._problem.rounding):
            raise InputError(
                f"there is no such x: the null vector of A is orthogonal to the weights, to within {error:.0e}. "
                "Choose other weights, such as vec(I) on each axis for a Lindbladian"
            )

    def nonzero_eigenvalue(self, y: TensorTrain, goal: float) -> float | None:
        """Its magnitude, if the unit train `y` is evidently an eigenvector, for a value beyond the `goal` of ‖A y‖."""
        value = expectation(self.A, y)
        is_visible = abs(value) > max(goal, RESOLUTION, self._problem.rounding)
        if not is_visible:
            return None
        residual = measured_sum(Sum.of([1.0, -value], [self.A.apply(y), y]))
        return abs(value) if abs(value) > _NONZERO_MARGIN * residual.upper else None

    def cause_of_stagnation(self, x: TensorTrain) -> str:
        problem = self._problem
        scaled = self.residual(x).scaled
        is_at_floor = scaled < _ROUNDINGS * problem.rounding
        is_conserving = problem.conserved is not None and not problem.is_leaky
        if self.gap < _METASTABLE_GAP and (is_at_floor or is_conserving):
            return (
                f"stagnation: the gap is only {self.gap:.0e} times the norm of A, as in a metastable or stiff chain. "
                "The shares of its wells cannot be resolved to this tolerance: raise rtol"
            )
        if is_at_floor:
            return f"stagnation at the rounding error, with a gap of {self.gap:.0e} times the norm of A: raise rtol"
        if not is_conserving:
            return (
                f"A is not singular, as far as the sweeps can tell: ‖A x‖ stays at {scaled:.0e} times ‖A‖‖x‖. "
                f"{LEAK_ADVICE}"
            )
        return (
            f"stagnation: the gap is at most {self.gap:.0e} times the norm of A. The chain may be metastable or "
            "reducible, or x not of low rank"
        )

    def offer_lower_rank(self, monitor: Monitor) -> None:
        """Truncate the converged answer, as far as the estimate stays within the tolerance."""

        def measured(y: TensorTrain) -> Measured:
            return self.residual(self.answer(y)).relative

        fine = monitor.best
        fine_residual = max(monitor.best_residual, self.residual(fine).relative.bound or 0.0)
        y = self.scaling.scaled(fine)
        smaller, residual, _ = compress(y, measured, monitor.rtol, monitor.rtol, None)
        if residual.upper <= monitor.rtol:
            monitor.offer(self.answer(smaller), *residual)

        # Over the gap, the residual of a fast mode far exceeds its error. The distance to the fine answer does not.
        rank = 1
        while rank <= monitor.best.rank // _MIN_RANK_SAVING:
            coarse = self.answer(algebra.truncate(y, 0, max_rank=rank))
            scaled, cosine, _ = self.residual(coarse)
            distance = algebra.norm(coarse - fine) / fine.norm()
            error = max(fine_residual + distance / cosine, scaled / cosine)
            if error <= monitor.rtol:
                monitor.offer(coarse, error, bound=error)
                return
            rank *= 2


def _unit(x: TensorTrain) -> TensorTrain:
    return x / x.norm()
