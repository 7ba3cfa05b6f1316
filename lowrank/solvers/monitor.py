"""The bookkeeping that all solvers share: the history, the callback, the best iterate and the `Result`.

`Monitor` compares with rtol what a solver offers it, a residual or an estimate of the error. A solver may ask for more
before it reports convergence, as `eigsh` and the matrix equations do. The monitor knows nothing of those conditions.
"""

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
    """Counts iterations, tells the callback, and keeps the best iterate whose residual was measured.

    A `quiet` monitor writes no log. It is for inner solves, which would flood it.
    """

    def __init__(self, rtol: float, maxiter: int | None, callback: Callback | None, quiet: bool = False) -> None:
        checks.require_tolerance(rtol, "rtol")
        if callback is not None and not callable(callback):
            raise InputTypeError(f"callback must be a function of one Step, not {type(callback).__name__}")
        self.rtol = float(rtol)
        self.iterations = 0
        self.method: MethodName = "auto"
        self.preconditioner: str | None = None
        self.detailed: Callable[[Step], Step] = lambda step: step  # a solver may add to each step
        self.best: Any = None
        self.best_residual = math.inf
        self.is_at_floor = False  # whether the solver gave up on rounding errors
        self._best_bound = math.inf
        self._best_is_estimate = False
        self._maxiter = None if maxiter is None else checks.as_count(maxiter, "maxiter", 0)
        self._callback = callback
        self._quiet = quiet
        self._history: list[Step] = []
        self._start = time.perf_counter()

    @contextlib.contextmanager
    def running(self) -> Iterator[Self]:
        """The span of a public solver: it checks shared matrices for changes, and holds the BLAS to one thread."""
        progress_bar = self._callback if isinstance(self._callback, ProgressBar) else contextlib.nullcontext()
        with new_call(), one_thread(), progress_bar:
            yield self

    @property
    def converged(self) -> bool:
        """Whether the best residual, or its upper bound if it is an estimate, is within rtol."""
        return self._best_bound <= self.rtol

    def exhausted(self, default_maxiter: float) -> bool:
        return self.iterations >= (default_maxiter if self._maxiter is None else self._maxiter)

    def record(self, residual: float, rank: int | None, estimated: bool) -> None:
        """Add the current iteration to the history, or correct its entry. This has no bearing on convergence."""
        renew_hold()
        seconds = time.perf_counter() - self._start
        step = self.detailed(Step(self.iterations, float(residual), rank, seconds, estimated))
        if self._history and self._history[-1].iteration == step.iteration:
            self._history[-1] = step
            return
        self._history.append(step)
        if not self._quiet:
            logger.debug("%s: iteration %d, residual %.2e, rank %s", self.method, *step[:3])
        if self._callback is not None and step.iteration > 0:
            run_users_code(self._callback, step)

    def offer(self, x: Any, residual: float, bound: float | None = None) -> None:
        """Record a residual measured from `x`, and keep `x` if it is the best. An estimate has an upper `bound`."""
        self.record(residual, rank_of(x), estimated=bound is not None)
        self._keep_if_best(x, residual, bound)

    def concluded(self, x: Any, residual: float, bound: float, failure: Status) -> Result:
        """The result of a solver whose answer is no iterate of its history."""
        self.forget_best()
        self._keep_if_best(x, residual, bound)
        return self.result(failure)

    def _keep_if_best(self, x: Any, residual: float, bound: float | None) -> None:
        upper = residual if bound is None else bound
        # Of two iterates within rtol the later is kept, since it may be a truncation of the earlier.
        if self.best is None or upper <= max(self._best_bound, self.rtol):
            self.best = x
            self.best_residual = float(residual)
            self._best_bound = upper
            self._best_is_estimate = bound is not None

    def forget_best(self) -> None:
        self.best = None
        self._best_bound = math.inf

    def result(self, failure: Status = "stagnation", detail: str = "", advice: str | None = None) -> Result:
        """The best iterate. It has the status `failure` unless it is within rtol, whatever ended the iteration."""
        summary = f"residual {self.best_residual:.2e} after {self.iterations} iterations"
        if self.converged:
            message = f"{self.method} converged: {summary}"
        else:
            cause = advice or _ADVICE[failure]
            if detail:
                cause = f"{cause}: {detail}"
            message = f"{self.method} did not converge ({summary}, rtol {self.rtol:.2g}); {cause}"
        if not self._quiet:
            logger.info(message)
        return Result(
            x=self.best,
            status="converged" if self.converged else failure,
            residual=self.best_residual,
            estimated=self._best_is_estimate,
            iterations=self.iterations,
            history=tuple(self._history),
            method=self.method,
            preconditioner=self.preconditioner,
            message=message,
        )


class Trend:
    """Detects stagnation: `patience` measurements in a row that are not below `factor` times the last that was.

    `idle` is the present number of such measurements.
    """

    def __init__(self, patience: int, factor: float) -> None:
        self._patience = patience
        self._factor = factor
        self._reference = math.inf
        self.idle = 0

    def stalled(self, residual: float) -> bool:
        """Take in a measurement, and say whether the iteration has stagnated."""
        if residual < self._factor * self._reference:
            self._reference = residual
            self.idle = 0
        else:
            self.idle += 1
        return self.idle >= self._patience
