"""The alternating minimal energy method: Dolgov and Savostyanov, SISC 36 (2014).

The blocks of a block system share their frames, so each local system keeps the block structure and a saddle point
stays a saddle point: Benner, Dolgov, Onwunta and Stoll, CMAME 304 (2016).
"""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from lowrank import algebra
from lowrank.errors import InputTypeError
from lowrank.formats.block import blocks_of, like
from lowrank.formats.matrix import LowRankMatrix
from lowrank.formats.train.rounding import round_chain
from lowrank.formats.train.sketching import sketched_round
from lowrank.formats.train.train import TensorTrain
from lowrank.internal import adopt_train, cores_of
from lowrank.kernels import dense, ranges
from lowrank.operators.axes import AxisOperator
from lowrank.operators.base import Function, Operator
from lowrank.operators.block import grid_of
from lowrank.preconditioners.mean_based import MeanBased
from lowrank.solvers import krylov
from lowrank.solvers.alternating.frames import RESIDUAL, SOLUTION, Frames, smallest_rank
from lowrank.solvers.alternating.local_preconditioner import LocalPreconditioner, LocalTerm, ModeCache, mode_key
from lowrank.solvers.alternating.residual import Residual
from lowrank.solvers.gmres import gmres
from lowrank.solvers.monitor import Monitor, Trend
from lowrank.solvers.result import Result, Status
from lowrank.solvers.system import System, compress

_DEFAULT_MAXITER = 100
_LEAST_KICK = 5
_ALWAYS_DIRECT, _LARGEST_DIRECT = 160, 3000
_LOCAL_MAXITER, _LOCAL_GAIN = 60, 0.003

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


def amen(system: System, x0: Any, monitor: Monitor) -> Result:
    if not suits_amen(system):
        raise InputTypeError(
            "amen needs a square Kronecker or TT operator and a train or factored matrix, or blocks of them that all "
            f"have one shape; got {system.operator!r} and {system.rhs!r}"
        )
    return _Amen(system, monitor).run(x0)


class _Amen:
    def __init__(self, system: System, monitor: Monitor) -> None:
        self._system, self._monitor, self._rhs = system, monitor, blocks_of(system.rhs)
        self._blocks = _blocks(system.operator)
        self._residual = Residual(system, self._blocks)
        mean = system.preconditioner if isinstance(system.preconditioner, MeanBased) else None
        self._mean_blocks = _blocks(mean.inverted()) if mean else []
        self._caches: dict[tuple, ModeCache] = defaultdict(lambda: ModeCache(mean.factorize if mean else None))
        self._direct_up_to, self._finest = _ALWAYS_DIRECT, 1.0
        self._largest_local = self._last_kept = 0.0
        self._achieved: float | None = None
        self._scale = 2.0 ** math.frexp(system.rhs_norm)[1]

    def run(self, x0: Any) -> Result:
        system, monitor = self._system, self._monitor
        if x0 is None:
            monitor.offer(system.zero(), 1.0)
        else:
            monitor.offer(x0, *self._residual.measure(blocks_of(x0)))
        if monitor.converged or monitor.exhausted(_DEFAULT_MAXITER):
            return monitor.result("maxiter")
        self._frames = self._first_frames(x0)
        progress, residual, tightness, kick = Trend(patience=6, factor=0.9), monitor.best_residual, 0.5, _LEAST_KICK
        while True:
            local_tolerance = tightness * monitor.rtol / math.sqrt(self._frames.count)
            self._sweep(local_tolerance * system.rhs_norm / self._scale, kick)
            monitor.iterations += 1
            # The local residuals lag a sweep behind. While they are far off and falling, the true one can wait.
            lagging, self._largest_local = self._largest_local * self._scale / system.rhs_norm, 0.0
            if 1e5 * monitor.rtol < lagging < 0.8 * residual and not monitor.exhausted(_DEFAULT_MAXITER):
                residual, kick = lagging, max(_LEAST_KICK, self._frames.rank // 2)
                monitor.record(residual, self._frames.rank, estimated=True)
                continue
            x = like(system.rhs, [self._scale * train for train in self._frames.blocks()])
            if system.max_rank is not None:
                x = algebra.truncate(x, 0.0, max_rank=system.max_rank)
            before, (residual, bound) = residual, self._residual.measure(blocks_of(x))
            monitor.offer(x, residual, bound)
            if monitor.converged:
                return self._compressed(x, residual, bound)
            if failure := self._failure(x, residual, progress):
                return monitor.result(failure)
            if residual > 0.5 * before and residual < 100 * monitor.rtol:
                tightness *= 0.4  # truncation errors add up to more than the tolerance
            kick = max(_LEAST_KICK, x.rank // (2 if residual > 30 * monitor.rtol else 4))

    def _failure(self, x: Any, residual: float, progress: Trend) -> Status | None:
        if not math.isfinite(residual):
            return "divergence"
        if self._monitor.exhausted(_DEFAULT_MAXITER):
            return "maxiter"
        if progress.stalled(residual):
            return "max_rank" if x.rank == self._system.max_rank else "stagnation"
        return None

    def _first_frames(self, x0: Any) -> Frames:
        system = self._system
        if x0 is None or not algebra.norm(x0) > 0:
            guess = system.preconditioner.apply(system.rhs) if system.preconditioner else system.rhs
            x0 = algebra.truncate(guess, 1e-3, max_rank=_LEAST_KICK * (2 if system.preconditioner else 1))
        start = [train / self._scale for train in blocks_of(x0)]
        # Random test vectors would be all but orthogonal to the residual in many dimensions.
        small = [algebra.truncate(train, 1e-3, max_rank=2) for train in blocks_of(x0)]
        parts = [
            adopt_train(sketched_round(chain, 1e-6, 0.0, _LEAST_KICK) or round_chain(chain, 1e-6, 0.0, _LEAST_KICK))
            for chain in self._residual.chains(small)
        ]
        tests = algebra.combine([1 / (algebra.norm(part) or 1) for part in parts], parts, 1e-6, max_rank=_LEAST_KICK)
        dtype = np.result_type(system.operator.dtype, system.rhs.dtype, x0.dtype)
        operators = [cores_of(block) for *_, block in (*self._blocks, *self._mean_blocks)]
        return Frames(operators, [train / self._scale for train in self._rhs], start, tests, dtype)

    def _local_residual(self, left: int = SOLUTION, right: int = SOLUTION) -> Callable[[np.ndarray], np.ndarray]:
        rhs = np.array(
            [self._frames.train(index, left, right) for index in range(len(self._rhs))], self._frames.active.dtype
        )
        return lambda x: rhs - self._local_product(x, left, right)

    def _local_product(self, x: np.ndarray, left: int = SOLUTION, right: int = SOLUTION) -> np.ndarray:
        rows: list[Any] = [0] * len(x)
        for index, (i, j, _) in enumerate(self._blocks):
            rows[i] = rows[i] + self._frames.operator(index, left, right)(x[j])
        return np.array(rows)

    def _sweep(self, tolerance: float, kick: int) -> None:
        frames, self._finest = self._frames, 1.0
        while True:
            residual = self._local_residual()
            if frames.position or self._achieved is None or frames.count == 1:  # else solved before the turn
                self._achieved = self._solve_local(residual, tolerance)
            if frames.position == frames.count - 1:
                break
            basis = self._truncate(residual, max(tolerance, 1.5 * min(self._achieved, 10 * tolerance)))
            frames.advance(basis, lambda left: self._local_residual(left, RESIDUAL)(frames.active), kick, kick)
        frames.turn()

    def _preconditioner(self) -> Callable[[np.ndarray], np.ndarray]:
        frames, first = self._frames, len(self._blocks) * bool(self._mean_blocks)
        blocks = enumerate(self._mean_blocks or self._blocks, first)
        terms = [LocalTerm(i, j, 1.0, frames.operator(index)) for index, (i, j, _) in blocks]
        try:
            return LocalPreconditioner(terms, len(self._rhs), self._caches[mode_key(terms)])
        except np.linalg.LinAlgError:
            return lambda x: x

    def _solve_local(self, residual_of: Callable[[np.ndarray], np.ndarray], tolerance: float) -> float:
        """Improve the active core, and return the norm of its local residual."""
        frames, left = self._frames, self._system.left
        residual = residual_of(frames.active)
        if not left:
            self._largest_local = max(self._largest_local, size := dense.frobenius(residual))
            if size <= 0.3 * tolerance:
                return size
        if residual.size > self._direct_up_to:
            precondition = self._preconditioner()
            if not left:  # one step is enough where the preconditioner is exact
                trial = frames.active + precondition(residual)
                if (remaining := dense.frobenius(residual_of(trial))) <= max(0.3 * tolerance, _LOCAL_GAIN * size):
                    frames.active = trial
                    return remaining
            local = System(Function(self._local_product), residual, Function(precondition), left)
            self._largest_local = max(self._largest_local, local.rhs_norm)
            if local.rhs_norm <= 0.3 * tolerance:
                return local.rhs_norm
            rtol = max(0.3 * tolerance / local.rhs_norm, _LOCAL_GAIN)
            result = krylov.iterate(gmres, local, None, Monitor(rtol, _LOCAL_MAXITER, None, quiet=True), 30)
            if result.converged or residual.size > _LARGEST_DIRECT:
                frames.active = frames.active + result.x
                return result.residual * local.rhs_norm
            self._direct_up_to = min(max(self._direct_up_to, residual.size), _LARGEST_DIRECT // 2)
        frames.active = frames.active + self._solve_directly(residual)
        return 0.0 if left else dense.frobenius(residual_of(frames.active))

    def _solve_directly(self, residual: np.ndarray) -> np.ndarray:
        count, size = len(residual), residual[0].size
        matrix = np.zeros((count, size, count, size), residual.dtype)
        for index, (i, j, _) in enumerate(self._blocks):
            matrix[i, :, j] = self._frames.operator(index).to_dense()
        matrix = matrix.reshape(residual.size, -1)
        gesv, gecon = (dense.lapack(name, matrix.dtype) for name in ("gesv", "gecon"))
        factors, _, solution, singular = gesv(matrix, residual.ravel())
        if singular or gecon(factors, np.abs(matrix).sum(axis=0).max())[0] < dense.epsilon(matrix.dtype):
            solution = scipy.linalg.lstsq(matrix, residual.ravel(), cond=16 * dense.epsilon(matrix.dtype))[0]
        return solution.reshape(residual.shape)

    def _truncate(self, residual_of: Callable[[np.ndarray], np.ndarray], error: float) -> np.ndarray:
        """Cut the active core to the least rank whose local residual is within `error`, and return its basis."""
        frames, max_rank = self._frames, self._system.max_rank
        sizes = np.array([1.0 if self._system.left else dense.frobenius(block) or 1.0 for block in frames.active])
        sizes = sizes.astype(frames.active.real.dtype)[:, None, None, None]
        u, values, vh = ranges.svd(frames.unfolded(frames.active / sizes))

        def cut(rank: int) -> np.ndarray:
            return frames.folded(dense.matmul(u[:, :rank] * values[:rank], vh[:rank])) * sizes

        rank = max(
            ranges.rank_for(values, 2 * dense.epsilon(u.dtype) * values[0], max_rank and len(sizes) * max_rank), 1
        )
        if self._system.left:  # the preconditioned residual is close to the error itself
            rank = max(ranges.rank_for(values, error, rank), 1)
        else:
            guess = min(int(np.count_nonzero(values >= 0.5 * self._last_kept * values[0])), rank - 1)
            rank = smallest_rank(rank, lambda rank: dense.frobenius(residual_of(cut(rank))) <= error, guess)
        self._last_kept = values[rank - 1] / (values[0] or 1)
        self._finest = min(self._finest, self._last_kept)
        frames.active = cut(rank)
        return u[:, :rank]

    def _compressed(self, x: Any, residual: float, bound: float | None) -> Result:
        """Remove what the last enrichment added in vain."""
        rtol = self._monitor.rtol
        first_try = 0.3 * (rtol - (bound or residual)) if self._system.left else min(self._finest, rtol)
        smaller, measured, _ = compress(
            x, lambda trial: self._residual.measure(blocks_of(trial)), rtol, first_try, None
        )
        self._monitor.offer(smaller, *measured)
        if self._monitor.best is x:
            self._monitor.offer(x, residual, bound)
        return self._monitor.result()
