"""One side of a matrix equation, in balanced units, and solves with its shifted matrices."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from lowrank.errors import SingularError
from lowrank.kernels import dense
from lowrank.operators.factor import Factor
from lowrank.sparse import lu

_DENSE_FROM = 0.2  # of the entries: beyond it the BLAS multiplies and factorises faster
# To move off an eigenvalue that a pole hits exactly, if its last digit is not enough.
# The first two still tell a tiny eigenvalue from zero.
_NUDGES = 1e-32, 1e-24, 1e-16, 1e-15, 1e-12, 1e-6
_PROVEN = 1e-12  # a loss below this may be a zero eigenvalue and rounding
_CANCELLATION = 1e3  # digits lost in the Woodbury formula are won back by refinement from here on


def stored_well(matrix: Any) -> Any:
    """Dense or CSR, whichever suits its entries."""
    filled = matrix.nnz if sp.issparse(matrix) else np.count_nonzero(matrix)
    if filled < _DENSE_FROM * matrix.shape[0] ** 2:
        return sp.csr_array(matrix)
    return matrix.toarray() if sp.issparse(matrix) else matrix


class Pencil:
    """A, E, B and G of A X Eᴴ + E X Aᴴ − E X G Gᴴ X Eᴴ + B Bᴴ. G has no columns if the equation is linear.

    The user's equations are `rows` times ours, up to a constant, and the rows of their factor `states` times ours.
    """

    def __init__(self, A: Any, E: Any, B: np.ndarray, G: np.ndarray, rows: np.ndarray, states: np.ndarray) -> None:
        self.A, self.E, self.B, self.G, self.rows, self.states = Factor(A), Factor(E), B, G, rows, states
        self.size, self.dtype = len(B), B.dtype
        self.abs_A, self.abs_E = abs(A), abs(E)
        self.order: np.ndarray | None = None  # of elimination, which all shifts share

    @cached_property
    def is_hermitian(self) -> bool:
        return self.A.is_hermitian and self.E.is_hermitian

    @cached_property
    def is_dissipative(self) -> bool:
        """Whether the energy xᴴ E x always falls, which proves stability by a factorisation or two."""
        # Balancing may have hidden the symmetry of the user's E.
        undone = sp.diags_array(np.ones(self.size) if self.E.is_hermitian else self.rows * self.states)
        A, E = undone @ self.A.matrix, undone @ self.E.matrix
        loss = -(A + A.conj().T) - sp.diags_array(_PROVEN * (abs(A).sum(axis=0) + abs(A).sum(axis=1)))
        return Factor(E).is_hermitian and lu.is_positive_definite(E) and lu.is_positive_definite(loss)

    @cached_property
    def links(self) -> Any:
        return sp.csr_array(self.abs_A + self.abs_E)

    @cached_property
    def groups(self) -> np.ndarray:
        """A label for each state, shared by those that act on each other both ways."""
        return connected_components(self.links, connection="strong")[1]

    def sensed(self, block: np.ndarray) -> np.ndarray:
        return dense.matmul(dense.adjoint(self.G), block)

    def gain(self, factor: np.ndarray) -> np.ndarray:
        """K = E X G for X = Z Zᴴ. The closed loop is A − K Gᴴ."""
        return self.E.times(dense.matmul(factor, dense.adjoint(self.sensed(factor))))

    def closed(self, gain: np.ndarray, block: np.ndarray) -> np.ndarray:
        image = self.A.times(block)
        return image - dense.matmul(gain, self.sensed(block)) if gain.size else image


class Shifted:
    """Solves with A − K Gᴴ − pole·E for any K, from one factorisation. Costs are rough seconds, to choose by."""

    def __init__(self, pencil: Pencil, pole: complex, pivoting: bool = False) -> None:
        self.pole = pole
        self._pencil, self._gain, self._solved_gain = pencil, pencil.G[:, :0], pencil.G[:, :0]
        for nudge in (nudges := [0.0, 4e-16 * abs(pole), *(each * (1 + abs(pole)) for each in _NUDGES)]):
            shift = pole + nudge
            self._matrix = pencil.A.matrix - (shift if shift.imag else shift.real) * pencil.E.matrix
            try:
                double = self._matrix.astype(np.result_type(self._matrix.dtype, float), copy=False)
                self._lu = lu.factorize(double, pivoting, pencil.order)
                break
            except SingularError:
                if nudge == nudges[-1]:
                    raise SingularError("A − s·E is singular for every s: A and E share a null vector") from None
        size = pencil.size
        # Fitted to SuperLU on meshes in one to three dimensions, and to LAPACK. Only their ratios matter.
        if isinstance(self._lu, lu.SparseLU):
            entries = self._lu.entries
            if pencil.order is None and shift and not pivoting:  # without a shift, the pattern lacks E
                pencil.order = self._lu.order
            self.column_cost = 1e-9 * entries + 1e-8 * size
            self.cost = 5e-4 + 3e-7 * size + 1e-9 * entries * (20 + 0.2 * entries / size)
        else:
            self.column_cost, self.cost = 3e-10 * size**2, 1e-4 + 1e-8 * size**2 + 2e-11 * size**3

    def solve(self, block: np.ndarray, gain: np.ndarray) -> np.ndarray:
        if not gain.any():
            return self._lu.solve(block)
        if gain is self._gain:
            plain = self._lu.solve(block)
        else:
            both = self._lu.solve(np.hstack([block, gain]))
            plain, self._solved_gain, self._gain = both[:, : block.shape[1]], both[:, block.shape[1] :], gain
        solved = _woodbury(plain, self._solved_gain, self._pencil.G)
        if dense.frobenius(plain) > _CANCELLATION * dense.frobenius(solved):
            left = block - self._matrix @ solved + dense.matmul(gain, self._pencil.sensed(solved))
            solved = solved + _woodbury(self._lu.solve(left), self._solved_gain, self._pencil.G)
        return solved

    def solve_adjoint(self, block: np.ndarray, gain: np.ndarray) -> np.ndarray:
        both = self._lu.solve(np.hstack([block, self._pencil.G]).conj(), transposed=True).conj()
        return _woodbury(both[:, : block.shape[1]], both[:, block.shape[1] :], gain)


def _woodbury(solved: np.ndarray, solved_left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """(M − L Rᴴ)⁻¹ b, from M⁻¹ b, M⁻¹ L and R."""
    if not right.size:
        return solved
    capacitance = np.eye(right.shape[1]) - dense.matmul(dense.adjoint(right), solved_left)
    seen = dense.matmul(dense.adjoint(right), solved)
    try:
        weights = np.linalg.solve(capacitance, seen)
    except np.linalg.LinAlgError:  # at an eigenvalue of the closed loop, where inverse iteration wants to be
        weights = np.linalg.solve(capacitance + 1e-16 * (1 + np.abs(capacitance).max()) * np.eye(len(seen)), seen)
    return solved + dense.matmul(solved_left, weights)
