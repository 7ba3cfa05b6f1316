"""Products of sparse matrices with blocks of columns."""

import sys
from typing import Any

import numpy as np


class _LoadingCost:
    """Says when numba would have saved as much time as loading it takes. Both ways add in the same order."""

    def __init__(self) -> None:
        self._products_left = 1.5e9

    def repaid(self, products: int) -> bool:
        self._products_left -= products
        return products > 20_000 and (self._products_left < 0 or "lowrank.kernels.compiled" in sys.modules)


_loading = _LoadingCost()


def _compiles_for(*arrays: Any) -> bool:
    return all(array.dtype == np.float64 for array in arrays)


def product(matrix: Any, block: np.ndarray, add_to: np.ndarray | None = None) -> np.ndarray:
    """matrix @ block for a CSR or CSC matrix, added in place to `add_to` if that is given."""
    arrays = (matrix, block) if add_to is None else (matrix, block, add_to)
    if block.shape[1] >= 8 and _compiles_for(*arrays) and _loading.repaid(matrix.nnz * block.shape[1]):
        from lowrank.kernels import compiled

        out = np.zeros((matrix.shape[0], block.shape[1])) if add_to is None else add_to
        kernel = compiled.add_csr_product if matrix.format == "csr" else compiled.add_csc_product
        kernel(matrix.indptr, matrix.indices, matrix.data, np.ascontiguousarray(block), out)
        return out
    if add_to is None:
        return matrix @ block
    add_to += matrix @ block
    return add_to


def times_transposed(block: np.ndarray, matrix: Any) -> np.ndarray:
    """block @ matrix.T for a CSR matrix, without the transposed copy of `block` that SciPy makes."""
    if block.flags.c_contiguous and _compiles_for(matrix, block) and _loading.repaid(12 * block.size):
        from lowrank.kernels import compiled

        return compiled.times_transposed_csr(block, matrix.indptr, matrix.indices, matrix.data)
    return (matrix @ block.T).T


def add_to_columns(out: np.ndarray, columns: np.ndarray, block: np.ndarray) -> None:
    if _compiles_for(out, block) and _loading.repaid(20 * block.size):
        from lowrank.kernels import compiled

        compiled.add_to_columns(out, columns, np.ascontiguousarray(block))
    else:
        out[:, columns] += block
