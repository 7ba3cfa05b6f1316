"""Products of sparse matrices with blocks of columns.

The compiled loops add the same terms in the same order as SciPy, and both paths return the same memory layout. So no
result, here or in a later BLAS call, depends on which of them ran.
"""

from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from lowrank.sparse.accelerator import MIN_COLUMNS, MIN_WORK, accelerator

# The work, for each entry of a block, of SciPy's transposed copy.
_TRANSPOSING_WORK = 12
# The work, for each entry of a block, of NumPy's indexed addition.
_INDEXING_WORK = 20


@cache
def _scipy_fuses_multiply_adds() -> bool:
    """Compilers for ARM round a·x + y once, where the loops round twice."""
    small = 2.0**-30
    row = sp.csr_array([[-1.0, 1 + small]])
    block = np.outer([1.0, 1 - small], np.ones(MIN_COLUMNS))
    return bool((row @ block).any())  # −1 + (1 − small²), which is 0 if the product is rounded first


def _uses_loop(work: float) -> bool:
    if _scipy_fuses_multiply_adds():
        return accelerator.is_large(work)
    return accelerator.has_paid_off(work)


def _are_double(*arrays: Any) -> bool:
    return all(array.dtype == np.float64 for array in arrays)


def _add_by_loop(matrix: Any, block: np.ndarray, out: np.ndarray) -> bool:
    loop = "add_csr_product" if matrix.format == "csr" else "add_csc_product"
    return accelerator.run(loop, matrix.indptr, matrix.indices, matrix.data, np.ascontiguousarray(block), out, 1)


def product(matrix: Any, block: np.ndarray, add_to: np.ndarray | None = None) -> np.ndarray:
    """matrix @ block for a CSR or CSC matrix, added in place to `add_to` if that is given."""
    width = block.shape[1]
    uses_loop = width >= MIN_COLUMNS and _are_double(matrix, block) and _uses_loop(matrix.nnz * width)
    # Only the CSR loop completes a row of the product before it adds it, as the sum below does.
    can_add = add_to is not None and matrix.format == "csr" and _are_double(add_to) and add_to.flags.c_contiguous
    if uses_loop and add_to is not None and can_add and _add_by_loop(matrix, block, add_to):
        return add_to
    if uses_loop:
        result = np.zeros((matrix.shape[0], width))
        uses_loop = _add_by_loop(matrix, block, result)
    if not uses_loop:
        result = matrix @ block
    if add_to is None:
        return result
    add_to += result
    return add_to


def times_transposed(block: np.ndarray, matrix: Any) -> np.ndarray:
    """block @ matrix.T for a CSR matrix. The loop needs no transposed copy of `block`, which SciPy makes."""
    work = _TRANSPOSING_WORK * block.size
    if work < MIN_WORK or not block.flags.c_contiguous or not _are_double(matrix, block):
        return (matrix @ block.T).T
    if _uses_loop(work):
        out = np.empty((len(block), matrix.shape[0]))
        if accelerator.run("times_transposed_csr", block, matrix.indptr, matrix.indices, matrix.data, out):
            return out
    return np.ascontiguousarray((matrix @ block.T).T)


def add_to_columns(out: np.ndarray, columns: np.ndarray, block: np.ndarray) -> None:
    """out[:, columns] += block, for distinct `columns`."""
    uses_loop = _are_double(out, block) and accelerator.has_paid_off(_INDEXING_WORK * block.size)
    if uses_loop and accelerator.run("add_to_columns", out, columns, np.ascontiguousarray(block)):
        return
    out[:, columns] += block
