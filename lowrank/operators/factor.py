"""One matrix of a Kronecker product, whichever way it is stored."""

import weakref
from collections.abc import Callable, Hashable, Iterable
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import scipy.sparse as sp
import xxhash
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from lowrank import checks
from lowrank.errors import InputError
from lowrank.kernels import dense
from lowrank.runtime.calls import current_call, run_users_code, within_a_call
from lowrank.runtime.memory import require_memory
from lowrank.runtime.randomness import generator
from lowrank.sparse import spmm


def _canonical(matrix: Any, name: str) -> Any:
    """A finite floating-point array, CSR or CSC array, or LinearOperator."""
    if hasattr(matrix, "matvec"):
        return aslinearoperator(matrix)
    if not sp.issparse(matrix):
        return checks.as_array(matrix, name, ndim=2)
    if matrix.ndim != 2:
        raise InputError(f"{name} must have 2 dimensions, but has shape {matrix.shape}")
    matrix = matrix.astype(checks.float_dtype(matrix.dtype), copy=False)
    matrix = sp.csc_array(matrix) if matrix.format == "csc" else sp.csr_array(matrix)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()  # SciPy would otherwise sort the caller's arrays in place
        matrix.sum_duplicates()
    checks.require_finite(matrix.data, name)
    return matrix


def _digest(matrix: Any) -> bytes:
    """Of the entries, as they are stored."""
    if not sp.issparse(matrix):
        arrays = [matrix.T if matrix.flags.f_contiguous else matrix]
    elif matrix.format in ("coo", "dia"):
        arrays = [matrix.data, *(matrix.coords if matrix.format == "coo" else [matrix.offsets])]
    else:
        matrix = matrix if matrix.format == "csc" else matrix.tocsr()
        arrays = [matrix.data, matrix.indices, matrix.indptr]
    digest = xxhash.xxh3_128(repr(matrix.shape).encode())
    for array in arrays:
        digest.update(np.ascontiguousarray(array).data)
    return digest.digest()


class _Shared:
    """A matrix that its owner may change in place, and the factor that it is now."""

    def __init__(self, matrix: Any, name: str) -> None:
        self._matrix, self._name = matrix, name
        self._shape, self._digest = matrix.shape, b""
        self._seen_in: object = None
        self._latest: Callable[[], Factor | None] = lambda: None  # a weak reference, as the factor refers to us

    def __call__(self) -> "Factor":
        factor, call = self._latest(), current_call()
        if factor is None or call is None or call is not self._seen_in:
            checks.require_unmasked(self._matrix, self._name)  # the digest does not see a mask
            if factor is None or _digest(self._matrix) != self._digest:
                checks.require_same_shape(self._shape, self._matrix.shape)
                factor = Factor(_canonical(self._matrix, self._name), self)
                self._latest, self._digest = weakref.ref(factor), _digest(self._matrix)
            self._seen_in = call
        return factor


class Inverse(LinearOperator):
    """A matrix-free factor of our own making. Any other runs a user's code."""


class Factor:
    """A dense, sparse or matrix-free factor, with what we have found out about its structure.

    Two factors are the same matrix if their `fingerprint`s agree. What we found out is never revised: after a user
    has changed their matrix, `source` gives a new factor for it.
    """

    def __init__(self, matrix: Any, source: "Callable[[], Factor] | None" = None) -> None:
        self.matrix, self.source = matrix, source
        self.shape: tuple[int, int] = (int(matrix.shape[0]), int(matrix.shape[1]))
        self.dtype = checks.float_dtype(matrix.dtype or np.float64)

    @classmethod
    def of(cls, matrix: Any, name: str) -> "Factor":
        """For a matrix that will not change while the factor is in use."""
        return matrix if isinstance(matrix, Factor) else cls(_canonical(matrix, name))

    @classmethod
    def shared(cls, named: Iterable[tuple[str, Any]]) -> dict[int, "Factor"]:
        """A factor that follows each of a user's matrices, by the matrix's `id`. None is passed over."""
        factors: dict[int, Factor] = {}
        with within_a_call():
            for name, matrix in named:
                if matrix is not None and id(matrix) not in factors:
                    can_change = isinstance(matrix, np.ndarray) or sp.issparse(matrix)
                    factors[id(matrix)] = _Shared(matrix, name)() if can_change else cls.of(matrix, name)
        return factors

    def current(self) -> "Factor":
        return self.source() if self.source else self

    @classmethod
    def identity(cls, size: int, dtype: Any = np.float32) -> "Factor":
        """In the precision of `dtype`. The default promotes no other type, and must not be scaled."""
        return (_small_identity if size <= _SMALL else _identity)(size, np.finfo(dtype).dtype)

    def __reduce__(self) -> tuple:
        return Factor, (self.matrix,)

    @property
    def is_explicit(self) -> bool:
        return not isinstance(self.matrix, LinearOperator)

    @cached_property
    def diagonal(self) -> np.ndarray | None:
        """The diagonal of a square matrix that has no other entries, else None."""
        if not self.is_explicit or self.shape[0] != self.shape[1]:
            return None
        entries = np.count_nonzero(self.matrix.data if sp.issparse(self.matrix) else self.matrix)
        if entries > self.shape[0]:
            return None
        diagonal = self.matrix.diagonal()
        return diagonal if np.count_nonzero(diagonal) == entries else None

    @property
    def is_zero(self) -> bool:
        return self.diagonal is not None and not self.diagonal.any()

    @cached_property
    def is_identity(self) -> bool:
        return self.diagonal is not None and bool((self.diagonal == 1).all())

    @cached_property
    def is_hermitian(self) -> bool:
        """Whether it is known to be Hermitian, up to rounding."""
        if not self.is_explicit or self.shape[0] != self.shape[1]:
            return False
        probe = generator().uniform(-1, 1, self.shape[0])
        image = self.matrix @ probe
        difference = image - (self.matrix.T @ probe).conj()
        return dense.frobenius(difference) <= 32 * dense.epsilon(self.dtype) * dense.frobenius(image)

    @cached_property
    def fingerprint(self) -> Hashable:
        """Equal for equal entries, however they are stored. A matrix-free factor equals only itself."""
        if not self.is_explicit:
            return self
        if self.shape[0] * self.shape[1] <= _SMALL:  # making a sparse matrix would take ten times as long
            return _digest(np.ascontiguousarray(self.dense(), np.result_type(self.dtype, float)) + 0.0)  # no −0
        by_rows = sp.csr_array(self.matrix, dtype=np.result_type(self.dtype, float), copy=True)
        by_rows.eliminate_zeros()
        by_rows.indices, by_rows.indptr = by_rows.indices.astype(np.int64), by_rows.indptr.astype(np.int64)
        return _digest(by_rows)

    @cached_property
    def filled_rows(self) -> tuple[np.ndarray, Any] | None:
        """For a sparse matrix that is mostly empty rows: the other rows' indices, and those rows."""
        if not sp.issparse(self.matrix) or self.matrix.nnz > 2 * self.shape[0]:
            return None
        by_rows = self.matrix.tocsr()
        rows = np.flatnonzero(np.diff(by_rows.indptr))
        return (rows, by_rows[rows]) if len(rows) <= 0.75 * self.shape[0] else None  # indexing costs the rest

    @cached_property
    def T(self) -> "Factor":
        if not self.source and self.diagonal is not None:
            return self
        transposed = Factor(self.matrix.T, self.source and (lambda: self.current().T))
        transposed.__dict__["T"] = self
        return transposed

    def conj(self) -> "Factor":
        return self._conjugate if self.dtype.kind == "c" else self

    @cached_property
    def _conjugate(self) -> "Factor":
        matrix = self.matrix.conj() if self.is_explicit else self.matrix.H.T
        return Factor(matrix, self.source and (lambda: self.current().conj()))

    def after(self, other: "Factor") -> "Factor":
        if self.is_identity or other.is_identity:
            return other if self.is_identity else self
        if self.is_explicit and other.is_explicit:
            return Factor.of(self.matrix @ other.matrix, "a product of factors")
        return Factor(aslinearoperator(self.matrix) @ aslinearoperator(other.matrix))

    def explicit(self) -> Any:
        """The matrix as a dense or sparse array."""
        if self.is_explicit:
            return self.matrix
        remedy = "give it as a sparse matrix, or use a Krylov method with a preconditioner of your own"
        require_memory(self.shape[0] * self.shape[1] * 4, self.dtype, "a matrix-free factor's entries", remedy)
        return self.times(np.eye(self.shape[1], dtype=self.dtype))

    def exposed(self) -> Any:
        """The matrix for a user to read. Writing to it would leave what we know of it behind."""
        if not sp.issparse(self.matrix):
            return checks.frozen(self.matrix) if self.is_explicit else self.matrix
        arrays = (self.matrix.data, self.matrix.indices, self.matrix.indptr)
        return type(self.matrix)(tuple(map(checks.frozen, arrays)), self.shape)

    def dense(self) -> np.ndarray:
        matrix = self.explicit()
        return matrix.toarray() if sp.issparse(matrix) else matrix

    def times(self, block: np.ndarray, add_to: np.ndarray | None = None) -> np.ndarray:
        """matrix @ block, added in place to `add_to` if that is given. The result may be `block` itself."""
        if self.is_identity:
            product = block.astype(np.result_type(self.dtype, block), copy=False)
        elif sp.issparse(self.matrix):
            return spmm.product(self.matrix, block, add_to)
        elif self.is_explicit:
            product = dense.matmul(self.matrix, block)
        elif not block.size:
            product = np.zeros((self.shape[0], block.shape[1]), np.result_type(self.dtype, block))
        elif block.dtype.kind == "c" and self.dtype.kind != "c":  # a real routine may drop the imaginary part
            product = self.times(block.real) + 1j * self.times(block.imag)
        elif isinstance(self.matrix, Inverse):
            product = self.matrix.matmat(np.array(block))
        else:
            product = checks.unmasked(run_users_code(self.matrix.matmat, np.array(block)), "a LinearOperator's result")
        if add_to is None:
            return product
        add_to += product
        return add_to

    def along(self, tensor: np.ndarray, axis: int) -> np.ndarray:
        """The product with one axis of `tensor`."""
        if self.is_identity:
            return tensor
        if axis == tensor.ndim - 1 and axis > 0 and self.is_explicit and tensor.size:
            rows = tensor.reshape(-1, self.shape[1])
            if sp.issparse(self.matrix):
                product = spmm.times_transposed(rows, self.matrix.tocsr())
            else:
                product = dense.matmul(rows, self.matrix.T)
            return product.reshape(*tensor.shape[:-1], self.shape[0])
        moved = np.moveaxis(tensor, axis, 0)
        product = self.times(moved.reshape(len(moved), moved[:1].size))
        return np.moveaxis(product.reshape(self.shape[0], *moved.shape[1:]), 0, axis)


def _identity(size: int, dtype: np.dtype) -> Factor:
    return Factor(sp.eye_array(size, dtype=dtype, format="csr"))


_SMALL = 1024  # a chain asks for such an identity at every site, and keeping one costs a few kilobytes
_small_identity = lru_cache(maxsize=64)(_identity)
