"""A few actuators: one solve for each gives the cost as a quadratic in their values.

Unlike u = −Bᵀp/μ, this loses no digits as μ goes to zero, which is a natural request when the actuators are few.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

import lowrank as lr
from discretization import Modes
from ocp.models.galerkin.system import DiscreteProblem

_ROUNDING = 1e-13  # beside the diagonal: it decides between shapes whose effects are the same


def least_in_box(hessian: np.ndarray, gradient: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The minimum of ½ uᵀ H u + gᵀ u between the bounds."""
    from scipy.optimize import lsq_linear

    best, free = np.where(lower == upper, lower, 0.0), lower < upper
    if free.any():
        units = 1 / np.sqrt(hessian.diagonal()[free])
        root = np.linalg.cholesky(hessian[free][:, free] * units * units[:, None] + _ROUNDING * np.eye(len(units)))
        goal = np.linalg.solve(root, -units * (gradient + hessian @ best)[free])
        units *= (size := np.linalg.norm(goal) or 1.0)
        limits = lower[free] / units, upper[free] / units
        best[free] = units * lsq_linear(root.T, goal / size, limits, "bvls", 1e-15, max_iter=100 * len(units)).x
    return np.clip(best, lower, upper)


class Actuators:
    def __init__(self, discrete: DiscreteProblem, solve: Callable[[lr.Operator, Any, float], lr.Result]) -> None:
        assert discrete.problem.objective
        self._discrete, self._solve, self._objective = discrete, solve, discrete.problem.objective
        self._loads, self._bounds = (
            discrete.controls.load @ discrete.controls.shapes,
            discrete.controls.actuator_bounds(),
        )

    def best(self, rtol: float) -> np.ndarray:
        """It stops at a solve that fails."""
        discrete, chaos, responses = self._discrete, self._discrete.chaos, []
        units: list[Modes] = [{(): load} for load in self._loads.T]
        for modes in [discrete.galerkin.loads, *units]:
            if not (result := self._solve(discrete.operators(chaos)[0], chaos.vector(modes), rtol)).converged:
                self._hessian = np.eye(self._loads.shape[1])
                return np.clip(0.0, *self._bounds)
            responses.append(result.x[0])
        images = [discrete.misfit(responses[0]), *(discrete.observation(chaos) @ each for each in responses[1:])]
        products = np.array([[lr.inner(each, image) for image in images] for each in responses[1:]])
        self._hessian = products[:, 1:] + self._objective.regularization * np.eye(len(products))
        first, (lower, upper) = least_in_box(self._hessian, products[:, 0], *self._bounds), self._bounds
        # A second step removes the bias of that function's small shift.
        step = least_in_box(self._hessian, products[:, 0] + self._hessian @ first, lower - first, upper - first)
        return np.clip(first + step, lower, upper)

    def check(self, values: np.ndarray, state: Any, rtol: float) -> tuple[Any, float]:
        """The adjoint, and the relative Newton step that it asks for. That shares no solve with `best`."""
        discrete, (lower, upper) = self._discrete, self._bounds
        adjoint = self._solve(discrete.operators(discrete.chaos)[1], discrete.misfit(state), rtol).x[0]
        mean = discrete.chaos.mean(adjoint)
        gradient = self._objective.regularization * values + self._loads.T @ mean
        step = least_in_box(self._hessian, gradient, lower - values, upper - values)
        # Where the best values are zero by symmetry, they have only the accuracy of the terms that cancel.
        terms = np.abs(self._loads.T) @ np.abs(mean) / self._hessian.diagonal()
        return adjoint, lr.norm(step) / (max(lr.norm(values), 1e-3 * lr.norm(terms)) or 1.0)
