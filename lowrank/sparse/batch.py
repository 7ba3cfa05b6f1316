"""Many sparse matrices of one pattern, factorised side by side.

The analysis is done once, and each step of the elimination is a vector operation across the matrices.
"""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from lowrank import checks
from lowrank.errors import InputError
from lowrank.runtime.memory import require_memory
from lowrank.sparse import lu
from lowrank.sparse.accelerator import accelerator

_LEAST_LANES = 8  # with fewer matrices, the loops across them are too short
_WIDEST = 150  # entries to a column of L: beyond it SuperLU's dense kernels are faster
_MOST_GROWTH = 1e6  # of a diagonal entry: more may cost a third of the digits, so rows are exchanged instead
_SUPERLU_COST = 400  # multiply-adds that the loops save for each entry, in a factorisation and a few dozen solves


class _Pattern:
    def __init__(self, pattern: Any) -> None:
        self.matrix = matrix = sp.csr_array(pattern)
        self.size = matrix.shape[0]
        if matrix.shape[1] != self.size or not matrix.has_canonical_format:
            raise InputError("pattern must be square, with sorted indices and no duplicates")
        links = sp.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
        links = links + links.T
        # No entry of the factors of an M-matrix cancels, and with so weak a diagonal none underflows.
        self._model = lu.SparseLU(sp.diags_array((1 + 1e-6) * links.sum(axis=1) + 1e-6) - links)
        self.order, self.entries = self._model.order, self._model.entries
        self.is_narrow = self.order is not None and self.entries <= 2 * _WIDEST * self.size

    @cached_property
    def layout(self) -> tuple[tuple, tuple, np.ndarray] | None:
        """The lower triangle by columns and by rows, and where the matrices' entries go in it."""
        assert self.order is not None
        lower = sp.csc_array(sp.tril(self._model.lower, -1))
        lower.sort_indices()
        by_rows = sp.csc_array((np.arange(lower.nnz), lower.indices, lower.indptr), lower.shape).tocsr()
        places = np.argsort(self.order)
        i, j = places[np.repeat(np.arange(self.size), np.diff(self.matrix.indptr))], places[self.matrix.indices]
        keys = np.append(np.repeat(np.arange(self.size), np.diff(lower.indptr)) * self.size + lower.indices, -1)
        found = np.searchsorted(keys[:-1], wanted := np.minimum(i, j) * self.size + np.maximum(i, j))
        if (keys[found] != wanted)[i != j].any():
            return None
        arrays = [
            a.astype(np.uint32) for a in (lower.indptr, lower.indices, by_rows.indptr, by_rows.indices, by_rows.data)
        ]
        return tuple(arrays[:2]), tuple(arrays[2:]), np.where(i == j, 2 * lower.nnz + i, 2 * found + (i < j))


class BatchLU:
    """The factorisations of real sparse matrices that share the CSR `pattern`, as the samples of a random equation do.

    `values` has a row for each stored entry of the pattern, and a column for each matrix. `reuse` is an earlier batch
    of the same pattern, whose analysis then serves. `nbytes` is the memory that the factors take.

    With `rtol`, the factors may be kept in single precision, which halves their size and a solve's time. That is done
    if it changes a trial's solutions by less than `rtol` times their differences from each other.
    """

    def __init__(
        self, pattern: sp.csr_array, values: np.ndarray, *, reuse: "BatchLU | None" = None, rtol: float = 0.0
    ) -> None:
        self._pattern: _Pattern = reuse._pattern if reuse else _Pattern(pattern)
        own, values = self._pattern, checks.as_array(values, "values", ndim=2)
        if len(values) != own.matrix.nnz or pattern.nnz != len(values) or values.dtype.kind == "c" or not values.size:
            raise InputError(f"values must be real, with a row for each of {pattern.nnz} entries, not {values.shape}")
        self._count = values.shape[1]
        self._lanes: tuple | None = None
        require_memory(own.entries * self._count * 3 // 2, float, f"{self._count} factorisations", "use fewer at once")
        if (
            self._count >= _LEAST_LANES
            and own.is_narrow
            and accelerator.takes(_SUPERLU_COST * own.entries * self._count)
        ):
            self._lanes = self._in_lanes(values)
        self.nbytes: int = own.entries * self._count * (8 if self._lanes else 12)
        if self._lanes and rtol and self._made_single(rtol):
            self.nbytes //= 2
        if not self._lanes:
            self._stacked = self._by_superlu(values.astype(float))

    def _in_lanes(self, values: np.ndarray) -> tuple | None:
        if (layout := self._pattern.layout) is None:
            return None
        (columns, rows, places), size = layout, self._pattern.size
        store = np.full((2 * len(columns[1]) + size, self._count), 0.0)  # unlike zeros, this may get huge pages
        store[places] = values
        factors, pivots = store[:-size].reshape(-1, 2 * self._count), store[-size:]
        growth, limit = np.zeros(pivots.shape), _MOST_GROWTH * np.abs(pivots)
        ran = accelerator.run("factorize_lanes", columns, rows, factors, pivots, growth)
        if not (ran and (growth <= limit).all() and np.isfinite(pivots).all()):
            return None
        return columns, (factors, 0), pivots, (factors, self._count)

    def _made_single(self, rtol: float) -> bool:
        assert self._lanes
        double, trial = self._lanes, np.ones((self._pattern.size, self._count))
        right, (columns, (factors, _), pivots, _) = self.solve(trial), double
        with np.errstate(all="ignore"):
            lower, upper = (half.astype(np.float32) for half in np.hsplit(factors, 2))
            self._lanes = columns, (lower, 0), pivots.copy(), (upper, 0)
            errors = np.linalg.norm(self.solve(trial) - right, axis=0) / np.linalg.norm(right, axis=0)
            spread = np.linalg.norm(right.std(axis=1)) / np.linalg.norm(np.abs(right).mean(axis=1))
        if not errors.max() <= rtol * min(float(spread), 1):
            self._lanes = double
        return self._lanes is not double

    def _by_superlu(self, values: np.ndarray) -> lu.SparseLU:
        """As one block-diagonal matrix, since small ones would each cost more in calls than in work."""
        own, shifts = self._pattern, np.arange(self._count)[:, None]
        starts = np.append(own.matrix.indptr[:-1] + own.matrix.nnz * shifts, values.size)
        matrix = sp.csr_array(
            (values.T.ravel(), (own.matrix.indices + own.size * shifts).ravel(), starts), (own.size * self._count,) * 2
        )
        return lu.SparseLU(matrix, order=None if own.order is None else (own.order + own.size * shifts).ravel())

    def solve(self, b: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Column k of `b` is solved with matrix k, or with its `transposed` form. A single matrix serves any number."""
        b, size = checks.as_array(b, "b", ndim=2), self._pattern.size
        if len(b) != size or self._count not in (1, b.shape[1]) or b.dtype.kind == "c":
            raise InputError(f"b must be real, of shape {(size, self._count)}, not {b.shape}")
        if self._count == 1:
            return self._stacked.solve(b, transposed)
        if not self._lanes:
            return self._stacked.solve(b.T.reshape(-1, 1), transposed).reshape(-1, size).T
        (columns, *parts), x, out = self._lanes, np.ascontiguousarray(b[self._pattern.order], float), np.empty(b.shape)
        if not accelerator.run("solve_lanes", columns, *parts[:: -1 if transposed else 1], x):
            raise RuntimeError("numba failed between a factorisation and its solve: repeat the work")
        out[self._pattern.order] = x
        return out
