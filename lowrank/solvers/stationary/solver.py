"""Sweeps for the null vector of A, by Galerkin projection with subspace expansion.

If A conserves some weights, wᴴA = 0, the bases hold them exactly, as in Dolgov's tAMEn, Comput. Methods Appl. Math. 19
(2019). Each local operator is then exactly singular, and each local solve puts its axis's marginal in balance. A local
solve is an implicit Euler step whose length grows as the residual falls: pseudo-transient continuation, Kelley and
Keyes, SIAM J. Numer. Anal. 35 (1998). Without conserved weights it is a step of inverse iteration, and the start
minimises ‖A x‖.

A search at low rank overestimates the gap of a metastable chain. Solves from its other wells then end elsewhere, and
the difference d of two answers bounds the gap by ‖A d‖/‖d‖. Both go on under that gap, until they agree.
"""

import math
from typing import NamedTuple

import numpy as np

from lowrank import algebra
from lowrank.errors import InputError, SingularError
from lowrank.formats.train.train import TensorTrain
from lowrank.kernels import dense
from lowrank.operators.train import TTOperator
from lowrank.runtime.randomness import Measured, generator
from lowrank.solvers.alternating.schedule import Schedule, ScheduleOptions, SweepPlan
from lowrank.solvers.alternating.sweep import Enrichment, SweepSolver, alternate
from lowrank.solvers.alternating.truncation import Truncation
from lowrank.solvers.monitor import Monitor
from lowrank.solvers.result import Result, Status
from lowrank.solvers.stationary.assembled import assembled_gap
from lowrank.solvers.stationary.gap import gain_of, least_gain, likely_invariants, minimised
from lowrank.solvers.stationary.gauss_newton import gauss_newton, is_affordable
from lowrank.solvers.stationary.local import (
    DeflatedSolver,
    environments_keeping,
    expansion_keeping,
    in_dtype,
    product_of,
)
from lowrank.solvers.stationary.mean_field import mean_field
from lowrank.solvers.stationary.scaling import Scaling, marginals_of
from lowrank.solvers.stationary.wells import other_wells
from lowrank.solvers.system import compress

# A sweep that truncates far below the present error keeps that error in its bases, at a high rank.
_SCHEDULE = ScheduleOptions(best_rate=0.1, truncation_share=0.5)
# The share of a bond's tolerance for the local solve. The truncation needs the rest.
_LOCAL_SHARE = 0.3
# Gauss–Newton steps are tried after a sweep that gains less than this factor.
_SLOW_RATE = 0.25
# At the sweep's rank over this, they cost about what a few sweeps do.
_NEWTON_RANK_RATIO = 4
# The scaling is renewed if it is off by this factor, which is its square in a probability.
_MAX_DISTORTION = 2.0
# The search for the gap works with AᴴA, and cannot tell a smaller singular value than this from zero.
_RESOLUTION = 1e-10
# An LU works with A itself, and is limited by a few hundred roundings.
_LU_RESOLUTION = 1e-13
# The gap is known only roughly, so a new bound counts if it is lower by this factor.
_LOWER_GAP = 0.5
# A solve that stays in its well at this tolerance shows that the gap is lower. Only then is it worth continuing.
_PROBE_RTOL = 1e-2
# With a gap below this, some process is so much slower than the rest that a failure is put down to it.
_METASTABLE_GAP = 1e-5
# The magnitudes in a marginal of a law sum to 1. A guess in which they exceed this is no law, and is not used.
_MAX_CANCELLATION = 2.0
# What so many roundings of A or x can cause counts as zero.
_ROUNDINGS = 10
# An eigenvalue is not zero if it is this many times its own residual, which leaves room for a non-normal A.
_NONZERO_MARGIN = 1000
# An answer that needs the fine one to vouch for it must have a rank that is lower by this factor.
_MIN_RANK_SAVING = 4

_LEAK = (
    "The columns of a generator must sum to zero, also at the edge of a truncated state space. "
    "From a transition matrix, subtract the identity"
)


class Problem(NamedTuple):
    """`A` is in double precision, with a norm of about 1 and the sign of x′ = −A x. The answer is to have `dtype`.

    If A `is_leaky`, it keeps the `conserved` weights only in the states that matter.
    """

    A: TTOperator
    weights: TensorTrain
    conserved: TensorTrain | None
    is_leaky: bool
    dtype: np.dtype


class _Residual(NamedTuple):
    """‖A y‖, the least |⟨w, y⟩| of the given and the conserved unit weights, and what is compared with rtol."""

    scaled: float
    cosine: float
    relative: float


class _NotSingular(Exception):
    """The sweeps have converged to an eigenvalue that is not zero."""


class StationarySolver(SweepSolver):
    """The sweeps work on the scaled vector y, of norm 1. `gap` estimates the scaled A's second singular value."""

    def __init__(self, problem: Problem, monitor: Monitor, max_rank: int | None) -> None:
        self._problem = problem
        self._monitor = monitor
        self._rng = generator()
        self.truncation = Truncation(max_rank)
        self._enrichment_rank = 0
        self._rounding = _ROUNDINGS * dense.epsilon(problem.dtype)
        self._negligible = max(_RESOLUTION, self._rounding)
        self._gap_bound = math.inf  # from the difference of two answers
        self._is_gap_exact = False
        self._residual_at_scaling = math.inf
        self._previous_residual = math.inf
        self._least_residual = math.inf
        self._newton_rank = 1
        conserved = problem.conserved
        is_product = conserved is not None and conserved.rank == 1
        self._factors = [_by_largest(core.ravel()) for core in conserved.cores] if conserved and is_product else []
        self._invariants = likely_invariants(self._factors) if self._factors else []

    def run(self, x0: TensorTrain | None) -> Result:
        monitor = self._monitor
        y = self._start(x0)
        start = self._scaling.unscaled(y)
        try:
            failure = self._converge(y)
        except _NotSingular as error:
            return monitor.result("breakdown", advice=str(error))
        wells = []
        if self._factors and not self._is_gap_exact:
            # The sweeps may have left the well that they began in. An iterate that failed need not be a law.
            own = in_dtype(monitor.best, start.dtype) if monitor.converged else start
            wells = other_wells(self._closed(), self._factors, marginals_of(own, self._factors))
        for well in wells:
            if monitor.converged:
                failure = self._reconcile(product_of(well))
        if monitor.converged:
            self._compress()
        return monitor.result(failure, advice=self._advice(bool(wells)) if failure == "stagnation" else None)

    def _converge(self, y: TensorTrain) -> Status:
        """Sweep from `y`, which the environments hold. Returns the status that applies if that fails."""
        residual = self._offer(y)
        self._least_residual = math.inf
        if self._monitor.converged:
            return "stagnation"
        return alternate(self, Schedule(self._goal, _SCHEDULE, residual), self._monitor)

    def _closed(self) -> TTOperator:
        """A without its leak, which would drain the mean field of a start at the edge."""
        A = self._problem.A
        if not self._problem.is_leaky:
            return A
        return A - TTOperator.diagonal(algebra.truncate(A.T @ product_of(self._factors), self._rounding))

    def _reconcile(self, start: TensorTrain) -> Status:
        """Solve again from `start`, and go on with both solves while their difference shows a lower gap."""
        monitor = self._monitor
        conserved = product_of(self._factors)
        rival_monitor = Monitor(_PROBE_RTOL, None, None, quiet=True)
        rival = StationarySolver(self._problem._replace(weights=conserved), rival_monitor, self.truncation.max_rank)
        rival._gap_bound = self._gap_bound
        rival._converge(rival._start(start))
        failure: Status = "stagnation"
        is_slower = False
        while True:
            x = in_dtype(monitor.best, self._A.dtype)
            x = x / algebra.inner(conserved, x)
            difference = x - in_dtype(rival_monitor.best, x.dtype)
            distance = difference.norm() / x.norm()
            if not distance > self._rounding:
                return failure
            gain = algebra.norm(self._problem.A.apply(difference)) / difference.norm()
            if not gain < _LOWER_GAP * self.gap:
                break
            is_slower = True
            failure = self._converge_under(gain)
            rival_monitor.rtol = min(monitor.rtol, _PROBE_RTOL)
            rival._converge_under(gain)
        if is_slower and not rival_monitor.converged and distance > monitor.best_residual:
            # The gap may be lower still, and nothing says which of the two answers is right.
            best = monitor.best
            monitor.forget_best()
            monitor.offer(best, distance, bound=distance)
            return "stagnation"
        return failure

    def _converge_under(self, gap_bound: float) -> Status:
        self._gap_bound = gap_bound
        self._set_gap(self.gap, self._negligible)
        y = _unit(self._scaling.scaled(in_dtype(self._monitor.best, self._A.dtype)))
        self.environments = environments_keeping(self._A, y, self._conserved)
        self._previous_residual = math.inf
        self._monitor.forget_best()
        return self._converge(y)

    def _start(self, x0: TensorTrain | None) -> TensorTrain:
        A, weights, conserved, *_ = self._problem
        if conserved is None:
            x = minimised(A, A.H @ A, weights if x0 is None else x0, None, self._negligible)[0]
            return self._restart(x, Scaling())
        if x0 is None or not self._has_mass(x0, conserved):
            x0 = product_of(mean_field(A, self._factors)) if self._factors else conserved
        return self._restart(x0, self._scaling_for(x0))

    def _has_mass(self, x: TensorTrain, conserved: TensorTrain) -> bool:
        """Whether the sum of `x` is not lost to cancellation, in any of its marginals."""
        scaling = self._scaling_for(x)
        cosine = abs(algebra.inner(_unit(scaling.unscaled(conserved)), _unit(scaling.scaled(x))))
        marginals = marginals_of(x, self._factors) if self._factors else []
        magnitudes = [np.abs(w * m).sum() for w, m in zip(self._factors, marginals)]
        return cosine > _RESOLUTION and max(magnitudes, default=0) <= _MAX_CANCELLATION

    def _scaling_for(self, x: TensorTrain) -> Scaling:
        return Scaling.by_marginals(self._factors, marginals_of(x, self._factors)) if self._factors else Scaling()

    def _restart(self, x: TensorTrain, scaling: Scaling) -> TensorTrain:
        """Go on from `x` under a new `scaling`. Returns the scaled vector."""
        A, weights, conserved, *_ = self._problem
        self._scaling = scaling
        self._A = scaling.operator(A)
        self._weights = _unit(scaling.unscaled(weights))
        y = _unit(scaling.scaled(x))
        self._conserved = None if conserved is None else _unit(scaling.unscaled(conserved))
        exact = assembled_gap(self._A)
        self._is_gap_exact = exact is not None
        if exact is not None:
            self._set_gap(exact, max(_LU_RESOLUTION, self._rounding))
        elif self._conserved is None:
            self._set_gap(least_gain(self._A, y, [], self._negligible), self._negligible)
        else:
            # A new scaling hardly changes which guess is best, so the others are measured only once.
            if len(self._invariants) > 1:
                gains = [gain_of(self._A.H, scaling.unscaled(f), self._conserved) for f in self._invariants]
                self._invariants = [self._invariants[np.argmin(gains)]]
            guesses = [scaling.unscaled(f) for f in self._invariants]
            self._set_gap(least_gain(self._A.H, self._conserved, guesses, self._negligible), self._negligible)
        self.environments = environments_keeping(self._A, y, self._conserved)
        self._solver = DeflatedSolver()
        self._monitor.forget_best()
        return y

    def _set_gap(self, gap: float, negligible: float) -> None:
        self.gap = min(gap, self._gap_bound)
        if self.gap <= negligible:
            raise SingularError(
                f"the stationary state is not unique, or a process is too slow to resolve: A has a second singular "
                f"value of {self.gap:.0e} times its norm, which cannot be told from zero. The chain may be reducible "
                "or metastable, or a charge conserved: keep one class of states, add or speed up a process that joins "
                "them, or evolve your initial state"
            )

    def begin_sweep(self, plan: SweepPlan) -> None:
        self.truncation.reset()
        self._solver.begin_sweep()
        self._enrichment_rank = plan.enrichment_rank(self.environments.rank)

    def update(self, tolerance: float) -> None:
        environments = self.environments
        operator = environments.operator(0)
        y = environments.active[0] / dense.frobenius(environments.active)
        residual = operator(y)
        if self._conserved is None:
            shift = 0.0
            deflated = y
        else:
            # With this shift, a dissipative step changes the core by no more than its norm.
            shift = dense.frobenius(residual)
            deflated = environments.train(0)
        y = y + self._solver.solve(operator, shift, deflated, -residual, _LOCAL_SHARE * tolerance, self.gap)
        environments.active = (y / dense.frobenius(y))[None]

    def truncate(self, tolerance: float) -> np.ndarray:
        """In the norm of the residual."""
        operator = self.environments.operator(0)
        return self.truncation.truncate(self.environments, tolerance, lambda part: dense.frobenius(operator(part[0])))

    def enrichment(self, basis: np.ndarray) -> Enrichment:
        return Enrichment(expansion_keeping(self.environments, self._conserved, self._enrichment_rank, self._rng))

    def measure(self, schedule: Schedule, is_last: bool) -> float:
        """The schedule steers by ‖A y‖, so its goal follows the gap.

        It is told the least so far. While mass moves between wells the residual rises, and a coarser truncation would
        then discard the barrier that decides their shares.
        """
        (y,) = self.environments.blocks()
        residual = self._offer(y)
        if not self._monitor.converged and residual > _SLOW_RATE * self._previous_residual:
            y, residual = self._after_newton_steps(y, residual)
        self._previous_residual = residual
        # Each new scaling must be earned by progress, so that an iterate that wanders cannot renew it for ever.
        if self._monitor.converged or residual < self._residual_at_scaling / 2:
            x = self._scaling.unscaled(y)
            scaling = self._scaling_for(x)
            if scaling.distortion(self._scaling) > _MAX_DISTORTION:
                residual = self._offer(self._restart(x, scaling))
                self._residual_at_scaling = residual
                self._least_residual = residual
        if self._conserved is None and not self._monitor.converged:
            self._require_singular(y)
        schedule.goal = self._goal
        self._least_residual = min(residual, self._least_residual)
        return self._least_residual

    def _after_newton_steps(self, y: TensorTrain, residual: float) -> tuple[TensorTrain, float]:
        """Go on from a train of far lower rank, if Gauss–Newton steps find a better one. Each rank is tried once."""
        rank = y.rank // _NEWTON_RANK_RATIO
        if self.truncation.is_capped:
            rank = self.truncation.max_rank or rank
        if rank <= self._newton_rank or not is_affordable(y.shape, rank):
            return y, residual
        self._newton_rank = rank
        smaller = gauss_newton(self._A, y, rank, self._goal)[0]
        # The steps ignore the weights, so they may end at a slow mode, whose residual is small and whose sum is zero.
        if not self._residual(self._answer(smaller)).relative < self._monitor.best_residual:
            return y, residual
        self.environments = environments_keeping(self._A, smaller, self._conserved)
        return smaller, self._offer(smaller)

    def _offer(self, y: TensorTrain) -> float:
        """Give the monitor the answer that `y` stands for. Returns its ‖A y‖, and sets the goal for that."""
        max_rank = self.truncation.max_rank
        if max_rank is not None and y.rank > max_rank:
            y = algebra.truncate(y, 0, max_rank=max_rank)
            self.truncation.is_capped = True
        x = self._answer(y)
        scaled, cosine, relative = self._residual(x)
        error = max(scaled, _ROUNDINGS * dense.epsilon(y.dtype)) / self.gap
        if cosine <= error and (error <= _RESOLUTION or scaled <= _ROUNDINGS * dense.epsilon(x.dtype)):
            raise InputError(
                f"there is no such x: the null vector of A is orthogonal to the weights, to within {error:.0e}. "
                "Choose other weights, such as vec(I) on each axis for a Lindbladian"
            )
        self._monitor.offer(x, relative)
        self._goal = max(self._monitor.rtol * scaled / (relative or 1), dense.epsilon(x.dtype))
        return scaled

    def _answer(self, y: TensorTrain) -> TensorTrain:
        x = self._scaling.unscaled(y)
        total = algebra.inner(self._problem.weights, x)
        return in_dtype(x / (total or 1), self._problem.dtype)

    def _residual(self, x: TensorTrain) -> _Residual:
        """The gap guards against slow modes, and the scaled norm against errors that are thinly spread.

        The scaled norm magnifies the far tails, where an error is harmless and of high rank. So the gap applies to the
        plain norm where that is less.
        """
        x = in_dtype(x, self._A.dtype)
        y = _unit(self._scaling.scaled(x))
        cosine = min(abs(algebra.inner(w, y)) for w in (self._weights, self._conserved) if w is not None)
        cosine = max(cosine, dense.epsilon(y.dtype))
        scaled = algebra.norm(self._A.apply(y))
        plain = algebra.norm(self._problem.A.apply(_unit(x))) if self._factors else scaled
        return _Residual(scaled, cosine, max(min(plain, scaled) / self.gap, scaled) / cosine)

    def _require_singular(self, y: TensorTrain) -> None:
        image = self._A @ y
        value = algebra.inner(y, image)
        is_visible = abs(value) > max(self._goal, self._negligible)
        if is_visible and abs(value) > _NONZERO_MARGIN * algebra.norm(image - value * y):
            raise _NotSingular(
                f"A is not singular: the eigenvalue nearest to zero that was found is {abs(value):.1e} times its norm. "
                f"{_LEAK}"
            )

    def _advice(self, has_other_wells: bool) -> str:
        scaled, _, _ = self._residual(self._monitor.best)
        is_at_floor = scaled < _ROUNDINGS**2 * dense.epsilon(self._problem.dtype)
        is_conserving = self._conserved is not None and not self._problem.is_leaky
        if self.gap < _METASTABLE_GAP and (is_at_floor or is_conserving):
            return (
                f"stagnation: the gap is only {self.gap:.0e} times the norm of A, as in a metastable or stiff chain. "
                "The shares of its wells cannot be resolved to this tolerance: raise rtol"
            )
        if is_at_floor:
            return f"stagnation at the rounding error, with a gap of {self.gap:.0e} times the norm of A: raise rtol"
        if not is_conserving:
            return (
                f"A is not singular, as far as the sweeps can tell: ‖A x‖ stays at {scaled:.0e} times ‖A‖‖x‖. {_LEAK}"
            )
        if has_other_wells:
            return (
                "stagnation: the mean field has several fixed points, so the chain may be metastable or reducible, and "
                "the shares of its wells are not resolved"
            )
        return f"stagnation: the gap is {self.gap:.0e} times the norm of A, and x may not be unique or of low rank"

    def _compress(self) -> None:
        """Remove what the last enrichment added in vain, as far as the residual stays within the tolerance."""
        monitor = self._monitor

        def measured(y: TensorTrain) -> Measured:
            return Measured(self._residual(self._answer(y)).relative)

        fine = monitor.best
        fine_residual = monitor.best_residual
        y = self._scaling.scaled(fine)
        smaller, residual, _ = compress(y, measured, monitor.rtol, monitor.rtol, None)
        if residual.value <= monitor.rtol:
            monitor.offer(self._answer(smaller), residual.value)

        # Over the gap, the residual of a fast mode far exceeds its error. The distance to the fine answer does not.
        rank = 1
        while rank <= monitor.best.rank // _MIN_RANK_SAVING:
            coarse = self._answer(algebra.truncate(y, 0, max_rank=rank))
            scaled, cosine, _ = self._residual(coarse)
            distance = algebra.norm(coarse - fine) / fine.norm()
            error = max(fine_residual + distance / cosine, scaled / cosine)
            if error <= monitor.rtol:
                monitor.offer(coarse, error, bound=error)
                return
            rank *= 2


def _unit(x: TensorTrain) -> TensorTrain:
    return x / x.norm()


def _by_largest(vector: np.ndarray) -> np.ndarray:
    return vector / vector[np.abs(vector).argmax()]
