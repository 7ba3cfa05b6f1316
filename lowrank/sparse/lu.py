"""LU factorisations that solve many right-hand sides at once, pickle, and never change, so threads can share them."""

import contextlib
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from lowrank.errors import SingularError
from lowrank.kernels import dense
from lowrank.runtime.memory import claim_blas_buffers
from lowrank.runtime.randomness import generator
from lowrank.runtime.threads import threads_for
from lowrank.sparse.accelerator import LoopsFailed, accelerator
from lowrank.sparse.keeper import Kept
from lowrank.sparse.ordering import Graph

_COMPILED_FROM_COLUMNS = 16  # the compiled solve needs a copy of the factors, which takes as long as about so many
_STRIP = 32  # columns solved together: as many as stay in registers
_SUPERLU_SLOWNESS = 3  # its solves take about so many times as long as SciPy's sparse product with as many entries
_DISSECTED_FROM = 5000  # unknowns: a smaller factorisation takes a fraction of a second in any order
_SMALL = 10_000  # unknowns, below which supernodes are too narrow to pay for panels
# The second is from a later column, which finds that an earlier one had no pivot.
_ZERO_PIVOT_MESSAGES = ("Factor is exactly singular", "failed to factorize matrix")


def _singular(size: int) -> SingularError:
    return SingularError(f"a {size} × {size} matrix that has to be inverted is singular")


def factorize(matrix: Any, pivoting: bool = False, order: np.ndarray | None = None) -> "SparseLU | DenseLU":
    """`pivoting` asks for every digit, at the price of more fill. `order` lists the unknowns as they are eliminated."""
    return SparseLU(matrix, pivoting, order) if sp.issparse(matrix) else DenseLU(matrix)


class DenseLU:
    def __init__(self, matrix: np.ndarray) -> None:
        with threads_for(len(matrix) ** 3 / 3):
            self._factors, self._pivots, _ = dense.lapack("getrf", np.result_type(matrix, np.float32))(matrix)
        if not self._factors.diagonal().all():
            raise _singular(len(matrix))

    def _substitute(self, block: np.ndarray, transposed: bool) -> np.ndarray:
        if not block.size:
            return block
        getrs = dense.lapack("getrs", np.result_type(self._factors, block))
        # SciPy shifts the pivots in place while it solves, and lets other threads run meanwhile.
        return getrs(self._factors, self._pivots.copy(), block, trans=int(transposed))[0]

    @cached_property
    def inverse(self) -> np.ndarray:
        return self._substitute(np.eye(len(self._factors), dtype=self._factors.dtype), False)

    def solve(self, block: np.ndarray, transposed: bool = False) -> np.ndarray:
        if block.shape[1] > 4 * len(block):  # a product runs several times faster than a substitution
            return dense.matmul(block.T, self.inverse if transposed else self.inverse.T).T
        return self._substitute(block, transposed)


def _superlu(matrix: Any, **options: Any) -> Any:
    """The factors, or None if a pivot is zero."""
    claim_blas_buffers()
    try:
        return splu(matrix, **options)
    except (RuntimeError, MemoryError, SystemError) as error:
        # SciPy has one class for a zero pivot and for a failed allocation: only its text tells them apart.
        if str(error).startswith(_ZERO_PIVOT_MESSAGES):
            return None
        size = f"{matrix.shape[0]:,} unknowns and {matrix.nnz:,} entries"
        raise MemoryError(f"the sparse LU of a matrix with {size} ran out of memory: make it smaller") from error


def _by_diagonal(matrix: Any, ordered: bool = False) -> Any:
    return _superlu(
        matrix,
        permc_spec="NATURAL" if ordered else "MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        options={"SymmetricMode": True},
        relax=1,  # relaxed supernodes pad a symmetric ordering with zeros: 1.3 times the entries, on a 2-D DG matrix
        panel_size=1 if matrix.shape[0] < _SMALL else 8,
    )


def _without_pivoting(matrix: Any, ordered: bool) -> Any:
    """Diagonal pivots keep a symmetric ordering, with far less fill. A trial solve shows if they are stable."""
    if not matrix.diagonal().all() or (lu := _by_diagonal(matrix, ordered)) is None:
        return None
    b = matrix @ generator().uniform(1, 2, matrix.shape[0]).astype(matrix.dtype)
    x = lu.solve(b)
    with np.errstate(all="ignore"):
        backward_error = np.abs(b - matrix @ x) / (abs(matrix) @ np.abs(x) + np.abs(b))
    return (
        lu if backward_error.max() <= dense.epsilon(matrix.dtype) ** (2 / 3) else None
    )  # a third of the digits may go


def is_positive_definite(hermitian: Any) -> bool:
    """By the signs of its pivots, unless its diagonal alone decides."""
    diagonal = hermitian.diagonal().real
    if (diagonal <= 0).any() or (2 * diagonal > abs(hermitian).sum(axis=1)).all():
        return bool((diagonal > 0).all())
    if not sp.issparse(hermitian):
        return dense.lapack("potrf", hermitian.dtype)(hermitian)[1] == 0
    lu = _by_diagonal(_for_superlu(hermitian))
    return lu is not None and np.array_equal(lu.perm_r, lu.perm_c) and bool((lu.U.diagonal().real > 0).all())


def _with_stored_diagonal(matrix: sp.csc_array) -> sp.csc_array:
    """SuperLU writes outside its arrays if a column has no entry left to pivot on. A stored diagonal rules that out."""
    entries = matrix.tocoo()
    diagonal = np.arange(matrix.shape[0])
    rows = np.concatenate([entries.row, diagonal])
    columns = np.concatenate([entries.col, diagonal])
    values = np.concatenate([entries.data, np.zeros(len(diagonal), matrix.dtype)])
    return sp.csc_array((values, (rows, columns)), matrix.shape)


def _for_superlu(matrix: Any) -> sp.csc_array:
    own = sp.csc_array(matrix, copy=True)
    if not own.diagonal().all():
        own = _with_stored_diagonal(own)
    own.indices, own.indptr = own.indices.astype(np.intc, copy=False), own.indptr.astype(np.intc, copy=False)
    return own


def _triangle(factor: sp.csc_array) -> tuple:
    columns = np.repeat(np.arange(factor.shape[1], dtype=np.intc), np.diff(factor.indptr))
    places = np.flatnonzero(factor.indices == columns).astype(factor.indptr.dtype)
    return factor.indptr, factor.indices, factor.data, places, 1 / factor.data[places]


class SparseLU:
    def __init__(self, matrix: Any, pivoting: bool = False, order: np.ndarray | None = None) -> None:
        self._matrix = own = _for_superlu(matrix)
        if order is None and own.shape[0] >= _DISSECTED_FROM:
            order = Graph(own).elimination_order()
        self._order = order
        self._places: slice | np.ndarray = slice(None)
        if order is not None:
            self._places, own = np.argsort(order).astype(np.intc), own[:, order]
            own = sp.csc_array((own.data, self._places[own.indices], own.indptr), own.shape)
        self._kept = Kept(lambda: (None if pivoting else _without_pivoting(own, order is not None)) or _superlu(own))
        if self._kept.value is None:
            raise _singular(own.shape[0])

    @property
    def entries(self) -> int:
        return self._kept.value.nnz

    @property
    def order(self) -> np.ndarray | None:
        """For another matrix of this pattern, which saves a quarter of its time. None if rows had to be exchanged."""
        lu = self._kept.value
        return np.argsort(lu.perm_c[self._places]) if np.array_equal(lu.perm_r, lu.perm_c) else None

    @property
    def lower(self) -> Any:
        """L, in the order of elimination."""
        return self._kept.value.L

    def __reduce__(self) -> tuple:
        return SparseLU, (self._matrix, False, self._order)  # SuperLU does not pickle, so the receiver factorises again

    @cached_property
    def _triangles(self) -> list[tuple]:
        return [_triangle(self._kept.value.L), _triangle(self._kept.value.U)]

    def _by_loops(self, block: np.ndarray, transposed: bool) -> np.ndarray:
        lu, out = self._kept.value, np.empty(block.shape)
        (first, second), before, after = self._triangles, lu.perm_r[self._places], lu.perm_c[self._places]
        if transposed:
            first, second, before, after = second, first, after, before
        for start in range(0, block.shape[1], _STRIP):
            width = min(_STRIP, block.shape[1] - start)
            x = np.zeros((len(block), width + -width % 4))
            x[before, :width] = block[:, start : start + width]
            accelerator.require("solve_triangle", first, True, not transposed, x)
            accelerator.require("solve_triangle", second, False, not transposed, x)
            out[:, start : start + width] = x[after, :width]
        return out

    def solve(self, block: np.ndarray, transposed: bool = False) -> np.ndarray:
        dtype, count = self._matrix.dtype, block.shape[1]
        if block.dtype.kind == "c" and dtype.kind != "c":
            parts = self.solve(np.hstack([block.real, block.imag]), transposed)
            return parts[:, :count] + 1j * parts[:, count:]
        block, lu = block.astype(dtype, copy=False), self._kept.value
        if (
            count >= _COMPILED_FROM_COLUMNS
            and dtype == np.float64
            and accelerator.takes(_SUPERLU_SLOWNESS * lu.nnz * count)
        ):
            with contextlib.suppress(LoopsFailed):
                return self._by_loops(block, transposed)
        ordered = block if self._order is None else block[self._order]
        return lu.solve(ordered, "T" if transposed else "N")[self._places] if block.size else block
