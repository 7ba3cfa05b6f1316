"""The alternating minimal energy method: Dolgov and Savostyanov, SISC 36 (2014).

The blocks of a block system share their environments, so each local system keeps the block structure and a saddle point
stays a saddle point: Benner, Dolgov, Onwunta and Stoll, CMAME 304 (2016).
"""

import math
from typing import Any

import numpy as np

from lowrank import algebra
from lowrank.errors import InputTypeError
from lowrank.formats.block import blocks_of, like
from lowrank.formats.matrix import LowRankMatrix
from lowrank.formats.train.sketching import rounded
from lowrank.formats.train.train import TensorTrain
from lowrank.internal import adopt_train, cores_of
from lowrank.kernels import dense, ranges, triangular
from lowrank.operators.axes import AxisOperator
from lowrank.operators.base import Operator
from lowrank.operators.block import grid_of
from lowrank.preconditioners.mean_based import MeanBased
from lowrank.runtime.randomness import Measured, generator
from lowrank.solvers.alternating.environments import RESIDUAL, SOLUTION, Environments
from lowrank.solvers.alternating.local_preconditioner import LocalTerm
from lowrank.solvers.alternating.local_solve import LocalSolver, product
from lowrank.solvers.alternating.residual import Residual
from lowrank.solvers.alternating.schedule import Schedule, ScheduleOptions, SweepPlan
from lowrank.solvers.alternating.sweep import MAX_SWEEPS, Enrichment, SweepSolver, alternate
from lowrank.solvers.alternating.truncation import Truncation
from lowrank.solvers.monitor import Monitor
from lowrank.solvers.result import Result
from lowrank.solvers.system import System, compress

_FIRST_RANK = 5  # of the first guess and the first thin frame: one sweep's worth of new directions
# One sweep may gain six digits. The local solves need the other half of the tolerance.
_SCHEDULE = ScheduleOptions(best_rate=0.0, truncation_share=0.5)
_ROUGH = 1e-3  # for the starts
_DROWNED = 0.01  # if both the residual and its rounding error are above this, the iterate is worth nothing
_LOCAL_SHARE = 0.3  # of a bond's tolerance, for the local solve; the truncation needs the rest

Blocks = list[tuple[int, int, AxisOperator]]


def _blocks(operator: Operator) -> Blocks:
    return [(i, j, block) for i, row in enumerate(grid_of(operator)) for j, block in enumerate(row) if block]


def suits_amen(system: System) -> bool:
    rhs = blocks_of(system.rhs)
    low_rank = any(all(isinstance(block, kind) for block in rhs) for kind in (TensorTrain, LowRankMatrix))
    return low_rank and all(
        isinstance(block, AxisOperator) and block.row_shape == block.column_shape == rhs[0].shape
        for *_, block in _blocks(system.operator)
    )


def amen(system: System, x0: Any, monitor: Monitor, is_inner: bool = False) -> Result:
    """An inner solve saves two residuals: its `x0` only suggests environments, and its caller rounds the result."""
    if not suits_amen(system):
        raise InputTypeError(
            "amen needs a square Kronecker or TT operator and a train or factored matrix, or blocks of them that all "
            f"have one shape; got {system.operator!r} and {system.rhs!r}"
        )
    return _Amen(system, monitor).run(x0, is_inner)


class _Amen(SweepSolver):
    """It works on b divided by a power of 2 near its norm, so that nothing overflows."""

    def __init__(self, system: System, monitor: Monitor) -> None:
        self._system, self._monitor, self._rhs = system, monitor, blocks_of(system.rhs)
        self._blocks = _blocks(system.operator)
        self._residual = Residual(system, self._blocks)
        mean = system.preconditioner if isinstance(system.preconditioner, MeanBased) else None
        self._mean_blocks = _blocks(mean.inverted()) if mean else []
        self._local = LocalSolver(system.left, mean.factorize if mean else None)
        self.truncation = Truncation(system.max_rank and len(self._rhs) * system.max_rank)
        self._scale, self._rng = 2.0 ** math.frexp(system.rhs_norm)[1], generator()
        self._rhs_norm = system.rhs_norm / self._scale

    def run(self, x0: Any, is_inner: bool) -> Result:
        monitor = self._monitor
        is_zero = x0 is None or is_inner
        self._last = Measured(1.0) if is_zero else self._residual.measure(blocks_of(x0))
        monitor.offer(self._system.zero() if is_zero else x0, *self._last)
        if monitor.converged or monitor.exhausted(MAX_SWEEPS):
            return monitor.result("maxiter")
        self.environments = self._first_frames(x0)
        failure = alternate(self, Schedule(monitor.rtol, _SCHEDULE, self._last.value), monitor)
        return self._compressed() if monitor.converged and not is_inner else monitor.result(failure)

    def _first_frames(self, x0: Any) -> Environments:
        """Both starts are rough, as the first sweep replaces them."""
        system = self._system
        if x0 is None or not algebra.norm(x0) > 0:
            guess = system.preconditioner.apply(system.rhs) if system.preconditioner else system.rhs
            x0 = algebra.truncate(guess, _ROUGH, max_rank=_FIRST_RANK * (2 if system.preconditioner else 1))
        # Random test vectors would be all but orthogonal to the residual in many dimensions.
        chains = self._residual.chains([algebra.truncate(train, _ROUGH, max_rank=2) for train in blocks_of(x0)])
        parts = [adopt_train(rounded(chain, _ROUGH**2, 0.0, _FIRST_RANK)) for chain in chains]
        thin = algebra.combine(
            [1 / (algebra.norm(part) or 1) for part in parts], parts, _ROUGH**2, max_rank=_FIRST_RANK
        )
        dtype = np.result_type(system.operator.dtype, system.rhs.dtype, x0.dtype)
        operators = [cores_of(block) for *_, block in (*self._blocks, *self._mean_blocks)]
        rhs, start = ([train / self._scale for train in trains] for trains in (self._rhs, blocks_of(x0)))
        return Environments(operators, rhs, [train.cores for train in start], dtype, thin)

    def _terms(self, left: int = SOLUTION, right: int = SOLUTION) -> list[LocalTerm]:
        return [
            LocalTerm(i, j, 1.0, self.environments.operator(k, left, right)) for k, (i, j, _) in enumerate(self._blocks)
        ]

    def _local_residual(self, left: int = SOLUTION, right: int = SOLUTION) -> np.ndarray:
        rhs = np.array(
            [self.environments.train(k, left, right) for k in range(len(self._rhs))], self.environments.active.dtype
        )
        return rhs - product(self._terms(left, right), self.environments.active)

    def begin_sweep(self, plan: SweepPlan) -> None:
        self.truncation.reset()
        self._kick = plan.enrichment_rank(self.environments.rank)  # the thin frame needs one width throughout

    def update(self, tolerance: float) -> None:
        terms, blocks = self._terms(), enumerate(self._mean_blocks, len(self._blocks))
        rough = [LocalTerm(i, j, 1.0, self.environments.operator(k)) for k, (i, j, _) in blocks] or terms
        goal = _LOCAL_SHARE * tolerance * self._rhs_norm
        correction, self._achieved = self._local(terms, rough, self._local_residual(), goal)
        self.environments.active = self.environments.active + correction

    def truncate(self, tolerance: float) -> np.ndarray:
        # What a local solve has left unresolved is not worth keeping, but a failed one must not empty the frame.
        allowed = float(np.clip(self._achieved, tolerance * self._rhs_norm, 10 * tolerance * self._rhs_norm))
        if self._system.left:  # the preconditioned residual is close to the error itself
            return self.truncation.truncate(self.environments, allowed)
        terms, active = self._terms(), self.environments.active
        sizes = np.array([dense.frobenius(block) or 1.0 for block in active], active.real.dtype)[:, None, None, None]
        return self.truncation.truncate(
            self.environments, allowed, lambda lost: dense.frobenius(product(terms, lost)), sizes
        )

    def enrichment(self, basis: np.ndarray) -> Enrichment:
        kick = self._kick
        directions, thin = (
            _leading(self.environments.unfolded(self._local_residual(left, RESIDUAL)), kick)
            for left in (SOLUTION, RESIDUAL)
        )
        padding = dense.gaussian(self._rng, (len(thin), kick - thin.shape[1]), thin.dtype)
        return Enrichment(directions, triangular.qr(np.hstack([thin, padding]))[0])

    def measure(self, schedule: Schedule, is_last: bool) -> float:
        lagging, self._local.largest = self._local.largest / self._rhs_norm, 0.0
        if self._local.has_failed:
            self._local.try_harder()
        if schedule.is_far_from_goal(lagging) and not is_last:
            self._monitor.record(lagging, self.environments.rank, estimated=True)
            return lagging
        x = like(self._system.rhs, [self._scale * train for train in self.environments.blocks()])
        if self._system.max_rank is not None:
            x = algebra.truncate(x, 0.0, max_rank=self._system.max_rank)
            self.truncation.is_capped |= x.rank == self._system.max_rank
        self._last = self._residual.measure(blocks_of(x))
        if self._last.value > _DROWNED and not self._system.left and (noise := self._rounding()) > _DROWNED:
            self._monitor.record(max(self._last.value, noise), self.environments.rank, estimated=True)
        else:
            self._monitor.offer(x, *self._last)
        return self._last.value

    def _rounding(self) -> float:
        """About the rounding error of A x, relative to b. A singular system lets x grow until that is all there is."""
        active = self.environments.active
        probe = dense.gaussian(generator(), active.shape, active.dtype).astype(active.dtype)
        gain = dense.frobenius(product(self._terms(), probe)) / dense.frobenius(probe)
        return dense.epsilon(active.dtype) * gain * dense.frobenius(active) / self._rhs_norm

    def _compressed(self) -> Result:
        """Remove what the last enrichment added in vain."""
        monitor, x = self._monitor, self._monitor.best
        room = _LOCAL_SHARE * (monitor.rtol - self._last.upper)
        first_try = room if self._system.left else min(self.truncation.smallest_kept, monitor.rtol)
        smaller, measured, _ = compress(
            x, lambda trial: self._residual.measure(blocks_of(trial)), monitor.rtol, first_try, None
        )
        monitor.offer(smaller, *measured)
        if monitor.best is x:
            monitor.offer(x, *self._last)
        return monitor.result()


def _leading(matrix: np.ndarray, count: int) -> np.ndarray:
    return ranges.svd(matrix)[0][:, :count] if matrix.shape[1] > count else matrix
