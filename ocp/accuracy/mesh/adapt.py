"""The accuracy loop over meshes: solve, estimate, mark and refine, until the mesh's error is below `mesh.rtol`.

As in nested iteration, each solve starts from the last, and only the final mesh is solved to the stated tolerances.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from discretization import Space
from discretization.adaptivity.bisection import refine_locally
from discretization.adaptivity.enrichment import cells_that_fit
from discretization.adaptivity.parts import restated_parts
from discretization.adaptivity.refinement import prolongation
from lowrank.runtime.notices import Notice, collected, warn
from ocp.accuracy.loop import refine_until_accurate
from ocp.accuracy.mesh.estimate import MeshEstimate
from ocp.accuracy.mesh.marking import Marking
from ocp.accuracy.mesh.report import (
    ESTIMATE_FAILURES,
    estimated,
    has_answer,
    no_estimate,
    warn_of_empty_regions,
    warn_of_hidden_layers,
)
from ocp.accuracy.mesh.start import Coarser
from ocp.models.history import Callback, History
from ocp.problem.statement import Problem
from ocp.setting import Setting
from ocp.solution import Solution

SolveOnMesh = Callable[[Setting, Coarser | None, Callback], Solution]

# Refinement aims at this share of the tolerance, as the prediction is rough and a miss costs a whole solve.
_AIM = 0.8
# A step multiplies the cells by at most this. All meshes before the last then cost a fraction of it.
_MAX_GROWTH = 6
# And by at least this. A step costs a whole solve, so further cells are a cheap guard against the need for another.
_MIN_GROWTH = 1.3
# Even the tip of a crack is resolved to rounding in so many steps.
_MAX_REFINEMENTS = 30
# A cell below this share of the largest coordinate has too few digits left to be bisected.
_MIN_CELL_SIZE = 1e-9
# From so many unknowns on, the error's history and the prediction are believed when they say that the goal is hopeless:
_CONCLUSIVE_UNKNOWNS = 100_000
# if this many times the cells have not halved the error, or if this many times what memory holds would be needed.
_STAGNANT_GROWTH = 100
_HOPELESS_EXCESS = 10
# The shares of a mesh's error that the linear solves and the chaos may add to it.
_ALGEBRAIC_SHARE = 0.03
_STOCHASTIC_SHARE = 0.3
# What is expected of the stated mesh, until it has an estimate. No mesh is solved more roughly than this one.
_FIRST_ERROR = 0.1


class _Attempt(NamedTuple):
    solution: Solution
    notices: list[Notice]


class Tolerances:
    """The `ErrorSource` of all errors but the mesh's, which are allowed to be as large as the mesh deserves."""

    tolerance = 0.0

    def __init__(self, problem: Problem, rtol: float) -> None:
        solver = dataclasses.replace(problem.solver, rtol=min(problem.solver.rtol, _ALGEBRAIC_SHARE * rtol))
        self._final = dataclasses.replace(problem, solver=solver)
        self._mesh_rtol = rtol
        self.problem = dataclasses.replace(self._final, chaos_degree=min(problem.chaos_degree, 1))
        self.expect(_FIRST_ERROR, None)

    def expect(self, mesh_error: float, last: Solution | None) -> None:
        """The next mesh should leave this error. A stated degree of the chaos is reached as the `last` one fails."""
        final = self._final
        if mesh_error <= self._mesh_rtol:
            self.problem = final
            return
        mesh_error = min(mesh_error, _FIRST_ERROR)
        degree = self.problem.chaos_degree
        if last and not (last.stochastic_error or 0.0) <= _STOCHASTIC_SHARE * mesh_error:
            degree = min(degree + 1, final.chaos_degree)
        self.problem = dataclasses.replace(
            final,
            solver=dataclasses.replace(final.solver, rtol=max(final.solver.rtol, _ALGEBRAIC_SHARE * mesh_error)),
            chaos_rtol=final.chaos_rtol and max(final.chaos_rtol, _STOCHASTIC_SHARE * mesh_error),
            chaos_degree=degree,
        )

    def estimate(self) -> float:
        return 0.0 if self.problem is self._final else math.inf

    def refine(self) -> bool:
        self.problem = self._final
        return True


class MeshAccuracy:
    """The `ErrorSource` of the mesh. `obstacle` says why it stopped short of its tolerance."""

    def __init__(self, setting: Setting, tolerances: Tolerances, solve: SolveOnMesh, history: History) -> None:
        assert setting.problem.mesh_rtol is not None
        self.tolerance = setting.problem.mesh_rtol
        self._inputs = setting.inputs
        self._tolerances = tolerances
        self._solve = solve
        self._history = history
        self._coarser: Coarser | None = None
        self._estimate: MeshEstimate | None = None
        self._progress: list[tuple[int, float]] = []  # the cells and the error of each mesh that was refined
        self._last: Solution | None = None
        self.best: _Attempt | None = None
        self.obstacle = ""

    def solve(self) -> bool:
        self._estimate = None  # it is large
        try:
            with collected() as notices:
                return self._solve_and_estimate(notices)
        except MemoryError as error:
            if self.best is None:
                raise
            self.obstacle = self.obstacle or f"memory ran out on a finer mesh ({str(error) or 'in an allocation'})"
            return False

    def _solve_and_estimate(self, notices: list[Notice]) -> bool:
        setting = Setting(self._tolerances.problem, self._inputs)
        solution = self._history.run(partial(self._solve, setting, self._coarser))
        assert isinstance(solution, Solution)
        warn_of_empty_regions(setting)
        if not has_answer(solution):
            self.obstacle = f"on {setting.space.mesh.nelements:,} cells, {solution.message}"
        else:
            try:
                solution, self._estimate = estimated(setting, solution)
                warn_of_hidden_layers(self._estimate, "start from a finer mesh")
            except ESTIMATE_FAILURES as error:
                self.obstacle = f"on {setting.space.mesh.nelements:,} cells, {no_estimate(error)}"

        # A finer mesh holds the coarser one, so it is the better one even if it reveals a larger error.
        if self.best is None or self._estimate is not None:
            self.best = _Attempt(solution, notices)
        self._last = solution
        self._coarser = Coarser(solution, sp.eye_array(setting.space.size, format="csr"))
        return self._estimate is not None

    def estimate(self) -> float:
        assert self._estimate is not None
        return math.inf if len(self._estimate.defects.enrichment.hiding) else self._estimate.error

    def refine(self) -> bool:
        if not self.obstacle:
            try:
                self.obstacle = self._use_finer_mesh()
            except MemoryError as error:
                self.obstacle = f"memory ran out on a finer mesh ({str(error) or 'in an allocation'})"
        return not self.obstacle

    def _use_finer_mesh(self) -> str:
        """What stands in its way, if anything does."""
        estimate, space = self._estimate, self._inputs.space
        assert estimate is not None and self._last is not None
        cells = int(space.mesh.nelements)
        with np.errstate(all="ignore"):
            marking = Marking(estimate, _AIM * self.tolerance)
        needed, room = marking.needed_cells(), cells_that_fit(space)
        if len(self._progress) == _MAX_REFINEMENTS or self._stagnates(estimate.error):
            return "refinement has stopped reducing it, as when a quantity is zero or infinite"
        is_hopeless = space.size >= _CONCLUSIVE_UNKNOWNS and needed > _HOPELESS_EXCESS * room
        if is_hopeless or room < _MIN_GROWTH * cells:
            return f"it would take about {needed:.1e} cells, and the memory holds {room:.1e}"

        # Steps of equal growth, so that the last is not a small one that costs as much as the one before.
        steps = max(math.ceil(math.log(needed / cells, _MAX_GROWTH)), 1)
        growth = max((needed / cells) ** (1 / steps), _MIN_GROWTH)
        bisections, expected = marking.best_with(min(growth * cells, room))
        hiding = estimate.defects.enrichment.hiding
        bisections[hiding] = np.maximum(bisections[hiding], 2 * space.dimension)
        bisections[space.measures ** (1 / space.dimension) < _MIN_CELL_SIZE * np.abs(space.centres).max()] = 0
        if not bisections.any():
            return "the cells that cause it are as small as rounding allows"

        self._progress.append((cells, estimate.error))
        self._tolerances.expect(max(expected, _FIRST_ERROR * bool(len(hiding))), self._last)
        del estimate
        self._estimate = None
        problem = self._tolerances.problem
        refinement = refine_locally(space.mesh, bisections)
        finer = Space(restated_parts(self._inputs, refinement.mesh, problem.regions, problem.boundaries), space.degree)
        self._coarser = Coarser(self._last, prolongation(space, finer, refinement))
        self._inputs = self._inputs.on(finer)
        return ""

    def _stagnates(self, error: float) -> bool:
        space = self._inputs.space
        far_coarser = [past for cells, past in self._progress if _STAGNANT_GROWTH * cells <= space.mesh.nelements]
        return space.size >= _CONCLUSIVE_UNKNOWNS and bool(far_coarser) and error > far_coarser[-1] / 2


def solve_adaptively(setting: Setting, solve: SolveOnMesh, callback: Callback) -> Solution:
    """On the first mesh whose error is below `mesh.rtol`, or else on the finest that has an estimate."""
    rtol = setting.problem.mesh_rtol
    assert rtol is not None
    history = History(callback)
    tolerances = Tolerances(setting.problem, rtol)
    mesh = MeshAccuracy(setting, tolerances, solve, history)
    refine_until_accurate(mesh.solve, [mesh, tolerances])

    assert mesh.best is not None
    solution = dataclasses.replace(mesh.best.solution, history=tuple(history.steps), iterations=history.iterations)
    for notice in mesh.best.notices:
        warn(*notice)
    cells = f"{solution.space.mesh.nelements:,} cells"
    if not has_answer(solution):
        return solution
    if not mesh.obstacle:
        return dataclasses.replace(solution, message=f"{solution.message} on the final mesh, of {cells}")
    reached = "" if solution.mesh_error is None else f" (error {solution.mesh_error:.2g} on {cells})"
    message = f"mesh.rtol = {rtol:.2g} was not reached{reached}: {mesh.obstacle}; raise mesh.rtol, or mesh.degree"
    return dataclasses.replace(solution, status="budget", message=message)
