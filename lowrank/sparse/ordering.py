"""Orders of a sparse matrix's unknowns, and what its factorisation would cost."""

import os
import signal
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from lowrank.runtime.memory import fits_in_memory, require_memory
from lowrank.sparse.accelerator import accelerator

# The cube of the front over the links. On meshes in two and three dimensions, METIS then takes less than it saves.
_DISSECTION_PAYS = 150
_BYTES = 16  # for an entry of the factors: SuperLU keeps about 10, and copies its arrays as they grow
_MOST_ENTRIES = 2**31 - 1  # SuperLU counts in 32 bits


def _nested_dissection(links: sp.csr_array) -> np.ndarray:
    import pymetis

    adjacency = (each.astype(pymetis.zero_copy_dtype()) for each in (links.indptr, links.indices))
    try:
        return np.asarray(pymetis.nested_dissection(pymetis.CSRAdjacency(*adjacency))[0])
    except RuntimeError:
        # METIS takes SIGTERM for an error of its own, and jumps out of its handler with the signal still blocked.
        if os.name != "posix" or signal.SIGTERM not in signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGTERM]):
            raise
    signal.raise_signal(signal.SIGTERM)
    return _nested_dissection(links)  # the program has a handler that lets it go on


class Graph:
    """The links between nodes. `members` has a row for each node, with its unknowns; by default each is a node."""

    def __init__(self, matrix: Any, members: np.ndarray | None = None) -> None:
        self._size = size = matrix.shape[0]
        self._members = np.arange(size)[:, None] if members is None else members
        count, self._each = self._members.shape
        indices, starts = matrix.indices, matrix.indptr
        if self._each > 1:
            nodes = np.empty(size, np.int32)
            nodes[self._members] = np.arange(count)[:, None]
            indices = nodes[indices]
        links = sp.csr_array((np.ones(len(indices), bool), indices, starts), (size, count))
        if self._each > 1:
            gather = (
                np.ones(size, bool),
                self._members.ravel().astype(np.int32),
                np.arange(0, size + 1, self._each, dtype=np.int32),
            )
            links = sp.csr_array(gather, (count, size)) @ links
        self._links = links + links.T + sp.eye_array(count, dtype=bool)

    @cached_property
    def _banded(self) -> np.ndarray:
        return reverse_cuthill_mckee(self._links, symmetric_mode=True)

    @property
    def banded_order(self) -> np.ndarray:
        """Of the unknowns, with linked nodes close together."""
        return self._members[self._banded].ravel()

    @cached_property
    def _fronts(self) -> np.ndarray:
        """How many unknowns each node reaches back, in that order."""
        places = np.argsort(self._banded)
        first = np.minimum.reduceat(places[self._links.indices], self._links.indptr[:-1])
        return self._each * (places - first + 1.0)

    @property
    def work(self) -> float:
        """The cube of the front. The operations of a factorisation on a mesh are a small multiple of it."""
        return float(np.mean(self._fronts**3))

    @cached_property
    def _dissected(self) -> np.ndarray:
        return _nested_dissection(self._links > sp.eye_array(len(self._members), dtype=bool))

    @cached_property
    def entries(self) -> int:
        """In L and U after nested dissection, with pivots on the diagonal. 0 if they cannot be counted."""
        links, counts = self._links[self._dissected][:, self._dissected], np.zeros(len(self._members), np.int64)
        if not accelerator.run("count_fill", links.indptr, links.indices, counts):
            return 0
        return (2 * int(counts.sum()) + len(counts)) * self._each**2

    @property
    def _surely_fits(self) -> bool:
        """Whether even the band does."""
        band = int(2 * self._each * self._fronts.sum())
        return band <= _MOST_ENTRIES and fits_in_memory(_BYTES * band, np.uint8)

    @property
    def fits(self) -> bool:
        """Whether the factors do, in memory and in SuperLU's counters."""
        return self._surely_fits or (self.entries <= _MOST_ENTRIES and fits_in_memory(_BYTES * self.entries, np.uint8))

    def elimination_order(self) -> np.ndarray | None:
        """By nested dissection, or None where minimum degree is quicker. It refuses factors that cannot fit."""
        if not self.fits:
            what = f"the sparse LU of a matrix with {self._size:,} unknowns"
            require_memory(_BYTES * self.entries, np.uint8, what, "make it smaller")
            raise MemoryError(f"{what} has {self.entries:,} entries, too many for SuperLU: make it smaller")
        pays = not self._surely_fits or self.work > _DISSECTION_PAYS * self._links.nnz
        return self._members[self._dissected].ravel() if pays else None
