"""Preconditioners for block systems, made from preconditioners for the blocks."""

from collections.abc import Sequence
from typing import Any

from lowrank import algebra, checks
from lowrank.errors import InputError, InputTypeError
from lowrank.formats.block import BlockVector
from lowrank.internal import adopt_blocks
from lowrank.operators.base import Operator
from lowrank.operators.block import BlockOperator, layout_of
from lowrank.operators.convert import as_operator
from lowrank.operators.kinds import OperatorLike


def block_diagonal(inverses: Sequence[OperatorLike]) -> BlockOperator:
    """The operator that applies `inverses[i]` to block i."""
    return BlockOperator([[each if i == j else None for j in range(len(inverses))] for i, each in enumerate(inverses)])


def block_triangular(
    operator: BlockOperator, inverses: Sequence[OperatorLike], *, lower: bool = True, rtol: float = 1e-12
) -> Operator:
    """Substitution with the blocks of `operator` below its diagonal, or above it if `lower` is false.

    `inverses[i]` stands for the inverse of diagonal block i, or of its Schur complement. Each block of the result is
    truncated to `rtol` before the next one uses it.
    """
    checks.require_tolerances(rtol)
    if not isinstance(operator, BlockOperator) or layout_of(operator) != (len(inverses),) * 2:
        raise InputError(f"{len(inverses)} inverses need a BlockOperator of that many rows and columns: {operator!r}")
    return _Substitution(operator, [as_operator(each, "each inverse") for each in inverses], lower, rtol)


class _Substitution(Operator):
    def __init__(self, operator: BlockOperator, inverses: list[Operator], lower: bool, rtol: float) -> None:
        self._operator, self._inverses, self._lower, self._rtol = operator, inverses, lower, rtol

    def apply(self, x: Any) -> BlockVector:
        count = len(self._inverses)
        if not isinstance(x, BlockVector) or len(x) != count:
            raise InputTypeError(f"block_triangular acts on a BlockVector of {count} blocks, not on {x!r}")
        solved: dict[int, Any] = {}
        for i in range(count) if self._lower else reversed(range(count)):
            known = [
                block.apply(solved[j]) for j, block in enumerate(self._operator.blocks[i]) if block and j in solved
            ]
            remainder = algebra.combine([1.0] + [-1.0] * len(known), [x[i], *known], self._rtol)
            solved[i] = algebra.truncate(self._inverses[i].apply(remainder), self._rtol)
        return adopt_blocks(solved[i] for i in range(count))

    @property
    def T(self) -> Operator:
        return _Substitution(self._operator.T, [each.T for each in self._inverses], not self._lower, self._rtol)
