"""The sequence of linear solves that answers a problem."""

import dataclasses
import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import lowrank as lr
from ocp.optimisation import active_set, methods
from ocp.optimisation.bounds import Bounds
from ocp.optimisation.correction import Correction, Factorizations, Scales, solve_mean_problem
from ocp.optimisation.discrete import DiscreteProblem
from ocp.optimisation.equations import ControlLaw, OptimalitySystem, StateEquation, diagonal
from ocp.optimisation.paper import solve_paper_system
from ocp.optimisation.solution import Solution
from ocp.problem.statement import UNCONTROLLED_MEAN, Objective

_MEAN_TOLERANCE = 1e-3  # the mean problem gives only a start, which the full one moves by more than this


class Driver:
    """After `run`: `blocks` holds y and, for a control problem, p/√μ; `result` is the last linear solve."""

    result: lr.Result
    blocks: list[Any]

    def __init__(
        self,
        discrete: DiscreteProblem,
        method: str,
        start: Solution | None,
        callback: Callable[[lr.Step], object] | None,
    ) -> None:
        self._discrete, self._solver, self._callback = discrete, discrete.problem.solver, callback
        self.method = method
        self._factorizations, self._began = Factorizations(), time.perf_counter()
        self._scales: Scales | None = None
        self._x: lr.BlockVector | None = None
        self._start = start if start and self._fits(start) else None
        self.history: list[lr.Step] = []
        self.bounded: active_set.Outcome | None = None
        self.law: ControlLaw | None = None

    def _fits(self, start: Solution) -> bool:
        same_form = isinstance(start.x, np.ndarray) == (self.method in ("full", "direct"))
        same_form = same_form and type(start.state.chaos) is type(self._discrete.chaos)
        return same_form and start.x.shape == (self._discrete.space.size, *self._discrete.chaos.shape)

    def run(self) -> None:
        discrete, objective = self._discrete, self._discrete.problem.objective
        bounds = Bounds(discrete) if discrete.problem.control.is_bounded else None
        if objective is None or objective.target == UNCONTROLLED_MEAN:
            self._solve(StateEquation(discrete))
            if objective is None or not self.result.converged:
                return
            discrete.target = {(): discrete.chaos.mean(self.blocks[0])}
        if bounds is None:
            self._solve_under(ControlLaw(diagonal(discrete.controlled), np.zeros(discrete.space.size)), objective)
            return
        start = self._mean_active_set(bounds, objective)
        tolerance = 0.1 * self._solver.rtol  # so that the gap adds little to the linear solve's error
        self.bounded = active_set.find_control(lambda law: self._solve_under(law, objective), bounds, start, tolerance)

    def control(self) -> Any:
        chaos, objective = self._discrete.chaos, self._discrete.problem.objective
        assert objective and self.law
        wanted = self.blocks[1] / -math.sqrt(objective.regularization)
        if self._discrete.problem.control.kind == "stochastic":
            return chaos.weighting(self.law.gain) @ wanted
        settled = self.bounded is not None and self.bounded.steps > 0
        return chaos.vector({(): self.bounded.control if self.bounded and settled else self.law(chaos.mean(wanted))})

    def _solve_under(self, law: ControlLaw, objective: Objective) -> np.ndarray | None:
        self.law = law
        self._solve(OptimalitySystem(self._discrete, law, objective.regularization, objective.risk_aversion))
        wanted = -self._discrete.chaos.mean(self.blocks[1]) / math.sqrt(objective.regularization)
        return wanted if self.result.converged else None

    def _solve(self, equations: StateEquation) -> None:
        is_control = isinstance(equations, OptimalitySystem)
        system = Correction(equations, self._factorizations, self._scales)
        guess = self._first_guess(system) if self._scales is None else self._x
        done, elapsed = self.history[-1].iteration if self.history else 0, time.perf_counter() - self._began

        excess = system.scales.excess
        solver = dataclasses.replace(self._solver, rtol=self._solver.rtol / excess)

        def overall(step: lr.Step) -> lr.Step:
            return step._replace(
                iteration=done + step.iteration, residual=excess * step.residual, seconds=elapsed + step.seconds
            )

        def report(step: lr.Step) -> None:
            if self._callback:
                self._callback(overall(step))

        if is_control and self._solver.system == "paper":
            self.result = solve_paper_system(system, self.method, solver, report)
        else:
            self.result = methods.solve_reduced(system, self.method, solver, guess, report)
        self.result = dataclasses.replace(self.result, residual=excess * self.result.residual)
        self.history += map(overall, self.result.history)
        self._x, self._scales = self.result.x, system.scales if is_control else None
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
            equations = OptimalitySystem(self._discrete, law, regularization, 0.0)
            return -solve_mean_problem(equations, self._factorizations)[1] / equations.root

        earlier = self._start and self._start.adjoint
        active = (
            bounds.project(earlier.chaos.mean(earlier.coefficients) / -objective.regularization)[1]
            if earlier
            else bounds.free
        )
        better_start = partial(active_set.continuation, solve, bounds, objective.regularization)
        return active_set.find_control(solve, bounds, active, _MEAN_TOLERANCE, better_start).active
