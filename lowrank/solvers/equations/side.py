"""One side of a two-term matrix equation: a pencil (A, E), and the rational Krylov space that grows for it."""

from typing import Any

import numpy as np
import scipy.linalg

from lowrank.errors import SingularError
from lowrank.kernels import dense, ranges
from lowrank.operators.factor import Factor
from lowrank.runtime.randomness import generator
from lowrank.solvers.subspace import Basis, Projections
from lowrank.sparse import lu

_WHOLE_SPACE = 48  # so few unknowns cost less to take at once than to find
_MOST_FACTORISATIONS = 6  # for memory's sake
SIGNIFICANT = 0.03  # of the largest share of the residual; a smaller one can wait for a later step


class Side:
    """With V the basis, and W an orthonormal basis that holds the right-hand side, A V and E V:

    `a`, `e` and `rhs` are those three in the coordinates of W, so residual norms come from small matrices.
    `reduced` is (VᴴEV)⁻¹ VᴴAV, and `reduced_rhs` is (VᴴEV)⁻¹ Vᴴ rhs.
    """

    def __init__(self, A: Factor, E: Factor, rhs: np.ndarray) -> None:
        self._A, self._E, self._rhs = A, E, rhs
        size, self._identity = len(rhs), Factor.identity(len(rhs))
        self.basis, self._images, self._projections = Basis(size, rhs.dtype), Basis(size, rhs.dtype), Projections()
        self._solvers: dict[complex, Any] = {}
        self._reuse_distance = 0.0
        self._images.extend(_unit_columns(rhs))
        self._width = self._images.rank
        self._directions = self._images.vectors.copy()
        first = self._directions
        try:
            self.values = scipy.linalg.eigvals(*(dense.adjoint(first) @ f.times(first) for f in (A, E)))
        except np.linalg.LinAlgError:
            self.values = np.zeros(0)
        probe = dense.gaussian(generator(), (size, 1), rhs.dtype)
        self.scale = dense.frobenius(A.times(probe)) / (dense.frobenius(E.times(probe)) or 1.0)
        self.values = (
            self.values[np.isfinite(self.values)] if np.isfinite(self.values).any() else np.array([self.scale])
        )
        if size <= max(_WHOLE_SPACE, 3 * self._width):
            self._extend(np.eye(size, dtype=rhs.dtype))

    @property
    def is_whole(self) -> bool:
        return self.basis.rank == len(self._rhs)

    def _extend(self, block: np.ndarray) -> bool:
        added = self.basis.extend(_unit_columns(block))
        if not added:
            return False
        new = np.ascontiguousarray(self.basis.vectors[:, -added:])
        self._images.extend(_unit_columns(self._E.times(new)))
        # In exact arithmetic A adds nothing here. What rounding adds is kept once it is large enough to matter.
        self._images.extend(_unit_columns(self._A.times(new)), error=1e3 * dense.epsilon(new.dtype))
        self.a, self.e = (self._projections.of(factor, self._images, self.basis) for factor in (self._A, self._E))
        self.rhs = self._images.coordinates(self._rhs)
        self._test = dense.adjoint(
            self.e if self._E.is_identity else self._projections.of(self._identity, self._images, self.basis)
        )
        try:
            self._dual = np.linalg.solve(self._test @ self.e, self._test)
        except np.linalg.LinAlgError:
            raise SingularError("E is singular, or indefinite with a singular projection") from None
        self.reduced, self.reduced_rhs = self._dual @ self.a, self._dual @ self.rhs
        self.triangle, self.schur_vectors = scipy.linalg.schur(self.reduced, output="complex")
        self.values = self.triangle.diagonal()
        return True

    def ritz_residuals(self) -> tuple[np.ndarray, np.ndarray]:
        """The Ritz values, and ‖Av − θEv‖ / ‖Ev‖ for each."""
        values, vectors = scipy.linalg.eig(self.reduced)
        weighted = self.e @ vectors
        return values, dense.column_norms(self.a @ vectors - weighted * values) / dense.column_norms(weighted)

    def aim(self, residual: np.ndarray) -> np.ndarray:
        """Take the leading directions of `residual`, in the coordinates of W, as the next right-hand sides.

        Returns the part of it that only a larger basis on this side can remove.
        """
        outside = residual - self.e @ (self._dual @ residual)
        u, values, _ = ranges.svd(outside)
        count = max(ranges.rank_for(values, 0.01 * values[0], 2 * self._width), 1)
        self._directions = dense.matmul(self._images.vectors, u[:, :count])
        return outside

    def grow(self, poles: np.ndarray, weights: np.ndarray) -> bool:
        """Solve with A − pole·E for the poles of most weight. A factorised pole nearby stands in for a new one."""
        if self.is_whole:
            return False
        order = [k for k in np.argsort(-weights) if weights[k] >= SIGNIFICANT * weights.max()]
        wanted = poles[order]
        if self._rhs.dtype.kind != "c":
            wanted = wanted.real + 1j * np.where(
                np.abs(wanted.imag) > 0.3 * np.abs(wanted.real), np.abs(wanted.imag), 0
            )
        known = np.array(list(self._solvers), complex)
        if not len(known) or self._distances(wanted[:1], known).min() > self._reuse_distance:
            self._factorise(wanted[0])
            known = np.array(list(self._solvers), complex)
        chosen = dict.fromkeys(known[self._distances(wanted, known).argmin(axis=1)].tolist())
        blocks = []
        for pole in chosen:
            self._solvers[pole] = self._solvers.pop(pole)  # the most recently used comes last
            solved = self._solvers[pole].solve(self._directions)
            blocks += [solved] if solved.dtype.kind == self._rhs.dtype.kind else [solved.real, solved.imag]
        return self._extend(np.hstack(blocks))

    def _distances(self, wanted: np.ndarray, known: np.ndarray) -> np.ndarray:
        """The factor by which each known pole reduces the error that each wanted pole would remove."""
        gaps = [np.abs(poles[:, None] - self.values).min(axis=1) for poles in (wanted, known)]
        apart = np.abs(wanted[:, None] - known)
        return apart / np.maximum(gaps[0][:, None] + gaps[1], 1e-6 * apart + 1e-300)

    def _factorise(self, pole: complex) -> None:
        if len(self._solvers) == _MOST_FACTORISATIONS:
            del self._solvers[next(iter(self._solvers))]
        for nudge in (0.0, 1e-6, 1e-3):  # a pole may hit an eigenvalue exactly
            shifted = complex(pole + nudge * (abs(pole) or self.scale or 1.0))
            matrix = self._A.explicit() - (shifted if shifted.imag else shifted.real) * self._E.explicit()
            try:
                solver = lu.factorize(matrix.astype(np.result_type(matrix.dtype, self._rhs.real)))
                break
            except SingularError:
                if nudge == 1e-3:
                    raise
        self._solvers[shifted] = solver
        # The dearer a factorisation is beside a solve, the further a pole is worth stretching.
        entries_per_row = solver.entries / len(self._rhs) if isinstance(solver, lu.SparseLU) else len(self._rhs) / 8
        self._reuse_distance = float(np.interp(entries_per_row / self._width, [2, 10, 40, 70], [0.3, 0.6, 0.85, 0.94]))

    def hurry(self) -> None:
        """After a step without progress: give the next pole a factorisation of its own."""
        self._reuse_distance = 0.0


def _unit_columns(block: np.ndarray) -> np.ndarray:
    lengths = dense.column_norms(block)
    return block / np.where(lengths > 0, lengths, 1)
