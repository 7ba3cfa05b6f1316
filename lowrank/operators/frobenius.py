"""Norms, inner products and rounding of operators in TT form, without making a sparse factor dense.

A core is a combination of a few matrices. In an orthonormal basis of their span its coefficients are the core of an
ordinary train, which has the operator's Frobenius norm and singular values. The R of a QR factorisation of the matrices
gives those coefficients, so the basis itself is never formed. A Gram matrix would lose half the digits of a small
difference, and serves only for inner products.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from lowrank import algebra
from lowrank.formats.train.chains import scaled, with_scale
from lowrank.formats.train.train import TensorTrain
from lowrank.kernels import dense, triangular
from lowrank.operators.cores import Core, DenseCore, DiagonalCore, SplitCore
from lowrank.operators.factor import Factor
from lowrank.operators.unfolding import require_entries

# So many entries of each factor are dense at a time. Longer sums would gather more than a few roundings.
_BLOCK_ROWS = 4096
# A factor this near to the span of the others, relative to its norm, differs from it by the rounding of its entries.
_PIVOT_NOISE_IN_EPSILONS = 4
# The binary exponent of zero: below that of any product of floats, while a sum of three still fits a C int.
_ZERO_EXPONENT = -(2**29)
# A state whose terms cancel is scaled up only so far, which keeps its coefficients in the range of single precision.
_MIN_STATE_NORM = 2.0**-24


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
    lefts, left_exponent, left_bases = _equilibrated(first, np.dtype(float))
    rights, right_exponent, right_bases = _equilibrated(second, np.dtype(float))
    left_stacks = map(cache(_stack_of), first, left_bases)  # a uniform chain repeats its cores
    right_stacks = map(cache(_stack_of), second, right_bases)
    for k, gram in enumerate(map(cache(_gram), left_stacks, right_stacks)):
        # The Gram matrix goes to the side that it shortens.
        if gram.shape[0] <= gram.shape[1]:
            rights[k] = _along_middle(gram, rights[k])
        else:
            lefts[k] = _along_middle(gram.conj().T, lefts[k])
    return TensorTrain._adopt(lefts).inner(TensorTrain._adopt(with_scale(rights, left_exponent + right_exponent)))


@dataclass(eq=False)
class _Stack:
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
            exponent = math.frexp(np.abs(entries).max())[1] - 1 if entries.any() else _ZERO_EXPONENT
            values.append(scaled(entries.astype(np.result_type(entries, float)), -exponent))
            positions.append(row.astype(np.int64) * factor.shape[1] + column)
            exponents.append(exponent)
        starts = np.cumsum([0, *map(len, values)])
        shape = (len(factors), math.prod(factors[0].shape))
        rows = sp.csr_array((np.concatenate(values), np.concatenate(positions), starts), shape)
        return cls(rows, np.array(exponents))


def _stack_of(core: Core, basis: "_Basis | None") -> _Stack:
    """Its factors, or without a `basis` a unit matrix for each entry that it stores."""
    if basis is not None:
        return basis.stack
    _, rows, columns, _ = core.shape
    positions = np.arange(0, rows * columns, columns + 1 if isinstance(core, DiagonalCore) else 1)
    count = len(positions)
    units = sp.csr_array((np.ones(count), positions, np.arange(count + 1)), (count, rows * columns))
    return _Stack(units, np.zeros(count, int))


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


def _coefficients(core: Core) -> np.ndarray:
    """Those (a, t, b) of the matrices in its stack."""
    if isinstance(core, DiagonalCore):
        return core.diagonals
    if isinstance(core, DenseCore):
        return core.to_dense().reshape(core.shape[0], -1, core.shape[3])
    return core.coefficients


def _gram(first: _Stack, second: _Stack) -> sp.csr_array:
    """The inner products of their rows."""
    left, right = _without_empty_columns(first.rows, second.rows)
    return left.conj() @ right.T


def _along_middle(matrix: Any, core: np.ndarray) -> np.ndarray:
    a, t, b = core.shape
    return (matrix @ core.swapaxes(0, 1).reshape(t, -1)).reshape(-1, a, b).swapaxes(0, 1)


class _Basis:
    """An orthonormal basis Q of the span of some factors, known only by the R in factors = Q R."""

    def __init__(self, factors: Sequence[Factor], dtype: np.dtype) -> None:
        self.stack = _Stack.of_factors(factors)
        (filled,) = _without_empty_columns(self.stack.rows)
        r = _r_factor(filled.T.tocsr())
        lengths = dense.column_norms(r)
        lengths[lengths == 0] = 1
        pivoted, order = scipy.linalg.qr(r / lengths, mode="r", pivoting=True, check_finite=False)
        is_independent = np.abs(pivoted.diagonal()) > _PIVOT_NOISE_IN_EPSILONS * dense.epsilon(dtype)
        # Even a zero core needs one factor, to know its shape.
        rank = max(int(is_independent.sum()), 1)
        self._r = pivoted[:rank, np.argsort(order)] * lengths
        self._chosen = order[:rank]
        self._factors = [_scaled_copy(factors[t], -int(self.stack.exponents[t])) for t in self._chosen]

    def coordinates(self, coefficients: np.ndarray) -> np.ndarray:
        """Those (a, t, b) of a core, from the coefficients of the rows of its stack."""
        return self._r @ coefficients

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


def _equilibrated(cores: Sequence[Core], dtype: np.dtype) -> tuple[list[np.ndarray], int, list[_Basis | None]]:
    """The coefficients of each core's stack in double precision, a power of 2 for the whole chain, and the bases.

    One term may be huge where another is tiny, and the reverse on a later axis, so no one scale fits a core. Each state
    of a bond gets a power of 2 of its own, which brings the norm of the operator on the axes before it near 1.

    The bases are accurate to the precision of `dtype`. A core that stores its entries needs none, and has None.
    """
    basis_of = cache(_Basis)  # most axes of a uniform chain have the same factors
    bases = [None if isinstance(c, DiagonalCore | DenseCore) else basis_of(tuple(c.factors), dtype) for c in cores]
    arrays = []
    state_exponents = np.zeros(1, int)
    left = np.ones((1, 1))  # the R of the left interface matrix
    for core, basis in zip(cores, bases):
        array = _coefficients(core)
        array = array.astype(np.result_type(array, float), "C")
        exponents = state_exponents[:, None, None] + (0 if basis is None else basis.stack.exponents[:, None])
        # First by the largest term of each state, so that its norm can be computed.
        magnitudes = exponents + np.frexp(np.abs(array))[1]
        state_exponents = magnitudes.max(axis=(0, 1), where=array != 0, initial=_ZERO_EXPONENT)
        _scale_in_place(array, exponents - state_exponents)
        # Then by that norm, from which the largest term drifts away along the chain.
        coordinates = array if basis is None else basis.coordinates(array)
        left = triangular.r_factor(dense.matmul(left, coordinates.reshape(len(array), -1)).reshape(-1, array.shape[2]))
        _, norm_exponents = np.frexp(np.maximum(dense.column_norms(left), _MIN_STATE_NORM))
        _scale_in_place(array, -norm_exponents)
        _scale_in_place(left, -norm_exponents)
        state_exponents += norm_exponents
        arrays.append(array)
    return arrays, int(state_exponents[0]), bases


def _scale_in_place(array: np.ndarray, exponents: np.ndarray) -> None:
    """By powers of 2 that need not be floats themselves."""
    for part in (array.real, array.imag) if np.iscomplexobj(array) else (array,):
        np.ldexp(part, exponents.astype(np.intc), out=part)


def _orthonormal_coordinates(cores: Sequence[Core]) -> tuple[TensorTrain, list[_Basis | None]]:
    """The operator as a train, and the basis of each axis. None stands for the entries that the core stores."""
    dtype = np.result_type(*{core.dtype for core in cores})
    coefficients, exponent, bases = _equilibrated(cores, dtype)
    arrays = [array if basis is None else basis.coordinates(array) for array, basis in zip(coefficients, bases)]
    return TensorTrain._adopt(with_scale([array.astype(dtype, copy=False) for array in arrays], exponent)), bases
