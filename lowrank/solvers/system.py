"""A linear system as the solvers receive it."""

import dataclasses
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from lowrank import algebra, checks
from lowrank.algebra import Sum
from lowrank.errors import InputError
from lowrank.formats.base import Format
from lowrank.formats.block import BlockVector
from lowrank.operators.axes import AxisOperator
from lowrank.operators.base import Operator, dtype_of, shape_of
from lowrank.operators.block import BlockOperator, layout_of
from lowrank.runtime.randomness import Measured


@dataclasses.dataclass(frozen=True)
class System:
    """A x = b. With `left`, residuals are measured after the preconditioner."""

    operator: Operator
    rhs: Any
    preconditioner: Operator | None = None
    left: bool = False
    max_rank: int | None = None

    def measured(self, vector: Any) -> Any:
        return self.preconditioner @ vector if self.left and self.preconditioner else algebra.evaluate(vector)

    @cached_property
    def measured_rhs(self) -> Any:
        return self.measured(self.rhs)

    @cached_property
    def rhs_norm(self) -> float:
        return algebra.norm(self.measured_rhs)

    def residual(self, x: Any) -> Any:
        """The exact residual, of high rank."""
        return self.measured(Sum.of([1.0, -1.0], [self.rhs, self.operator.apply(x)]))

    def relative_residual(self, x: Any) -> float:
        return algebra.norm(self.residual(x)) / self.rhs_norm

    def zero(self) -> Any:
        return algebra.combine([0.0], [self.rhs])


def checked_system(system: System, x0: Any) -> tuple[System, Any]:
    """The system with its right-hand side checked, and the initial guess in the same form."""
    if system.max_rank is not None:
        checks.require_count(system.max_rank, "max_rank", 1)
    rhs = _as_vector(system.rhs, "b")
    for name, operator in (("A", system.operator), ("the preconditioner", system.preconditioner)):
        if operator is not None:
            _require_fits(operator, rhs, name)
    if isinstance(rhs, np.ndarray) and (dtype := dtype_of(system.operator)):
        rhs = rhs.astype(np.result_type(rhs, dtype), copy=False)
    if x0 is not None:
        x0 = _as_vector(x0, "x0")
        x0 = x0.copy() if isinstance(x0, np.ndarray) else x0
        algebra.require_compatible([rhs, x0])
        if system.max_rank is not None and (algebra.rank_of(x0) or 0) > system.max_rank:
            x0 = algebra.truncate(x0, 0.0, max_rank=system.max_rank)
    system = dataclasses.replace(system, rhs=rhs, max_rank=algebra.usable_rank_limit(rhs, system.max_rank))
    if not math.isfinite(system.rhs_norm):
        raise InputError("the norm of b is NaN or infinite: remove such entries, or rescale it")
    return system, x0


def _as_vector(value: Any, name: str) -> Any:
    value = algebra.evaluate(value)
    return value if isinstance(value, algebra.Vector) else checks.as_array(value, name)


def _require_fits(operator: Operator, rhs: Any, name: str) -> None:
    rows, columns = shape_of(operator) or (None, None)
    if rows != columns:
        raise InputError(f"{name} must be square, but has shape {operator.shape}")
    if isinstance(rhs, np.ndarray):
        if rows is not None and rhs.size != rows and (rhs.ndim != 2 or len(rhs) != rows):
            shape = operator.column_shape if isinstance(operator, AxisOperator) else (rows,)
            raise InputError(f"{name} acts on shape {shape}, but b has shape {rhs.shape}")
    elif isinstance(operator, BlockOperator) and isinstance(rhs, BlockVector):
        if layout_of(operator) != (len(rhs), len(rhs)):
            raise InputError(f"{name} has {layout_of(operator)} blocks, but b has {len(rhs)}")
        for block, part in ((block, part) for row in operator.blocks for block, part in zip(row, rhs)):
            if isinstance(block, AxisOperator) and isinstance(part, Format) and part.shape != block.column_shape:
                raise InputError(f"a block of {name} acts on shape {block.column_shape}, but b has one of {part.shape}")
    elif isinstance(operator, AxisOperator) and isinstance(rhs, Format) and operator.row_shape != rhs.shape:
        raise InputError(f"{name} acts on shape {operator.row_shape}, but b has shape {rhs.shape}")


def compress(
    total: Any, measure: Callable[[Any], Measured], goal: float, rtol: float, max_rank: int | None
) -> tuple[Any, Measured, float]:
    """Truncate `total` as far as keeps `measure` within `goal`, trying `rtol` first.

    The operator magnifies a truncation error by an unknown factor, so the result is measured and the tolerance
    corrected. Returns the vector, its measure, and the tolerance that was last used.
    """
    before = math.inf
    while True:
        x = algebra.truncate(total, rtol, max_rank=max_rank)
        residual = measure(x)
        # Once a finer truncation gains under a tenth, what remains is not its fault.
        if not goal < residual.upper < 0.9 * before or algebra.rank_of(x) in (None, max_rank):
            return x, residual, rtol
        # Aim at half the goal, and move at least fivefold: ranks are whole numbers, so a small change does nothing.
        before, rtol = residual.upper, rtol * min(0.5 * goal / residual.upper, 0.2)
