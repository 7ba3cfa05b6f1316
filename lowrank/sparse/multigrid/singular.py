"""The iteration on a matrix that is singular to working precision, such as a Laplacian with insulated walls.

The coarsest level of its cycle has a tiny pivot, which turns any part of b outside the range into a huge null vector.
Beside that vector every preconditioned residual looks small. So the true residual decides here, and iterative
refinement reduces it until only the part outside the range is left.
"""

import itertools
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from lowrank.kernels import dense
from lowrank.runtime.randomness import generator
from lowrank.sparse.multigrid.cycle import Cycle
from lowrank.sparse.multigrid.direct import SINGULAR_RESIDUAL, in_range_rtol, no_solution
from lowrank.sparse.multigrid.iteration import NotConverging

# As usual, refinement ends once a step does not halve the residual.
_MIN_GAIN = 2
# The magnitudes of a matrix are taken in so many parts, as a copy of it would set the peak of the memory.
_PARTS = 8


def absolute_product(matrix: sp.csr_array, x: np.ndarray) -> np.ndarray:
    """|matrix| x."""
    ends = np.linspace(0, matrix.shape[0], _PARTS + 1).astype(int)
    parts = []
    for start, stop in itertools.pairwise(ends):
        starts = matrix.indptr[start : stop + 1]
        entries = slice(starts[0], starts[-1])
        arrays = (np.abs(matrix.data[entries]), matrix.indices[entries], starts - starts[0])
        parts.append(sp.csr_array(arrays, (stop - start, matrix.shape[1])) @ x)
    return np.concatenate(parts)


def _row_sizes(matrix: sp.csr_array) -> np.ndarray:
    return absolute_product(matrix, np.ones((matrix.shape[1], 1)))


def _is_lost_in_rounding(b: np.ndarray, x: np.ndarray, matrix: sp.csr_array) -> np.ndarray:
    """For each column, whether `x` is so large that the rounding errors of its product leave no digit of `b`."""
    row_sizes = _row_sizes(matrix)
    rounding = dense.epsilon(np.dtype(float)) * absolute_product(matrix, np.abs(x))
    return (rounding / row_sizes).max(axis=0) >= SINGULAR_RESIDUAL * np.abs(b / row_sizes).max(axis=0)


def is_singular(matrix: sp.csr_array, cycle: Cycle) -> bool:
    """By one cycle on a positive load, which has a share in each null vector that a coarse level holds."""
    load = _row_sizes(matrix) * generator().uniform(0, 1, (matrix.shape[0], 1))
    return bool(_is_lost_in_rounding(load, cycle.apply(load.astype(cycle.dtype)), matrix).all())


class RefinedIteration:
    """Refines the results of `solve` as far as rounding allows. Residuals are measured with rows of equal size.

    With less, an outer iteration would go on to pass its own residual, whose rounding errors are not in the range.
    """

    def __init__(self, matrix: sp.csr_array, solve: Callable[[np.ndarray], np.ndarray]) -> None:
        self._matrix = matrix
        self._solve = solve
        self._row_sizes = _row_sizes(matrix)
        self._in_range_rtol = in_range_rtol(matrix.dtype)

    def _sizes(self, block: np.ndarray) -> np.ndarray:
        return np.abs(block / self._row_sizes).max(axis=0)

    def solve(self, block: np.ndarray) -> np.ndarray:
        x = np.zeros(block.shape, np.result_type(block, float))
        residual = block.astype(x.dtype)
        first_sizes = self._sizes(residual)
        sizes = first_sizes.copy()
        active = np.flatnonzero(sizes)
        while len(active):
            x[:, active] += self._solve(residual[:, active])
            residual[:, active] = block[:, active] - self._matrix @ x[:, active]
            new_sizes = self._sizes(residual[:, active])
            has_gained = _MIN_GAIN * new_sizes < sizes[active]
            sizes[active] = new_sizes
            active = active[has_gained & (new_sizes > dense.epsilon(x.dtype) * first_sizes[active])]
        is_unsolved = ~(sizes <= self._in_range_rtol * first_sizes)
        # A residual at the level of rounding is the least that any method leaves. A larger one is the cycle's fault.
        if is_unsolved.any() and _is_lost_in_rounding(residual, x, self._matrix)[is_unsolved].any():
            raise no_solution(len(x))
        dtype = np.result_type(block, self._matrix.dtype)
        if dtype != x.dtype:
            x = self._without_null_part(x, residual).astype(dtype)
            is_unsolved = ~(self._sizes(block - self._matrix @ x) <= self._in_range_rtol * first_sizes)
        if is_unsolved.any():
            raise NotConverging
        return x

    def _without_null_part(self, x: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """Single precision cannot hold the solution beside that part. The last `residual` leads to its direction."""
        null = self._solve(residual)
        lengths = dense.column_norms(null)
        null /= np.where(lengths > 0, lengths, 1)
        return x - null * (null.conj() * x).sum(axis=0)
