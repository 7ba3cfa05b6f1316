"""A problem in time: polynomials or samples on given steps, and the accuracy loop over steps and meshes around that."""

import dataclasses
import math
from collections.abc import Sequence
from concurrent.futures import Executor
from functools import cached_property

import numpy as np

import lowrank as lr
from discretization import Inputs, NotAffine, Space, TotalDegreeChaos
from discretization.adaptivity.bisection import refine_locally
from discretization.adaptivity.enrichment import cells_that_fit
from discretization.adaptivity.parts import restated_parts
from discretization.internal import MIN_STEP, TimeGrid
from lowrank.runtime.notices import Notice, collected, warn
from ocp.accuracy.loop import refine_until_accurate
from ocp.accuracy.mesh.enriched import Enriched
from ocp.accuracy.mesh.report import (
    ESTIMATE_FAILURES,
    has_answer,
    no_estimate,
    warn_of_empty_regions,
    warn_of_hidden_layers,
)
from ocp.accuracy.relative import LARGE_ERROR, in_words, rounded
from ocp.accuracy.samples import DEFAULT_CHAOS_RTOL, best_attempt, reaches, solve_by_samples
from ocp.models.galerkin.system import stated_chaos
from ocp.models.history import Callback, History
from ocp.problem.statement import Problem, needs_risk_model
from ocp.solution import Solution
from ocp.transient.change import Change, ChangeInSpace
from ocp.transient.polynomials import solve_by_trains
from ocp.transient.runs import Outcomes, Run
from ocp.transient.setting import InSpace, TransientSetting

# The scheme has order 3, so this takes only twice the steps of 1e-2, and stays well below the usual error of a mesh.
_DEFAULT_RTOL = 1e-3
# The first steps are no longer than this share of the run, so that the estimate can see the state vary.
_FIRST_STEPS = 8
# Refinement aims at this share of the tolerance, as the prediction is rough and a miss costs a whole solve.
_AIM = 0.5
# A step is cut into a power of 2, so that few lengths need factors of their own, and into at most so many at once.
_MAX_PARTS = 8
# So many refinements can take a step from the whole run to the shortest that is allowed, twice over.
_MAX_REFINEMENTS = 20
# From so many steps on, a refinement that does not halve the error shows that the tolerance is out of reach.
_CONCLUSIVE_STEPS = 2048
# After a refinement that leaves this share of the error, every step is cut.
_NO_PROGRESS = 0.9
# The cells that hold this share of the squared error are halved: Dörfler, SIAM J. Numer. Anal. 33 (1996).
_MARKED_SHARE = 0.8
# While steps and cells are being chosen, the stochastic error may be this large.
_ROUGH_CHAOS_RTOL = 0.1
# The solver may take this share of the tolerance on the steps or on the mesh.
_ALGEBRAIC_SHARE = 0.1
# A richer chaos that leaves more of the error is held up by outcomes near a singularity.
_MIN_PROGRESS = 0.7
# With more polynomials, a train's core costs more than marching samples does.
_MAX_POLYNOMIALS = 20_000


def solve_in_time(problem: Problem, inputs: Inputs, callback: Callback, workers: Sequence[Executor]) -> Solution:
    search = _Search(problem, inputs, History(callback), workers)
    refine_until_accurate(search.solve, [_Steps(search), _Cells(search), _Roughness(search)])
    return search.answer()


def _solve_on_steps(
    setting: TransientSetting, first: np.ndarray | None, callback: Callback, workers: Sequence[Executor]
) -> Solution:
    """Polynomials for an affine problem, and samples for any other or where those fail."""
    problem, laws = setting.problem, setting.inputs.laws
    solver, rtol = problem.solver, problem.chaos_rtol
    may_sample = solver.method == "auto" and solver.maxiter is None and solver.max_rank is None
    attempts: list[Solution] = []
    if laws and not (needs_risk_model(problem) or setting.controls.is_random):
        try:
            attempts = _polynomial_attempts(setting, first, History(callback))
        except NotAffine:
            pass
        except MemoryError:
            if not may_sample:
                raise
    if attempts and not rtol and (attempts[-1].converged or not may_sample):
        return attempts[-1]
    if not attempts or (may_sample and not reaches(attempts[-1], rtol or DEFAULT_CHAOS_RTOL)):
        if laws and not rtol and (problem.chaos_weights or problem.chaos_degree != Problem.chaos_degree):
            message = f"this problem in time is sampled, so chaos.rtol = {DEFAULT_CHAOS_RTOL} replaces its chaos"
            warn(message, lr.IgnoredOptionWarning)
        attempts.insert(0, solve_by_samples(setting, rtol or DEFAULT_CHAOS_RTOL, workers, callback, first))
    return best_attempt(attempts, rtol or DEFAULT_CHAOS_RTOL)


def _polynomial_attempts(setting: TransientSetting, first: np.ndarray | None, history: History) -> list[Solution]:
    """In the stated chaos, or of rising degree until the stochastic error is small enough."""
    rtol = setting.problem.chaos_rtol
    if not rtol:
        chaos = stated_chaos(setting.problem, setting.inputs)
        assert isinstance(chaos, TotalDegreeChaos)
        return [solve_by_trains(setting, chaos, history, first)]
    laws = setting.inputs.laws
    degree, previous = 1, math.inf
    while True:
        solution = solve_by_trains(setting, TotalDegreeChaos(laws, degree), history, first)
        error = solution.stochastic_error or 0.0
        degree += 1
        can_go_on = error < _MIN_PROGRESS * previous and math.comb(len(laws) + degree, degree) <= _MAX_POLYNOMIALS
        if error <= rtol or not (solution.converged and can_go_on):
            return [solution]
        previous = error
        first = Outcomes(solution).control(setting) if setting.has_control else None


class _Search:
    """The present steps and mesh, and the last solve. It `is_rough` in the random inputs until those two are found."""

    setting: TransientSetting

    def __init__(self, problem: Problem, inputs: Inputs, history: History, workers: Sequence[Executor]) -> None:
        assert problem.time is not None
        time = problem.time
        self._history = history
        self._workers = workers
        self.time_rtol = math.inf if time.steps else time.rtol or _DEFAULT_RTOL
        self.mesh_rtol = problem.mesh_rtol or math.inf
        rtol = min(problem.solver.rtol, _ALGEBRAIC_SHARE * min(self.time_rtol, self.mesh_rtol))
        self.problem = dataclasses.replace(problem, solver=dataclasses.replace(problem.solver, rtol=rtol))
        self.is_rough = bool(problem.random) and min(self.time_rtol, self.mesh_rtol) < math.inf
        self._was_rough: bool = self.is_rough
        self._is_last_try = False
        #: Why the steps and the mesh are refined no further, by the table that has their tolerance.
        self.obstacles = dict.fromkeys(("time", "mesh"), "no more is tried")
        self.solution: Solution | None = None
        self._notices: list[Notice] = []

        self.in_space = InSpace(self.problem, inputs)
        self.in_space.require_memory(time.steps or _FIRST_STEPS)
        self.grid = TimeGrid.uniform(time.end, time.steps or 1)
        if not time.steps:
            pieces = self.grid.with_ends(self.in_space.switches)
            parts = np.ceil(np.round(_FIRST_STEPS * pieces.lengths / time.end, 6)).astype(int)
            self.grid = self.in_space.resolving(pieces.split(np.maximum(parts, 1)))
            self.in_space.require_memory(self.grid.steps)

    def solve(self) -> bool:
        try:
            self.in_space.require_memory(self.grid.steps)
            chaos_rtol = max(self.problem.chaos_rtol or 0.0, _ROUGH_CHAOS_RTOL) if self.is_rough else None
            setting = TransientSetting(self.in_space, self.grid, chaos_rtol)
            first = None
            if self.solution and setting.has_control and not setting.controls.is_random:
                is_same_mesh = self.solution.space.mesh is setting.inputs.space.mesh
                first = Outcomes(self.solution).control(setting) if is_same_mesh or self.solution.schedules else None
            with collected() as notices:
                solution = self._history.run(lambda callback: _solve_on_steps(setting, first, callback, self._workers))
        except MemoryError as error:
            if self.solution is None or self._is_last_try:
                raise
            # The answer is that of the last steps and mesh that fitted, in the stated chaos.
            self.obstacles = dict.fromkeys(self.obstacles, f"memory ran out ({error})")
            self.in_space, self.grid = self.setting.in_space, self.setting.grid
            self.is_rough, self._is_last_try = False, True
            if self._was_rough:
                self.solve()
            return False
        assert isinstance(solution, Solution)
        self.setting, self.solution, self._notices, self._was_rough = setting, solution, notices, self.is_rough
        for name in ("_outcomes", "_coarse", "of_steps", "of_cells"):
            vars(self).pop(name, None)
        if self.is_rough and not has_answer(solution):  # the stated problem decides, and not its rough form
            self.is_rough = False
            return self.solve()
        return has_answer(solution)

    @cached_property
    def _outcomes(self) -> Outcomes:
        assert self.solution is not None
        return Outcomes(self.solution)

    @cached_property
    def _coarse(self) -> Run:
        return self._outcomes.run(self.setting)

    @cached_property
    def of_steps(self) -> Change:
        assert self.solution is not None
        finer = self.setting.on(self.setting.in_space.resolving(self.setting.grid.split(3), everywhere=True))
        with np.errstate(all="ignore"):  # a state may overflow only on the finer steps
            return Change(self.solution, self._coarse, self._outcomes.run(finer))

    @cached_property
    def of_cells(self) -> ChangeInSpace | str:
        """Or why there is no estimate."""
        assert self.solution is not None
        in_space, grid, xi = self.setting.in_space, self.setting.grid, self._outcomes.xi
        try:
            with collected(), np.errstate(all="ignore"):  # the solve has given every warning about the coefficients
                times = in_space.typical_times(grid)
                columns = np.vstack([np.resize(xi, (len(times), xi.shape[1])).T, times])
                enriched = Enriched(self.problem, in_space.timed, columns, len(xi) * len(grid.weights))
                richer = TransientSetting(InSpace(self.problem, in_space.inputs.on(enriched.space)), grid)
                fine = self._outcomes.run_enriched(self.setting, richer, enriched)
                return ChangeInSpace(self.solution, self._coarse, fine, enriched)
        except ESTIMATE_FAILURES as error:
            return no_estimate(error)

    def answer(self) -> Solution:
        assert self.solution is not None
        warn_of_empty_regions(self.problem, self.solution.space)
        for notice in self._notices:
            warn(*notice)
        solution = dataclasses.replace(
            self.solution, history=tuple(self._history.steps), iterations=self._history.iterations
        )
        if not has_answer(solution):
            return solution
        _warn_of_a_start_beyond_a_limit(solution)
        solution = dataclasses.replace(
            solution,
            time_error=rounded(self.of_steps.error),
            fluxes=_with_errors(solution, self.of_steps, "time_error"),
        )
        solution = self._judged(solution, self.of_steps, self.time_rtol, "time", "steps leave")
        if not self.problem.mesh_estimate:
            return solution
        change = self.of_cells
        if isinstance(change, str):
            warn(f"{change}; mesh.estimate = false leaves it out")
            return _missed(solution, f"mesh.rtol was not reached: {change}") if self.problem.mesh_rtol else solution
        advice = "start from a finer mesh" if self.problem.mesh_rtol else "set mesh.rtol"
        warn_of_hidden_layers(change.enriched, advice)
        outputs = {
            name: each | {"mesh_error": rounded(change.of_outputs[name])} for name, each in solution.outputs.items()
        }
        solution = dataclasses.replace(
            solution,
            mesh_error=rounded(change.error),
            cell_errors=change.by_cell(),
            outputs=outputs,
            fluxes=_with_errors(solution, change, "mesh_error"),
        )
        if self.problem.mesh_rtol and len(change.enriched.hiding):
            obstacle = self.obstacles["mesh"]
            return _missed(solution, f"mesh.rtol was not reached: the mesh misses a thin layer, and {obstacle}")
        return self._judged(solution, change, self.mesh_rtol, "mesh", "mesh leaves")

    def _judged(self, solution: Solution, change: Change, rtol: float, table: str, subject: str) -> Solution:
        finding = f"the {subject} an error of {in_words(change.error)} in the {change.worst}"
        if rtol == math.inf:
            if not change.error <= LARGE_ERROR:
                warn(f"{finding}: set {table}.rtol, which refines where it matters")
            return solution
        if change.error <= rtol:
            return solution
        obstacle = self.obstacles[table]
        message = f"{table}.rtol = {rtol:.2g} was not reached: {finding}, and {obstacle}; raise {table}.rtol"
        return _missed(solution, message)


def _missed(solution: Solution, message: str) -> Solution:
    """With the verdict that a tolerance was not reached."""
    if solution.converged:
        return dataclasses.replace(solution, status="budget", message=message)
    return dataclasses.replace(solution, message=f"{solution.message}. Also, {message}")


def _with_errors(solution: Solution, change: Change, key: str) -> dict[str, dict[str, float]]:
    return {
        name: flux | {key: rounded(error)} for (name, flux), error in zip(solution.fluxes.items(), change.of_fluxes)
    }


def _warn_of_a_start_beyond_a_limit(solution: Solution) -> None:
    for name, limit in solution.limits.items():
        start = solution.outputs[name]["mean"][0]
        for side, bounds in limit["bounds"].items():
            is_beyond = (start - bounds[1]) * (1 if side == "upper" else -1) > limit["tolerance"]
            if is_beyond and limit["multipliers"][1]:
                warn(
                    f"'{name}' starts at {start:.6g}, beyond its limit, so the cost grows without end as the steps get "
                    "shorter: start within the limit, or let its bound depend on t"
                )


class _Steps:
    """The `ErrorSource` of the steps."""

    def __init__(self, search: _Search) -> None:
        self._search = search
        self.tolerance = search.time_rtol
        self._errors: list[float] = []
        self._has_stopped = False

    def estimate(self) -> float:
        return self._search.of_steps.error if self.tolerance < math.inf else 0.0

    def refine(self) -> bool:
        if self._has_stopped:
            return False
        search = self._search
        grid, error = search.grid, search.of_steps.error
        previous = self._errors[-1] if self._errors else math.inf
        self._errors.append(error)
        parts = _parts_for(search.of_steps.by_step(), _AIM * self.tolerance / error)
        if error > _NO_PROGRESS * previous:  # the error is not where it was thought to be
            parts = np.maximum(parts, 2)
        parts[grid.lengths < 3 * parts * MIN_STEP * grid.end] = 1  # the estimate cuts each part in three

        stagnates = grid.steps >= _CONCLUSIVE_STEPS and error > previous / 2
        self._has_stopped = stagnates or len(self._errors) > _MAX_REFINEMENTS or parts.max() == 1
        if self._has_stopped:
            cause = "it no longer falls" if stagnates else "no further refinement is tried"
            search.obstacles["time"] = f"{cause}, at {grid.steps:,} steps"
        else:
            search.grid = grid.split(parts)
        return not self._has_stopped


def _parts_for(errors: np.ndarray, factor: float) -> np.ndarray:
    """How many parts to cut each step into, so that the sum of their `errors` shrinks by this `factor`.

    A step's error falls as the cube of its number of parts. The fewest steps in all then have equal errors.
    """
    roots = errors ** (1 / 4)
    with np.errstate(all="ignore"):
        ideal = roots * np.cbrt(roots.sum() / (factor * errors.sum()))
        parts = np.clip(2 ** np.round(np.log2(ideal)), 1, _MAX_PARTS)
    parts = np.nan_to_num(parts, nan=2).astype(int)
    worst = errors.argmax()
    parts[worst] = max(parts[worst], 2)
    return parts


class _Cells:
    """The `ErrorSource` of the mesh."""

    def __init__(self, search: _Search) -> None:
        self._search = search
        self.tolerance = search.mesh_rtol
        self._refinements = 0

    def estimate(self) -> float:
        change = self._search.of_cells if self.tolerance < math.inf else ""
        if isinstance(change, str):
            return 0.0
        return math.inf if len(change.enriched.hiding) else change.error

    def refine(self) -> bool:
        search = self._search
        change, inputs, problem = search.of_cells, search.in_space.inputs, search.problem
        assert isinstance(change, ChangeInSpace)
        space = inputs.space
        squares = change.details()
        descending = np.sort(squares)[::-1]
        is_marked = squares >= descending[np.searchsorted(np.cumsum(descending), _MARKED_SHARE * squares.sum())]
        is_marked &= change.error > self.tolerance
        is_marked[change.enriched.hiding] = True
        self._refinements += 1
        if self._refinements > _MAX_REFINEMENTS or 2**space.dimension * is_marked.sum() > cells_that_fit(space):
            search.obstacles["mesh"] = f"no further refinement is tried, at {space.mesh.nelements:,} cells"
            return False
        refined = refine_locally(space.mesh, space.dimension * is_marked).mesh
        finer = Space(restated_parts(inputs, refined, problem.regions, problem.boundaries), space.degree)
        search.in_space = InSpace(problem, inputs.on(finer), warn=False)
        return True


class _Roughness:
    """The `ErrorSource` of a solve that was rough in the random inputs."""

    tolerance = 0.0

    def __init__(self, search: _Search) -> None:
        self._search = search

    def estimate(self) -> float:
        return float(self._search.is_rough)

    def refine(self) -> bool:
        self._search.is_rough = False
        return True
