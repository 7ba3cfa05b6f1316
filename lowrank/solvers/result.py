"""What every solver returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, Literal, NamedTuple, TypeAlias, TypeVar

from lowrank.algebra import V

Status = Literal["converged", "maxiter", "stagnation", "breakdown", "divergence", "max_rank", "budget"]

Method = Literal["auto", "cg", "minres", "gmres", "bicgstab", "projection", "amen"]
# The last two are those of `ocp`.
MethodName = Literal[
    Method,
    "rational Krylov",
    "ADI",
    "Schur",
    "cross",
    "eigsh",
    "Krylov",
    "expm",
    "TEBD",
    "TDVP",
    "Runge-Kutta",
    "fit",
    "full",
    "direct",
    "collocation",
]


class Step(NamedTuple):
    """The `residual` and the `rank` after an `iteration`, and the `seconds` since the start.

    `estimated` marks a residual from a recurrence or a sketch.
    """

    iteration: int
    residual: float
    rank: int | None
    seconds: float
    estimated: bool

    def __str__(self) -> str:
        rank = "" if self.rank is None else f"  rank {self.rank}"
        return f"iteration {self.iteration}  residual {self.residual:.1e}{rank}  {self.seconds:.1f} s"


Callback: TypeAlias = Callable[[Step], object]


@dataclass(frozen=True)
class Result(Generic[V]):
    """The outcome of a solve: the answer `x`, after so many `iterations`, each a `Step` in `history`.

    `residual` is relative, and computed afresh from `x`. If `estimated` is set it comes from a random sketch, and
    `converged` then needs the sketch's upper confidence bound to meet the tolerance. `status` is "converged",
    "maxiter", "stagnation", "breakdown", "divergence", "max_rank" or "budget"; `message` says the same for people.
    `method` names the method that ran, and `preconditioner` the one that was chosen automatically, if any.
    """

    x: V
    status: Status
    residual: float
    estimated: bool
    iterations: int
    history: tuple[Step, ...] = field(repr=False)
    method: MethodName
    preconditioner: str | None
    message: str = field(repr=False)

    @property
    def converged(self) -> bool:
        """Whether the tolerance was met."""
        return self.status == "converged"


class ConvergenceError(RuntimeError):
    """A solve missed its tolerance. `result` holds the best iterate."""

    def __init__(self, result: Result) -> None:
        super().__init__(result)
        self.result = result

    def __str__(self) -> str:
        return self.result.message


ResultType = TypeVar("ResultType", bound=Result)


def checked(result: ResultType, check: bool) -> ResultType:
    if check and not result.converged:
        raise ConvergenceError(result)
    return result
