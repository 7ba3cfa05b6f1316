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
# The shares of a mesh's error that the linear solves and the chaos may add to it. A further digit costs the solver a
# few steps, but multiplies the size of the chaos.
_ALGEBRAIC_SHARE = 0.03
_STOCHASTIC_SHARE = 0.3
# No mesh is solved more roughly than one with this error, or the solver's error would mislead the estimate.
_ROUGHEST_MESH_ERROR = 0.1
# A cell that hides a thin layer has no indicator to go by. So many halvings find it soon, and waste few cells.
_HALVINGS_IF_HIDING = 2


class _Attempt(NamedTuple):
    """A solve with its warnings. It `is_rough` if its tolerances were looser than stated."""

    solution: Solution
    notices: list[Notice]
    is_rough: bool


class Tolerances:
    """The `problem` with the tolerances of the solver and the chaos that the next mesh deserves."""

    def __init__(self, problem: Problem, rtol: float) -> None:
        solver = dataclasses.replace(problem.solver, rtol=min(problem.solver.rtol, _ALGEBRAIC_SHARE * rtol))
        self._final = dataclasses.replace(problem, solver=solver)
        self._mesh_rtol = rtol
        self.problem = dataclasses.replace(self._final, chaos_degree=min(problem.chaos_degree, 1))
        self.expect(math.inf, None)

    @property
    def are_rough(self) -> bool:
        return self.problem is not self._final

    def expect(self, mesh_error: float, last: Solution | None) -> None:
        """The next mesh should leave this error. The chaos gains a degree if the `last` one is too poor for it."""
        final = self._final
        mesh_error = min(mesh_error, _ROUGHEST_MESH_ERROR)
        if mesh_error <= self._mesh_rtol:
            self.problem = final
            return
        degree = self.problem.chaos_degree
        if last and not (last.stochastic_error or 0.0) <= _STOCHASTIC_SHARE * mesh_error:
            degree = min(degree + 1, final.chaos_degree)
        self.problem = dataclasses.replace(
            final,
            solver=dataclasses.replace(final.solver, rtol=max(final.solver.rtol, _ALGEBRAIC_SHARE * mesh_error)),
            chaos_rtol=final.chaos_rtol and max(final.chaos_rtol, _STOCHASTIC_SHARE * mesh_error),
            chaos_degree=degree,
        )

    def tighten(self) -> None:
        """To the stated tolerances, for every further mesh."""
        self.problem = self._final
        self._mesh_rtol = math.inf


class MeshAccuracy:
    """The `ErrorSource` of the mesh. `obstacle` says why it stopped short of its tolerance.

    `best` is the last attempt that has an estimate, or the failure of a solve that leaves nothing better. A finer mesh
    holds the coarser ones, so it is the better one even if it reveals a larger error.
    """

    def __init__(self, setting: Setting, tolerances: Tolerances, solve: SolveOnMesh, history: History) -> None:
        assert setting.problem.mesh_rtol is not None
        self.tolerance = setting.problem.mesh_rtol
        self._inputs = setting.inputs
        self._tolerances = tolerances
        self._solve = solve
        self._history = history
        self._start: Coarser | None = None
        self._estimate: MeshEstimate | None = None
        self._progress: list[tuple[int, float]] = []  # the cells and the error of each mesh that was refined
        self.best: _Attempt | None = None
        self.obstacle = ""

    def solve(self) -> bool:
        self._estimate = None  # it is large
        try:
            with collected() as notices:
                solution = self._estimated_solution()
        except MemoryError as error:
            if self.best is None:
                raise
            self._stop(_out_of_memory(error))
            return False
        # With the mesh settled, a failure is the solver's own, and is the answer.
        if self.best is None or self._estimate is not None or not self.obstacle:
            self.best = _Attempt(solution, notices, self._tolerances.are_rough)
        return self._estimate is not None

    def return_to_best(self) -> None:
        """Make its mesh that of the next solve, and its solution the start."""
        assert self.best is not None
        self._inputs = self._inputs.on(self.best.solution.space)
        self._start = Coarser(self.best.solution, sp.eye_array(self._inputs.space.size, format="csr"))

    def _estimated_solution(self) -> Solution:
        setting = Setting(self._tolerances.problem, self._inputs)
        where = f"on {setting.space.mesh.nelements:,} cells"
        solution = self._history.run(partial(self._solve, setting, self._start))
        assert isinstance(solution, Solution)
        warn_of_empty_regions(setting.problem, setting.space)
        if not has_answer(solution):
            if self.best is not None and self.best.solution.space is not setting.space:
                self._stop(f"{where}, {solution.message}")
            return solution
        try:
            solution, self._estimate = estimated(setting, solution)
            warn_of_hidden_layers(self._estimate.defects.enriched, "start from a finer mesh")
        except ESTIMATE_FAILURES as error:
            self._stop(f"{where}, {no_estimate(error)}")
        return solution

    def _stop(self, obstacle: str) -> None:
        self.obstacle = self.obstacle or obstacle

    def estimate(self) -> float:
        assert self._estimate is not None
        return math.inf if len(self._estimate.defects.enriched.hiding) else self._estimate.error

    def refine(self) -> bool:
        try:
            bisections = None if self.obstacle else self._bisections()
            if bisections is not None:
                self._estimate = None
                self._use_finer_mesh(bisections)
        except MemoryError as error:
            self._stop(_out_of_memory(error))
        return not self.obstacle

    def _bisections(self) -> np.ndarray | None:
        """For each cell, or None if there is an obstacle. It sets the tolerances for the mesh that they give."""
        estimate, space = self._estimate, self._inputs.space
        assert estimate is not None and self.best is not None
        cells = int(space.mesh.nelements)
        with np.errstate(all="ignore"):
            marking = Marking(estimate, _AIM * self.tolerance)
        needed = marking.needed_cells()
        room = cells_that_fit(space)
        is_hopeless = space.size >= _CONCLUSIVE_UNKNOWNS and needed > _HOPELESS_EXCESS * room
        if len(self._progress) == _MAX_REFINEMENTS or self._stagnates(estimate.error):
            self._stop(f"refinement no longer reduces the error of the {estimate.worst}, which may be zero in truth")
        elif is_hopeless or room < _MIN_GROWTH * cells:
            self._stop(f"it would take about {needed:.1e} cells, more than the memory holds")

        # Steps of equal growth, so that the last is not a small one that costs as much as the one before.
        steps = max(math.ceil(math.log(needed / cells, _MAX_GROWTH)), 1)
        growth = max((needed / cells) ** (1 / steps), _MIN_GROWTH)
        bisections, expected = marking.best_with(min(growth * cells, room))
        hiding = estimate.defects.enriched.hiding
        if len(hiding):
            bisections[hiding] = np.maximum(bisections[hiding], _HALVINGS_IF_HIDING * space.dimension)
            expected = math.inf
        bisections[space.measures ** (1 / space.dimension) < _MIN_CELL_SIZE * np.abs(space.centres).max()] = 0
        if not bisections.any():
            self._stop("the cells that cause it are as small as rounding allows")
        if self.obstacle:
            return None
        self._progress.append((cells, estimate.error))
        self._tolerances.expect(expected, self.best.solution)
        return bisections

    def _use_finer_mesh(self, bisections: np.ndarray) -> None:
        assert self.best is not None
        problem, space = self._tolerances.problem, self._inputs.space
        refinement = refine_locally(space.mesh, bisections)
        finer = Space(restated_parts(self._inputs, refinement.mesh, problem.regions, problem.boundaries), space.degree)
        self._start = Coarser(self.best.solution, prolongation(space, finer, refinement))
        self._inputs = self._inputs.on(finer)

    def _stagnates(self, error: float) -> bool:
        space = self._inputs.space
        far_coarser = [past for cells, past in self._progress if _STAGNANT_GROWTH * cells <= space.mesh.nelements]
        return space.size >= _CONCLUSIVE_UNKNOWNS and bool(far_coarser) and error > far_coarser[-1] / 2


def _out_of_memory(error: MemoryError) -> str:
    return f"memory ran out ({error})" if str(error) else "memory ran out"


def solve_adaptively(setting: Setting, solve: SolveOnMesh, callback: Callback) -> Solution:
    """On the first mesh whose error is below `mesh.rtol`, or else on the finest that has an estimate."""
    rtol = setting.problem.mesh_rtol
    assert rtol is not None
    history = History(callback)
    tolerances = Tolerances(setting.problem, rtol)
    mesh = MeshAccuracy(setting, tolerances, solve, history)
    refine_until_accurate(mesh.solve, [mesh])
    assert mesh.best is not None
    if mesh.best.is_rough and has_answer(mesh.best.solution):
        mesh.return_to_best()
        tolerances.tighten()
        refine_until_accurate(mesh.solve, [mesh])

    solution = dataclasses.replace(mesh.best.solution, history=tuple(history.steps), iterations=history.iterations)
    for notice in mesh.best.notices:
        warn(*notice)
    cells = f"{solution.space.mesh.nelements:,} cells"
    if not mesh.obstacle or not has_answer(solution):
        return dataclasses.replace(solution, message=f"{solution.message} (the final mesh has {cells})")
    reached = "" if solution.mesh_error is None else f" (error {solution.mesh_error:.2g} on {cells})"
    message = f"mesh.rtol = {rtol:.2g} was not reached{reached}: {mesh.obstacle}; raise mesh.rtol, or mesh.degree"
    if mesh.best.is_rough:
        message += ". This solution has looser tolerances for the solver and the chaos than were stated"
    return dataclasses.replace(solution, status="budget", message=message)
