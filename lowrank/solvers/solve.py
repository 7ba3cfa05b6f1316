"""The entry point for linear systems."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from lowrank import algebra, checks
from lowrank.operators.convert import as_operator
from lowrank.solvers import krylov
from lowrank.solvers.bicgstab import bicgstab
from lowrank.solvers.cg import cg
from lowrank.solvers.gmres import gmres
from lowrank.solvers.minres import minres
from lowrank.solvers.projection.solver import projection, suits_projection
from lowrank.solvers.result import Monitor, Result, Step, checked
from lowrank.solvers.system import System

_KRYLOV: dict[str, krylov.Method] = {"cg": cg, "minres": minres, "gmres": gmres, "bicgstab": bicgstab}
_METHODS = ("auto", *_KRYLOV, "projection", "amen")


def solve(
    A: Any,
    b: Any,
    method: str = "auto",
    preconditioner: Any = None,
    rtol: float = checks.DEFAULT_RTOL,
    x0: Any = None,
    maxiter: int | None = None,
    callback: Callable[[Step], Any] | None = None,
    *,
    check: bool = True,
    max_rank: int | None = None,
    restart: int | None = None,
    preconditioned_residual: bool = False,
) -> Result:
    monitor = Monitor(rtol, maxiter, callback)
    b = b if isinstance(b, algebra.Vector) else checks.as_array(b, "b")
    system = System(
        as_operator(A, "A"),
        b,
        preconditioner and as_operator(preconditioner, "preconditioner"),
        preconditioned_residual,
        max_rank,
    )
    if method == "auto":
        method = "projection" if suits_projection(system) else "gmres"
    monitor.method = method
    if system.rhs_norm == 0:
        monitor.offer(system.zero(), 0.0)
        return monitor.result()
    if method == "projection":
        return checked(projection(system, x0, monitor), check)
    return checked(
        krylov.iterate(_KRYLOV[method], system, x0, monitor, restart if method == "gmres" else math.inf), check
    )
