"""The solution of a problem in a given chaos."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import lowrank as lr
from ocp.accuracy.algebraic import confirmed
from ocp.models.galerkin import methods
from ocp.models.galerkin.factorizations import Factorizations
from ocp.models.galerkin.model import Driver
from ocp.models.galerkin.system import DiscreteProblem
from ocp.solution import Solution

_ADVICE = {
    "maxiter": "the iteration limit was reached: raise solver.maxiter or solver.rtol",
    "stagnation": "stagnation: raise solver.rtol above that residual",
    "breakdown": "breakdown on a singular system: check the coefficients and the boundary conditions",
    "divergence": "divergence: check the coefficients and the boundary conditions",
    "max_rank": "stagnation at solver.max_rank, which is too low for solver.rtol: raise one of them",
}
_OTHER_METHODS = ", or set solver.method = 'auto', which tries several"
_SAMPLES = ", or set chaos.rtol, which can solve by sampling"
_ROUNDING = (
    "rounding spoils even a factorisation, as with an extreme contrast or a nearly singular equation: "
    "raise solver.rtol above that residual"
)
_UNSETTLED = "the active set had not settled after {} steps: raise objective.regularization or solver.rtol"
_ALIKE = "some actuators have nearly the same effect: remove one, or raise objective.regularization"
_ASTRAY = 100  # a residual from which projection takes longer to recover than a tiny problem takes to factorise


class _Astray(Exception):
    pass


def _impatiently(
    callback: Callable[[lr.Step], object] | None, discrete: DiscreteProblem, successor: str, step: lr.Step
) -> None:
    """Ends a projection that the next method would overtake."""
    if callback:
        callback(step)
    rank = step.rank or 0
    # With more vectors than state and adjoint have columns, a basis compresses nothing.
    is_wide = rank > 2 * math.prod(discrete.chaos.shape)
    if successor == "direct":
        is_astray = is_wide or step.residual > _ASTRAY
    else:  # a wide basis still saves work until its dense matrices have more entries than the sparse ones
        is_astray = is_wide and rank**2 > discrete.galerkin.matrices[()].nnz
    if is_astray:
        raise _Astray


def solve_discrete(
    discrete: DiscreteProblem,
    start: Solution | None = None,
    callback: Callable[[lr.Step], object] | None = None,
    factorizations: Factorizations | None = None,
) -> Solution:
    waiting, is_limited = methods.candidates(discrete), discrete.problem.solver.maxiter is not None
    while waiting:
        method = waiting.pop(0)
        watch = (
            partial(_impatiently, callback, discrete, waiting[0]) if method == "projection" and waiting else callback
        )
        driver = Driver(discrete, method, start, watch, factorizations or Factorizations(discrete))
        try:
            driver.run()
            driver, fields = confirmed(discrete, driver)
        except _Astray:
            continue
        if driver.succeeded or (driver.result.status == "maxiter" and is_limited):
            break
        if driver.result.converged:  # the control did not settle, which only exact solves may mend
            waiting = [method for method in waiting if method == "direct"]
    if driver.result.converged and not math.isfinite(fields["total_variance"] + (fields["cost"] or 0)):
        raise lr.InputError("the cost or the variance overflows: state the problem in units that make it smaller")
    return Solution(**_verdict(discrete, driver), **fields, seconds=driver.history[-1].seconds)


def _verdict(discrete: DiscreteProblem, driver: Driver) -> dict[str, Any]:
    result, bounded, rtol = driver.result, driver.bounded, discrete.problem.solver.rtol
    status, residual, iterations = result.status, result.residual, driver.history[-1].iteration
    cause, problem = _ADVICE.get(status, ""), discrete.problem
    if driver.method == "direct" and status != "breakdown":
        cause = _ROUNDING
    elif status != "max_rank" and problem.solver.maxiter is None:
        cause += _OTHER_METHODS if problem.solver.method != "auto" else _SAMPLES * (problem.chaos_rtol is None)
    if result.converged:
        residual = max(residual, driver.gap)
        if residual > rtol:
            status, cause = ("maxiter", _UNSETTLED.format(bounded.steps)) if bounded else ("stagnation", _ALIKE)
    figures = f"residual {residual:.2e} after {iterations} iterations"
    message = f"{driver.method} converged: {figures}"
    if status != "converged":
        message = f"{driver.method} did not converge ({figures}, rtol {rtol:.2g}); {cause}"
        if bounded and not result.converged and max(residual, rtol) < driver.gap < math.inf:
            residual = driver.gap
            message += f". The control is still a relative {residual:.1e} from the one that the adjoint asks for"
        elif bounded and not bounded.steps:
            message += ". The active set is still a guess, so the control may be far off"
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
