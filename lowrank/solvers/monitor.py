"""The bookkeeping that all solvers share. Only `Monitor` decides that a solve has converged."""

import contextlib
import logging
import math
import time
from collections.abc import Callable, Iterator
from typing import Any, Self

from lowrank import checks
from lowrank.algebra import rank_of
from lowrank.errors import InputTypeError
from lowrank.runtime.calls import new_call, run_users_code
from lowrank.runtime.threads import one_thread, renew_hold
from lowrank.solvers.progress import ProgressBar
from lowrank.solvers.result import Callback, MethodName, Result, Status, Step

logger = logging.getLogger("lowrank")

_ADVICE = {
    "maxiter": "the iteration limit was reached: raise maxiter, or use a better preconditioner",
    "stagnation": "stagnation: the system may be singular, badly preconditioned, or rtol below its rounding error",
    "breakdown": "breakdown",
    "divergence": "divergence: check that the method suits the operator, or use gmres with a preconditioner",
    "max_rank": "stagnation at max_rank, which is too low for this tolerance: raise one of them",
    "budget": "the budget of evaluations is spent: raise max_evaluations or rtol",
}


class Monitor:
    """Counts iterations, tells the callback, and keeps the best iterate whose residual was measured."""

    def __init__(self, rtol: float, maxiter: int | None, callback: Callback | None, quiet: bool = False) -> None:
        checks.require_tolerances(rtol)
        if maxiter is not None:
            checks.require_count(maxiter, "maxiter", 0)
        if callback is not None and not callable(callback):
            raise InputTypeError(f"callback must be a function of one Step, not {type(callback).__name__}")
        self.rtol, self.iterations = rtol, 0
        self.method: MethodName = "auto"
        self.preconditioner: str | None = None
        self._log = logger.log if not quiet else lambda *_: None  # inner solves would flood the log
        self.detailed: Callable[[Step], Step] = lambda step: step  # a solver may have more to tell
        self.best: Any = None
        self.best_residual = math.inf
        self._maxiter, self._callback = maxiter, callback
        self._best_bound, self._best_is_estimate = math.inf, False
        self._history: list[Step] = []
        self._start = time.perf_counter()

    @contextlib.contextmanager
    def running(self) -> Iterator[Self]:
        """The span of a public solver: it takes a fresh look at shared matrices, and holds the BLAS to one thread."""
        with (
            new_call(),
            one_thread(),
            self._callback if isinstance(self._callback, ProgressBar) else contextlib.nullcontext(),
        ):
            yield self

    @property
    def converged(self) -> bool:
        return self._best_bound <= self.rtol

    def exhausted(self, default_maxiter: float) -> bool:
        return self.iterations >= (default_maxiter if self._maxiter is None else self._maxiter)

    def record(self, residual: float, rank: int | None, estimated: bool) -> None:
        """Add the current iteration to the history, or correct its entry."""
        renew_hold()
        step = self.detailed(Step(self.iterations, float(residual), rank, time.perf_counter() - self._start, estimated))
        if self._history and self._history[-1].iteration == step.iteration:
            self._history[-1] = step
            return
        self._history.append(step)
        self._log(logging.DEBUG, "%s: iteration %d, residual %.2e, rank %s", self.method, *step[:3])
        if self._callback and step.iteration:
            run_users_code(self._callback, step)

    def offer(self, x: Any, residual: float, bound: float | None = None) -> None:
        """Record a residual measured from `x`. A sketch also gives its upper `bound`."""
        self.record(residual, rank_of(x), bound is not None)
        self._consider(x, residual, bound)

    def concluded(self, x: Any, residual: float, bound: float, failure: Status) -> Result:
        """For a solver whose answer is no iterate of its history."""
        self.forget_best()
        self._consider(x, residual, bound)
        return self.result(failure)

    def _consider(self, x: Any, residual: float, bound: float | None) -> None:
        upper = residual if bound is None else bound
        if self.best is None or upper <= max(self._best_bound, self.rtol):
            self.best, self.best_residual = x, float(residual)
            self._best_bound, self._best_is_estimate = upper, bound is not None

    def forget_best(self) -> None:
        self.best, self._best_bound = None, math.inf

    def result(self, failure: Status = "stagnation", detail: str = "", advice: str | None = None) -> Result:
        """The best iterate. It counts as converged by its residual alone, whatever ended the iteration."""
        figures = f"residual {self.best_residual:.2e} after {self.iterations} iterations"
        if self.converged:
            message = f"{self.method} converged: {figures}"
        else:
            cause = ": ".join(filter(None, [advice or _ADVICE[failure], detail]))
            message = f"{self.method} did not converge ({figures}, rtol {self.rtol:.2g}); {cause}"
        self._log(logging.INFO, message)
        status = "converged" if self.converged else failure
        history = tuple(self._history)
        return Result(
            self.best,
            status,
            self.best_residual,
            self._best_is_estimate,
            self.iterations,
            history,
            self.method,
            self.preconditioner,
            message,
        )


class Trend:
    """Tells when a residual has stopped falling: no gain of `factor` in `patience` measurements."""

    def __init__(self, patience: int, factor: float) -> None:
        self._patience, self._factor = patience, factor
        self._mark = math.inf
        self.idle = 0

    def stalled(self, residual: float) -> bool:
        if residual < self._factor * self._mark:
            self._mark, self.idle = residual, 0
        else:
            self.idle += 1
        return self.idle >= self._patience
