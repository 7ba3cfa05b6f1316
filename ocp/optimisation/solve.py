"""From a problem to its solution."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any, Unpack

import numpy as np

import lowrank as lr
from lowrank.runtime.memory import claim_blas_buffers, expect_large_temporaries
from lowrank.runtime.notices import warn
from lowrank.runtime.threads import one_thread
from ocp.optimisation import methods
from ocp.optimisation.discrete import DiscreteProblem
from ocp.optimisation.driver import Driver
from ocp.optimisation.figures import functions_and_costs
from ocp.optimisation.solution import Solution
from ocp.problem.statement import Problem, SolverSettings

_ADVICE = {
    "maxiter": "the iteration limit was reached: raise solver.maxiter or solver.rtol",
    "stagnation": "stagnation: raise solver.rtol, or try another solver.method",
    "breakdown": "breakdown on a singular system: check the coefficients, or try another solver.method",
    "divergence": "divergence: check the coefficients, or try another solver.method",
    "max_rank": "stagnation at solver.max_rank, which is too low for solver.rtol: raise one of them",
}
_UNSETTLED = "the active set had not settled after {} steps"
_ALIKE = "some actuators have nearly the same effect: remove one, or raise objective.regularization"


def solve(
    problem: Problem,
    *,
    start: Solution | None = None,
    callback: Callable[[lr.Step], object] | None = None,
    check: bool = True,
    **settings: Unpack[SolverSettings],
) -> Solution:
    """Solve a forward or a control problem. `settings` replace those of `problem.solver`, as in `method="full"`.

    `start` is the solution of a similar problem; it is the first guess if its mesh and chaos have the same sizes.
    `callback` receives each `lowrank.Step`. A solve that does not converge raises `lowrank.ConvergenceError`, whose
    `result` is the best Solution found.
    With `check=False` that is returned instead.
    """
    problem = dataclasses.replace(problem, solver=dataclasses.replace(problem.solver, **settings))
    with callback if isinstance(callback, lr.ProgressBar) else contextlib.nullcontext():
        solution = solve_problem(problem, start, callback)
    if start is not None and (type(start.x), start.x.shape) != (type(solution.x), solution.x.shape):
        warn("start has no effect: its mesh, chaos or method differs from this problem's", lr.IgnoredOptionWarning)
    if check and not solution.converged:
        raise lr.ConvergenceError(solution)
    return solution


def solve_problem(
    problem: Problem, start: Solution | None = None, callback: Callable[[lr.Step], object] | None = None
) -> Solution:
    began = time.perf_counter()
    claim_blas_buffers()
    expect_large_temporaries()
    with one_thread():
        solution = solve_discrete(DiscreteProblem(problem), start, callback)
    if problem.solver.max_rank is not None and isinstance(solution.x, np.ndarray):
        warn(f"solver.max_rank has no effect, as method {solution.method} keeps full arrays", lr.IgnoredOptionWarning)
    if problem.solver.maxiter is not None and solution.method == "direct":
        warn("solver.maxiter has no effect, as method direct does not iterate", lr.IgnoredOptionWarning)
    if problem.control.projection == "nodal" and not problem.control.is_bounded:
        warn("control.projection has no effect, as the control has no bounds", lr.IgnoredOptionWarning)
    return dataclasses.replace(solution, seconds=time.perf_counter() - began)


def solve_discrete(
    discrete: DiscreteProblem, start: Solution | None = None, callback: Callable[[lr.Step], object] | None = None
) -> Solution:
    for method in methods.candidates(discrete):
        driver = Driver(discrete, method, start, callback)
        driver.run()
        if driver.result.status not in ("stagnation", "breakdown"):
            break
    with np.errstate(over="ignore", invalid="ignore"):
        fields = functions_and_costs(discrete, driver)
    if driver.result.converged and not math.isfinite(fields["total_variance"] + (fields["cost"] or 0)):
        raise lr.InputError("the cost or the variance overflows: state the problem in units that make it smaller")
    return Solution(**_verdict(discrete, driver), **fields, seconds=driver.history[-1].seconds)


def _verdict(discrete: DiscreteProblem, driver: Driver) -> dict[str, Any]:
    result, bounded, rtol = driver.result, driver.bounded, discrete.problem.solver.rtol
    status, residual, iterations = result.status, result.residual, driver.history[-1].iteration
    cause = _ADVICE.get(status, "")
    if result.converged:
        residual = max(residual, driver.gap)
        if residual > rtol:
            status, cause = ("maxiter", _UNSETTLED.format(bounded.steps)) if bounded else ("stagnation", _ALIKE)
    figures = f"residual {residual:.2e} after {iterations} iterations"
    message = f"{driver.method} converged: {figures}"
    if status != "converged":
        message = f"{driver.method} did not converge ({figures}, rtol {rtol:.2g}); {cause}"
        if discrete.galerkin.least_diffusivity < 0:
            message += ". A likely cause is that the diffusivity is negative for some outcomes"
    return {
        "status": status,
        "residual": residual,
        "estimated": result.estimated,
        "iterations": iterations,
        "history": tuple(driver.history),
        "method": driver.method,
        "preconditioner": "P0" if discrete.problem.solver.system == "paper" else "mean_based",
        "message": message,
        "active_set_steps": bounded.steps if bounded else 0,
    }
