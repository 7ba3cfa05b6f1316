"""The error that the mesh leaves in the cost, the mean, the variance, the outputs and the fluxes.

It is their change from the solution to that of an enriched space, with the boundary layers that even this one lacks.
The enriched problem is not solved: `defects.py` has the solution's residuals in it, and `correction.py` one Newton step
at a few outcomes. The cost's change is the residual weighted by the adjoint, as in Becker and Rannacher, An optimal
control approach to a posteriori error estimation in finite element methods, Acta Numerica 10 (2001).
"""

import math

import numpy as np

import lowrank as lr
from discretization.adaptivity.layers import missing_layers
from ocp.accuracy.mesh.correction import correct
from ocp.accuracy.mesh.defects import Defects, mean_of
from ocp.accuracy.mesh.mean_solver import MeanSolver
from ocp.accuracy.mesh.outputs import OutputChanges
from ocp.accuracy.relative import SOLVE_ROUNDING, Errors
from ocp.controls.functions import BoundaryControl
from ocp.objective.cost import Quantities
from ocp.setting import Setting
from ocp.solution import Solution


def saturation(degree: int) -> float:
    """The share of the error that one more degree removes, at least.

    At the tip of a crack, the worst of corners, the error of a quantity falls as 1/p²: Babuška and Suri, SINUM 24
    (1987). A smooth solution gains more.
    """
    return 1 - (degree / (degree + 1)) ** 2


class MeshEstimate:
    """The relative `errors` of the cost, the mean and the variance. `errors_of_layers` is a part of each.

    `output_errors` has the relative error of each output.
    """

    def __init__(self, setting: Setting, solution: Solution) -> None:
        self._solution = solution
        self.defects = defects = Defects(setting, solution)
        self.solver = MeanSolver(defects)
        self.correction = correct(defects, self.solver)
        self._weights = defects.weights
        self._saturation = saturation(setting.space.degree)
        #: The change in the state at each outcome.
        self.state_changes = self.correction.step.states + self.correction.target_shift
        states = defects.fine.states + self.state_changes
        functions = defects.setting.functions
        control = defects.setting.controls.as_function(self.correction.step.control)
        on_boundary = (functions.space, control) if isinstance(functions, BoundaryControl) else None
        self.layers = missing_layers(defects.equation, states, on_boundary)
        boundaries = list(solution.fluxes)
        self._fluxes = (
            defects.coarse_fluxes - _inflows(setting, boundaries, defects.control),
            defects.equation.fluxes(states) - _inflows(defects.setting, boundaries, self.correction.step.control),
        )
        self.outputs = OutputChanges(defects, solution, states, self._fluxes, self._saturation)
        self.output_errors = self.outputs.errors()

        mean_change = self.state_changes @ self._weights
        self.changes = changes = Errors(self._change_in_cost(), lr.norm(mean_change), self._change_in_variance())
        of_layers = self._errors_of_layers()
        absolute = Errors(*(abs(change) / self._saturation + abs(layer) for change, layer in zip(changes, of_layers)))
        corrected_mean = defects.prolongation @ mean_of(solution.state) + mean_change
        corrected_variance = abs(solution.total_variance + changes.variance + of_layers.variance)
        corrected_cost = abs((solution.cost or 0.0) + changes.cost + of_layers.cost)
        corrected = Quantities(corrected_mean, corrected_variance, 0.0, 0.0, corrected_cost)
        self.errors = absolute.each_relative_to(corrected)
        self.errors_of_layers = Errors(*map(abs, of_layers)).each_relative_to(corrected)

    @property
    def error(self) -> float:
        return float(np.max([*self.errors, *self.output_errors.values()]))

    @property
    def worst(self) -> str:
        """The name of the quantity that has that error."""
        names = [*self.errors._fields, *(f"output '{name}'" for name in self.output_errors)]
        return names[int(np.argmax([*self.errors, *self.output_errors.values()]))]

    def flux_errors(self) -> list[float]:
        """For each named boundary, the larger error of its flux's mean and std, over its root mean square."""
        defects, stated = self.defects, self._solution.fluxes
        if not stated:
            return []
        before, after = self._fluxes
        means = np.array([flux["mean"] for flux in stated.values()])
        stds = np.array([flux["std"] for flux in stated.values()])
        of_means = (after - before) @ self._weights
        of_stds = self._std(after) - self._std(before)

        errors = np.maximum(np.abs(of_means), np.abs(of_stds)) / self._saturation
        sizes = np.hypot(means + of_means, stds + of_stds)
        # A flux is a sum over the boundary, and no more accurate than rounding leaves the terms of that sum.
        terms = np.abs(defects.equation.loads).max(axis=1) @ np.abs(_constant(defects.setting))
        sizes = np.maximum(sizes, SOLVE_ROUNDING * max(terms, sizes.max()))
        return np.divide(errors, sizes, out=np.zeros(len(errors)), where=sizes > 0).tolist()

    def cell_errors(self) -> np.ndarray:
        """The root mean square of the state's error over each cell of the solution's mesh, and over the outcomes."""
        squares = self.defects.enriched.by_cell(self.state_changes**2 @ self._weights) / self._saturation**2
        squares += self.of_layers_by_cell()
        return np.sqrt(squares / self.defects.coarse_setting.space.measures)

    def of_layers_by_cell(self) -> np.ndarray:
        """The expected squared norm of the missing layers in each cell of the solution's mesh."""
        parents = self.defects.enriched.parents[self.layers.cells]
        squares = np.einsum("fkk,k->f", self.layers.products, self._weights)
        return np.bincount(parents, squares, len(self.defects.coarse_setting.space.measures))

    def _std(self, values: np.ndarray) -> np.ndarray:
        return np.sqrt(self.defects.outcomes.fluctuation(values) ** 2 @ self._weights)

    def _expected(self, first: np.ndarray, second: np.ndarray) -> float:
        """E⟨first, second⟩."""
        return float((first * second).sum(axis=0) @ self._weights)

    def _change_in_cost(self) -> float:
        """The term of first order in the state's change e is written with the adjoint p, as ⟨p, A e⟩ plus its defect.

        Then every term is a product of two small things, and a rough correction suffices.
        """
        defects, correction, weights = self.defects, self.correction, self._weights
        setting = defects.setting
        if defects.adjoints is None or defects.mean_adjoint is None:
            return self.outputs.of_cost() if setting.has_control else 0.0
        loads = setting.controls.load @ correction.step.control - defects.loads
        norms = (correction.step.control**2).sum(axis=0) - (defects.control**2).sum(axis=0)
        of_controls = setting.cost.regularization * norms / 2
        if setting.controls.is_random:
            of_control = float(of_controls @ weights) + self._expected(defects.adjoints, loads)
        else:
            of_control = float(of_controls[0] + defects.mean_adjoint @ loads[:, 0])

        states = correction.step.states
        of_defects = self._expected(defects.adjoints, correction.defects) + self._expected(defects.of_adjoint, states)
        second_order = self._expected(states, setting.cost.hessian_product(states, states @ weights)) / 2
        return defects.of_cost + of_control + of_defects + second_order

    def _change_in_variance(self) -> float:
        """The few outcomes tell the relative change far better than they tell the variance, which is known."""
        defects = self.defects
        observation = defects.setting.cost.terms[0].observation
        deviations = defects.fine.deviations + observation @ defects.outcomes.fluctuation(self.state_changes)
        change = self._expected(deviations, deviations) - defects.coarse_variance
        return change * self._solution.total_variance / defects.coarse_variance if defects.coarse_variance else change

    def _errors_of_layers(self) -> Errors:
        defects, weights = self.defects, self._weights
        projection, cells, products = self.layers
        tracking = defects.setting.cost.terms[0]
        of_means = np.maximum(products @ weights @ weights, 0)
        of_variances = np.maximum(np.einsum("fkk,k->f", products, weights) - of_means, 0)
        is_observed = tracking.observation.diagonal()[cells * defects.setting.space.local_size]

        variance = is_observed @ of_variances
        # An uncontrolled mean lacks the same layer as the state's mean does.
        misfit = variance if defects.setting.cost.tracks_uncontrolled_mean else is_observed @ of_means + variance
        of_cost = (tracking.weight * misfit + tracking.risk_aversion * variance) / 2
        of_cost += self._expected(defects.fine.gradients, projection)
        of_variance = variance + 2 * self._expected(defects.fine.deviations, projection)
        return Errors(of_cost, math.sqrt(of_means.sum()), of_variance)


def _constant(setting: Setting) -> np.ndarray:
    return setting.space.coefficients(np.ones(setting.space.size))


def _inflows(setting: Setting, boundaries: list[str], control: np.ndarray) -> np.ndarray:
    return setting.functions.inflow(boundaries) @ setting.controls.as_function(control)
