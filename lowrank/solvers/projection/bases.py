"""Which blocks of the unknown share a basis."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from lowrank.formats.matrix import LowRankMatrix
from lowrank.internal import adopt_matrix
from lowrank.kernels import dense
from lowrank.preconditioners.factorizations import coupled_blocks
from lowrank.preconditioners.mean_part import MeanPart
from lowrank.solvers.subspace import Basis


def first_bases(part: MeanPart, sizes: Sequence[int], dtype: np.dtype) -> list[Basis]:
    """Blocks share a basis if they are coupled in most columns. Otherwise two smaller bases are usually cheaper."""
    counts = [len(columns) for columns in part.groups.columns]
    places = {place for entries, count in zip(part.entries, counts) if 4 * count >= max(counts) for place in entries}
    return _shared(places, sizes, dtype)


def joined_bases(part: MeanPart, bases: Sequence[Basis]) -> list[Basis]:
    """The same directions, shared by blocks that are coupled in any column."""
    places = {place for entries in part.entries for place in entries}
    joined = _shared(places, [len(basis.vectors) for basis in bases], bases[0].vectors.dtype)
    for new, old in dict.fromkeys(zip(joined, bases)):
        new.extend(old.vectors)
    return joined


def expressed(blocks: Sequence[LowRankMatrix], bases: Sequence[Basis], columns: Any) -> list[LowRankMatrix]:
    return [
        adopt_matrix(basis.vectors, dense.matmul(x.right[columns], basis.coordinates(x.left).T))
        for basis, x in zip(bases, blocks)
    ]


def _shared(places: Collection[tuple[int, int]], sizes: Sequence[int], dtype: np.dtype) -> list[Basis]:
    bases: dict[int, Basis] = {}
    for members in coupled_blocks(places, len(sizes)):
        by_size = {sizes[i]: Basis(sizes[i], dtype) for i in members}
        bases |= {i: by_size[sizes[i]] for i in members}
    return [bases[i] for i in range(len(sizes))]
