"""Matrices of operators."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from lowrank import checks
from lowrank.algebra import Sum
from lowrank.errors import InputError, InputTypeError
from lowrank.formats.block import BlockVector
from lowrank.operators.base import Operator, Structured, common_dtype, shape_of
from lowrank.operators.convert import as_operator
from lowrank.operators.kinds import OperatorLike
from lowrank.operators.kronecker import KroneckerOperator


class BlockOperator(Structured):
    """A matrix of operators that acts on a BlockVector. `blocks` lists its rows, in which None is zero."""

    def __init__(self, blocks: Iterable[Sequence[OperatorLike | None]]) -> None:
        self.blocks: tuple[tuple[Operator | None, ...], ...] = tuple(
            tuple(None if block is None else as_operator(block, f"block ({i}, {j})") for j, block in enumerate(row))
            for i, row in enumerate(blocks)
        )
        if len({len(row) for row in self.blocks}) != 1:
            raise InputError(f"need equally long rows of blocks, got lengths {[len(row) for row in self.blocks]}")
        self._row_sizes = [_size(row, 0, f"row {i}") for i, row in enumerate(self.blocks)]
        self._column_sizes = [_size(column, 1, f"column {j}") for j, column in enumerate(zip(*self.blocks))]
        if all(self._row_sizes) and all(self._column_sizes):
            self.shape = (sum(self._row_sizes), sum(self._column_sizes))
            self.dtype = common_dtype(block for row in self.blocks for block in row if block and shape_of(block))

    def _apply(self, x: Any) -> Any:
        if isinstance(x, np.ndarray) and shape_of(self):
            checks.require_same_shape(self.shape[1:], x.shape)
            return (self @ BlockVector._adopt(np.split(x, np.cumsum(self._column_sizes[:-1], dtype=int)))).to_dense()
        if not isinstance(x, BlockVector):
            raise InputTypeError(f"a BlockOperator acts on a BlockVector, not on {type(x).__name__}")
        if len(x) != layout_of(self)[1]:
            raise InputError(f"the operator has {layout_of(self)[1]} block columns, but the vector has {len(x)} blocks")
        rows = [_row_product([(block, part) for block, part in zip(row, x) if block]) for row in self.blocks]
        product: BlockVector = BlockVector._adopt(rows)
        return Sum((1.0,), (product,)) if any(isinstance(row, Sum) for row in rows) else product

    def _map(self, change: Callable[[Operator], Operator]) -> "BlockOperator":
        return BlockOperator([[block and change(block) for block in row] for row in self.blocks])

    @property
    def T(self) -> "BlockOperator":
        return BlockOperator(zip(*self._map(lambda block: block.T).blocks))

    def conj(self) -> "BlockOperator":
        return self._map(lambda block: block.conj())

    def _scaled(self, weight: complex) -> "BlockOperator":
        return self._map(lambda block: weight * block)

    def _plus(self, other: Operator) -> Operator:
        if not isinstance(other, BlockOperator):
            return super()._plus(other)
        checks.require_same_shape(layout_of(self), layout_of(other))
        return BlockOperator([[_total(pair) for pair in zip(*rows)] for rows in zip(self.blocks, other.blocks)])

    def _after(self, other: Operator) -> Operator:
        if not isinstance(other, BlockOperator):
            return super()._after(other)
        checks.require_same_shape(layout_of(self)[1:], layout_of(other)[:1])
        columns = list(zip(*other.blocks))
        return BlockOperator(
            [[_total(a @ b for a, b in zip(row, column) if a and b) for column in columns] for row in self.blocks]
        )

    def to_sparse(self) -> sp.csr_array:
        return sp.block_array([[block and block.to_sparse() for block in row] for row in self.blocks], format="csr")

    def __repr__(self) -> str:
        return f"BlockOperator({[list(row) for row in self.blocks]})"


def layout_of(operator: BlockOperator) -> tuple[int, int]:
    return len(operator.blocks), len(operator.blocks[0])


def _size(blocks: Sequence[Operator | None], side: int, name: str) -> int:
    """The size that the blocks of a row or column agree on, or 0 if none of them knows it."""
    if not any(blocks):
        raise InputError(f"block {name} has only None: it needs at least one operator")
    shapes = [block.shape for block in blocks if block and shape_of(block)]
    for shape in shapes:
        if shape[side] != shapes[0][side]:
            raise InputError(f"block {name} holds operators of shapes {shapes[0]} and {shape}, which do not fit")
    return shapes[0][side] if shapes else 0


def _total(blocks: Iterable[Operator | None]) -> Operator | None:
    present = [block for block in blocks if block]
    return sum(present[1:], present[0]) if present else None


def _row_product(pairs: list[tuple[Operator, Any]]) -> Any:
    first, x = pairs[0]
    on_arrays = [(b, part) for b, part in pairs if isinstance(b, KroneckerOperator) and isinstance(part, np.ndarray)]
    if len(on_arrays) == len(pairs) and all(
        (part.shape, part.dtype, block.row_shape) == (block.column_shape, x.dtype, on_arrays[0][0].row_shape)
        and np.can_cast(block.dtype, x.dtype)
        for block, part in on_arrays
    ):
        out = first.apply(x)  # arrays are large: the whole row accumulates in one
        for block, part in on_arrays[1:]:
            block._add_product(part, out)
        return out
    return Sum.of([1.0] * len(pairs), [block.apply(part) for block, part in pairs])


def grid_of(operator: Operator) -> tuple[tuple[Any, ...], ...]:
    """The blocks of `operator`, which is its own single block unless it is a BlockOperator."""
    return operator.blocks if isinstance(operator, BlockOperator) else ((operator,),)


def kronecker_grid(operator: Operator) -> tuple[tuple[KroneckerOperator | None, ...], ...] | None:
    """`grid_of`, if that is a square system of KroneckerOperators that agree on all axes but the first."""
    grid = grid_of(operator)
    present = [(i, j, block) for i, row in enumerate(grid) for j, block in enumerate(row) if block]
    if len(grid) != len(grid[0]) or not all(isinstance(block, KroneckerOperator) for *_, block in present):
        return None
    shapes = {j: block.column_shape for _, j, block in present}
    square = all(block.row_shape == shapes[i] and block.column_shape == shapes[j] for i, j, block in present)
    return grid if square and len({shape[1:] for shape in shapes.values()}) == 1 else None
