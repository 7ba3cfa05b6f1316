"""A problem in time on its mesh, and on its steps."""

import dataclasses
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import skfem

import lowrank as lr
from discretization import Inputs, Table
from discretization.internal import (
    STAGES,
    RandomValues,
    Resolution,
    Sites,
    TimeGrid,
    TransientEnsemble,
    TransientEquation,
    switch_times,
)
from ocp.controls.actuators import Actuators
from ocp.controls.functions import BoundaryControl, FieldControl
from ocp.objective.cost import Cost, Term
from ocp.objective.least_squares import LeastSquares
from ocp.outputs.observation import Outputs
from ocp.problem.outputs import Side
from ocp.problem.statement import Problem, fitted_names
from ocp.setting import Setting, inputs_of
from ocp.transient.controls import FunctionsInTime, Schedules, SpaceTime, known_values
from ocp.transient.cost import CostInTime, TermInTime
from ocp.transient.outputs import OutputSeries, at_each_time

# A solve holds about so many trajectories at once: a Krylov basis, the probes of a sketch, or a batch of outcomes.
_TRAJECTORIES = 50
# A single one, with its estimates of the errors.
_TRAJECTORIES_WITHOUT_RANDOMNESS = 25
# A state that grows for more of its own times overflows, unless diffusion holds it.
_MAX_GROWTH_TIMES = 1000
# Each costs an evaluation of the coefficients on a fine lattice, which takes some milliseconds.
_TYPICAL_TIMES = 8


class InSpace:
    """All that does not depend on the steps. `timed` are the `inputs` with t and the tables."""

    def __init__(self, problem: Problem, inputs: Inputs, warn: bool = True) -> None:
        assert problem.time is not None
        self.problem = problem
        self.time = problem.time
        self.inputs = inputs
        tables = {name: each for name, each in problem.data.items() if isinstance(each, Table)}
        self.timed = timed = inputs.in_time(problem.time.end, tables)
        self.functions = (FieldControl if problem.control.boundary is None else BoundaryControl)(problem, timed)
        self.actuators = Actuators(problem.control, timed, self.functions) if problem.control.actuators else None
        self.outputs = Outputs(problem, timed)
        initial = None if problem.time.starts_steady else problem.time.initial
        self.equation = TransientEquation(timed, problem.equation, self.functions.boundary, initial, warn)

        objective = problem.objective
        self._nowhere = Sites(np.full((inputs.space.dimension, 1, 1), np.nan), np.zeros(1, int))
        self._wanted = dict(objective.outputs) if objective else {}
        self.sensors = [name for name in self._wanted if name not in fitted_names(problem)]
        without_data = objective and dataclasses.replace(objective, outputs=dict.fromkeys(self._wanted, 0.0))
        #: The term of the `sensors` is the last, if there are any.
        self.terms = Cost(without_data, timed, self.outputs).terms
        self.final = None
        if objective and objective.final:
            final = objective.final
            stated = LeastSquares(observation=self.terms[0].observation, target=final.target, weight=final.weight)
            self.final = Term(stated, timed, "objective.final")

    def wanted(self, times: np.ndarray) -> dict[str, np.ndarray]:
        """The value of each fitted output at these `times`."""
        return {
            name: known_values(self.timed, self._nowhere, value, f"objective.outputs.{name}", times).ravel()
            for name, value in self._wanted.items()
        }

    def bounds(self, grid: TimeGrid) -> dict[str, dict[Side, np.ndarray]]:
        """Those of each limit at the nodes. The state does not jump, so a step's end keeps the tightest about it."""

        def at_nodes(bound: Any, name: str, side: Side) -> np.ndarray:
            around = grid.data_times[1:], grid.times[1:], grid.times_after
            values = [known_values(self.timed, self._nowhere, bound, f"limits.{name}.{side}", each) for each in around]
            return (np.min if side == "upper" else np.max)(values, axis=0).ravel()

        return {
            name: {side: at_nodes(bound, name, side) for side, bound in limit.bounds.items()}
            for name, limit in self.problem.limits.items()
        }

    @cached_property
    def varying(self) -> list[RandomValues]:
        """All coefficients that depend on t."""
        coefficients = [*self.equation.coefficients, *(term.target for term in self.terms)]
        anywhere = self.timed.at(self._nowhere)
        coefficients += [anywhere.evaluate(value, f"objective.outputs.{name}") for name, value in self._wanted.items()]
        for name, limit in self.problem.limits.items():
            coefficients += [anywhere.evaluate(bound, f"limits.{name}.{side}") for side, bound in limit.bounds.items()]
        at_nodes = self.timed.at(self.functions.space.node_sites)
        for side in ("lower", "upper"):
            given = getattr(self.problem.control, side)
            for bound in given.values() if self.actuators and isinstance(given, dict) else [given]:
                if not isinstance(bound, int | float | None):
                    coefficients.append(at_nodes.evaluate(bound, f"control.{side}"))
        return [each for each in coefficients if each.varies_in_time]

    @cached_property
    def switches(self) -> np.ndarray:
        return switch_times(self.varying, self.time.end)

    def typical_times(self, grid: TimeGrid) -> np.ndarray:
        """A few at which to look at the coefficients in space: over the run, and in each piece between switches."""
        ends = np.array([0, *self.switches, grid.end])
        candidates = grid.data_times, (ends[:-1] + ends[1:]) / 2
        spread = [each[np.linspace(0, len(each) - 1, _TYPICAL_TIMES).round().astype(int)] for each in candidates]
        return np.concatenate(spread)

    def resolving(self, grid: TimeGrid, everywhere: bool = False) -> TimeGrid:
        """With ends at the switches, and steps that are short enough to follow the coefficients.

        A step that is much longer than the time of a growth would damp it, and so would its parts.
        """
        grid = grid.with_ends(self.switches)
        rate = min(self.equation.growth_rate, _MAX_GROWTH_TIMES / grid.end)
        halvings = np.ceil(np.log2(np.maximum(rate * grid.lengths, 1))).astype(int)
        return self._resolution.resolving(grid.split(2**halvings) if halvings.any() else grid, everywhere)

    @cached_property
    def _resolution(self) -> Resolution:
        return Resolution(self.varying, self.time.end)

    def require_memory(self, steps: int) -> None:
        size = self.inputs.space.size
        count = _TRAJECTORIES if self.inputs.laws else _TRAJECTORIES_WITHOUT_RANDOMNESS
        what = f"{steps:,} time steps of {size:,} unknowns"
        lr.require_memory(count * STAGES * steps * size, float, what, "use fewer steps or a coarser mesh")


class TransientSetting(Setting):
    """`problem` has an output and a limit for each time. What is as large as a trajectory is made when it is used."""

    cost: CostInTime
    functions: FunctionsInTime

    def __init__(self, in_space: InSpace, grid: TimeGrid, chaos_rtol: float | None = None) -> None:
        stated, timed = in_space.problem, in_space.timed
        self.in_space = in_space
        self.grid = grid
        self.inputs = in_space.inputs
        self.wanted = in_space.wanted(grid.data_times[1:])
        self.bounds = in_space.bounds(grid)
        with_tolerance = dataclasses.replace(stated, chaos_rtol=chaos_rtol or stated.chaos_rtol)
        self.problem = at_each_time(with_tolerance, grid, self.wanted, self.bounds)
        self.space = SpaceTime(self.inputs.space, grid.times, grid.scales)  # type: ignore[assignment]
        self.ensemble = TransientEnsemble(in_space.equation, grid)
        self.functions = FunctionsInTime(stated.control, timed, in_space.functions, grid, in_space.time.starts_steady)
        self.boundary = self.functions.boundary
        self.controls = self.functions
        if in_space.actuators:
            sites = in_space.functions.space.node_sites
            self.controls = Schedules(stated.control, timed, in_space.actuators, grid, sites)

        terms = [TermInTime(term, grid) for term in in_space.terms]
        if in_space.sensors:
            readings = np.column_stack([self.wanted[name] for name in in_space.sensors])
            terms[-1] = TermInTime(in_space.terms[-1], grid, data=readings)
        if in_space.final:
            terms.append(TermInTime(in_space.final, grid, is_final=True))
        self.cost = CostInTime(stated.objective, terms, self.space.size)

    @cached_property
    def outputs(self) -> OutputSeries:  # type: ignore[override]
        return OutputSeries(self.in_space.problem, self.in_space.outputs, self.grid, self.inputs.space.size)

    def on(self, grid: TimeGrid) -> "TransientSetting":
        return TransientSetting(self.in_space, grid, self.problem.chaos_rtol)

    def recipe(self) -> Callable[[], Setting]:
        stated = self.in_space.problem
        return partial(_rebuilt, stated, self.inputs.space.mesh if stated.mesh_rtol else None, self.grid.ends)

    def by_time(self, trajectory: np.ndarray) -> np.ndarray:
        return trajectory.reshape(len(self.grid.times), -1)

    def values(self, trajectory: np.ndarray) -> np.ndarray:
        """The coefficients in space of a state at each time, as (space, time)."""
        return self.by_time(trajectory).T / self.grid.scales


def _rebuilt(problem: Problem, refined: skfem.Mesh | None, ends: np.ndarray) -> Setting:
    return TransientSetting(InSpace(problem, inputs_of(problem, refined), warn=False), TimeGrid(ends))
