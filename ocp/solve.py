"""From a problem to its solution: by the chaos that it names, or by whatever reaches its tolerance."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Unpack

import numpy as np

import lowrank as lr
from discretization import NotAffine
from lowrank.runtime.memory import claim_blas_buffers, expect_large_temporaries
from lowrank.runtime.notices import warn
from lowrank.runtime.threads import one_thread
from ocp.accuracy.anisotropy import Anisotropy, as_start
from ocp.accuracy.chaos_error import galerkin_error
from ocp.accuracy.polynomials import solve_discrete
from ocp.accuracy.samples import solve_by_samples
from ocp.models.galerkin.factorizations import Factorizations
from ocp.models.galerkin.system import DiscreteProblem, Setting
from ocp.problem.statement import Problem, SolverSettings
from ocp.solution import Solution

Callback = Callable[[lr.Step], object] | None

_DEFAULT_RTOL = 1e-2  # for a problem that no chaos of its degree can hold
_LARGE = 0.05  # an estimate that is warned of: the true error may then be a tenth
_LEAST_GAIN = 0.7  # a richer chaos that gains less is held up by upwinding or by outcomes near a singularity


def solve(
    problem: Problem,
    *,
    start: Solution | None = None,
    callback: Callable[[lr.Step], object] | None = None,
    check: bool = True,
    workers: Sequence[Executor] = (),
    **settings: Unpack[SolverSettings],
) -> Solution:
    """Solve a forward or a control problem. `settings` replace those of `problem.solver`, as in `method="full"`.

    `start` is the solution of a similar problem; it is the first guess if its mesh and chaos have the same sizes.
    `callback` receives each `lowrank.Step`. A solve that does not converge raises `lowrank.ConvergenceError`, whose
    `result` is the best Solution found.
    With `check=False` that is returned instead.

    Samples are spread over the `workers`, each an executor of one process.
    """
    problem = dataclasses.replace(problem, solver=dataclasses.replace(problem.solver, **settings))
    with callback if isinstance(callback, lr.ProgressBar) else contextlib.nullcontext():
        solution = solve_problem(problem, start, callback, workers)
    if start is not None and (
        problem.chaos_rtol or (type(start.x), start.x.shape) != (type(solution.x), solution.x.shape)
    ):
        warn("start has no effect: its mesh, chaos or method differs from this problem's", lr.IgnoredOptionWarning)
    if check and not solution.converged:
        raise lr.ConvergenceError(solution)
    return solution


def solve_problem(
    problem: Problem, start: Solution | None = None, callback: Callback = None, workers: Sequence[Executor] = ()
) -> Solution:
    began = time.perf_counter()
    claim_blas_buffers()
    expect_large_temporaries()
    with one_thread():
        discrete = None if problem.chaos_rtol else _as_stated(problem)
        setting: Setting
        if discrete:
            solution, setting = _estimated(discrete, start, callback, Factorizations(discrete)), discrete
        else:
            solution, setting = _to_tolerance(problem, problem.chaos_rtol or _DEFAULT_RTOL, callback, workers)
    if discrete and solution.converged and (error := solution.stochastic_error or 0) > _LARGE:
        remedy = "raise chaos.degree, or set chaos.rtol" if discrete.galerkin.is_upwind else "set chaos.rtol"
        if problem.control.kind == "stochastic":  # its own error shows in the outcomes too
            remedy += ", or lower solver.rtol"
        cause = "" if discrete.galerkin.is_upwind else ", in part since the wind changes its direction"
        warn(f"the chaos may leave a relative error of {error:.2g} in the cost, mean or variance{cause}: {remedy}")
    if workers and solution.method != "collocation":
        warn("the workers had no effect, as only samples are spread over them", lr.IgnoredOptionWarning)
    if solution.method == "collocation" and (problem.solver.method, problem.solver.system) != ("auto", "reduced"):
        warn("solver.method and solver.system have no effect, as this problem is sampled", lr.IgnoredOptionWarning)
    if problem.solver.max_rank is not None and isinstance(solution.x, np.ndarray):
        warn(f"solver.max_rank has no effect, as method {solution.method} keeps full arrays", lr.IgnoredOptionWarning)
    if problem.solver.maxiter is not None and problem.solver.method == "direct":
        warn("solver.maxiter has no effect, as method direct does not iterate", lr.IgnoredOptionWarning)
    if problem.control.projection == "nodal" and not problem.control.is_bounded:
        warn("control.projection has no effect, as the control has no bounds", lr.IgnoredOptionWarning)
    kept = {name: field.variance_kept for name, field in setting.inputs.fields.items()}
    error = float(f"{solution.stochastic_error:.3g}")  # further digits of an estimate are noise
    return dataclasses.replace(
        solution, stochastic_error=error, variance_kept=kept, seconds=time.perf_counter() - began
    )


def _as_stated(problem: Problem) -> DiscreteProblem | None:
    """None if its coefficients have no expansion, or one that is too large."""
    try:
        discrete = DiscreteProblem(problem)
        return discrete if discrete.galerkin else None
    except (NotAffine, MemoryError) as error:
        if not problem.random or (isinstance(error, MemoryError) and problem.solver.method != "auto"):
            raise
        if problem.chaos_weights or problem.chaos_degree != Problem.chaos_degree:
            cause = "is too large" if isinstance(error, MemoryError) else "cannot hold these coefficients"
            warn(f"this chaos {cause}, so chaos.rtol = {_DEFAULT_RTOL} is used in its place", lr.IgnoredOptionWarning)
    return None


def _estimated(
    discrete: DiscreteProblem, start: Solution | None, callback: Callback, factorizations: Factorizations
) -> Solution:
    solution = solve_discrete(discrete, start, callback, factorizations)
    with np.errstate(over="ignore", invalid="ignore"):
        error = galerkin_error(discrete, solution, factorizations) if np.isfinite(solution.total_variance) else np.inf
    return dataclasses.replace(solution, stochastic_error=float(np.nan_to_num(error, nan=np.inf, posinf=np.inf)))


def _linear(problem: Problem, rtol: float) -> DiscreteProblem | None:
    """At degree 1, if it is affine."""
    solver = dataclasses.replace(problem.solver, rtol=min(problem.solver.rtol, 0.3 * rtol))
    try:
        discrete = DiscreteProblem(dataclasses.replace(problem, chaos_degree=1, chaos_weights={}, solver=solver))
        return discrete if not discrete.target_values.exponentials and discrete.assemble_if_affine() else None
    except (NotAffine, MemoryError):
        if not problem.random:
            raise
    return None


def _by_polynomials(discrete: DiscreteProblem, rtol: float, callback: Callback) -> Solution:
    """The last one that was tried."""
    solution = _estimated(discrete, None, callback, factorizations := Factorizations(discrete))
    anisotropy, before = None, np.inf
    while solution.converged and rtol < (error := solution.stochastic_error or 0) < _LEAST_GAIN * before:
        anisotropy, before = anisotropy or Anisotropy(discrete, solution, factorizations), error
        try:
            if (chaos := anisotropy.richer(discrete.chaos, error / rtol)) is None:
                break
            solution = _estimated(
                discrete := discrete.with_chaos(chaos), as_start(solution, chaos), callback, factorizations
            )
        except MemoryError:
            break
    return solution


def _to_tolerance(
    problem: Problem, rtol: float, callback: Callback, workers: Sequence[Executor]
) -> tuple[Solution, Setting]:
    discrete = _linear(problem, rtol)
    solution = _by_polynomials(discrete, rtol, callback) if discrete else None
    setting = discrete or Setting(problem)
    is_final = problem.solver.method != "auto" or problem.solver.maxiter is not None or not setting.inputs.laws
    if not solution or not (is_final or (solution.converged and (solution.stochastic_error or 0) <= rtol)):
        sampled = solve_by_samples(setting, rtol, workers, callback)
        tried = [sampled, solution] if solution else [sampled]
        solution = min(tried, key=lambda each: (not each.converged, each.stochastic_error))
    if solution.converged and not (error := solution.stochastic_error or 0) <= rtol:
        message = (
            f"{solution.method} did not reach chaos.rtol = {rtol:.2g}: the stochastic error is about {error:.2g} "
            "with the most that was tried; raise chaos.rtol, or narrow the inputs that matter most"
        )
        solution = dataclasses.replace(solution, status="budget", message=message)
    return solution, setting
