"""Orders of a sparse matrix's unknowns, and what its factorisation would cost.

The cost is estimated from the envelope of the reverse Cuthill–McKee order: George and Liu, Computer Solution of Large
Sparse Positive Definite Systems (1981). Only where that envelope does not fit in memory is the fill counted exactly.
"""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from lowrank.runtime.memory import fits_in_memory, require_memory
from lowrank.sparse import dissection
from lowrank.sparse.accelerator import accelerator

# With more work than this for each link, nested dissection takes less time than it saves on meshes in 2-D and 3-D.
_DISSECTION_WORK_PER_LINK = 150
# A factorisation with less work takes a few tenths of a second, and cannot repay the start of METIS's process.
_METIS_WORK = 5e7
# SuperLU keeps about 10 bytes for an entry of the factors, and copies its arrays as they grow.
_BYTES_PER_ENTRY = 16
# SuperLU counts in 32 bits.
_MAX_ENTRIES = 2**31 - 1


def _entries_fit(entries: int) -> bool:
    return entries <= _MAX_ENTRIES and fits_in_memory(_BYTES_PER_ENTRY * entries, np.uint8)


def _node_links(matrix: Any, members: np.ndarray) -> sp.csr_array:
    """The symmetric pattern of the links between nodes, with its diagonal."""
    size = matrix.shape[0]
    count, per_node = members.shape
    indices = matrix.indices
    if per_node > 1:
        node_of = np.empty(size, np.int32)
        node_of[members] = np.arange(count)[:, None]
        indices = node_of[indices]
    links = sp.csr_array((np.ones(len(indices), bool), indices, matrix.indptr), (size, count))
    if per_node > 1:
        starts = np.arange(0, size + 1, per_node, dtype=np.int32)
        gather = sp.csr_array((np.ones(size, bool), members.ravel().astype(np.int32), starts), (count, size))
        links = gather @ links
    return links + links.T + sp.eye_array(count, dtype=bool)


class Graph:
    """The graph of a CSR or CSC matrix. `members` has a row for each node, with its unknowns; by default it has one."""

    def __init__(self, matrix: Any, members: np.ndarray | None = None) -> None:
        self._size = matrix.shape[0]
        self._members = np.arange(self._size)[:, None] if members is None else members
        self._per_node = self._members.shape[1]
        self._links = _node_links(matrix, self._members)

    @cached_property
    def _banded_nodes(self) -> np.ndarray:
        return reverse_cuthill_mckee(self._links, symmetric_mode=True)

    @property
    def banded_order(self) -> np.ndarray:
        """The unknowns in reverse Cuthill–McKee order, which keeps linked nodes close together."""
        return self._members[self._banded_nodes].ravel()

    @cached_property
    def _row_widths(self) -> np.ndarray:
        """The width of the envelope in each node's rows, in that order."""
        places = np.argsort(self._banded_nodes)
        first = np.minimum.reduceat(places[self._links.indices], self._links.indptr[:-1])
        return self._per_node * (places - first + 1.0)

    @property
    def work(self) -> float:
        """The mean cube of those widths. The operations of a factorisation on a mesh are a small multiple of it."""
        return float(np.mean(self._row_widths**3))

    @cached_property
    def _dissected_nodes(self) -> np.ndarray:
        links = self._links > sp.eye_array(len(self._members), dtype=bool)
        order = dissection.by_metis(links) if self.work > _METIS_WORK else None
        return dissection.by_level_structures(links) if order is None else order

    @cached_property
    def entries(self) -> int:
        """In L and U after nested dissection, with pivots on the diagonal. 0 if they cannot be counted."""
        links = self._links[self._dissected_nodes][:, self._dissected_nodes]
        below_diagonal = np.zeros(len(self._members), np.int64)
        if not accelerator.run("count_fill", links.indptr, links.indices, below_diagonal):
            return 0
        return (2 * int(below_diagonal.sum()) + len(self._members)) * self._per_node**2

    @property
    def _envelope_fits(self) -> bool:
        return _entries_fit(int(2 * self._per_node * self._row_widths.sum()))

    @property
    def fits(self) -> bool:
        """Whether the factors fit in memory and in SuperLU's counters."""
        return self._envelope_fits or _entries_fit(self.entries)

    def elimination_order(self) -> np.ndarray | None:
        """By nested dissection, or None where minimum degree is quicker. It refuses factors that cannot fit."""
        if not self.fits:
            what = f"the sparse LU of a matrix with {self._size:,} unknowns"
            require_memory(_BYTES_PER_ENTRY * self.entries, np.uint8, what, "make it smaller")
            raise MemoryError(f"{what} has {self.entries:,} entries, too many for SuperLU: make it smaller")
        if self._envelope_fits and self.work <= _DISSECTION_WORK_PER_LINK * self._links.nnz:
            return None
        return self._members[self._dissected_nodes].ravel()
