"""Which blocks of the unknown share a basis.

Where blocks are coupled both ways, as state and adjoint are, projection is stable only on a basis that they share. It
is called the aggregated space in reduced basis methods for optimal control.
"""

from collections.abc import Collection, Sequence

import numpy as np

from lowrank.formats.matrix import LowRankMatrix
from lowrank.internal import adopt_matrix
from lowrank.kernels import dense
from lowrank.preconditioners.factorizations import coupled_blocks
from lowrank.preconditioners.mean_part import MeanPart
from lowrank.solvers.subspace import Basis

# A group of columns with less than this share of the largest group's is a minority, such as the one column of the mean.
_MINORITY_SHARE = 0.25


def initial_bases(part: MeanPart, sizes: Sequence[int], dtype: np.dtype) -> list[Basis]:
    """The basis of each block. A coupling in a minority of columns is ignored, as two smaller bases are cheaper."""
    counts = [len(columns) for columns in part.groups.columns]
    couplings: set[tuple[int, int]] = set()
    for entries, count in zip(part.entries, counts):
        if count >= _MINORITY_SHARE * max(counts):
            couplings.update(entries)
    return _empty_bases(couplings, sizes, dtype)


def groups_across_bases(part: MeanPart, bases: Sequence[Basis], max_columns: int) -> list[int]:
    """The groups of at most `max_columns` in which blocks are coupled that have different bases."""
    groups = []
    for group, (entries, columns) in enumerate(zip(part.entries, part.groups.columns)):
        coupled = coupled_blocks(entries, len(bases))
        if len(columns) <= max_columns and any(len({bases[i] for i in members}) > 1 for members in coupled):
            groups.append(group)
    return groups


def joined_bases(part: MeanPart, bases: Sequence[Basis]) -> list[Basis]:
    """The same directions, shared by blocks that are coupled in any column."""
    couplings = {place for entries in part.entries for place in entries}
    joined = _empty_bases(couplings, [len(basis.vectors) for basis in bases], bases[0].vectors.dtype)
    for new, old in dict.fromkeys(zip(joined, bases)):
        new.extend(old.vectors)
    return joined


def in_bases(
    blocks: Sequence[LowRankMatrix], bases: Sequence[Basis], columns: np.ndarray | slice
) -> list[LowRankMatrix]:
    """Some columns of the blocks, with the bases as their left factors."""
    return [
        adopt_matrix(basis.vectors, dense.matmul(x.right[columns], basis.coordinates(x.left).T))
        for basis, x in zip(bases, blocks)
    ]


def _empty_bases(couplings: Collection[tuple[int, int]], sizes: Sequence[int], dtype: np.dtype) -> list[Basis]:
    """One basis for the blocks of each size within each coupled set."""
    bases: dict[int, Basis] = {}
    for members in coupled_blocks(couplings, len(sizes)):
        by_size = {sizes[i]: Basis(sizes[i], dtype) for i in members}
        for i in members:
            bases[i] = by_size[sizes[i]]
    return [bases[i] for i in range(len(sizes))]
