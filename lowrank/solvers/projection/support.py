"""The columns of the unknown that are in use.

Where the factors of the second axis are sparse, most columns of a solution may be negligible. The projection solver
keeps those at zero, so that its cost follows the columns that matter.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from lowrank.formats.matrix import LowRankMatrix
from lowrank.operators.factor import Factor

_ALWAYS_FULL = 128


class Support:
    """`active` columns may be nonzero in the iterate, and `reached` columns in its residual."""

    def __init__(self, by_columns: dict[Factor, sp.csc_array] | None, size: int, active: np.ndarray) -> None:
        self._by_columns, self.size, self.active = by_columns, size, active

    @classmethod
    def starting_with(cls, vectors: Sequence[LowRankMatrix], factors: Iterable[Factor]) -> "Support":
        size, distinct = vectors[0].shape[1], set(factors)
        if size <= _ALWAYS_FULL or not all(sp.issparse(factor.matrix) for factor in distinct):
            return cls(None, size, np.arange(size))
        used = np.any([vector.right.any(axis=1) for vector in vectors], axis=0)
        by_columns = {factor: sp.csc_array(factor.matrix) for factor in distinct}
        return cls(by_columns, size, np.zeros(0, int)).widened(np.flatnonzero(used))

    @property
    def is_full(self) -> bool:
        return self._by_columns is None

    def widened(self, columns: np.ndarray) -> "Support":
        active = np.union1d(self.active, columns)
        if len(active) == len(self.active):
            return self
        if len(active) > 0.8 * self.size:
            return Support(None, self.size, np.arange(self.size))
        return Support(self._by_columns, self.size, active)

    @cached_property
    def _slices(self) -> dict[Factor, sp.csc_array]:
        return {factor: matrix[:, self.active] for factor, matrix in (self._by_columns or {}).items()}

    @cached_property
    def reached(self) -> np.ndarray:
        touched = np.zeros(self.size, bool)
        touched[self.active] = True
        for part in self._slices.values():
            touched[part.indices] = True
        return np.flatnonzero(touched)

    def _on_rows(self, rows: np.ndarray) -> dict[Factor, Factor]:
        position = np.full(self.size, -1)
        position[rows] = np.arange(len(rows))
        restricted = {}
        for factor, part in self._slices.items():
            indices = position[part.indices]
            kept = indices >= 0
            starts = np.append(0, np.cumsum(kept))[part.indptr]
            restricted[factor] = Factor(
                sp.csc_array((part.data[kept], indices[kept], starts), (len(rows), part.shape[1]))
            )
        return restricted

    @cached_property
    def outward(self) -> dict[Factor, Factor]:
        """Each factor from the active to the reached columns. Empty if all columns are active."""
        return self._on_rows(self.reached)

    @cached_property
    def inward(self) -> dict[Factor, Factor]:
        """Each factor among the active columns. Empty if all columns are active."""
        return self._on_rows(self.active)


class Iterate(NamedTuple):
    """Blocks whose right factors have a row for each active column only."""

    blocks: Sequence[LowRankMatrix]
    support: Support

    @property
    def rank(self) -> int:
        return max(block.rank for block in self.blocks)

    def expanded(self) -> list[LowRankMatrix]:
        blocks = []
        for block in self.blocks:
            right = np.zeros((self.support.size, block.rank), block.dtype)
            right[self.support.active] = block.right
            blocks.append(LowRankMatrix._adopt(block.left, right))
        return blocks
