"""One multigrid W-cycle, on all columns of a block at once.

Its smoother is an incomplete factorisation by blocks, which copes with convection far better than Gauss–Seidel:
Persson and Peraire, SIAM J. Sci. Comput. 30 (2008). The coarse matrices are Galerkin products, with artificial
diffusion where convection dominates.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from lowrank.sparse import lu
from lowrank.sparse.accelerator import accelerator
from lowrank.sparse.multigrid import aggregation

# A level of this size is factorised, which takes less than a cycle of the levels above.
_MAX_COARSEST_SIZE = 3000
# Convection up to this share of the diagonal leaves a level stable, and needs no upwinding.
_STABLE_CONVECTION = 0.8


def _csr_arrays(matrix: Any, dtype: type) -> tuple:
    """A matrix as the compiled loops take it."""
    matrix = sp.csr_array(matrix)
    matrix.sort_indices()
    starts, columns = (each.astype(np.int32, copy=False).view(np.uint32) for each in (matrix.indptr, matrix.indices))
    return starts, columns, matrix.data.astype(dtype, copy=False)


def _product(
    matrix: tuple, x: np.ndarray, sign: float = 1.0, b: np.ndarray | None = None, out: np.ndarray | None = None
) -> np.ndarray:
    """b + sign·matrix·x."""
    if out is None:
        out = np.empty((len(matrix[0]) - 1, x.shape[1]), x.dtype)
    accelerator.require("write_product", matrix, x, sign, np.zeros_like(x[:1]) if b is None else b, out)
    return out


def _aggregated(matrix: sp.csr_array, fields: int) -> sp.csr_array | None:
    """The prolongation of the first field serves all."""
    first = aggregation.prolongation(matrix[::fields, ::fields])
    return None if first is None else sp.csr_array(sp.kron(first, sp.eye_array(fields), format="csr"))


def _upwinded(matrix: sp.csr_array, fields: int) -> sp.csr_array:
    """With enough diffusion in each field to outweigh its convection, which a coarse level cannot resolve."""
    for field in range(fields):
        own = matrix[field::fields, field::fields]
        convection = abs(own - own.T) / 2
        diffusion = abs(own + own.T) / 2
        row_convection = convection.sum(axis=1)
        excess = row_convection - _STABLE_CONVECTION * np.abs(own.diagonal())
        unstable_share = np.divide(excess, row_convection, out=np.zeros(len(excess)), where=excess > 0)
        extra = sp.diags_array(unstable_share) @ (convection - diffusion).maximum(0)
        extra = extra.maximum(extra.T)
        graph_laplacian = sp.diags_array(extra.sum(axis=1)) - extra
        this_field = sp.coo_array(([1.0], ([field], [field])), (fields, fields))
        matrix = matrix + sp.kron(graph_laplacian, this_field, format="csr")
    return matrix


class Cycle:
    """A level and those below it, for a `matrix` whose `fields` alternate, in blocks of `block_size` rows.

    The columns of `prolongation` span the next level. Without it, that level is found by aggregation.
    """

    def __init__(
        self, matrix: sp.csr_array, fields: int, block_size: int, prolongation: sp.csr_array | None, dtype: type
    ) -> None:
        size = matrix.shape[0]
        self.fields = fields
        self.dtype = dtype
        self._matrix = _csr_arrays(matrix, dtype)
        self._block_size = block_size

        self._splits = np.zeros((size, 2), np.uint32)
        inverse_pivots = np.empty((size // block_size, block_size, block_size))
        accelerator.require("incomplete_pivots", _csr_arrays(matrix, float), self._splits, inverse_pivots)
        columns_in_block = np.tile(np.arange(block_size, dtype=np.uint16), size)
        self._inverse_pivots: tuple = (columns_in_block, inverse_pivots.astype(dtype).ravel())
        del inverse_pivots  # the coarse levels set the peak of the memory

        self._coarse: Cycle | lu.SparseLU | None = None
        if prolongation is None:
            prolongation = _aggregated(matrix, fields)
        if prolongation is None:  # the links are weak, so the smoother suffices
            return
        restriction = sp.csr_array(prolongation.T)
        self._prolongation = _csr_arrays(prolongation, dtype)
        self._restriction = _csr_arrays(restriction, dtype)
        coarse = _upwinded(restriction @ matrix @ prolongation, fields)
        if coarse.shape[0] > _MAX_COARSEST_SIZE:
            self._coarse = Cycle(coarse, fields, fields, None, dtype)
        else:
            self._coarse = lu.SparseLU(coarse)

    def times(self, x: np.ndarray, out: np.ndarray) -> np.ndarray:
        """The product with this level's matrix."""
        return _product(self._matrix, x, out=out)

    def _residual(self, b: np.ndarray, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        return _product(self._matrix, x, -1.0, b, out)

    def _smoothed(self, residual: np.ndarray, out: np.ndarray) -> np.ndarray:
        work = (np.empty_like(out[: self._block_size]), np.zeros_like(out[:1]))
        accelerator.require("relax", self._matrix, self._splits, self._inverse_pivots, work, residual, out)
        return out

    def apply(self, b: np.ndarray, work: np.ndarray | None = None) -> np.ndarray:
        """Smooth, correct on the coarse level, and smooth again. `work` is an array like `b`, to be overwritten."""
        x = self._smoothed(b, np.empty_like(b))
        if self._coarse is None:
            return x
        residual = self._residual(b, x, work)
        correction = self._coarse.solve(_product(self._restriction, residual))
        _product(self._prolongation, np.ascontiguousarray(correction, self.dtype), b=x, out=x)
        residual = self._residual(b, x, residual)
        x += self._smoothed(residual, residual)
        return x

    def solve(self, b: np.ndarray) -> np.ndarray:
        """For the level above. Two visits keep the rate of two levels, however many there are."""
        x = self.apply(b)
        return x + self.apply(self._residual(b, x))
