"""A problem's spaces, matrices and data."""

import copy
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

import discretization
import lowrank as lr
from discretization import Chaos, Inputs, Modes, Space, StochasticGalerkin, TotalDegreeChaos, validation
from lowrank.runtime.memory import return_freed_memory
from ocp.controls.functions import Controls, diagonal, indicator
from ocp.problem.statement import UNCONTROLLED_MEAN, Problem


def inputs_of(problem: Problem) -> Inputs:
    mesh = discretization.with_regions(problem.mesh, problem.regions, problem.constants, problem.data)
    mesh = discretization.with_boundaries(mesh, problem.boundaries, problem.constants)
    return Inputs(Space(mesh, problem.degree), problem.random, problem.constants, problem.data)


def _weights(problem: Problem, inputs: Inputs) -> list[float]:
    weights = [1.0] * len(inputs.laws)
    for name, given in problem.chaos_weights.items():
        if name not in inputs.variables:
            raise validation.unknown("random input in chaos.weights", name, inputs.variables)
        variables = inputs.variables[name]
        each = list(given) if isinstance(given, list | tuple | np.ndarray) else [given] * len(variables)
        if len(each) != len(variables):
            raise lr.InputError(f"chaos.weights.{name} needs one weight or {len(variables)}, not {len(each)}")
        weights[variables.start : variables.stop] = [
            validation.number(w, f"chaos.weights.{name}", least=1) for w in each
        ]
    return weights


class Setting:
    """What a problem has in space, whatever stands for its randomness."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.inputs, objective = problem, inputs_of(problem), problem.objective
        self.space, self.controls = self.inputs.space, Controls(problem, self.inputs)
        self.observed = indicator(self.space, objective.region if objective else None, "objective.region")
        given = objective.target if objective and objective.target != UNCONTROLLED_MEAN else 0.0
        self.target_values = self.inputs.at(self.space.cells.sites).evaluate(given, "objective.target")


class DiscreteProblem(Setting):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        laws = self.inputs.laws
        self.chaos: Chaos
        if problem.solver.method == "amen":
            if problem.chaos_weights:
                raise lr.InputError("chaos.weights shape the total-degree chaos, which amen does not use: remove them")
            self.chaos = discretization.TensorChaos(laws, problem.chaos_degree)
        else:
            self.chaos = TotalDegreeChaos(laws, problem.chaos_degree, _weights(problem, self.inputs))
        self.mean_chaos = TotalDegreeChaos(laws, 0)
        self.pilot_chaos = TotalDegreeChaos(laws, min(problem.chaos_degree, 1))
        self.target: Modes = {}
        if problem.objective and problem.objective.target != UNCONTROLLED_MEAN:
            modes = self.target_values.modes(2 * problem.chaos_degree)
            self.target = {index: self.space.project(mode) for index, mode in modes.items()}
        self._operators: dict[Chaos, tuple[lr.KroneckerOperator, lr.KroneckerOperator]] = {}

    def with_chaos(self, chaos: Chaos) -> "DiscreteProblem":
        """For an affine problem, whose matrices are the same in any chaos."""
        other = copy.copy(self)
        other.chaos, other._operators = chaos, {}  # noqa: SLF001
        return other

    def assemble_if_affine(self) -> bool:
        """An exponential of many variables would be costly to expand even to degree 2."""
        self.galerkin = StochasticGalerkin(self.inputs, self.problem.equation, self.problem.boundary, 0)
        return self.galerkin.is_affine

    @cached_property
    def galerkin(self) -> StochasticGalerkin:
        problem = self.problem
        made = StochasticGalerkin(self.inputs, problem.equation, problem.boundary, 2 * problem.chaos_degree)
        return_freed_memory()
        return made

    @cached_property
    def identity(self) -> sp.csr_array:
        return sp.eye_array(self.space.size, format="csr")

    def operators(self, chaos: Chaos) -> tuple[lr.KroneckerOperator, lr.KroneckerOperator]:
        """The state operator and its transpose."""
        if chaos not in self._operators:
            operator = self.galerkin.operator(chaos)
            self._operators[chaos] = operator, operator.T
        return self._operators[chaos]

    def observation(self, chaos: Chaos) -> lr.Operator:
        """The Hessian of the cost in the state."""
        assert self.problem.objective
        return chaos.weighting(diagonal(self.observed), 1.0, 1.0 + self.problem.objective.risk_aversion)

    def misfit(self, state: Any) -> Any:
        """The gradient of the cost in the state."""
        target = self.chaos.vector({index: self.observed * mode for index, mode in self.target.items()})
        return self.observation(self.chaos) @ state - (target.to_dense() if isinstance(state, np.ndarray) else target)
