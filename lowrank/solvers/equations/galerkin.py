"""A X Dᵀ + E X Bᵀ = C by Galerkin projection on a rational Krylov space for each side.

Druskin and Simoncini, Systems Control Lett. 60 (2011). Here the next pole is the Ritz value of the other side that
carries the most residual, and each factorisation serves many steps, since it costs as much as dozens of solves.
"""

from collections.abc import Iterator

import numpy as np

from lowrank.errors import SingularError
from lowrank.formats.matrix import LowRankMatrix
from lowrank.internal import adopt_matrix
from lowrank.kernels import dense, ranges
from lowrank.solvers.equations.side import SIGNIFICANT, Side
from lowrank.solvers.monitor import Monitor, Trend
from lowrank.solvers.result import Status

_DEFAULT_MAXITER = 300
_MARGIN = 0.3  # converging this much further leaves room to truncate
# With interleaved spectra the residual stays large until the spaces are nearly whole, so a stall there gets longer.
_UNDER_WAY, _LONG_STALL = 1e-4, 60


class Galerkin:
    def __init__(self, first: Side, second: Side, monitor: Monitor, max_rank: int | None) -> None:
        self._first, self._second, self._monitor, self._max_rank = first, second, monitor, max_rank

    def _solve_small(self) -> np.ndarray:
        first, second = self._first, self._second
        left, right = (dense.adjoint(side.schur_vectors) @ side.reduced_rhs for side in (first, second))
        trsyl = dense.lapack("trsyl", left.dtype)
        solution, scale, _ = trsyl(first.triangle, second.triangle.conj(), left @ right.T, tranb="C")
        solution = first.schur_vectors @ solution @ second.schur_vectors.T / scale
        return solution if first.reduced.dtype.kind == "c" else solution.real

    def _small_residual(self, y: np.ndarray) -> np.ndarray:
        first, second = self._first, self._second
        return first.rhs @ second.rhs.T - first.a @ y @ second.e.T - first.e @ y @ second.a.T

    def candidates(self, rtol: float) -> Iterator[tuple[LowRankMatrix, Status | None]]:
        """Ever better solutions, from the first that should meet `rtol`. The last comes with why it is the last."""
        monitor, progress, goal = self._monitor, Trend(patience=12, factor=0.98), _MARGIN * rtol
        sides, best, least = (self._first, self._second), np.zeros((0, 0)), np.inf
        if not (spent := monitor.exhausted(_DEFAULT_MAXITER)):
            self._grow(None)
        if spent or not all(side.basis.rank for side in sides):
            yield adopt_matrix(*(side.basis.vectors[:, :0] for side in sides)), "maxiter" if spent else "breakdown"
            return
        size = dense.frobenius(self._first.rhs @ self._second.rhs.T)
        failure: Status | None = None
        while True:
            y = self._solve_small()
            residual = self._small_residual(y)
            estimate = dense.frobenius(residual) / size
            monitor.iterations += 1
            monitor.record(estimate, len(y), estimated=True)
            best, least = (y, estimate) if estimate < least else (best, least)
            self._require_regular()
            stalled = progress.stalled(estimate) and (least < _UNDER_WAY or progress.idle > _LONG_STALL)
            if monitor.exhausted(_DEFAULT_MAXITER):
                failure = "maxiter"
            elif self._max_rank is not None and min(y.shape) > 4 * self._max_rank + 20:  # truncation would undo more
                failure = "max_rank"
            elif stalled or not np.isfinite(estimate):
                failure = "stagnation"
            if estimate <= goal or failure or not self._grow(residual, hurry=progress.idle > 1):
                padded = np.pad(best, [(0, now - then) for now, then in zip(y.shape, best.shape)])
                x = self._truncated(padded, rtol * size)
                failure = (
                    "max_rank" if x.rank == self._max_rank else failure or ("stagnation" if estimate > goal else None)
                )
                yield x, failure
                if failure:
                    return
                if not self._grow(residual):
                    yield x, "stagnation"
                    return
                goal = 0.1 * estimate

    def _grow(self, residual: np.ndarray | None, hurry: bool = False) -> bool:
        first, second, grew, plans = self._first, self._second, False, []
        for side, other in ((first, second), (second, first)):
            weights = np.ones(len(other.values))
            if residual is not None:
                outside = side.aim(residual if side is first else residual.T)
                frame = (other.e @ other.schur_vectors).conj()
                weights = dense.column_norms(outside @ (frame / dense.column_norms(frame)))
            plans.append((side, -other.values, weights))
        for side, poles, weights in plans:
            if hurry:
                side.hurry()
            if weights.max() >= SIGNIFICANT * max(plan[2].max() for plan in plans):
                grew |= side.grow(poles, weights)
        return grew or (residual is not None and not hurry and self._grow(residual, hurry=True))

    def _require_regular(self) -> None:
        """Raise if converged Ritz values show that the equation is singular."""
        first, second = self._first, self._second
        epsilon, scale = dense.epsilon(first.reduced.dtype), max(first.scale, second.scale)
        zero, settled = 16 * epsilon * scale, epsilon ** (2 / 3) * scale
        if np.abs(first.values[:, None] + second.values).min() <= zero:
            (values, errors), (others, other_errors) = first.ritz_residuals(), second.ritz_residuals()
            bad = (np.abs(values[:, None] + others) <= zero) & (errors[:, None] + other_errors <= settled)
            if bad.any():
                shared = np.real_if_close(values[bad.any(axis=1)][0])
                raise SingularError(f"the equation is singular: A and −B share the eigenvalue {shared:.3g}")

    def _truncated(self, y: np.ndarray, allowed: float) -> LowRankMatrix:
        """The least rank whose residual is `allowed`, or hardly above that of y."""
        u, values, vh = ranges.svd(y)
        left, right = u * values, vh.T
        goal = max(0.9 * allowed, 1.05 * dense.frobenius(self._small_residual(left @ right.T)))
        low, high = 0, left.shape[1] if self._max_rank is None else min(left.shape[1], self._max_rank)
        while high - low > 1:
            middle = (low + high) // 2
            enough = dense.frobenius(self._small_residual(left[:, :middle] @ right[:, :middle].T)) <= goal
            low, high = (low, middle) if enough else (middle, high)
        return adopt_matrix(
            dense.matmul(self._first.basis.vectors, left[:, :high]),
            dense.matmul(self._second.basis.vectors, right[:, :high]),
        )
