"""Sweeps for the null vector of A, by Galerkin projection with subspace expansion.

1. Start from the mean field, and scale A by its marginals: x = T y.
2. At each core, take an implicit Euler step. For a Markov chain it is long enough to solve the local problem. Otherwise
   it grows as the residual falls: pseudo-transient continuation, Kelley and Keyes, SIAM J. Numer. Anal. 35 (1998).
3. Truncate the core in the norm of the residual, and enrich its basis. If A conserves some weights, wᴴA = 0, the basis
   holds them exactly, as in Dolgov's tAMEn, Comput. Methods Appl. Math. 19 (2019). Each local operator is then exactly
   singular, and each step puts its axis's marginal in balance.
4. After a slow sweep, try Gauss–Newton steps at a lower rank. If the marginals have moved, renew the scaling.

Without conserved weights the start minimises ‖A x‖, nothing is scaled, and each step is one of inverse iteration.
"""

import math

import numpy as np

from lowrank import algebra
from lowrank.formats.train.train import TensorTrain
from lowrank.kernels import dense
from lowrank.runtime.randomness import generator
from lowrank.solvers.alternating.schedule import Schedule, ScheduleOptions, SweepPlan
from lowrank.solvers.alternating.sweep import Enrichment, SweepSolver, alternate
from lowrank.solvers.alternating.truncation import Truncation
from lowrank.solvers.monitor import Monitor
from lowrank.solvers.result import Status
from lowrank.solvers.stationary.estimate import Estimator, Problem
from lowrank.solvers.stationary.gap import RESOLUTION, minimised
from lowrank.solvers.stationary.gauss_newton import gauss_newton, is_affordable
from lowrank.solvers.stationary.local import DeflatedSolver, environments_keeping, expansion_keeping, product_of
from lowrank.solvers.stationary.mean_field import mean_field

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


class StationarySolver(SweepSolver):
    """The sweeps work on the scaled vector y, of norm 1. The `estimator` holds the scaled operator and its gap."""

    def __init__(self, problem: Problem, monitor: Monitor, max_rank: int | None) -> None:
        self.problem = problem
        self.monitor = monitor
        self.estimator = Estimator(problem)
        self.truncation = Truncation(max_rank)
        self.nonzero_eigenvalue: float | None = None  # the sweeps end if they converge to one
        self._rng = generator(problem.seed)
        self._enrichment_rank = 0
        self._newton_rank = 1
        self._residual_at_scaling = math.inf

    def solve(self, x0: TensorTrain | None) -> Status:
        """Sweep until the monitor reports convergence. Returns the status that applies if it does not."""
        problem = self.problem
        if problem.conserved is None:
            start = problem.weights if x0 is None else x0
            x0 = minimised(problem.A, problem.A.H @ problem.A, start, None, RESOLUTION, problem.seed)[0]
        elif x0 is None or not problem.has_mass(x0):
            x0 = product_of(mean_field(problem.A, problem.factors)) if problem.factors else problem.conserved
        self.estimator.scale_by(x0)
        return self._sweep_from(x0)

    def resume(self, gap_bound: float) -> Status:
        """Go on from the best iterate, as the gap has turned out to be lower."""
        self.estimator.limit_gap(gap_bound)
        return self._sweep_from(self.monitor.best)

    def _sweep_from(self, x: TensorTrain) -> Status:
        residual = self._restart(x)
        self._previous_residual = math.inf
        self._least_residual = math.inf
        if self.monitor.converged:
            return "stagnation"
        failure = alternate(self, Schedule(self._goal, _SCHEDULE, residual), self.monitor)
        return failure if self.nonzero_eigenvalue is None else "breakdown"

    def _restart(self, x: TensorTrain) -> float:
        """Make `x` the iterate. Earlier ones are forgotten, as they were judged under another scaling or gap."""
        y = self.estimator.scaled(x)
        self.environments = environments_keeping(self.estimator.A, y, self.estimator.conserved)
        self._local_solver = DeflatedSolver()
        self.monitor.forget_best()
        return self._offer(y)

    # At each core

    def begin_sweep(self, plan: SweepPlan) -> None:
        self.truncation.reset()
        self._local_solver.begin_sweep()
        self._enrichment_rank = plan.enrichment_rank(self.environments.rank)

    def update(self, tolerance: float) -> None:
        environments = self.environments
        operator = environments.operator(0)
        y = environments.active[0] / dense.frobenius(environments.active)
        residual = operator(y)
        atol = _LOCAL_SHARE * tolerance
        deflated = y if self.problem.conserved is None else environments.train(0)
        shift = self._shift(dense.frobenius(residual), atol)
        y = y + self._local_solver.solve(operator, shift, deflated, -residual, atol, self.estimator.gap)
        environments.active = (y / dense.frobenius(y))[None]

    def _shift(self, residual: float, atol: float) -> float:
        """One over the length of the step. A step leaves the shift times its own norm as the residual."""
        if self.problem.conserved is None:
            return 0.0
        if self.problem.is_markov:
            # Its slow modes must be solved for where the bases are rich. That is where the residual is largest, so a
            # shift by the residual would leave them to the cores with poor bases, which move mass at random.
            return atol
        # A Lindbladian's modes oscillate, and their projections resonate with a long step. With this shift, a
        # dissipative step changes the core by no more than its norm.
        return residual

    def truncate(self, tolerance: float) -> np.ndarray:
        operator = self.environments.operator(0)
        return self.truncation.truncate(self.environments, tolerance, lambda part: dense.frobenius(operator(part[0])))

    def enrichment(self, basis: np.ndarray) -> Enrichment:
        kept = self.estimator.conserved
        return Enrichment(expansion_keeping(self.environments, kept, self._enrichment_rank, self._rng))

    # After each sweep

    def measure(self, schedule: Schedule, is_last: bool) -> float:
        """The schedule steers by ‖A y‖, so its goal follows the gap.

        It is told the least so far. While mass moves between wells the residual rises, and a coarser truncation would
        then discard the barrier that decides their shares.
        """
        estimator = self.estimator
        (y,) = self.environments.blocks()
        residual = self._offer(y)
        if not self.monitor.converged and residual > _SLOW_RATE * self._previous_residual:
            y, residual = self._after_newton_steps(y, residual)
        self._previous_residual = residual
        # Each new scaling must be earned by progress, so that an iterate that wanders cannot renew it for ever.
        if self.monitor.converged or residual < self._residual_at_scaling / 2:
            x = estimator.scaling.unscaled(y)
            if self.problem.scaling_for(x).distortion(estimator.scaling) > _MAX_DISTORTION:
                estimator.scale_by(x)
                residual = self._restart(x)
                self._residual_at_scaling = residual
                self._least_residual = residual
        if self.problem.conserved is None and not self.monitor.converged:
            self.nonzero_eigenvalue = estimator.nonzero_eigenvalue(y, self._goal)
            self.is_hopeless = self.nonzero_eigenvalue is not None
        schedule.goal = self._goal
        self._least_residual = min(residual, self._least_residual)
        return self._least_residual

    def _after_newton_steps(self, y: TensorTrain, residual: float) -> tuple[TensorTrain, float]:
        """Go on from a train of far lower rank, if Gauss–Newton steps find a better one. Each rank is tried once."""
        estimator = self.estimator
        rank = y.rank // _NEWTON_RANK_RATIO
        if self.truncation.is_capped:
            rank = self.truncation.max_rank or rank
        if rank <= self._newton_rank or not is_affordable(y.shape, rank):
            return y, residual
        self._newton_rank = rank
        smaller = gauss_newton(estimator.A, y, rank, self._goal)
        # The steps ignore the weights, so they may end at a slow mode, whose residual is small and whose sum is zero.
        if not estimator.residual(estimator.answer(smaller)).relative.value < self.monitor.best_residual:
            return y, residual
        self.environments = environments_keeping(estimator.A, smaller, estimator.conserved)
        return smaller, self._offer(smaller)

    def _offer(self, y: TensorTrain) -> float:
        """Give the monitor the answer that `y` stands for. Returns its ‖A y‖, and sets the goal for that."""
        max_rank = self.truncation.max_rank
        if max_rank is not None and y.rank > max_rank:
            y = algebra.truncate(y, 0, max_rank=max_rank)
            self.truncation.is_capped = True
        x = self.estimator.answer(y)
        residual = self.estimator.residual(x)
        self.estimator.require_normalisable(residual)
        self.monitor.offer(x, *residual.relative)
        self._goal = max(self.monitor.rtol * residual.scaled / (residual.relative.upper or 1), dense.epsilon(x.dtype))
        return residual.scaled
