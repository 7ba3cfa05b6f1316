"""What a solution leaves unsatisfied of the state and adjoint equations in the enriched space.

Each defect τ is the residual in the enriched space less that in the solution's own, as in the τ-correction of Brandt,
Math. Comp. 31 (1977). So the errors of the chaos and of the linear solves cancel, and only the mesh's is left.
"""

from typing import NamedTuple

import numpy as np

from discretization import RandomFunction
from discretization.adaptivity.matrix_free import MatrixFree
from ocp.accuracy.mesh.enriched import Enriched
from ocp.accuracy.mesh.outcomes import choose_outcomes
from ocp.controls.actuators import Actuators
from ocp.objective.cost import Cost
from ocp.problem.statement import needs_risk_model
from ocp.setting import Setting
from ocp.solution import Solution


def mean_of(function: RandomFunction | None) -> np.ndarray:
    """As coefficients, where `function.mean` has nodal values. The function must exist."""
    assert function is not None
    return function.chaos.mean(function.coefficients)


class Evaluated(NamedTuple):
    """The solution in one of the two spaces, with a column or an entry for each outcome.

    The `fluxes` leave out the control. `state_cost` is the cost without the regularisation, and `gradients` are its
    gradients in the states. `deviations` are the observed ones from the mean.
    """

    states: np.ndarray
    fluxes: np.ndarray
    state_cost: np.ndarray
    gradients: np.ndarray
    deviations: np.ndarray


def _evaluated(
    equation: MatrixFree, cost: Cost, xi: np.ndarray, states: np.ndarray, mean: np.ndarray, adjoints: np.ndarray | None
) -> tuple[Evaluated, np.ndarray, np.ndarray]:
    """With the residuals of the state, without the control's load, and of the adjoint."""
    misfits, deviations = cost.residuals(states, mean, [term.target_at(xi) for term in cost.terms])
    state_cost = np.zeros(states.shape[1])
    for term, misfit, deviation in zip(cost.terms, misfits, deviations):
        state_cost += (term.weight * (misfit**2).sum(axis=0) + term.risk_aversion * (deviation**2).sum(axis=0)) / 2
    gradients = cost.gradient(misfits, deviations)
    of_state = equation.loads - equation.apply(states)
    of_adjoint = gradients if adjoints is None else gradients - equation.apply(adjoints, transposed=True)
    return Evaluated(states, equation.fluxes(states), state_cost, gradients, deviations[0]), of_state, of_adjoint


class Defects:
    """`of_state` and `of_adjoint` have a column for each outcome. They are in the enriched space.

    `control` is the solution's, in its own space: one column, or one for each outcome if it is stochastic. `loads` is
    its load in the enriched space, under which the state's defect is taken. Names with "coarse" belong to the
    solution's space.
    """

    def __init__(self, setting: Setting, solution: Solution) -> None:
        problem = setting.problem
        self.coarse_setting = setting
        self.outcomes = outcomes = choose_outcomes(solution)
        self.weights = outcomes.weights
        self.enriched = Enriched(problem, setting.inputs, outcomes.xi)
        self.setting = Setting(problem, setting.inputs.on(self.enriched.space))
        self.prolongation = up = self.enriched.prolongation

        self.coarse_states = states = outcomes.of(solution.state)
        mean = mean_of(solution.state)
        # The load of a Dirichlet value grows with the penalty, and would magnify the error of a mean over few outcomes.
        has_wall = setting.boundary is not problem.boundary and len(self.weights) > 1 and not setting.controls.is_random
        #: Whether the control answers the defects. With such a wall, with limits or with a CVaR it stays as it is.
        self.is_reoptimised = setting.has_control and not (needs_risk_model(problem) or has_wall)
        adjoint = solution.adjoint if self.is_reoptimised else None
        adjoints = outcomes.of(adjoint) if adjoint else None
        shift = np.zeros(setting.space.size)
        if solution.target and setting.cost.tracks_uncontrolled_mean:
            shift = mean_of(solution.target)
        self.adjoints = None if adjoints is None else up @ adjoints
        self.mean_adjoint = up @ mean_of(adjoint) if adjoint else None

        equation = MatrixFree(setting.inputs, problem.equation, setting.boundary, outcomes.xi)
        self.coarse_matrix = equation.mean_matrix
        self.coarse_cost = setting.cost.with_target_shift(shift)
        coarse, *coarse_residuals = _evaluated(equation, self.coarse_cost, outcomes.xi, states, mean, adjoints)
        coarse_sources = equation.sources
        equation.release_tables()
        self.equation = MatrixFree(self.setting.inputs, problem.equation, setting.boundary, outcomes.xi)
        self.cost = cost = self.setting.cost.with_target_shift(up @ shift)
        self.fine, *residuals = _evaluated(self.equation, cost, outcomes.xi, up @ states, up @ mean, self.adjoints)

        self.of_state, self.of_adjoint = (own - up @ part for own, part in zip(residuals, coarse_residuals))
        #: What the solution's own quadrature has missed of the sources, in its own space.
        self.of_sources = up.T @ self.equation.sources - coarse_sources
        #: What the cost gains from the finer targets and regions alone.
        self.of_cost = float((self.fine.state_cost - coarse.state_cost) @ self.weights)
        self.coarse_variance = float((coarse.deviations**2).sum(axis=0) @ self.weights)
        self.coarse_fluxes = coarse.fluxes

        self.control = np.zeros((setting.controls.load.shape[1], 1))
        if isinstance(setting.controls, Actuators):
            self.control = np.array([[solution.actuators[name]] for name in setting.controls.names])
        elif solution.control:
            is_random = setting.controls.is_random
            self.control = outcomes.of(solution.control) if is_random else mean_of(solution.control)[:, None]
        self.coarse_loads = setting.controls.load @ self.control
        self.loads = up @ self.coarse_loads

    def prolonged_control(self) -> np.ndarray:
        """The same deterministic control, in the enriched space."""
        coarse, fine = self.coarse_setting, self.setting
        if isinstance(fine.controls, Actuators):
            return self.control
        return self.enriched.prolonged_controls(self.control, coarse.functions.space, fine.functions.space)
