"""A linear system as the solvers receive it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from lowrank import algebra
from lowrank.algebra import Sum
from lowrank.operators.base import Operator


@dataclass(frozen=True)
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
    def rhs_norm(self) -> float:
        return algebra.norm(self.measured(self.rhs))

    def residual(self, x: Any) -> Any:
        """The exact residual, of high rank."""
        return self.measured(Sum.of([1.0, -1.0], [self.rhs, self.operator.apply(x)]))

    def relative_residual(self, x: Any) -> float:
        return algebra.norm(self.residual(x)) / self.rhs_norm

    def zero(self) -> Any:
        return algebra.combine([0.0], [self.rhs])


def compress(
    total: Any, measure: Callable[[Any], float], goal: float, rtol: float, max_rank: int | None
) -> tuple[Any, float, float]:
    """Truncate `total` as far as keeps `measure` within `goal`, trying `rtol` first.

    The operator magnifies a truncation error by an unknown factor, so the result is measured and the tolerance
    corrected. Returns the vector, its measure, and the tolerance that was last used.
    """
    before = math.inf
    while True:
        x = algebra.truncate(total, rtol, max_rank=max_rank)
        residual = measure(x)
        if not goal < residual < 0.9 * before or algebra.rank_of(x) in (None, max_rank):
            return x, residual, rtol
        before, rtol = residual, rtol * min(0.5 * goal / residual, 0.2)
