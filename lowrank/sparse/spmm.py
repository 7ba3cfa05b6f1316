"""Products of sparse matrices with blocks of columns."""

from typing import Any

import numpy as np

from lowrank.sparse.accelerator import accelerator

_LEAST_COLUMNS = 8  # the loops gain by vector instructions along a row
# What SciPy's transposed copy, and NumPy's indexed addition, cost for each entry, in multiply-adds.
_TRANSPOSING, _INDEXING = 12, 20


def _compiles_for(*arrays: Any) -> bool:
    return all(array.dtype == np.float64 for array in arrays)


def product(matrix: Any, block: np.ndarray, add_to: np.ndarray | None = None) -> np.ndarray:
    """matrix @ block for a CSR or CSC matrix, added in place to `add_to` if that is given."""
    arrays = (matrix, block) if add_to is None else (matrix, block, add_to)
    suits = block.shape[1] >= _LEAST_COLUMNS and (add_to is None or add_to.flags.c_contiguous)
    if suits and _compiles_for(*arrays) and accelerator.takes(matrix.nnz * block.shape[1]):
        out = np.zeros((matrix.shape[0], block.shape[1])) if add_to is None else add_to
        loop = "add_csr_product" if matrix.format == "csr" else "add_csc_product"
        if accelerator.run(loop, matrix.indptr, matrix.indices, matrix.data, np.ascontiguousarray(block), out, 1):
            return out
    if add_to is None:
        return matrix @ block
    add_to += matrix @ block
    return add_to


def times_transposed(block: np.ndarray, matrix: Any) -> np.ndarray:
    """block @ matrix.T for a CSR matrix, without the transposed copy of `block` that SciPy makes."""
    if block.flags.c_contiguous and _compiles_for(matrix, block) and accelerator.takes(_TRANSPOSING * block.size):
        out = np.empty((len(block), matrix.shape[0]))
        if accelerator.run("times_transposed_csr", block, matrix.indptr, matrix.indices, matrix.data, out):
            return out
    return (matrix @ block.T).T


def add_to_columns(out: np.ndarray, columns: np.ndarray, block: np.ndarray) -> None:
    if not (
        _compiles_for(out, block)
        and accelerator.takes(_INDEXING * block.size)
        and accelerator.run("add_to_columns", out, columns, np.ascontiguousarray(block))
    ):
        out[:, columns] += block
