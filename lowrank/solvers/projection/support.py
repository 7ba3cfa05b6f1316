"""The columns of the unknown that are in use.

Where the factors of the second axis are sparse, most columns of a solution may be negligible. The projection solver
keeps those at zero, so that its cost follows the columns that matter.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lowrank.formats.matrix import LowRankMatrix
from lowrank.internal import adopt_matrix
from lowrank.operators.factor import Factor
from lowrank.solvers.projection.stack import Stack

_ALWAYS_FULL = 128  # columns; with fewer, restricting the factors costs more than it saves
_NEARLY_FULL = 0.8  # and so it does beyond this share of them


class Support:
    """`active` columns may be nonzero in the iterate, and `reached` columns in its residual."""

    def __init__(self, whole: Stack, size: int, active: np.ndarray) -> None:
        self._whole, self.size, self.active = whole, size, active

    @property
    def is_full(self) -> bool:
        return len(self.active) == self.size

    @classmethod
    def starting_with(cls, vectors: Sequence[LowRankMatrix], factors: Iterable[Factor]) -> "Support":
        size = vectors[0].shape[1]
        whole = Stack.of(factors, size)
        if size <= _ALWAYS_FULL or not whole.is_sparse:
            return cls(whole, size, np.arange(size))
        used = np.any([vector.right.any(axis=1) for vector in vectors], axis=0)
        return cls(whole, size, np.zeros(0, int)).widened(np.flatnonzero(used))

    def widened(self, columns: np.ndarray) -> "Support":
        active = np.union1d(self.active, columns)
        if len(active) == len(self.active):
            return self
        return Support(
            self._whole, self.size, np.arange(self.size) if len(active) > _NEARLY_FULL * self.size else active
        )

    @cached_property
    def reached(self) -> np.ndarray:
        return self.active if self.is_full else self._whole.reach(self.active)

    @cached_property
    def outward(self) -> Stack:
        """The factors from the active to the reached columns."""
        return self._whole if self.is_full else self._whole.restricted(self.reached, self.active)

    @cached_property
    def inward(self) -> Stack:
        """The factors among the active columns."""
        return self._whole if self.is_full else self._whole.restricted(self.active, self.active)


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
            blocks.append(adopt_matrix(block.left, right))
        return blocks
