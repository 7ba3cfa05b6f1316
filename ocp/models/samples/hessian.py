"""The quadratic model of the cost in the control, and its minimum within the bounds.

Its Hessian comes from the first samples, which keep their factors. The gradient comes from all, so repeated steps
end at the minimum of the whole sample average, and each gains as much as that Hessian is accurate.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import lowrank as lr
from ocp.controls.actuators import least_in_box
from ocp.controls.bounds import Bounds
from ocp.controls.functions import ControlLaw, diagonal
from ocp.models.galerkin.system import Setting
from ocp.models.samples.pool import Team
from ocp.models.samples.rules import Rule
from ocp.optimiser import active_set

_ROUGHEST, _MOST_STEPS = 0.3, 300  # for the small solves: a relative residual, and a count
_FAILED = 0.9  # a relative residual: that solve has gained nothing


class Response(NamedTuple):
    """Means over the first `batches`. See the methods of `Share` of these names."""

    team: Team
    rule: Rule
    batches: int

    def _mean(self, name: str, *arguments: object) -> np.ndarray:
        totals = self.team.total(name, self.rule, self.batches, *arguments)
        return totals["sum"] / totals["weight"]

    def forward(self, load: np.ndarray, coupled: bool = False) -> np.ndarray:
        return self._mean("forward", load, coupled)

    def backward(self, load: np.ndarray | None, mean: np.ndarray) -> np.ndarray:
        return self._mean("backward", load, mean)


def _operator(function: Callable[[np.ndarray], np.ndarray], size: int) -> LinearOperator:
    return LinearOperator((size, size), lambda x: function(np.ravel(x)), dtype=float)


class Model:
    """Controls are coefficients, or the actuators' values. `finest` is the least residual worth asking of a step.

    An `earlier` model, of fewer samples, gives the start.
    """

    def __init__(
        self, setting: Setting, matrix: sp.csr_array, response: Response, finest: float, earlier: "Model | None"
    ) -> None:
        assert setting.problem.objective
        self._setting, self._matrix, self._response, self._finest = setting, matrix, response, finest
        control, objective = setting.problem.control, setting.problem.objective
        self._price, self._risk, self.steps = objective.regularization, objective.risk_aversion, 0
        self._has_actuators = bool(control.actuators)
        self.load = setting.controls.load @ setting.controls.shapes if control.actuators else setting.controls.load
        self._bounds = Bounds(setting) if control.is_bounded and not control.actuators else None
        self._hessian: np.ndarray | None = None
        self._wanted: np.ndarray | None = earlier._wanted if earlier else None
        self._active: np.ndarray | None = earlier._active if earlier else None
        self._strength: float = earlier._strength if earlier else 0.0
        self._unbounded: Callable[..., np.ndarray] | None = earlier._unbounded if earlier else None
        self.failures: int = earlier.failures if earlier else 0
        self.stiffness = 1.0  # raised if the samples that are left out turn out to matter more

    def first(self) -> np.ndarray:
        zero = np.zeros(self.load.shape[1])
        if self._has_actuators:
            return np.clip(zero, *self._setting.controls.actuator_bounds())
        return self._bounds.project(zero)[0] if self._bounds else zero

    def pull(self, state: np.ndarray) -> np.ndarray:
        """What the adjoint gains if the variance is measured from a mean that is higher by `state`."""
        return self._response.backward(None, state) if self._risk and state.any() else 0 * state

    def mean_state(self, control: np.ndarray) -> np.ndarray:
        return self._response.forward(self.load @ control)

    def _curvature(self, control: np.ndarray) -> np.ndarray:
        if not control.any():
            return control
        mean = self._response.forward(load := self.load @ control)
        return self.stiffness * (self.load.T @ self._response.backward(load, mean))

    def best(self, control: np.ndarray, adjoint: np.ndarray, rtol: float) -> np.ndarray:
        """From the mean `adjoint` at the `control`."""
        slope = self.load.T @ adjoint
        if self._has_actuators:
            if self._hessian is None:
                columns = np.array([self._curvature(unit) for unit in np.eye(len(control))]) / self.stiffness
                self._hessian = (columns + columns.T) / 2
            lower, upper = self._setting.controls.actuator_bounds()
            hessian = self.stiffness * self._hessian + self._price * np.eye(len(control))
            step = least_in_box(hessian, self._price * control + slope, lower - control, upper - control)
            return np.clip(control + step, lower, upper)
        self._strength = self._strength or self._calibrated(self._setting.controls.controlled * slope)
        solve = partial(self._solve, control, slope, rtol)
        if self._bounds is None:
            self._wanted = control
            return self._setting.controls.unbounded(solve(self._setting.controls.unbounded))
        if self._active is None:
            roughly = partial(self._solve_roughly, control, slope)
            again = partial(active_set.continuation, roughly, self._bounds, self._price)
            self._active = active_set.find_control(roughly, self._bounds, self._bounds.free, 1e-2, again).active
        outcome = active_set.find_control(solve, self._bounds, self._active, 0.1 * rtol)
        self._active, self.steps = outcome.active, self.steps + outcome.steps
        return outcome.control

    def _calibrated(self, direction: np.ndarray) -> float:
        """How much stronger the samples answer a control than their mean matrix does."""
        if not direction.any():
            return 1.0
        state = lr.inverse(self._matrix) @ (self.load @ direction)
        return float(direction @ self._curvature(direction) / (self._setting.observed @ state**2)) or 1.0

    def _mean_inverse(self, law: ControlLaw, price: float) -> Callable[..., np.ndarray]:
        """(I + T·gain/μ)⁻¹ (r − T·offset/μ), with the mean matrix in the Hessian T."""
        root, size = math.sqrt(price / self._strength), self._matrix.shape[0]
        gain, observed = self._setting.controls.on_the_state(law).gain, diagonal(self._setting.observed)
        inverse = lr.inverse(
            sp.block_array([[self._matrix, gain / root], [observed / -root, self._matrix.T]], format="csc")
        )

        def solve(residual: np.ndarray, offset: np.ndarray | float = 0.0) -> np.ndarray:
            load = np.append(self.load @ (law.gain @ residual + offset), np.zeros(size))
            return residual - self.load.T @ (inverse @ load)[size:] / root

        return solve

    def _solve_roughly(self, control: np.ndarray, slope: np.ndarray, law: ControlLaw, price: float = 0.0) -> np.ndarray:
        return self._mean_inverse(law, price or self._price)(slope / -(price or self._price), law.offset - control)

    def _solve(self, control: np.ndarray, slope: np.ndarray, rtol: float, law: ControlLaw) -> np.ndarray:
        """w = −p/μ, where the control is law(w)."""
        mask, price = self._setting.controls.controlled, self._price
        inverse = self._unbounded or self._mean_inverse(law, price)
        self._unbounded = None if self._bounds else inverse
        start = mask * (self._solve_roughly(control, slope, law) if self._wanted is None else self._wanted)
        residual = mask * inverse(mask * (slope + self._curvature(law(start) - control)) / -price - start)

        def times(x: np.ndarray) -> np.ndarray:
            return mask * inverse(x + mask * self._curvature(law.gain @ x) / price)

        if not residual.any():
            return start
        goal = 0.3 * rtol * max(lr.norm(control), lr.norm(law(start + residual))) / lr.norm(residual)
        step = lr.solve(
            _operator(times, len(mask)),
            residual,
            "gmres",
            rtol=min(max(goal, self._finest), _ROUGHEST),
            maxiter=_MOST_STEPS,
            restart=100,
            check=False,
        )
        # A solve that failed returns little or nothing, which must not pass for a control that needs no step.
        self.failures += (failed := not step.residual < _FAILED)
        self._wanted = start + (residual if failed else step.x)
        return self._wanted


def centre_step(response: Response, setting: Setting, change: np.ndarray, rtol: float) -> np.ndarray:
    """For a stochastic control: the step to the mean state that reproduces itself, from the `change` that it gave."""
    assert setting.problem.objective
    scale = -setting.problem.objective.risk_aversion / math.sqrt(setting.problem.objective.regularization)

    def times(x: np.ndarray) -> np.ndarray:
        return x - response.forward(scale * setting.observed * x, coupled=True)

    if not (scale and change.any()):
        return change
    return lr.solve(_operator(times, len(change)), change, "gmres", rtol=rtol, maxiter=_MOST_STEPS, check=False).x
