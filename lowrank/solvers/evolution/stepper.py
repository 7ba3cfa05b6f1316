"""What the integrators share: the problem, and the budget of local errors."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

from lowrank import algebra
from lowrank.algebra import Sum
from lowrank.kernels import dense
from lowrank.solvers.result import Status

_SHORTEST = 1e-15  # of the time reached: a few roundings of it
_LARGEST = 1e280  # a step may magnify a state by the rest of the range of the floats
FROM_ZERO = 0.01  # of a rough guess at the norm that a state which starts from zero will reach


class Problem(NamedTuple):
    """`A` is an operator, or a function of t and x. `forcing` is a vector, a function of t, or None."""

    A: Any
    forcing: Any
    x0: Any
    end: float
    max_rank: int | None
    max_steps: int


class StuckError(Exception):
    def __init__(self, status: Status, advice: str) -> None:
        self.status, self.advice = status, advice


class Stepper(ABC):
    """Holds the state `x` at time `t`. `error` is the sum of the relative errors of its `steps`."""

    amplifies = True  # whether an error may grow beside the state

    def __init__(self, problem: Problem, tolerance: float) -> None:
        self.problem, self._tolerance = problem, tolerance
        self.t, self.x, self.error, self.steps, self.is_capped = 0.0, problem.x0, 0.0, 0, False
        self.shown_error = 0.0  # what `x` has besides, if it is only a copy of the state
        self.epsilon = dense.epsilon(algebra.precision_of(problem.x0))

    @abstractmethod
    def attempt(self, t: float) -> None:
        """Move towards `t`, or learn that the step must be shorter."""

    def reach(self, t: float) -> None:
        while self.t < t:
            if self.steps >= self.problem.max_steps:
                advice = "raise maxiter. If A is a function, the steps are explicit, and stiffness keeps them short"
                raise StuckError("maxiter", f"the limit of steps was reached at t = {self.t:.6g}: {advice}")
            self.attempt(t)
            self.require_finite(algebra.norm(self.x))

    def require_finite(self, size: float) -> None:
        if not size < _LARGEST:
            raise StuckError("divergence", f"the solution overflows after t = {self.t:.6g}: shift A by a multiple of I")

    def allowed(self, span: float) -> float:
        """Half the tolerance goes by time. The rest goes by count, for the many short steps of a transient."""
        return max(self._tolerance * (0.5 * span / self.problem.end + 0.1 / (self.steps + 4)), 8 * self.epsilon)

    def require_progress(self, span: float) -> None:
        if not span > max(_SHORTEST * self.t, _SHORTEST**2 * self.problem.end):
            advice = "the solution may blow up or be NaN there, or rtol may be below the rounding error"
            raise StuckError("breakdown", f"the steps shrank to nothing at t = {self.t:.6g}: {advice}")

    def rounded(self, total: Sum, rtol: float) -> tuple[Any, float]:
        """The sum, and the relative error that rounding it may have made."""
        x = algebra.truncate(total, rtol, max_rank=self.problem.max_rank)
        if (rank := algebra.rank_of(x)) is None or rank != self.problem.max_rank:
            return x, max(rtol if rank else 0.0, self.epsilon)
        error = distance(x, total)
        self.is_capped |= error > rtol
        return x, error


Method = Callable[[Problem, float], Stepper]


def distance(x: Any, y: Any) -> float:
    """Relative to `x`, unless that is zero."""
    difference = algebra.norm(Sum.of([1.0, -1.0], [x, y]))
    return difference / (algebra.norm(x) or difference or 1.0)
