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

# A chain asks for an identity at every site. One of this size costs a few kilobytes, so the last few dozen are kept.
_MAX_CACHED_IDENTITY_SIZE = 1024
_CACHED_IDENTITIES = 64
# Up to so many entries, hashing a dense copy takes a tenth of the time of making a canonical sparse one.
_MAX_ENTRIES_TO_HASH_DENSELY = 1024
# Each of two products with a probe rounds a few times in each row, and the matrix was rounded when it was assembled.
_HERMITIAN_NOISE_IN_EPSILONS = 32
# With more entries than this to a row on average, few rows are empty, and the search for them is not worth its time.
_MAX_ENTRIES_PER_ROW_TO_SEARCH = 2
# Skipping the empty rows pays if at most this fraction is filled. Indexing by the others costs the rest.
_MAX_FILLED_ROW_FRACTION = 0.75
# The entries of a matrix-free factor take the identity, its copy, the product, and SciPy's list of its columns.
_COPIES_TO_FORM_ENTRIES = 4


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


def _stored_arrays(matrix: Any) -> list[np.ndarray]:
    """Arrays that fix the entries, without a copy where the format allows."""
    if not sp.issparse(matrix):
        return [matrix.T if matrix.flags.f_contiguous else matrix]
    if matrix.format == "coo":
        return [matrix.data, *matrix.coords]
    if matrix.format == "dia":
        return [matrix.data, matrix.offsets]
    compressed = matrix if matrix.format == "csc" else matrix.tocsr()
    return [compressed.data, compressed.indices, compressed.indptr]


def _digest(matrix: Any) -> bytes:
    """A hash of the entries, as they are stored."""
    digest = xxhash.xxh3_128(repr(matrix.shape).encode())
    for array in _stored_arrays(matrix):
        digest.update(np.ascontiguousarray(array).data)
    return digest.digest()


class _Shared:
    """A matrix that its owner may change in place. Calling this gives the factor for its present entries."""

    def __init__(self, matrix: Any, name: str) -> None:
        self._matrix = matrix
        self._name = name
        self._shape = matrix.shape
        self._digest = b""
        self._seen_in: object = None  # the call in which the digest was last compared
        self._latest: Callable[[], Factor | None] = lambda: None  # a weak reference, as the factor refers to us

    def __call__(self) -> "Factor":
        factor = self._latest()
        call = current_call()
        if factor is not None and call is not None and call is self._seen_in:
            return factor
        checks.require_unmasked(self._matrix, self._name)  # the digest does not see a mask
        if factor is None or _digest(self._matrix) != self._digest:
            checks.require_same_shape(self._shape, self._matrix.shape)
            factor = Factor(_canonical(self._matrix, self._name), self)
            self._latest = weakref.ref(factor)
            self._digest = _digest(self._matrix)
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
        self.matrix = matrix
        self.source = source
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
                if matrix is None or id(matrix) in factors:
                    continue
                if isinstance(matrix, np.ndarray) or sp.issparse(matrix):
                    source = _Shared(matrix, name)
                    factors[id(matrix)] = source()
                else:
                    factors[id(matrix)] = cls.of(matrix, name)
        return factors

    def current(self) -> "Factor":
        """The factor for the entries that the user's matrix has now."""
        return self if self.source is None else self.source()

    def is_outdated(self) -> bool:
        return self.source is not None and self.source() is not self

    @classmethod
    def identity(cls, size: int, dtype: Any = np.float32) -> "Factor":
        """In the precision of `dtype`. The default promotes no other type, and must not be scaled."""
        make = _cached_identity if size <= _MAX_CACHED_IDENTITY_SIZE else _identity
        return make(size, np.finfo(dtype).dtype)

    def __reduce__(self) -> tuple:
        return Factor, (self.matrix,)

    @property
    def is_explicit(self) -> bool:
        """Whether its entries are stored, as opposed to matrix-free."""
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
        noise = _HERMITIAN_NOISE_IN_EPSILONS * dense.epsilon(self.dtype) * dense.frobenius(image)
        return dense.frobenius(difference) <= noise

    @cached_property
    def fingerprint(self) -> Hashable:
        """Equal for equal entries, however they are stored. A matrix-free factor equals only itself."""
        if not self.is_explicit:
            return self
        double = np.result_type(self.dtype, float)
        if self.shape[0] * self.shape[1] <= _MAX_ENTRIES_TO_HASH_DENSELY:
            return _digest(np.ascontiguousarray(self.dense(), double) + 0.0)  # adding zero turns −0 into +0
        by_rows = sp.csr_array(self.matrix, dtype=double, copy=True)
        by_rows.eliminate_zeros()
        by_rows.indices = by_rows.indices.astype(np.int64)
        by_rows.indptr = by_rows.indptr.astype(np.int64)
        return _digest(by_rows)

    @cached_property
    def filled_rows(self) -> tuple[np.ndarray, Any] | None:
        """For a sparse matrix with many empty rows: the other rows' indices, and those rows."""
        if not sp.issparse(self.matrix) or self.matrix.nnz > _MAX_ENTRIES_PER_ROW_TO_SEARCH * self.shape[0]:
            return None
        by_rows = self.matrix.tocsr()
        rows = np.flatnonzero(np.diff(by_rows.indptr))
        if len(rows) > _MAX_FILLED_ROW_FRACTION * self.shape[0]:
            return None
        return rows, by_rows[rows]

    @cached_property
    def T(self) -> "Factor":
        # A shared matrix may not stay diagonal.
        if self.source is None and self.diagonal is not None:
            return self
        source = None if self.source is None else lambda: self.current().T
        transposed = Factor(self.matrix.T, source)
        transposed.__dict__["T"] = self
        return transposed

    def conj(self) -> "Factor":
        return self._conjugate if self.dtype.kind == "c" else self

    @cached_property
    def _conjugate(self) -> "Factor":
        matrix = self.matrix.conj() if self.is_explicit else self.matrix.H.T
        source = None if self.source is None else lambda: self.current().conj()
        return Factor(matrix, source)

    def after(self, other: "Factor") -> "Factor":
        """The product self @ other."""
        if self.is_identity:
            return other
        if other.is_identity:
            return self
        if self.is_explicit and other.is_explicit:
            return Factor.of(self.matrix @ other.matrix, "a product of factors")
        return Factor(aslinearoperator(self.matrix) @ aslinearoperator(other.matrix))

    def explicit(self) -> Any:
        """The matrix as a dense or sparse array."""
        if self.is_explicit:
            return self.matrix
        remedy = "give it as a sparse matrix, or use a Krylov method with a preconditioner of your own"
        entries = _COPIES_TO_FORM_ENTRIES * self.shape[0] * self.shape[1]
        require_memory(entries, self.dtype, "a matrix-free factor's entries", remedy)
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
        is_last_of_several = axis == tensor.ndim - 1 and axis > 0
        if is_last_of_several and self.is_explicit and tensor.size > 0:
            # A product from the right needs no transposed copy of the tensor.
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


_cached_identity = lru_cache(maxsize=_CACHED_IDENTITIES)(_identity)
