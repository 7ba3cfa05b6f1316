"""From local matrices to a global one, which has a block for each cell and two for each interior facet."""

import numpy as np
import scipy.sparse as sp

from discretization.space.space import Space

# SciPy keeps the memory of the zeros that it eliminates. Below this share of nonzeros, a copy is worth its time.
_COPY_BELOW_FILL = 0.9


def add_by_cell(total: np.ndarray, cells: np.ndarray, parts: np.ndarray) -> None:
    """`numpy.add.at(total, cells, parts)`, as a sparse product, which is faster for whole blocks."""
    count = len(cells)
    scatter = sp.csc_array((np.ones(count), cells, np.arange(count + 1)), (len(total), count))
    total += (scatter @ parts.reshape(count, -1)).reshape(total.shape)


class BlockPattern:
    """The blocks that all matrices of a `space` share, with these `interior` facets."""

    def __init__(self, space: Space, interior: np.ndarray) -> None:
        self._space = space
        self._first, self._second = space.mesh.f2t[:, interior]
        cells = np.arange(space.mesh.nelements)
        rows = np.concatenate([cells, self._first, self._second])
        columns = np.concatenate([cells, self._second, self._first])
        self._order = np.lexsort([columns, rows])
        self._indices = columns[self._order].astype(np.int32)
        self._indptr = np.append(0, np.bincount(rows).cumsum()).astype(np.int32)

    def matrix(self, in_cells: np.ndarray, on_facets: np.ndarray | None) -> sp.csr_array:
        """The sum of the cells' local matrices, which are overwritten, and those of the interior facets."""
        if on_facets is None:
            return self._space.block_diagonal(in_cells)
        first = slice(self._space.local_size)
        second = slice(self._space.local_size, None)
        add_by_cell(in_cells, self._first, on_facets[:, first, first])
        add_by_cell(in_cells, self._second, on_facets[:, second, second])
        blocks = np.concatenate([in_cells, on_facets[:, first, second], on_facets[:, second, first]])[self._order]
        shape = (self._space.size, self._space.size)
        matrix = sp.bsr_array((blocks, self._indices, self._indptr), shape).tocsr()
        matrix.eliminate_zeros()
        return matrix.copy() if matrix.nnz < _COPY_BELOW_FILL * blocks.size else matrix
