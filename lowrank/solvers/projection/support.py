"""The columns of the unknown that are in use.

Where the factors of the second axis are sparse, most columns of a solution may be negligible. The projection solver
keeps those at zero, so that its cost follows the columns that matter.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lowrank.formats.matrix import LowRankMatrix
from lowrank.internal import adopt_matrix, terms_of
from lowrank.operators.base import Operator
from lowrank.operators.block import grid_of
from lowrank.solvers.projection.stack import FactorStack

# With so few columns, or with more than this share of them active, restricting the factors costs more than it saves.
_FEW_COLUMNS = 128
_NEARLY_FULL = 0.8


class Support:
    """`active` columns may be nonzero in the iterate, and `reached` columns in its residual."""

    def __init__(self, whole: FactorStack, size: int, active: np.ndarray) -> None:
        self._whole = whole
        self.size = size
        self.active = active

    @property
    def is_full(self) -> bool:
        return len(self.active) == self.size

    @classmethod
    def starting_with(cls, vectors: Sequence[LowRankMatrix], operator: Operator) -> "Support":
        """The nonzero columns of the vectors, for a Kronecker operator or blocks of them."""
        size = vectors[0].shape[1]
        terms = [term for row in grid_of(operator) for block in row if block for term in terms_of(block)]
        whole = FactorStack.of((term.factors[1] for term in terms), size)
        if size <= _FEW_COLUMNS or not whole.is_sparse:
            return cls(whole, size, np.arange(size))
        is_nonzero = np.any([vector.right.any(axis=1) for vector in vectors], axis=0)
        return cls(whole, size, np.zeros(0, int)).widened(np.flatnonzero(is_nonzero))

    def widened(self, columns: np.ndarray) -> "Support":
        active = np.union1d(self.active, columns)
        if len(active) == len(self.active):
            return self
        if len(active) > _NEARLY_FULL * self.size:
            active = np.arange(self.size)
        return Support(self._whole, self.size, active)

    @cached_property
    def reached(self) -> np.ndarray:
        return self.active if self.is_full else self._whole.reach(self.active)

    @cached_property
    def to_reached(self) -> FactorStack:
        """The factors from the active to the reached columns."""
        return self._whole if self.is_full else self._whole.restricted(self.reached, self.active)

    @cached_property
    def among_active(self) -> FactorStack:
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
        """The blocks with all their columns."""
        blocks = []
        for block in self.blocks:
            right = np.zeros((self.support.size, block.rank), block.dtype)
            right[self.support.active] = block.right
            blocks.append(adopt_matrix(block.left, right))
        return blocks
