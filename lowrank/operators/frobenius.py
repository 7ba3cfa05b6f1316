"""Norms, inner products and rounding of operators in TT form, without making a sparse factor dense.

A core is a combination of a few matrices. In an orthonormal basis of their span its coefficients are the core of an
ordinary train, which has the operator's Frobenius norm and singular values. The R of a QR factorisation of the matrices
gives those coefficients, so the basis itself is never formed. A Gram matrix would lose half the digits of a small
difference, and serves only for inner products.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from lowrank import algebra
from lowrank.formats.train.chains import normalised, scaled, with_scale
from lowrank.formats.train.train import TensorTrain
from lowrank.kernels import dense, triangular
from lowrank.operators.cores import Core, DenseCore, DiagonalCore, SplitCore
from lowrank.operators.factor import Factor
from lowrank.operators.unfolding import require_entries

# So many entries of each factor are dense at a time. Longer sums would gather more than a few roundings.
_BLOCK_ROWS = 4096
# A factor this near to the span of the others, relative to its norm, differs from it by the rounding of its entries.
_PIVOT_NOISE_IN_EPSILONS = 4


def norm(cores: Sequence[Core]) -> float:
    require_entries(cores, "a norm")
    train, _ = _orthonormal_coordinates(cores)
    return train.norm()


def rounded(cores: Sequence[Core], rtol: float, atol: float, max_rank: int | None) -> list[Core]:
    """Cores within max(atol, rtol·norm) of `cores`. Each is stored as before, and shares nothing with the user."""
    require_entries(cores, "rounding")
    train, bases = _orthonormal_coordinates(cores)
    # Rounding leaves the whole norm in one core, and on many axes that of an operator is huge.
    arrays = algebra.truncate(train, rtol, atol, max_rank)._chain.balanced().cores
    result: list[Core] = []
    for core, basis, array in zip(cores, bases, arrays):
        if basis is not None:
            result.append(basis.core(array))
        elif isinstance(core, DiagonalCore):
            result.append(DiagonalCore(array))
        else:
            result.append(DenseCore(array.reshape(len(array), *core.shape[1:3], -1)))
    return result


def inner(first: Sequence[Core], second: Sequence[Core], what: str = "an inner product") -> complex:
    """Σ conj(first)·second over all entries. Orthogonal factors, such as Pauli matrices, give an exact zero."""
    require_entries(first, what)
    require_entries(second, what)
    paired = list(map(cache(_paired), first, second))  # a uniform chain repeats its cores
    lefts, rights, exponents = map(list, zip(*paired))
    return TensorTrain._adopt(lefts).inner(TensorTrain._adopt(with_scale(rights, sum(exponents))))


class _Stack(NamedTuple):
    """Matrices as the rows of a sparse array. Row t times 2^exponents[t] is matrix t, flattened."""

    rows: sp.csr_array
    exponents: np.ndarray

    @classmethod
    def of_factors(cls, factors: Sequence[Factor]) -> "_Stack":
        """In double precision, and with the largest entry of each row between 1 and 2."""
        values = []
        positions = []
        exponents = []
        for factor in factors:
            row, column, entries = _nonzeros(factor.matrix)
            exponent = math.frexp(np.abs(entries).max())[1] - 1 if len(entries) else 0
            values.append(scaled(entries.astype(np.result_type(entries, float)), -exponent))
            positions.append(row.astype(np.int64) * factor.shape[1] + column)
            exponents.append(exponent)
        starts = np.cumsum([0, *map(len, values)])
        shape = (len(factors), math.prod(factors[0].shape))
        rows = sp.csr_array((np.concatenate(values), np.concatenate(positions), starts), shape)
        return cls(rows, np.array(exponents))

    @classmethod
    def of_unit_entries(cls, positions: np.ndarray, size: int) -> "_Stack":
        count = len(positions)
        return cls(sp.csr_array((np.ones(count), positions, np.arange(count + 1)), (count, size)), np.zeros(count, int))

    def coefficients(self, unscaled: np.ndarray) -> tuple[np.ndarray, int]:
        """Those (a, t, b) of the rows from those of the matrices, with a power of 2 kept apart."""
        array, exponent = normalised(unscaled.astype(np.result_type(unscaled, float)))
        largest = int(self.exponents.max())
        return array * np.ldexp(1.0, self.exponents - largest)[:, None], exponent + largest


def _nonzeros(matrix: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Their rows, columns and values."""
    if sp.issparse(matrix):
        listed = matrix.tocoo()
        return listed.row, listed.col, listed.data
    row, column = np.nonzero(matrix)
    return row, column, matrix[row, column]


def _without_empty_columns(*arrays: sp.csr_array) -> list[sp.csr_array]:
    """Without the columns that are empty in all. Transposing would take a pointer for each of the n² columns."""
    if arrays[0].shape[1] <= sum(array.nnz for array in arrays):
        return list(arrays)
    # The rows are sorted runs, which a stable sort merges many times faster than numpy.unique hashes them.
    positions = np.sort(np.concatenate([array.indices for array in arrays]), kind="stable")
    filled = positions[np.diff(positions, prepend=-1) > 0]
    return [
        sp.csr_array((array.data, np.searchsorted(filled, array.indices), array.indptr), (array.shape[0], len(filled)))
        for array in arrays
    ]


def _stored_entries(core: Core) -> np.ndarray | None:
    """The coefficients (a, t, b) of a core that is stored by its entries, which are an orthonormal basis already."""
    if isinstance(core, DiagonalCore):
        return core.diagonals
    if isinstance(core, DenseCore):
        return core.to_dense().reshape(core.shape[0], -1, core.shape[3])
    return None


def _expanded(core: Core) -> tuple[sp.csr_array, np.ndarray, int]:
    """Flattened matrices, the core's coefficients (a, t, b) in them, and a power of 2 to multiply those by."""
    _, rows, columns, _ = core.shape
    coefficients = _stored_entries(core)
    if coefficients is None:
        stack = _Stack.of_factors(core.factors)
        coefficients = core.coefficients
    else:
        stride = columns + 1 if isinstance(core, DiagonalCore) else 1
        stack = _Stack.of_unit_entries(np.arange(0, rows * columns, stride), rows * columns)
    return stack.rows, *stack.coefficients(coefficients)


def _paired(first: Core, second: Core) -> tuple[np.ndarray, np.ndarray, int]:
    """Two cores of trains, and a power of 2, that contract as these cores of operators do."""
    left_matrices, left, left_exponent = _expanded(first)
    right_matrices, right, right_exponent = _expanded(second)
    left_matrices, right_matrices = _without_empty_columns(left_matrices, right_matrices)
    gram = left_matrices.conj() @ right_matrices.T
    # The Gram matrix goes to the side that it shortens.
    if gram.shape[0] <= gram.shape[1]:
        right = _along_middle(gram, right)
    else:
        left = _along_middle(gram.conj().T, left)
    return left, right, left_exponent + right_exponent


def _along_middle(matrix: Any, core: np.ndarray) -> np.ndarray:
    a, t, b = core.shape
    return (matrix @ core.swapaxes(0, 1).reshape(t, -1)).reshape(-1, a, b).swapaxes(0, 1)


class _Basis:
    """An orthonormal basis Q of the span of some factors, known only by the R in factors = Q R."""

    def __init__(self, factors: Sequence[Factor], dtype: np.dtype) -> None:
        self._stack = _Stack.of_factors(factors)
        (filled,) = _without_empty_columns(self._stack.rows)
        r = _r_factor(filled.T.tocsr())
        lengths = dense.column_norms(r)
        lengths[lengths == 0] = 1
        pivoted, order = scipy.linalg.qr(r / lengths, mode="r", pivoting=True, check_finite=False)
        is_independent = np.abs(pivoted.diagonal()) > _PIVOT_NOISE_IN_EPSILONS * dense.epsilon(dtype)
        # Even a zero core needs one factor, to know its shape.
        rank = max(int(is_independent.sum()), 1)
        self._r = pivoted[:rank, np.argsort(order)] * lengths
        self._chosen = order[:rank]
        self._factors = [_scaled_copy(factors[t], -int(self._stack.exponents[t])) for t in self._chosen]

    def coordinates(self, core: Core) -> tuple[np.ndarray, int]:
        """Those (a, t, b) of a core with these factors, with a power of 2 kept apart."""
        coefficients, exponent = self._stack.coefficients(core.coefficients)
        return self._r @ coefficients, exponent

    def core(self, coordinates: np.ndarray) -> Core:
        """The core with these coordinates. Its factors are those that pivoting chose, so they keep their sparsity."""
        a, t, b = coordinates.shape
        if not coordinates.any():
            return SplitCore(self._factors[:1], coordinates[:, :1])
        columns = coordinates.swapaxes(0, 1).reshape(t, -1)
        coefficients = scipy.linalg.solve_triangular(self._r[:, self._chosen], columns, check_finite=False)
        return SplitCore(self._factors, coefficients.reshape(t, a, b).swapaxes(0, 1).astype(coordinates.dtype, "C"))


def _r_factor(tall: sp.csr_array) -> np.ndarray:
    """By TSQR on a binary tree, whose rounding error grows only with the logarithm of the number of rows."""
    rows, columns = tall.shape
    if rows == 0:
        return np.zeros((1, columns), tall.dtype)
    if rows <= max(_BLOCK_ROWS, 2 * columns):
        return triangular.r_factor(tall.toarray())
    return triangular.r_factor(np.vstack([_r_factor(tall[: rows // 2]), _r_factor(tall[rows // 2 :])]))


def _scaled_copy(factor: Factor, exponent: int) -> Factor:
    if not sp.issparse(factor.matrix):
        return Factor(scaled(factor.matrix, exponent))
    matrix = factor.matrix.copy()
    matrix.data = scaled(matrix.data, exponent)
    return Factor(matrix)


def _orthonormal_coordinates(cores: Sequence[Core]) -> tuple[TensorTrain, list[_Basis | None]]:
    """The operator as a train, and the basis of each axis. None stands for the entries that the core stores."""
    dtype = np.result_type(*{core.dtype for core in cores})
    basis_of = cache(_Basis)  # most axes of a uniform chain have the same factors
    bases = []
    arrays = []
    total_exponent = 0
    for core in cores:
        basis = None
        array = _stored_entries(core)
        if array is None:
            basis = basis_of(tuple(core.factors), dtype)
            array, exponent = basis.coordinates(core)
            total_exponent += exponent
        bases.append(basis)
        arrays.append(array.astype(dtype, copy=False))
    return TensorTrain._adopt(with_scale(arrays, total_exponent)), bases
