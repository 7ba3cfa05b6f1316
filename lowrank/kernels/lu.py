"""LU factorisations that solve many right-hand sides at once, and pickle."""

import warnings
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from lowrank.errors import SingularError
from lowrank.kernels import dense
from lowrank.runtime.randomness import generator

# The compiled solve costs a copy of the factors and the loading of numba; SuperLU does the first work.
_COLUMNS_BEFORE_COMPILING = 48
_PRODUCTS_BEFORE_COMPILING = 2.5e8


# SuperLU's relaxed supernodes pad a symmetric ordering with zeros, at times tenfold.
_TUNING = {"relax": 1, "panel_size": 8}


def _singular(size: int) -> SingularError:
    return SingularError(f"a {size} × {size} matrix that has to be inverted is singular")


def factorize(matrix: Any) -> "SparseLU | DenseLU":
    return SparseLU(matrix) if sp.issparse(matrix) else DenseLU(matrix)


class DenseLU:
    def __init__(self, matrix: np.ndarray) -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", scipy.linalg.LinAlgWarning)
            self._factors = scipy.linalg.lu_factor(matrix, check_finite=False)
        if not self._factors[0].diagonal().all():
            raise _singular(len(matrix))

    @cached_property
    def inverse(self) -> np.ndarray:
        return scipy.linalg.lu_solve(self._factors, np.eye(len(self._factors[0]), dtype=self._factors[0].dtype))

    def solve(self, block: np.ndarray, transposed: bool = False) -> np.ndarray:
        if block.shape[1] > 4 * len(block):  # a product runs several times faster than a substitution
            return dense.matmul(block.T, self.inverse if transposed else self.inverse.T).T
        return scipy.linalg.lu_solve(self._factors, block, trans=int(transposed), check_finite=False)


class SparseLU:
    def __init__(self, matrix: Any) -> None:
        self._matrix = sp.csc_array(matrix, copy=True)
        self._matrix.indices = self._matrix.indices.astype(np.intc, copy=False)
        self._matrix.indptr = self._matrix.indptr.astype(np.intc, copy=False)
        self._columns_solved = 0
        self._superlu = self._without_pivoting() or self._with_pivoting()

    @property
    def entries(self) -> int:
        return self._superlu.nnz

    def __reduce__(self) -> tuple:
        return SparseLU, (self._matrix,)  # SuperLU does not pickle, so the receiver factorises again

    def _without_pivoting(self) -> Any:
        """Diagonal pivots keep a symmetric ordering, with far less fill. A trial solve shows if they are stable."""
        matrix = self._matrix
        if not matrix.diagonal().all():
            return None
        try:
            lu = splu(
                matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}, **_TUNING
            )
        except RuntimeError:
            return None
        b = matrix @ generator().uniform(1, 2, matrix.shape[0]).astype(matrix.dtype)
        x = lu.solve(b)
        with np.errstate(all="ignore"):
            backward_error = np.abs(b - matrix @ x) / (abs(matrix) @ np.abs(x) + np.abs(b))
        return lu if backward_error.max() <= dense.epsilon(matrix.dtype) ** (2 / 3) else None

    def _with_pivoting(self) -> Any:
        try:
            return splu(self._matrix)
        except RuntimeError:
            raise _singular(self._matrix.shape[0]) from None

    @cached_property
    def _triangles(self) -> list[tuple]:
        triangles = []
        for factor in (self._superlu.L, self._superlu.U):
            inverse_diagonal = 1 / factor.diagonal()
            factor.setdiag(0)
            factor.eliminate_zeros()
            triangles.append((factor.indptr, factor.indices, factor.data, inverse_diagonal))
        return triangles

    def _compiling_pays(self, columns: int) -> bool:
        if columns < 8 or self._matrix.dtype != np.float64:
            return False
        self._columns_solved += columns
        return self._columns_solved > max(_COLUMNS_BEFORE_COMPILING, _PRODUCTS_BEFORE_COMPILING / self._superlu.nnz)

    def solve(self, block: np.ndarray, transposed: bool = False) -> np.ndarray:
        dtype = self._matrix.dtype
        if block.dtype.kind == "c" and dtype.kind != "c":
            parts = self.solve(np.hstack([block.real, block.imag]), transposed)
            return parts[:, : block.shape[1]] + 1j * parts[:, block.shape[1] :]
        block = block.astype(dtype, copy=False)
        lu = self._superlu
        if not self._compiling_pays(block.shape[1]):
            return lu.solve(block, "T" if transposed else "N") if block.size else block
        from lowrank.kernels import compiled

        lower, upper = self._triangles
        block = np.require(block, requirements=["C", "W"])
        if transposed:
            return compiled.solve_triangles(upper, lower, False, lu.perm_c, lu.perm_r, block)
        return compiled.solve_triangles(lower, upper, True, lu.perm_r, lu.perm_c, block)
