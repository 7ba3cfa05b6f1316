"""One multigrid cycle, on all columns of a block at once.

Its smoother is an incomplete factorisation by blocks, which copes with convection far better than Gauss–Seidel:
Persson and Peraire, SISC 30 (2008).
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from lowrank.sparse import lu
from lowrank.sparse.accelerator import accelerator

_COARSEST = 3000  # unknowns, whose factorisation takes less than a cycle of the levels above
_LEAST_COARSENING = 2  # with less, the repeated visits would cost more than the finest level
_RESOLVED = 0.8  # convection up to this share of the diagonal leaves a level stable, and needs no upwinding
_STRONG = 0.02  # of the diagonals' geometric mean: weaker links do not join an aggregate


def _arrays(matrix: Any, dtype: type) -> tuple:
    (matrix := sp.csr_array(matrix)).sort_indices()
    starts, columns = (each.astype(np.int32, copy=False).view(np.uint32) for each in (matrix.indptr, matrix.indices))
    return starts, columns, matrix.data.astype(dtype, copy=False)


def _product(
    matrix: tuple, x: np.ndarray, sign: float = 1.0, b: np.ndarray | None = None, out: np.ndarray | None = None
) -> np.ndarray:
    out = np.empty((len(matrix[0]) - 1, x.shape[1]), x.dtype) if out is None else out
    accelerator.require("write_product", matrix, x, sign, np.zeros_like(x[:1]) if b is None else b, out)
    return out


def _aggregation(matrix: sp.csr_array, fields: int) -> sp.csr_array | None:
    """Smoothed aggregation on the first field, for all of them: Vaněk, Mandel and Brezina, Computing 56 (1996)."""
    import pyamg

    first = matrix[::fields, ::fields]
    (symmetric := sp.csr_matrix(first + first.T)).sort_indices()
    symmetric.indices, symmetric.indptr = symmetric.indices.astype(np.int32), symmetric.indptr.astype(np.int32)
    levels = pyamg.smoothed_aggregation_solver(
        symmetric,
        strength=("symmetric", {"theta": _STRONG}),
        smooth=("jacobi", {"weighting": "local"}),  # the others draw from NumPy's global generator
        presmoother=None,
        postsmoother=None,
        improve_candidates=None,
        max_levels=2,
    ).levels
    if len(levels) < 2 or _LEAST_COARSENING * levels[0].P.shape[1] > first.shape[0]:
        return None
    # Scaled so that ones stand for a constant again, as the next aggregation and the upwinding assume.
    prolongation = sp.csr_array(levels[0].P.tocsr()) @ sp.diags_array(levels[1].B.ravel())
    return sp.csr_array(sp.kron(prolongation, sp.eye_array(fields), format="csr"))


def _upwinded(matrix: sp.csr_array, fields: int) -> sp.csr_array:
    """With enough diffusion in each field to outweigh its convection, which a coarse level cannot resolve."""
    for field in range(fields):
        own = matrix[field::fields, field::fields]
        skew = abs(own - own.T) / 2
        share = sp.diags_array(
            np.clip(1 - _RESOLVED * np.abs(own.diagonal()) / np.maximum(skew.sum(axis=1), 1e-300), 0, 1)
        )
        extra = share @ (skew - abs(own + own.T) / 2).maximum(0)
        extra = extra.maximum(extra.T)
        place = sp.coo_array(([1.0], ([field], [field])), (fields, fields))
        matrix = matrix + sp.kron(sp.diags_array(extra.sum(axis=1)) - extra, place, format="csr")
    return matrix


class Cycle:
    """For a `matrix` whose `fields` alternate, in blocks of `block_size` rows. `coarse` spans the next level."""

    def __init__(
        self, matrix: sp.csr_array, fields: int, block_size: int, coarse: sp.csr_array | None, dtype: type = np.float64
    ) -> None:
        self._matrix, self._block_size, self.dtype, size = _arrays(matrix, dtype), block_size, dtype, matrix.shape[0]
        self._splits, inverses = np.zeros((size, 2), np.uint32), np.empty((size // block_size, block_size, block_size))
        accelerator.require("incomplete_pivots", _arrays(matrix, float), self._splits, inverses)
        self._inverses: tuple = np.tile(np.arange(block_size, dtype=np.uint16), size), inverses.astype(dtype).ravel()
        coarse = _aggregation(matrix, fields) if coarse is None else coarse
        self._below: Cycle | lu.SparseLU | None = None
        if coarse is not None:
            restriction = sp.csr_array(coarse.T)
            self._up, self._down = _arrays(coarse, dtype), _arrays(restriction, dtype)
            below = _upwinded(restriction @ matrix @ coarse, fields)
            self._below = (
                Cycle(below, fields, fields, None, dtype) if below.shape[0] > _COARSEST else lu.SparseLU(below)
            )

    def times(self, x: np.ndarray, out: np.ndarray) -> np.ndarray:
        return _product(self._matrix, x, out=out)

    def _smoothed(self, residual: np.ndarray, out: np.ndarray) -> np.ndarray:
        work = np.empty_like(out[: self._block_size]), np.zeros_like(out[:1])
        accelerator.require("relax", self._matrix, self._splits, self._inverses, work, residual, out)
        return out

    def apply(self, b: np.ndarray, work: np.ndarray | None = None) -> np.ndarray:
        """`work` is another array like `b`, to be overwritten."""
        x = self._smoothed(b, np.empty_like(b))
        if self._below is None:
            return x
        work = _product(self._matrix, x, -1.0, b, work)
        correction = self._below.solve(_product(self._down, work))
        _product(self._up, np.ascontiguousarray(correction, self.dtype), 1.0, x, x)
        x += self._smoothed(_product(self._matrix, x, -1.0, b, work), work)
        return x

    def solve(self, b: np.ndarray) -> np.ndarray:
        """For the level above. Two visits keep the rate of two levels, however many there are."""
        x = self.apply(b)
        return x + self.apply(_product(self._matrix, x, -1.0, b))
