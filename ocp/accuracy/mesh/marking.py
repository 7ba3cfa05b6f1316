"""Which cells cause the error, and how often to bisect each.

The indicators are dual-weighted residuals: the norm of a defect in a cell, times that of the part of a quantity's dual
solution which the cell's own polynomials miss. The bisections then equidistribute them. Both are from Becker and
Rannacher, Acta Numerica 10 (2001).
"""

import math
from typing import NamedTuple

import numpy as np

from ocp.accuracy.mesh.estimate import MeshEstimate
from ocp.accuracy.mesh.mean_solver import ROUGH_RTOL, CoupledSolver, Pair

# A cell is halved at most so often at a time: beyond that its indicator says too little of its parts.
_MAX_HALVINGS = 3
# The level of equidistribution is found to a hundredth of a bisection, among a range of 2¹⁰⁰. As many steps
# find the error that a given count of cells allows.
_LEVEL_RANGE = 100
_LEVEL_STEPS = 14
# Cells to spare are not spent on an error below this share of the tolerance: a digit covers a poor prediction.
_LEAST_TARGET = 0.1


class Indicators(NamedTuple):
    """The relative error of one quantity that each cell causes. It falls as this `power` of the count of its parts."""

    errors: np.ndarray
    power: float

    def after(self, bisections: np.ndarray) -> float:
        return float(self.errors @ 2.0 ** (-self.power * bisections))

    def equidistributed(self, target: float, max_bisections: float) -> np.ndarray:
        """The fewest bisections that bring the error to the `target`, or all that are allowed.

        The count of cells is least if every new one has the same error.
        """
        with np.errstate(divide="ignore"):
            depths = np.log2(self.errors / self.errors.max()) / (1 + self.power)

        def bisections(level: float) -> np.ndarray:
            return np.clip(np.round(depths + level), 0, max_bisections)

        low, high = 0.0, float(_LEVEL_RANGE)
        for _ in range(_LEVEL_STEPS):
            middle = (low + high) / 2
            if self.after(bisections(middle)) > target:
                low = middle
            else:
                high = middle
        return bisections(high)


class Marking:
    """For the quantities whose error exceeds the `tolerance`."""

    def __init__(self, estimate: MeshEstimate, tolerance: float) -> None:
        space = estimate.defects.coarse_setting.space
        self._cell_count = len(space.measures)
        self._max_bisections = _MAX_HALVINGS * space.dimension
        self._tolerance = tolerance
        residuals = _WeightedResiduals(estimate)
        of_layers = _shares(estimate.of_layers_by_cell())
        # The mean's error is a norm. The other two are functionals, which converge at twice the rate of the energy.
        orders = (2 * space.degree, space.degree + 1, 2 * space.degree)
        causes = (residuals.of_cost, residuals.of_mean, residuals.of_variance)
        self._indicators = []
        for error, layers, cause, order in zip(estimate.errors, estimate.errors_of_layers, causes, orders):
            if error > tolerance:
                errors = (error - layers) * cause() + layers * of_layers
                self._indicators.append(Indicators(errors, order / space.dimension))
        for name, error in estimate.output_errors.items():
            if error > tolerance:
                is_pointwise = estimate.defects.setting.outputs[name].kind in ("at", "max", "min")
                order = space.degree + 1 if is_pointwise else 2 * space.degree
                self._indicators.append(Indicators(error * residuals.of_output(name), order / space.dimension))

    def needed_cells(self) -> float:
        """To reach the tolerance, if the solution is smooth within each cell."""
        return float(np.exp2(self._bisections(self._tolerance, math.inf)).sum())

    def best_with(self, cells: float) -> tuple[np.ndarray, float]:
        """The bisections that give about so many `cells` and the least error, and that error."""
        high = max((each.errors.sum() for each in self._indicators), default=self._tolerance)
        low = _LEAST_TARGET * self._tolerance
        for _ in range(_LEVEL_STEPS):
            middle = math.sqrt(low * high)
            if np.exp2(self._bisections(middle, self._max_bisections)).sum() > cells:
                low = middle
            else:
                high = middle
        bisections = self._bisections(low, self._max_bisections)
        return bisections.astype(int), max((each.after(bisections) for each in self._indicators), default=0.0)

    def _bisections(self, target: float, max_bisections: float) -> np.ndarray:
        """Each quantity gets the cells that it needs."""
        bisections = np.zeros(self._cell_count)
        for each in self._indicators:
            if each.errors.sum() > target:
                bisections = np.maximum(bisections, each.equidistributed(target, max_bisections))
        return bisections


def _shares(values: np.ndarray) -> np.ndarray:
    total = values.sum()
    return values / total if total > 0 else np.full(len(values), 1 / len(values))


class _WeightedResiduals:
    """Each cell's share in the error of each quantity. The dual problems are solved with the mean matrix."""

    def __init__(self, estimate: MeshEstimate) -> None:
        self._estimate = estimate
        self._defects = defects = estimate.defects
        self._weights = defects.weights[:, None]
        new_loads = defects.setting.controls.load @ estimate.correction.step.control
        self._of_state = defects.of_state + new_loads - defects.loads

    def of_cost(self) -> np.ndarray:
        """Its dual solution is the solution itself. What the polynomials miss of the target counts by its square."""
        defects, step = self._defects, self._estimate.correction.step
        if defects.adjoints is None:
            return self._of_lagrangian()
        of_state = self._weighted(self._of_state @ self._weights, step.mean_adjoint[:, None])
        of_adjoint = self._weighted(defects.of_adjoint, step.states)
        of_target = self._norms(self._surplus(defects.fine.gradients)) ** 2 @ defects.weights
        return self._shares(of_state + of_adjoint + of_target, defects.adjoints, self._estimate.changes.cost)

    def _of_lagrangian(self) -> np.ndarray:
        """The functional is the gradient of the Lagrangian, with every outcome weighted as in the mean."""
        defects, outputs = self._defects, self._estimate.outputs
        functional = defects.fine.gradients @ self._weights
        of_target = self._norms(self._surplus(defects.fine.gradients)) ** 2 @ defects.weights
        for name, price in outputs.prices().items():
            functional += price * outputs.functional(name)
        indicators, dual = self._of_functional(functional)
        return self._shares(indicators + of_target, dual, self._estimate.changes.cost)

    def of_output(self, name: str) -> np.ndarray:
        outputs = self._estimate.outputs
        return self._shares(*self._of_functional(outputs.functional(name)), outputs.mean_change(name))

    def of_mean(self) -> np.ndarray:
        """The functional is the product with the mean's own change."""
        indicators, dual = self._of_functional(self._estimate.state_changes @ self._weights)
        return self._shares(indicators, dual, self._estimate.changes.mean**2)

    def of_variance(self) -> np.ndarray:
        """The dual solution fluctuates with the state. Through the random matrix, that gives it a mean too."""
        defects, estimate = self._defects, self._estimate
        observation = defects.setting.cost.terms[0].observation
        deviations = 2 * defects.fine.deviations + observation @ estimate.state_changes
        duals = estimate.solver.transposed_inverse @ (observation.T @ defects.outcomes.fluctuation(deviations))
        indicators = self._weighted(defects.outcomes.fluctuation(self._of_state), duals)
        if defects.equation.has_random_matrix:
            of_mean, mean = self._of_functional(defects.equation.apply(duals, transposed=True) @ -self._weights)
            indicators += of_mean
            duals += mean
        return self._shares(indicators, duals, estimate.changes.variance)

    def _of_functional(self, functional: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The indicators of its product with the mean state, and its dual solution.

        A control that follows the adjoint brings in that one's defect.
        """
        defects, solver, law = self._defects, self._estimate.solver, self._estimate.correction.step.law
        setting = defects.setting
        of_state = self._of_state @ self._weights
        if law is None or setting.cost.tracks_uncontrolled_mean:
            dual = solver.transposed_inverse @ functional
            return self._weighted(of_state, dual), dual
        coupled = CoupledSolver(solver, setting.functions.load_law(law).gain, setting.cost.misfit_hessian)
        for_adjoint, dual = coupled.solve(Pair(np.zeros(functional.shape), functional), ROUGH_RTOL)
        return self._weighted(of_state, dual) + self._weighted(defects.of_adjoint @ self._weights, for_adjoint), dual

    def _shares(self, indicators: np.ndarray, duals: np.ndarray, change: float) -> np.ndarray:
        """What quadrature misses of a source meets the whole dual solution, so its share in the `change` is known."""
        defects = self._defects
        products = (defects.of_sources * (defects.prolongation.T @ duals)) @ defects.weights
        of_sources = np.abs(products.reshape(len(indicators), -1).sum(axis=1))
        share = min(abs(products.sum()) / abs(change), 1.0) if change else 0.0
        return share * _shares(of_sources) + (1 - share) * _shares(indicators)

    def _weighted(self, defect: np.ndarray, dual: np.ndarray) -> np.ndarray:
        products = self._norms(defect) * self._norms(self._surplus(dual))
        return products[:, 0] if products.shape[1] == 1 else products @ self._defects.weights

    def _surplus(self, block: np.ndarray) -> np.ndarray:
        up = self._defects.prolongation
        return block - up @ (up.T @ block)

    def _norms(self, block: np.ndarray) -> np.ndarray:
        return np.sqrt(np.column_stack([self._defects.enriched.by_cell(column**2) for column in block.T]))
