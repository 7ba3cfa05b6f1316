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

# Below this rank, QR factorisations of the factors cost no more than the passes of a randomised range finder.
_MIN_RANK_TO_SKETCH = 256
# A sketch pays only if the rank falls severalfold. A sum tends to fall to near the rank of its largest term.
_MIN_RANK_RATIO_TO_SKETCH = 5


class LowRankMatrix(Format):
    """The matrix ``left @ right.T``, stored as its two factors.

    It is immutable. ``+``, ``-``, ``*`` (entrywise) and ``@`` are exact, so ranks add or multiply until ``truncate``
    lowers them. Integers and slices index it as they index an array.

    Parameters
    ----------
    left : array_like, shape (m, r) or (m,)
        The left factor. It is copied, and integers become float64. A 1-D factor counts as one column.
    right : array_like, shape (n, r) or (n,)
        The right factor, likewise. It is transposed but not conjugated.

    Raises
    ------
    InputError
        If the numbers of columns differ, or an entry is masked or not finite.

    Examples
    --------
    >>> import numpy as np
    >>> import lowrank as lr
    >>> x = lr.LowRankMatrix([1, 2], [1, 10, 100])
    >>> x.to_dense()
    array([[  1.,  10., 100.],
           [  2.,  20., 200.]])
    >>> (x + x).rank, lr.truncate(x + x).rank
    (2, 1)
    """

    def __init__(self, left: ArrayLike, right: ArrayLike) -> None:
        left = _as_columns(left, "left")
        right = _as_columns(right, "right")
        if left.ndim != 2 or right.ndim != 2 or left.shape[1] != right.shape[1]:
            raise InputError(
                f"left and right must be matrices with equally many columns, got shapes {left.shape} and "
                f"{right.shape}; the matrix is left @ right.T"
            )
        dtype = np.result_type(left, right)
        self._left = checks.frozen(np.array(left, dtype))
        self._right = checks.frozen(np.array(right, dtype))

    @classmethod
    def _adopt(cls, left: np.ndarray, right: np.ndarray) -> Self:
        """Take over arrays that nobody else will write to, without checking or copying them."""
        dtype = np.result_type(left, right)
        matrix = cls.__new__(cls)
        matrix._left = checks.frozen(left.astype(dtype, copy=False))
        matrix._right = checks.frozen(right.astype(dtype, copy=False))
        return matrix

    def __reduce__(self) -> tuple:
        return self._adopt, (self.left, self.right)

    @classmethod
    def from_dense(
        cls, array: ArrayLike, rtol: float = checks.DEFAULT_RTOL, atol: float = 0.0, max_rank: int | None = None
    ) -> Self:
        """Compress a matrix by its truncated SVD.

        Parameters
        ----------
        array : array_like, shape (m, n)
            The matrix. A sparse one is made dense first.
        rtol, atol : float, optional
            The error is at most ``max(atol, rtol * norm(array))`` in the Frobenius norm.
        max_rank : int, optional
            A limit on the rank, which overrides the tolerances.

        Returns
        -------
        LowRankMatrix
            The best approximation at the least rank that meets the tolerance. ``right`` has orthonormal columns.

        Raises
        ------
        InputError
            If ``array`` is not 2-D, or an entry is masked or not finite.

        Examples
        --------
        >>> import numpy as np
        >>> import lowrank as lr
        >>> t = np.linspace(0, 1, 100)
        >>> lr.LowRankMatrix.from_dense(1 / (1 + t[:, None] + t), rtol=1e-10).rank
        6
        """
        rtol, atol, max_rank = checks.as_tolerances(rtol, atol, max_rank)
        u, values, vh = ranges.svd(checks.as_array(array, "array", ndim=2))
        rank = ranges.rank_for(values, max(atol, rtol * dense.frobenius(values)), max_rank)
        return cls._adopt(u[:, :rank] * values[:rank], vh[:rank].T.copy())

    @property
    def left(self) -> np.ndarray:
        """The read-only left factor, of shape (m, rank)."""
        return self._left

    @property
    def right(self) -> np.ndarray:
        """The read-only right factor, of shape (n, rank)."""
        return self._right

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns, (m, n)."""
        return len(self._left), len(self._right)

    @property
    def rank(self) -> int:
        """The number of columns in each factor. ``truncate`` makes it minimal."""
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
        """The whole matrix as an array. One that cannot fit raises ``MemoryError``."""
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
        parts = index if isinstance(index, tuple) else (index, slice(None))
        if len(parts) != 2 or not all(_is_integer_or_slice(part) for part in parts):
            raise InputTypeError(
                "a LowRankMatrix is indexed by one or two integers and slices; index .left and .right for the rest"
            )
        left = self.left[parts[0]]
        right = self.right[parts[1]]
        if left.ndim == right.ndim == 2:
            return self._adopt(left, right)
        return left @ right.T

    @overload
    def __matmul__(self, other: "LowRankMatrix") -> Self: ...

    @overload
    def __matmul__(self, other: np.ndarray) -> np.ndarray: ...

    def __matmul__(self, other: "LowRankMatrix | np.ndarray") -> Self | np.ndarray:
        if isinstance(other, LowRankMatrix):
            checks.require_same_shape(self.shape[1:], other.shape[:1])
            middle = dense.matmul(self.right.T, other.left)
            return self._adopt(dense.matmul(self.left, middle), other.right)
        if not isinstance(other, np.ndarray):
            return NotImplemented
        return self.left @ (self.right.T @ checks.unmasked(other, "the right operand"))

    def __rmatmul__(self, other: np.ndarray) -> np.ndarray:
        if not isinstance(other, np.ndarray):
            return NotImplemented
        return (checks.unmasked(other, "the left operand") @ self.left) @ self.right.T

    def inner(self, other: Self) -> Number:
        """The Frobenius inner product, as ``lowrank.inner(self, other)``.

        Parameters
        ----------
        other : LowRankMatrix
            Of the same shape.

        Returns
        -------
        float or complex
            The sum of ``conj(self) * other`` over all entries.
        """
        checks.require_instance(other, LowRankMatrix, "other")
        checks.require_same_shape(self.shape, other.shape)
        left_products = dense.matmul(dense.adjoint(self.left), other.left)
        right_products = dense.matmul(dense.adjoint(self.right), other.right)
        return dense.vdot(left_products.conj(), right_products)

    def norm(self) -> float:
        """The Frobenius norm."""
        with threads_for(self._qr_work):
            return factored.norm(self.left, self.right)

    @classmethod
    def combine(
        cls, weights: Sequence[complex], vectors: Sequence[Self], *, rtol: float, atol: float, max_rank: int | None
    ) -> Self:
        """A linear combination, truncated once. Call it through ``lowrank.combine``, which checks the input.

        Parameters
        ----------
        weights : sequence of numbers
            One for each matrix.
        vectors : sequence of LowRankMatrix
            At least one, all of one shape.
        rtol, atol : float
            The error is at most ``max(atol, rtol * norm(sum))`` in the Frobenius norm.
        max_rank : int or None
            A limit on the rank, which overrides the tolerances.

        Returns
        -------
        LowRankMatrix
            The truncated SVD of the sum.
        """
        total = vectors[0] if tuple(weights) == (1,) else cls._exact_sum(weights, vectors)
        expected_rank = max(vector.rank for vector in vectors)
        with threads_for(total._qr_work):
            factors = None
            if total.rank >= max(_MIN_RANK_TO_SKETCH, _MIN_RANK_RATIO_TO_SKETCH * expected_rank):
                factors = factored.sketched_truncate(total.left, total.right, rtol, atol, max_rank, expected_rank)
            if factors is None:
                factors = factored.truncate(total.left, total.right, rtol, atol, max_rank)
        return cls._adopt(*factors)

    @property
    def _qr_work(self) -> int:
        """The multiply-adds of a QR factorisation of the longer factor."""
        return max(self.shape) * self.rank**2

    @classmethod
    def _exact_sum(cls, weights: Sequence[complex], terms: Sequence[Self]) -> Self:
        if len(terms) == 1:
            return cls._adopt(terms[0].left, weights[0] * terms[0].right)
        terms[0]._require_rank_fits(sum(term.rank for term in terms), "sum")
        right = np.hstack([weight * term.right for weight, term in zip(weights, terms)])
        left = np.hstack([term.left for term in terms])
        return cls._adopt(left, right)

    def _entrywise(self, other: Self) -> Self:
        self._require_rank_fits(self.rank * other.rank, "entrywise product")
        return self._adopt(_rowwise_kron(self.left, other.left), _rowwise_kron(self.right, other.right))

    def _constant(self, value: complex) -> Self:
        rows, columns = self.shape
        return self._adopt(np.ones((rows, 1), self.dtype), value * np.ones((columns, 1), self.dtype))

    def _require_rank_fits(self, rank: int, operation: str) -> None:
        what = f"the exact {operation}, of rank {rank:,},"
        require_memory(sum(self.shape) * rank, self.dtype, what, "truncate the operands first")

    def __repr__(self) -> str:
        saving = compression(self.shape, sum(self.shape) * self.rank)
        return f"LowRankMatrix(shape={self.shape}, rank={self.rank}, dtype={self.dtype}, {saving})"


def _as_columns(values: ArrayLike, name: str) -> np.ndarray:
    array = checks.as_array(values, name)
    return array[:, None] if array.ndim == 1 else array


def _is_integer_or_slice(index: object) -> bool:
    # NumPy would read a boolean as a mask, and add an axis to the factor.
    return isinstance(index, int | np.integer | slice) and not isinstance(index, bool)


def _rowwise_kron(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The transposed Khatri–Rao product: row i is kron(a[i], b[i])."""
    return (a[:, :, None] * b[:, None, :]).reshape(len(a), a.shape[1] * b.shape[1])
