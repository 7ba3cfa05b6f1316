"""Matrices of operators."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from lowrank import checks
from lowrank.algebra import Number, Sum
from lowrank.errors import InputError, InputTypeError
from lowrank.formats.block import BlockVector
from lowrank.operators.axes import AxisOperator
from lowrank.operators.base import Operator, Structured, common_dtype, shape_of
from lowrank.operators.convert import as_operator
from lowrank.operators.kinds import OperatorLike
from lowrank.operators.kronecker import KroneckerOperator


class BlockOperator(Structured):
    """A matrix of operators, which acts on a ``BlockVector``.

    If every block knows its shape, it also acts on the flat array that ``BlockVector.to_dense`` gives. Sums, products
    and multiples of block operators are block operators.

    Parameters
    ----------
    blocks : iterable of sequences
        The rows, all equally long. An entry is an ``Operator``, a dense or sparse matrix, a ``LinearOperator``, a
        function, or None for zero.

    Attributes
    ----------
    blocks : tuple of tuples
        The rows, with each entry an ``Operator`` or None.

    Raises
    ------
    InputError
        If the rows differ in length, a row or column has only None, or the shapes of its blocks do not fit.

    Examples
    --------
    >>> import numpy as np
    >>> import lowrank as lr
    >>> B = np.array([[1.0, 1.0]])
    >>> saddle = lr.BlockOperator([[2 * np.eye(2), B.T], [B, None]])
    >>> (saddle @ lr.BlockVector([[1, 2], [10]])).blocks
    (array([12., 14.]), array([3.]))
    """

    def __init__(self, blocks: Iterable[Sequence[OperatorLike | None]]) -> None:
        self.blocks: tuple[tuple[Operator | None, ...], ...] = tuple(
            tuple(None if block is None else as_operator(block, f"block ({i}, {j})") for j, block in enumerate(row))
            for i, row in enumerate(blocks)
        )
        if len({len(row) for row in self.blocks}) != 1:
            raise InputError(f"need equally long rows of blocks, got lengths {[len(row) for row in self.blocks]}")
        self._row_sizes = [_common_size(row, 0, f"row {i}") for i, row in enumerate(self.blocks)]
        self._column_sizes = [_common_size(column, 1, f"column {j}") for j, column in enumerate(zip(*self.blocks))]
        if all(self._row_sizes) and all(self._column_sizes):
            self.shape = (sum(self._row_sizes), sum(self._column_sizes))
            self.dtype = common_dtype(block for row in self.blocks for block in _present(row) if shape_of(block))

    def _apply(self, x: Any) -> Any:
        if isinstance(x, np.ndarray) and shape_of(self):
            checks.require_same_shape(self.shape[1:], x.shape)
            parts = np.split(x, np.cumsum(self._column_sizes[:-1], dtype=int))
            return (self @ BlockVector._adopt(parts)).to_dense()
        if not isinstance(x, BlockVector):
            raise InputTypeError(f"a BlockOperator acts on a BlockVector, not on {type(x).__name__}")
        _, columns = layout_of(self)
        if len(x) != columns:
            raise InputError(f"the operator has {columns} block columns, but the vector has {len(x)} blocks")
        rows = [_row_product(row, x) for row in self.blocks]
        product: BlockVector = BlockVector._adopt(rows)
        # A block vector with unevaluated blocks must itself be marked as unevaluated.
        if any(isinstance(row, Sum) for row in rows):
            return Sum((1.0,), (product,))
        return product

    def _mapped(self, change: Callable[[Operator], Any]) -> list[list[Any]]:
        return [[None if block is None else change(block) for block in row] for row in self.blocks]

    @property
    def T(self) -> "BlockOperator":
        """The transpose."""
        return BlockOperator(zip(*self._mapped(lambda block: block.T)))

    def conj(self) -> "BlockOperator":
        """The complex conjugate."""
        return BlockOperator(self._mapped(lambda block: block.conj()))

    def _scaled(self, weight: complex) -> "BlockOperator":
        return BlockOperator(self._mapped(lambda block: weight * block))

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
        return BlockOperator([[_row_times_column(row, column) for column in columns] for row in self.blocks])

    def trace(self) -> Number:
        """The sum of the traces of the diagonal blocks, which must be square and store their entries."""
        rows, columns = layout_of(self)
        if rows != columns or any(m and n and m != n for m, n in zip(self._row_sizes, self._column_sizes)):
            sizes = f"{self._row_sizes} rows and {self._column_sizes} columns"
            raise InputError(f"a trace needs square diagonal blocks, but the blocks have {sizes}")
        total = 0.0
        for block in _present(row[i] for i, row in enumerate(self.blocks)):
            if not isinstance(block, AxisOperator | BlockOperator):
                raise block._lacks_entries("a trace")
            total += block.trace()
        return total

    def _frobenius_norm(self) -> float:
        return math.hypot(*(block._frobenius_norm() for row in self.blocks for block in _present(row)))

    def _frobenius_inner(self, other: Any) -> complex:
        self._require_same_kind(other, BlockOperator)
        checks.require_same_shape(layout_of(self), layout_of(other))
        if shape_of(self) and shape_of(other):
            checks.require_same_shape((self._row_sizes, self._column_sizes), (other._row_sizes, other._column_sizes))
        pairs = (pair for rows in zip(self.blocks, other.blocks) for pair in zip(*rows))
        return sum(
            (mine._frobenius_inner(theirs) for mine, theirs in pairs if mine is not None and theirs is not None), 0.0
        )

    def _truncated(self, rtol: float, atol: float, max_rank: int | None) -> "BlockOperator":
        # Taking the larger tolerance block by block could exceed both overall, so one of them serves all blocks.
        if atol > 0 and rtol > 0:
            if rtol * self._frobenius_norm() >= atol:
                atol = 0.0
            else:
                rtol = 0.0
        atol_per_block = atol / math.sqrt(sum(len(_present(row)) for row in self.blocks))
        return BlockOperator(self._mapped(lambda block: block._truncated(rtol, atol_per_block, max_rank)))

    def to_sparse(self) -> sp.csr_array:
        """The sparse matrix that acts on ``x.to_dense()``."""
        return sp.block_array(self._mapped(lambda block: block.to_sparse()), format="csr")

    def __repr__(self) -> str:
        return f"BlockOperator({[list(row) for row in self.blocks]})"


def _present(blocks: Iterable[Operator | None]) -> list[Operator]:
    return [block for block in blocks if block is not None]


def _common_size(blocks: Sequence[Operator | None], side: int, name: str) -> int:
    """The size that the blocks of a row or column agree on, or 0 if none of them knows it."""
    present = _present(blocks)
    if not present:
        raise InputError(f"block {name} has only None: it needs at least one operator")
    shapes = [block.shape for block in present if shape_of(block)]
    for shape in shapes:
        if shape[side] != shapes[0][side]:
            raise InputError(f"block {name} holds operators of shapes {shapes[0]} and {shape}, which do not fit")
    return shapes[0][side] if shapes else 0


def _total(blocks: Iterable[Operator | None]) -> Operator | None:
    present = _present(blocks)
    return sum(present[1:], present[0]) if present else None


def _row_times_column(row: Sequence[Operator | None], column: Sequence[Operator | None]) -> Operator | None:
    return _total(a @ b for a, b in zip(row, column) if a is not None and b is not None)


def _row_product(row: Sequence[Operator | None], x: BlockVector) -> Any:
    pairs: list[tuple[Any, Any]] = [(block, part) for block, part in zip(row, x) if block is not None]
    if not _can_accumulate(pairs):
        return Sum.of([1.0] * len(pairs), [block.apply(part) for block, part in pairs])
    # Arrays are large, so the whole row accumulates in one.
    (first_block, first_part), *others = pairs
    total = first_block.apply(first_part)
    for block, part in others:
        block._add_product(part, total)
    return total


def _can_accumulate(pairs: Sequence[tuple[Any, Any]]) -> bool:
    """Whether each is a Kronecker operator times an array, and all the products have one shape and one type."""
    if not all(isinstance(block, KroneckerOperator) and isinstance(part, np.ndarray) for block, part in pairs):
        return False
    first_block, first_part = pairs[0]
    return all(
        part.shape == block.column_shape
        and block.row_shape == first_block.row_shape
        and part.dtype == first_part.dtype
        and np.can_cast(block.dtype, first_part.dtype)
        for block, part in pairs
    )


def layout_of(operator: BlockOperator) -> tuple[int, int]:
    """The numbers of block rows and block columns."""
    return len(operator.blocks), len(operator.blocks[0])


def grid_of(operator: Operator) -> tuple[tuple[Any, ...], ...]:
    """The blocks of `operator`, which is its own single block unless it is a BlockOperator."""
    return operator.blocks if isinstance(operator, BlockOperator) else ((operator,),)


def kronecker_grid(operator: Operator) -> tuple[tuple[KroneckerOperator | None, ...], ...] | None:
    """`grid_of`, if that is a square system of KroneckerOperators that agree on all axes but the first."""
    grid = grid_of(operator)
    present = {(i, j): block for i, row in enumerate(grid) for j, block in enumerate(row) if block is not None}
    if len(grid) != len(grid[0]) or not all(isinstance(block, KroneckerOperator) for block in present.values()):
        return None
    unknown_shapes = {j: block.column_shape for (_, j), block in present.items()}
    for (i, j), block in present.items():
        if block.row_shape != unknown_shapes[i] or block.column_shape != unknown_shapes[j]:
            return None
    if len({shape[1:] for shape in unknown_shapes.values()}) > 1:
        return None
    return grid
