"""Several vectors treated as one."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Generic, Self, overload

import numpy as np
from numpy.typing import ArrayLike

from lowrank import algebra, checks
from lowrank.algebra import Number, Sum, V, Vector
from lowrank.errors import InputError
from lowrank.formats.base import Format


class BlockVector(Format, Generic[V]):
    """The unknowns of a block system. `blocks` may differ in shape, and in format unless an operator couples them.

    Arrays are copied. Truncation by `rtol` alone keeps each block accurate relative to its own norm.
    """

    @overload
    def __init__(self, blocks: Iterable[V]) -> None: ...

    @overload
    def __init__(self: "BlockVector[Any]", blocks: Iterable[Vector | ArrayLike]) -> None: ...

    def __init__(self, blocks: Iterable[Vector | ArrayLike]) -> None:
        self._blocks: tuple[Any, ...] = tuple(
            block if isinstance(block, Vector) else checks.frozen(checks.as_array(block, f"block {index}").copy())
            for index, block in enumerate(blocks)
        )
        if not self._blocks:
            raise InputError("a BlockVector needs at least one block")

    @classmethod
    def _adopt(cls, blocks: Iterable[Any]) -> Self:
        vector = cls.__new__(cls)
        vector._blocks = tuple(blocks)
        return vector

    @property
    def blocks(self) -> tuple[V, ...]:
        """The blocks, which indexing and iteration also give."""
        return self._blocks

    @property
    def shape(self) -> tuple:
        """The shape of each block."""
        return tuple(getattr(block, "shape", None) for block in self._blocks)

    @property
    def dtype(self) -> np.dtype:
        """The type of the entries."""
        return np.result_type(*(block.dtype for block in self._blocks))

    @property
    def rank(self) -> int | None:
        """The largest rank of any block."""
        return max((rank for block in self if (rank := algebra.rank_of(block)) is not None), default=None)

    def __len__(self) -> int:
        return len(self._blocks)

    def __iter__(self) -> Iterator[V]:
        return iter(self._blocks)

    def __getitem__(self, index: int) -> V:
        return self._blocks[index]

    def conj(self) -> Self:
        """The complex conjugate."""
        return self._adopt(block.conj() for block in self._blocks)

    def to_dense(self) -> np.ndarray:
        """The blocks flattened and joined: the vector on which `BlockOperator.to_dense()` acts."""
        return np.concatenate(
            [(block if isinstance(block, np.ndarray) else block.to_dense()).ravel() for block in self._blocks]
        )

    def inner(self, other: Self) -> Number:
        """Σ conj(self)·`other`, as `lowrank.inner`."""
        checks.require_same_shape(self.shape, other.shape)
        return sum(algebra.inner(mine, theirs) for mine, theirs in zip(self, other))

    def norm(self) -> float:
        """The Frobenius norm."""
        return math.hypot(*map(algebra.norm, self))

    @classmethod
    def combine(
        cls, weights: Sequence[complex], vectors: Sequence[Self], *, rtol: float, atol: float, max_rank: int | None
    ) -> Self:
        """Σ `weights`[k]·`vectors`[k], truncated by `rtol`, `atol` and `max_rank`. Call it as `lowrank.combine`."""
        sums = [Sum.of(weights, blocks) for blocks in zip(*vectors)]
        if atol > 0 and rtol > 0:  # taking the larger of the two block by block could exceed both overall
            if rtol * math.hypot(*map(algebra.norm, sums)) >= atol:
                atol = 0.0
            else:
                rtol = 0.0
        limits = [None if isinstance(total.terms[0], np.ndarray) else max_rank for total in sums]
        share = atol / math.sqrt(len(sums))
        return cls._adopt(algebra.truncate(total, rtol, share, limit) for total, limit in zip(sums, limits))

    @classmethod
    def _exact_sum(cls, weights: Sequence[complex], terms: Sequence[Self]) -> Self:
        return cls._adopt(algebra.evaluate(Sum.of(weights, blocks)) for blocks in zip(*terms))

    def _entrywise(self, other: Self) -> Self:
        return self._adopt(mine * theirs for mine, theirs in zip(self._blocks, other._blocks))

    def _constant(self, value: complex) -> Self:
        return self._adopt(b._constant(value) if isinstance(b, Format) else 0 * b + value for b in self._blocks)

    def __repr__(self) -> str:
        parts = (
            f"array(shape={block.shape})" if isinstance(block, np.ndarray) else repr(block) for block in self._blocks
        )
        return f"BlockVector([{', '.join(parts)}])"


def blocks_of(x: Any) -> tuple[Any, ...]:
    return x.blocks if isinstance(x, BlockVector) else (x,)


def like(template: Any, blocks: Sequence[Any]) -> Any:
    """The inverse of `blocks_of`."""
    return BlockVector._adopt(blocks) if isinstance(template, BlockVector) else blocks[0]
