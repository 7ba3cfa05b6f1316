"""The sequence of linear solves that answers a problem."""

import copy
import dataclasses
import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import lowrank as lr
from ocp.controls.actuators import Actuators
from ocp.controls.bounds import Bounds
from ocp.controls.functions import ControlLaw
from ocp.models.galerkin import methods
from ocp.models.galerkin.correction import Correction, MeanProblem, Scales
from ocp.models.galerkin.equations import OptimalitySystem, StateEquation
from ocp.models.galerkin.factorizations import Factorizations
from ocp.models.galerkin.paper import solve_paper_system
from ocp.models.galerkin.system import DiscreteProblem
from ocp.optimiser import active_set
from ocp.problem.statement import UNCONTROLLED_MEAN, Objective
from ocp.solution import Solution

_MEAN_TOLERANCE = 1e-3  # the mean problem gives only a start, which the full one moves by more than this
_USABLE = 1e-3  # a factorisation that rounding keeps from rtol still leads towards the active set
_SHARP = 1e-3  # of rtol; a tenth of what almost bang-bang controls with γ = 1000 needed
_ATTEMPTS, _FINEST = 3, 1e-12  # to set actuators, each with finer solves, down to where rounding ends that


class Driver:
    """After `run`: `blocks` holds y and, for a control problem, p/√μ; `result` is the last linear solve.

    `gap` is the relative distance between the control and the one that the adjoint asks for.
    """

    result: lr.Result
    blocks: list[Any]

    def __init__(
        self,
        discrete: DiscreteProblem,
        method: str,
        start: Solution | None,
        callback: Callable[[lr.Step], object] | None,
        factorizations: Factorizations,
    ) -> None:
        self._discrete, self.solver, self._callback = discrete, discrete.problem.solver, callback
        self.method = method
        self.factorizations, self._began = factorizations, time.perf_counter()
        self.scales: Scales | None = None
        self._x: lr.BlockVector | None = None
        self._start = start if start and self._fits(start) else None
        self.history: list[lr.Step] = []
        self.bounded: active_set.Outcome | None = None
        self.law: ControlLaw | None = None
        self.amplitudes: np.ndarray | None = None
        self.gap, self.longest_solve, self._share_of_rtol = 0.0, 0, 1.0

    def _fits(self, start: Solution) -> bool:
        same_form = isinstance(start.x, np.ndarray) == (self.method in ("full", "direct"))
        same_form = same_form and type(start.state.chaos) is type(self._discrete.chaos)
        return same_form and start.x.shape == (self._discrete.space.size, *self._discrete.chaos.shape)

    def run(self) -> None:
        discrete, objective = self._discrete, self._discrete.problem.objective
        actuators = Actuators(discrete, self._solve_plainly) if discrete.problem.control.actuators else None
        bounds = Bounds(discrete) if discrete.problem.control.is_bounded and not actuators else None
        if objective is None or objective.target == UNCONTROLLED_MEAN:
            self._solve(StateEquation(discrete))
            if objective is None or not self.result.converged:
                return
            discrete.target = {(): discrete.chaos.mean(self.blocks[0])}
        if actuators:
            self._set(actuators, objective)
            return
        if bounds is None:
            self._solve_under(discrete.controls.unbounded, objective)
            return
        self._bound(bounds, self._mean_active_set(bounds, objective), objective)

    @property
    def succeeded(self) -> bool:
        return self.result.converged and self.gap <= self.solver.rtol

    def continued(self, rtol: float) -> "Driver":
        """A copy that has gone on to a finer tolerance, on the reduced system. Not for actuators."""
        finer = copy.copy(self)
        finer.solver = dataclasses.replace(self.solver, rtol=rtol, system="reduced")
        finer.history = list(self.history)
        finer.go_on()
        return finer

    def go_on(self) -> None:
        objective = self._discrete.problem.objective
        if objective is None or self.law is None:
            self._solve(StateEquation(self._discrete), guess=self._x)
        elif self.bounded is None:
            self._solve_under(self.law, objective)
        else:
            self._bound(Bounds(self._discrete), self.bounded.active, objective)

    def _bound(self, bounds: Bounds, start: np.ndarray, objective: Objective) -> None:
        tolerance = 0.1 * self.solver.rtol  # so that the gap adds little to the linear solve's error
        solve = partial(self._solve_under, objective=objective)
        sharpen = None if self.method == "direct" else self._sharpen
        found = active_set.find_control(solve, bounds, start, tolerance, sharpen=sharpen)
        self.bounded = found._replace(steps=found.steps + self.bounded.steps) if self.bounded else found
        self.gap = found.gap

    def _sharpen(self) -> None:
        self._share_of_rtol = _SHARP

    def control(self) -> Any:
        chaos, objective = self._discrete.chaos, self._discrete.problem.objective
        assert objective and self.law
        load, root = self._discrete.controls.load, math.sqrt(objective.regularization)
        if self._discrete.problem.control.kind == "stochastic":
            return chaos.weighting(self.law.gain @ load.T / -root) @ self.blocks[1]
        if self.bounded is not None and self.bounded.steps > 0:
            return chaos.vector({(): self.bounded.control})
        return chaos.vector({(): self.law(load.T @ chaos.mean(self.blocks[1]) / -root)})

    def _solve_under(self, law: ControlLaw, objective: Objective) -> np.ndarray | None:
        self.law = law
        equations, rtol = OptimalitySystem(self._discrete, law, objective.regularization), self.solver.rtol
        self._solve(equations, min(max(self._share_of_rtol * rtol, _FINEST), rtol))
        if self._share_of_rtol < 1 and self.result.residual <= 0.5 * rtol:  # half, as it may be an estimate
            self.result = dataclasses.replace(self.result, status="converged")
        is_usable = self.result.converged or (self.method == "direct" and self.result.residual <= _USABLE)
        return equations.wanted(self._discrete.chaos.mean(self.blocks[1])) if is_usable else None

    def _set(self, actuators: Actuators, objective: Objective) -> None:
        controls, self._start, rtol = self._discrete.controls, None, self.solver.rtol
        for _ in range(_ATTEMPTS):
            self.amplitudes = actuators.best(rtol)
            control, responded = controls.shapes @ self.amplitudes, self.result
            self.law = ControlLaw(0 * controls.unbounded.gain, control)
            self._solve(StateEquation(self._discrete, controls.load @ control), rtol)
            results, (adjoint, self.gap) = (
                [responded, self.result],
                actuators.check(self.amplitudes, self.blocks[0], rtol),
            )
            self.blocks.append(adjoint / math.sqrt(objective.regularization))
            self.result = next((each for each in [*results, self.result] if not each.converged), results[1])
            if self.gap <= self.solver.rtol or not self.result.converged:
                return
            rtol = max(0.3 * rtol * self.solver.rtol / self.gap, _FINEST)

    def _solve_plainly(self, operator: lr.Operator, rhs: Any, rtol: float) -> lr.Result:
        grid = lr.BlockOperator([[operator]])
        system = methods.System(grid, lr.BlockVector([rhs]), self.factorizations.mean_based(grid))
        self._run(partial(methods.solve_reduced, system, self.method, x0=None), rtol)
        return self.result

    def _run(self, solve: Callable[..., lr.Result], rtol: float, excess: float = 1.0) -> None:
        """One linear solve, whose steps go on from those before it."""
        done, elapsed = self.history[-1].iteration if self.history else 0, time.perf_counter() - self._began

        def overall(step: lr.Step) -> lr.Step:
            return step._replace(
                iteration=done + step.iteration, residual=excess * step.residual, seconds=elapsed + step.seconds
            )

        def report(step: lr.Step) -> None:
            if self._callback:
                self._callback(overall(step))

        result = solve(solver=dataclasses.replace(self.solver, rtol=rtol / excess), callback=report)
        self.result = dataclasses.replace(result, residual=excess * result.residual)
        self.history += map(overall, result.history)
        self.longest_solve = max(self.longest_solve, result.iterations)

    def _solve(self, equations: StateEquation, rtol: float | None = None, guess: Any = None) -> None:
        is_control = isinstance(equations, OptimalitySystem)
        system = Correction(equations, self.factorizations, self.scales)
        if is_control and self.solver.system == "paper":
            solve = partial(solve_paper_system, system, self.method)
        else:
            if guess is None:
                guess = self._first_guess(system) if self.scales is None else self._x
            solve = partial(methods.solve_reduced, system, self.method, x0=guess)
        self._run(solve, rtol or self.solver.rtol, system.scales.excess)
        self._x, self.scales = self.result.x, system.scales if is_control else None
        self.blocks = system.solution(self.result.x)

    def _first_guess(self, system: Correction) -> lr.BlockVector | None:
        """The fluctuation of an earlier solution, or else the uncontrolled state."""
        start, equations = self._start, system.equations
        fluctuation = self._discrete.chaos.weighting(self._discrete.identity, 0.0, 1.0)
        if not isinstance(equations, OptimalitySystem):
            return system.unscaled(lr.BlockVector([fluctuation @ start.x])) if start else None
        if start and start.adjoint:
            blocks = [fluctuation @ start.x, fluctuation @ start.adjoint.coefficients / equations.root]
            return system.unscaled(lr.BlockVector(blocks))
        state = fluctuation @ self.blocks[0] if self._x else None
        return None if state is None else system.unscaled(lr.BlockVector([state, 0.0 * state]))

    def _mean_active_set(self, bounds: Bounds, objective: Objective) -> np.ndarray:
        """The active set of the mean problem, whose steps cost a single solve each."""

        def solve(law: ControlLaw, regularization: float = objective.regularization) -> np.ndarray:
            equations = OptimalitySystem(self._discrete, law, regularization)
            return equations.wanted(MeanProblem(equations, self.factorizations).solve(rtol=_MEAN_TOLERANCE**2)[1])

        earlier, load = self._start and self._start.adjoint, self._discrete.controls.load
        active = (
            bounds.project(load.T @ earlier.chaos.mean(earlier.coefficients) / -objective.regularization)[1]
            if earlier
            else bounds.free
        )
        better_start = partial(active_set.continuation, solve, bounds, objective.regularization)
        return active_set.find_control(solve, bounds, active, _MEAN_TOLERANCE, better_start).active
