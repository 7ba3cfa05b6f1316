"""Matrices in factored form."""

from collections.abc import Sequence
from typing import Self, overload

import numpy as np
from numpy.typing import ArrayLike

from lowrank import checks
from lowrank.algebra import Number
from lowrank.errors import InputError, InputTypeError
from lowrank.formats.base import Format, compression, require_dense_fits
from lowrank.kernels import dense, factored, ranges
from lowrank.runtime.memory import require_memory
from lowrank.runtime.threads import threads_for

# A sketch pays if the rank is high, and likely to fall severalfold: as that of a sum of five like terms or more.
_SKETCH_FROM_RANK, _SKETCH_FROM_TERMS = 256, 5


class LowRankMatrix(Format):
    """The matrix `left @ right.T`, with no conjugate.

    The factors are copied. A 1-D factor counts as one column, and integers become float64.
    """

    def __init__(self, left: ArrayLike, right: ArrayLike) -> None:
        first, second = checks.as_array(left, "left"), checks.as_array(right, "right")
        first, second = (factor[:, None] if factor.ndim == 1 else factor for factor in (first, second))
        if first.ndim != 2 or second.ndim != 2 or first.shape[1] != second.shape[1]:
            raise InputError(
                f"left and right must be matrices with equally many columns, got shapes {first.shape} and "
                f"{second.shape}; the matrix is left @ right.T"
            )
        dtype = np.result_type(first, second)
        self._left, self._right = checks.frozen(np.array(first, dtype)), checks.frozen(np.array(second, dtype))

    @classmethod
    def _adopt(cls, left: np.ndarray, right: np.ndarray) -> Self:
        """Take over arrays that nobody else will write to, without checking or copying them."""
        matrix, dtype = cls.__new__(cls), np.result_type(left, right)
        matrix._left, matrix._right = (checks.frozen(factor.astype(dtype, copy=False)) for factor in (left, right))
        return matrix

    def __reduce__(self) -> tuple:
        return self._adopt, (self.left, self.right)

    @classmethod
    def from_dense(
        cls, array: ArrayLike, rtol: float = checks.DEFAULT_RTOL, atol: float = 0.0, max_rank: int | None = None
    ) -> Self:
        """The SVD of `array`, truncated by `rtol`, `atol` and `max_rank` as in `truncate`."""
        checks.require_tolerances(rtol, atol, max_rank)
        u, values, vh = ranges.svd(checks.as_array(array, "array", ndim=2))
        rank = ranges.rank_for(values, max(atol, rtol * dense.frobenius(values)), max_rank)
        return cls._adopt(u[:, :rank] * values[:rank], vh[:rank].T.copy())

    @property
    def left(self) -> np.ndarray:
        """The read-only factor with a row for each row."""
        return self._left

    @property
    def right(self) -> np.ndarray:
        """The read-only factor with a row for each column."""
        return self._right

    @property
    def shape(self) -> tuple[int, int]:
        return len(self._left), len(self._right)

    @property
    def rank(self) -> int:
        """The number of columns in each factor; `truncate` makes it minimal."""
        return self._left.shape[1]

    @property
    def dtype(self) -> np.dtype:
        """The type of the entries."""
        return self._left.dtype

    @property
    def T(self) -> Self:
        """The transpose."""
        return self._adopt(self.right, self.left)

    @property
    def H(self) -> Self:
        """The conjugate transpose."""
        return self.conj().T

    def conj(self) -> Self:
        """The complex conjugate."""
        return self._adopt(self.left.conj(), self.right.conj())

    def to_dense(self) -> np.ndarray:
        """The whole matrix as an array."""
        require_dense_fits(self.shape, self.dtype)
        return dense.matmul(self.left, self.right.T)

    @overload
    def __getitem__(self, index: tuple[int, int]) -> np.inexact: ...

    @overload
    def __getitem__(self, index: int | tuple[int, slice] | tuple[slice, int]) -> np.ndarray: ...

    @overload
    def __getitem__(self, index: slice | tuple[slice, slice]) -> Self: ...

    def __getitem__(self, index: int | slice | tuple[int | slice, int | slice]) -> Self | np.ndarray | np.inexact:
        """Index by integers and slices: an entry, a row or column as an array, or a submatrix in factored form."""
        rows, columns = index if isinstance(index, tuple) else (index, slice(None))
        if not all(isinstance(part, int | np.integer | slice) for part in (rows, columns)):
            raise InputTypeError(
                "a LowRankMatrix is indexed by integers and slices; index .left and .right for the rest"
            )
        left, right = self.left[rows], self.right[columns]
        return self._adopt(left, right) if left.ndim == right.ndim == 2 else left @ right.T

    @overload
    def __matmul__(self, other: "LowRankMatrix") -> Self: ...

    @overload
    def __matmul__(self, other: np.ndarray) -> np.ndarray: ...

    def __matmul__(self, other: "LowRankMatrix | np.ndarray") -> Self | np.ndarray:
        if isinstance(other, LowRankMatrix):
            checks.require_same_shape(self.shape[1:], other.shape[:1])
            return self._adopt(dense.matmul(self.left, dense.matmul(self.right.T, other.left)), other.right)
        if not isinstance(other, np.ndarray):
            return NotImplemented
        return self.left @ (self.right.T @ checks.unmasked(other, "the right operand"))

    def __rmatmul__(self, other: np.ndarray) -> np.ndarray:
        if not isinstance(other, np.ndarray):
            return NotImplemented
        return (checks.unmasked(other, "the left operand") @ self.left) @ self.right.T

    def inner(self, other: Self) -> Number:
        """Σ conj(self)·`other`, as `lowrank.inner`."""
        checks.require_same_shape(self.shape, other.shape)
        lefts = dense.matmul(dense.adjoint(self.left), other.left)
        return dense.vdot(lefts.conj(), dense.matmul(dense.adjoint(self.right), other.right))

    def norm(self) -> float:
        """The Frobenius norm."""
        with threads_for(max(self.shape) * self.rank**2):
            return factored.norm(self.left, self.right)

    @classmethod
    def combine(
        cls, weights: Sequence[complex], vectors: Sequence[Self], *, rtol: float, atol: float, max_rank: int | None
    ) -> Self:
        """Σ `weights`[k]·`vectors`[k], truncated by `rtol`, `atol` and `max_rank`. Call it as `lowrank.combine`."""
        total = vectors[0] if tuple(weights) == (1,) else cls._exact_sum(weights, vectors)
        widest = max(vector.rank for vector in vectors)
        factors = None
        with threads_for(max(total.shape) * total.rank**2):
            if total.rank >= max(_SKETCH_FROM_RANK, _SKETCH_FROM_TERMS * widest):
                factors = factored.sketched_truncate(total.left, total.right, rtol, atol, max_rank, widest)
            return cls._adopt(*(factors or factored.truncate(total.left, total.right, rtol, atol, max_rank)))

    @classmethod
    def _exact_sum(cls, weights: Sequence[complex], terms: Sequence[Self]) -> Self:
        if len(terms) == 1:
            return cls._adopt(terms[0].left, weights[0] * terms[0].right)
        terms[0]._require_rank_fits(sum(term.rank for term in terms), "sum")
        right = np.hstack([weight * term.right for weight, term in zip(weights, terms)])
        return cls._adopt(np.hstack([term.left for term in terms]), right)

    def _entrywise(self, other: Self) -> Self:
        rank = self.rank * other.rank
        self._require_rank_fits(rank, "entrywise product")
        pairs = ((self.left, other.left), (self.right, other.right))
        return self._adopt(*((a[:, :, None] * b[:, None, :]).reshape(len(a), rank) for a, b in pairs))

    def _constant(self, value: complex) -> Self:
        left, right = (np.ones((n, 1), self.dtype) for n in self.shape)
        return self._adopt(left, value * right)

    def _require_rank_fits(self, rank: int, operation: str) -> None:
        what = f"the exact {operation}, of rank {rank:,},"
        require_memory(sum(self.shape) * rank, self.dtype, what, "truncate the operands first")

    def __repr__(self) -> str:
        saving = compression(self.shape, sum(self.shape) * self.rank)
        return f"LowRankMatrix(shape={self.shape}, rank={self.rank}, dtype={self.dtype}, {saving})"
