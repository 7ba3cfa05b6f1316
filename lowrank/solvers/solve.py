"""The entry point for linear systems."""

import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypedDict, Unpack, get_args

import numpy as np

from lowrank import algebra, checks
from lowrank.algebra import Sum, Vector
from lowrank.errors import IgnoredOptionWarning, InputError
from lowrank.formats.block import blocks_of, like
from lowrank.formats.matrix import LowRankMatrix
from lowrank.formats.train.train import TensorTrain
from lowrank.operators.base import Operator, common_dtype, shape_of
from lowrank.operators.convert import as_operator
from lowrank.operators.kinds import OperatorLike
from lowrank.preconditioners.mean_based import MeanBased
from lowrank.runtime.notices import warn
from lowrank.solvers import automatic, krylov
from lowrank.solvers.alternating.amen import amen
from lowrank.solvers.bicgstab import bicgstab
from lowrank.solvers.cg import cg
from lowrank.solvers.equations import two_terms as equations
from lowrank.solvers.gmres import gmres
from lowrank.solvers.methods import require_known_method
from lowrank.solvers.minres import minres
from lowrank.solvers.monitor import Monitor
from lowrank.solvers.projection.solver import projection
from lowrank.solvers.result import Callback, Method, Result, checked
from lowrank.solvers.system import System, checked_system

_KRYLOV: dict[str, krylov.Method] = {"cg": cg, "minres": minres, "gmres": gmres, "bicgstab": bicgstab}
_METHODS = get_args(Method)

if TYPE_CHECKING:
    from typing_extensions import TypeVar

    _B = TypeVar("_B", bound=Vector | np.ndarray, default=np.ndarray)  # the default is for a list of numbers


def solve(
    A: OperatorLike,
    b: "_B | Sum[_B] | Sequence[complex]",
    method: Method = "auto",
    preconditioner: OperatorLike | None = None,
    rtol: float = checks.DEFAULT_RTOL,
    x0: "_B | Sum[_B] | Sequence[complex] | None" = None,
    maxiter: int | None = None,
    callback: Callback | None = None,
    *,
    check: bool = True,
    max_rank: int | None = None,
    restart: int | None = None,
    preconditioned_residual: bool = False,
) -> "Result[_B]":
    """Solve A x = b until ‖b − A x‖ ≤ rtol·‖b‖. The solution has the format of `b`.

    `A` and `preconditioner` (an approximate inverse) are operators, matrices, LinearOperators or functions.
    `method` is "auto", "cg", "minres", "gmres", "bicgstab", "projection" or "amen"; docs/choosing.md compares them.
    `x0` is a first guess. `maxiter` limits the iterations, and `callback` receives a `Step` after each. `max_rank` caps
    the rank of the solution.
    `restart` is the cycle length of GMRES, which otherwise starts at 30 and grows while progress is slow.
    With `preconditioned_residual`, both norms are taken after the preconditioner, and so estimate the error. Naming
    another method with the first, or cg or minres with the second, is an error.

    A solve that misses `rtol` raises `ConvergenceError`, whose `result` holds the best iterate. With `check=False`
    that result is returned instead.
    """
    monitor = Monitor(rtol, maxiter, callback)
    require_known_method(method, _METHODS)
    if restart is not None:
        checks.require_count(restart, "restart", 1)
        if method not in ("auto", "gmres"):
            raise InputError(f"restart belongs to gmres, not to {method}")
    if preconditioned_residual and (preconditioner is None or method in ("cg", "minres")):
        raise InputError("preconditioned_residual needs a preconditioner, and a method other than cg or minres")
    inverse = None if preconditioner is None else as_operator(preconditioner, "preconditioner")
    with monitor.running():
        system, x0 = checked_system(System(as_operator(A, "A"), b, inverse, preconditioned_residual, max_rank), x0)
        result = _by_plans(method, system, x0, monitor, restart)
    if restart is not None and result.method not in ("auto", "gmres"):
        warn(f"restart has no effect, as the method chosen was {result.method}", IgnoredOptionWarning)
    if (
        inverse is not None
        and x0 is not None
        and result.method == "amen"
        and not (system.left or isinstance(inverse, MeanBased))
    ):
        warn("the preconditioner has no effect: amen uses it only for a first guess, and has x0", IgnoredOptionWarning)
    return checked(result, check)


def _by_plans(method: Method, system: System, x0: Any, monitor: Monitor, restart: int | None) -> Result:
    monitor.method = method
    if system.rhs_norm == 0:
        if system.left and algebra.norm(system.rhs) > 0:
            raise InputError("the preconditioner maps b to zero, so it cannot measure the residual")
        monitor.offer(system.zero(), 0.0)
        return monitor.result()
    for plan in automatic.plans(system, x0) if method == "auto" else [automatic.Plan(method, system)]:
        monitor.method, monitor.preconditioner = plan.method, plan.preconditioner
        result = _run(plan.method, plan.system, x0, monitor, restart)
        if result.status in ("converged", "maxiter", "max_rank"):
            break
        x0 = result.x
        monitor.forget_best()  # the next plan measures it again, in its own format
    return result


def _run(method: str, system: System, x0: Any, monitor: Monitor, restart: int | None) -> Result:
    if method in _KRYLOV:
        return krylov.iterate(_KRYLOV[method], system, x0, monitor, restart if method == "gmres" else math.inf)
    if method == equations.METHOD:
        try:
            return equations.two_terms(system, monitor)
        except np.linalg.LinAlgError as error:
            return monitor.result("breakdown", str(error))
    if method == "projection":
        return projection(system, x0, monitor)
    if not all(isinstance(block, LowRankMatrix) for block in blocks_of(system.rhs)):
        return amen(system, x0, monitor)

    def as_trains(x: Any) -> Any:
        return like(x, [TensorTrain.from_matrix(block) for block in blocks_of(x)])

    result = amen(
        dataclasses.replace(system, rhs=as_trains(system.rhs)), None if x0 is None else as_trains(x0), monitor
    )
    return dataclasses.replace(result, x=like(result.x, [train.to_matrix() for train in blocks_of(result.x)]))


class _Options(TypedDict, total=False):
    method: Method
    preconditioner: OperatorLike | None
    x0: Vector | np.ndarray | None
    maxiter: int | None
    callback: Callback | None
    max_rank: int | None
    restart: int | None
    preconditioned_residual: bool


def inner_solve(A: OperatorLike, rtol: float = 1e-2, **options: Unpack[_Options]) -> Operator:
    """An approximate inverse of `A`, which calls `solve` with `rtol` and `options`, and accepts whatever it reaches.

    It is not exactly linear, so use it with gmres.
    """
    checks.require_tolerances(rtol)
    return _InnerSolve(as_operator(A, "A"), {**options, "rtol": rtol, "check": False})


class _InnerSolve(Operator):
    def __init__(self, operator: Operator, options: dict[str, Any]) -> None:
        self._operator, self._options = operator, options
        if shape_of(operator):
            self.shape, self.dtype = operator.shape, common_dtype([operator])

    def apply(self, x: Any) -> Any:
        return solve(self._operator, x, **self._options).x
