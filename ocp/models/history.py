"""The steps of a solve, counted through all its parts."""

import time
from collections.abc import Callable
from typing import TypeAlias

import lowrank as lr

Callback: TypeAlias = Callable[[lr.Step], object] | None


class History:
    def __init__(self, callback: Callback) -> None:
        self._callback = callback
        self._began = time.perf_counter()
        self.steps: list[lr.Step] = []

    @property
    def iterations(self) -> int:
        return self.steps[-1].iteration if self.steps else 0

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._began

    def add(self, residual: float) -> None:
        """A step that is no iteration of a linear solve."""
        self.steps.append(lr.Step(len(self.steps), residual, None, self.seconds, True))
        if self._callback:
            self._callback(self.steps[-1])

    def run(self, solve: Callable[[Callback], lr.Result]) -> lr.Result:
        """Call `solve` with a callback, and append its steps to those before."""
        iterations_before = self.iterations
        seconds_before = self.seconds

        def continued(step: lr.Step) -> lr.Step:
            return step._replace(iteration=iterations_before + step.iteration, seconds=seconds_before + step.seconds)

        def report(step: lr.Step) -> None:
            if self._callback:
                self._callback(continued(step))

        result = solve(report)
        self.steps += map(continued, result.history)
        return result
