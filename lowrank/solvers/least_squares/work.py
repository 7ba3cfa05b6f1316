"""A limit on the work for the least norm, which may need far higher ranks than a minimiser does.

Work is counted from the ranks and not by the clock, so that the answer does not depend on the machine.
"""

import math
from typing import Any

from lowrank.internal import cores_of
from lowrank.operators.axes import AxisOperator
from lowrank.solvers.monitor import Monitor
from lowrank.solvers.result import Callback, Step

# The test and the projection each solve a system like the first. This allows them a sweep or two more at full rank.
_WORK_PER_WORK_OF_SOLVE = 3
# So much work takes a second or two. It is always allowed, so that a lucky first solve does not starve the projection.
_SMALL_WORK = 3e7


class WorkBudget:
    """It counts the work of the solve, without a limit, until the first `grant`."""

    def __init__(self) -> None:
        self._work = 0.0
        self._limit = math.inf

    def grant(self) -> None:
        """Begin a stage, which may take a multiple of the work of the solve."""
        if self._limit == math.inf:
            self._limit = max(_WORK_PER_WORK_OF_SOLVE * self._work, _SMALL_WORK)
        self._work = 0.0

    @property
    def is_spent(self) -> bool:
        return self._work >= self._limit

    def monitor(
        self,
        operator: Any,
        rtol: float,
        maxiter: int | None,
        callback: Callback | None = None,
        steps_per_sweep: int = 1,
    ) -> Monitor:
        """For an inner solve that pays for each step, as for a share of a sweep with `operator`."""

        def pay(step: Step) -> None:
            if isinstance(operator, AxisOperator) and step.rank is not None:
                self._work += _work_of_sweep(operator, step.rank) / steps_per_sweep
            if callback is not None:
                callback(step)

        return _PayingMonitor(self, rtol, maxiter, pay)


class _PayingMonitor(Monitor):
    def __init__(self, budget: WorkBudget, rtol: float, maxiter: int | None, callback: Callback) -> None:
        super().__init__(rtol, maxiter, callback, quiet=True)
        self._budget = budget

    def exhausted(self, default_maxiter: float) -> bool:
        return self._budget.is_spent or super().exhausted(default_maxiter)


def _work_of_sweep(operator: AxisOperator, rank: int) -> float:
    """The operations of one local product on each core. Near the ends of the train, the axes limit the rank."""
    shape = operator.column_shape
    ranks = [min(rank, math.prod(shape[:k]), math.prod(shape[k:])) for k in range(len(shape) + 1)]
    return sum(
        size * max(core.shape[0], core.shape[3]) * left * right * max(left, right)
        for size, core, left, right in zip(shape, cores_of(operator), ranks, ranks[1:])
    )
