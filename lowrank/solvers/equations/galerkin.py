"""A X Dᵀ + E X Bᵀ = C by Galerkin projection on a rational Krylov space for each side.

Druskin and Simoncini, Systems Control Lett. 60 (2011). Here the next pole is the Ritz value of the other side that
carries the most residual, and each factorisation serves many steps, since it costs as much as dozens of solves.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from lowrank.errors import SingularError, UnstableError
from lowrank.formats.matrix import LowRankMatrix
from lowrank.internal import adopt_matrix
from lowrank.kernels import dense, ranges
from lowrank.solvers.equations.side import Side
from lowrank.solvers.monitor import Monitor, Trend
from lowrank.solvers.result import Result, Status

_DEFAULT_MAXITER = 300
_MARGIN = 0.3  # converging this much further leaves room to truncate


class Galerkin:
    """`second` is None for a Lyapunov equation, whose second side is the conjugate of the first, with C negated."""

    def __init__(self, first: Side, second: Side | None, monitor: Monitor, max_rank: int | None) -> None:
        self._first, self._second, self._monitor, self._max_rank = first, second, monitor, max_rank

    def _of_second(self, name: str) -> np.ndarray:
        if self._second is not None:
            return getattr(self._second, name)
        return getattr(self._first, name).conj() * (-1 if name.endswith("rhs") else 1)

    def _solve_small(self) -> np.ndarray:
        first, vectors = self._first, self._of_second("schur_vectors")
        rhs = (
            dense.adjoint(first.schur_vectors)
            @ first.reduced_rhs
            @ (dense.adjoint(vectors) @ self._of_second("reduced_rhs")).T
        )
        trsyl = dense.lapack("trsyl", rhs.dtype)
        solution, scale, _ = trsyl(first.triangle, self._of_second("triangle").conj(), rhs, tranb="C")
        solution = first.schur_vectors @ solution @ vectors.T / scale
        return solution if first.reduced.dtype.kind == "c" else solution.real

    def _small_residual(self, y: np.ndarray) -> np.ndarray:
        first, (a, e, rhs) = self._first, map(self._of_second, ("a", "e", "rhs"))
        return first.rhs @ rhs.T - first.a @ y @ e.T - first.e @ y @ a.T

    def run(self, size: float, true_residual: Callable[[LowRankMatrix], float]) -> Result:
        """`size` is ‖C‖. The monitor already holds the zero solution."""
        monitor, progress, goal = self._monitor, Trend(patience=12, factor=0.98), _MARGIN * self._monitor.rtol
        if monitor.converged or monitor.exhausted(_DEFAULT_MAXITER):
            return monitor.result("maxiter")
        self._grow(None)
        if not all(side.basis.rank for side in (self._first, self._second) if side):
            return monitor.result("breakdown", "the first solve underflowed to zero, so rescale the equation")
        best, least = np.zeros((0, 0)), np.inf
        failure: Status | None = None
        while True:
            y = self._solve_small()
            residual = self._small_residual(y)
            estimate = dense.frobenius(residual) / size
            monitor.iterations += 1
            monitor.record(estimate, len(y), estimated=True)
            best, least = (y, estimate) if estimate < least else (best, least)
            self._diagnose()
            if monitor.exhausted(_DEFAULT_MAXITER):
                failure = "maxiter"
            elif self._max_rank is not None and min(y.shape) > 4 * self._max_rank + 20:
                failure = "max_rank"
            elif (progress.stalled(estimate) and (least < 1e-4 or progress.idle > 60)) or not np.isfinite(estimate):
                failure = "stagnation"
            if estimate <= goal or failure or not self._grow(residual, hurry=progress.idle > 1):
                x = self._truncated(np.pad(best, [(0, now - then) for now, then in zip(y.shape, best.shape)]), size)
                monitor.offer(x, true_residual(x))
                goal, stuck = 0.1 * estimate, failure is not None or estimate > goal
                if monitor.converged or stuck or x.rank == self._max_rank or not self._grow(residual):
                    return monitor.result("max_rank" if x.rank == self._max_rank else failure or "stagnation")

    def _grow(self, residual: np.ndarray | None, hurry: bool = False) -> bool:
        first, second, grew = self._first, self._second, False
        plans = []
        for side, other in [(first, second), (second, first)][: 2 if second else 1]:
            assert side is not None
            poles = -(other.values if other else first.values.conj())
            if other is None:  # a Ritz value may be unstable although A is not
                poles = np.abs(poles.real) + 1j * poles.imag
            weights = np.ones(len(poles))
            if residual is not None:
                outside = side.aim(residual if side is first else residual.T)
                frame = (other.e @ other.schur_vectors).conj() if other else first.e @ first.schur_vectors
                weights = dense.column_norms(outside @ (frame / dense.column_norms(frame)))
            plans.append((side, poles, weights))
        for side, poles, weights in plans:
            if hurry:
                side.hurry()
            if weights.max() >= 0.03 * max(plan[2].max() for plan in plans):
                grew |= side.grow(poles, weights)
        return grew or (residual is not None and not hurry and self._grow(residual, hurry=True))

    def _diagnose(self) -> None:
        """Raise if converged Ritz values show that the equation has no solution of the kind asked for."""
        first, second = self._first, self._second
        epsilon = dense.epsilon(first.reduced.dtype)
        scale = max(first.scale, second.scale if second else 0.0)
        zero, settled = 16 * epsilon * scale, epsilon ** (2 / 3) * scale
        if second is None and first.values.real.max() > -zero:
            values, errors = first.ritz_residuals()
            bad = (values.real > -zero) & ((errors <= settled) | (first.is_hermitian and values.real > zero))
            if bad.any():
                raise UnstableError(
                    f"A is not stable: it has an eigenvalue near or beyond {np.real_if_close(values[bad][0]):.3g}, and "
                    "all must have a negative real part; check the sign of A, or use sylvester"
                )
        if second and np.abs(first.values[:, None] + second.values).min() <= zero:
            (values, errors), (others, other_errors) = first.ritz_residuals(), second.ritz_residuals()
            bad = (np.abs(values[:, None] + others) <= zero) & (errors[:, None] + other_errors <= settled)
            if bad.any():
                shared = np.real_if_close(values[bad.any(axis=1)][0])
                raise SingularError(f"the equation is singular: A and −B share the eigenvalue {shared:.3g}")

    def _truncated(self, y: np.ndarray, size: float) -> LowRankMatrix:
        """The least rank that meets the tolerance. A Lyapunov solution comes as Z Zᴴ."""
        if self._second is None:
            values, vectors = scipy.linalg.eigh((y + dense.adjoint(y)) / 2)
            left = (vectors * np.sqrt(np.maximum(values, 0)))[:, ::-1][:, : np.count_nonzero(values > 0)]
            right = left.conj()
        else:
            u, values, vh = ranges.svd(y)
            left, right = u * values, vh.T
        goal = max(0.9 * self._monitor.rtol * size, 1.05 * dense.frobenius(self._small_residual(left @ right.T)))
        low, high = 0, left.shape[1] if self._max_rank is None else min(left.shape[1], self._max_rank)
        while high - low > 1:
            middle = (low + high) // 2
            enough = dense.frobenius(self._small_residual(left[:, :middle] @ right[:, :middle].T)) <= goal
            low, high = (low, middle) if enough else (middle, high)
        left = dense.matmul(self._first.basis.vectors, left[:, :high])
        right = dense.matmul(self._second.basis.vectors, right[:, :high]) if self._second else left.conj()
        return adopt_matrix(left, right)
