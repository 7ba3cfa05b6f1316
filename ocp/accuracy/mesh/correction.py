"""The step from a solution to that of the enriched space, at a few outcomes: a Newton step on its defects."""

import contextlib
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

import lowrank as lr
from ocp.accuracy.mesh.defects import Defects
from ocp.accuracy.mesh.mean_solver import ROUGH_RTOL, MeanSolver, Pair, inverse_in
from ocp.accuracy.mesh.responses import ExactResponses, MeanResponses, Responses, is_too_strong
from ocp.controls.actuators import Actuators
from ocp.controls.functions import FunctionControl
from ocp.controls.law import ControlLaw
from ocp.optimiser.active_set import minimise_within_bounds
from ocp.optimiser.box import minimise_in_box

# The active set is settled once it leaves this share of the change in the control. The part of a control that passes a
# bound has one sign, and so moves the state far more than the rest of the change, which oscillates.
_ACTIVE_SET_SHARE = 0.02
# A smaller relative change in the control is below the solver's own error, and is not worth another active set.
_MIN_CONTROL_CHANGE = 1e-6


class Correction(NamedTuple):
    """The change in the `states` at each outcome, and in the `mean_adjoint`; the new `control`, and its `gain`.

    If the target is the uncontrolled mean, it changes by `target_shift`, and `states` leaves that part out.
    `defects` are the right sides that give `states` under the solution's own control.
    """

    states: np.ndarray
    mean_adjoint: np.ndarray
    control: np.ndarray
    gain: sp.csr_array | None
    defects: np.ndarray
    target_shift: np.ndarray


def correct(defects: Defects, solver: MeanSolver) -> Correction:
    """About the mean matrix. If that proves too rough, with each outcome's own matrix, where memory allows."""
    of_state, target_shift = defects.of_state, np.zeros((defects.setting.space.size, 1))
    if defects.setting.cost.tracks_uncontrolled_mean:
        of_state, target_shift = _less_uncontrolled_mean(defects, solver)
    about_mean = MeanResponses(defects, solver)
    step = _newton_step(defects, about_mean, of_state)
    if is_too_strong(about_mean.spread, defects):
        with contextlib.suppress(MemoryError):
            step = _newton_step(defects, ExactResponses(defects), of_state)
    return Correction(*step, of_state, target_shift)


def _less_uncontrolled_mean(defects: Defects, solver: MeanSolver) -> tuple[np.ndarray, np.ndarray]:
    """The defects of the states less the target, and the change in the target.

    The mean of that difference is the response to the control alone, so it has only that response's defect.
    """
    weights = defects.weights[:, None]
    mean_load = defects.coarse_loads @ weights if defects.setting.controls.is_random else defects.coarse_loads
    response = inverse_in(defects.coarse_setting.space, defects.coarse_matrix, ROUGH_RTOL) @ mean_load
    up = defects.prolongation
    of_response = up @ (defects.coarse_matrix @ response) - defects.equation.mean_matrix @ (up @ response)
    target_shift = solver.inverse @ (defects.of_state @ weights - of_response)
    remainder = defects.of_state - defects.equation.apply(target_shift)
    return remainder - remainder @ weights + of_response, target_shift


_Step = tuple[np.ndarray, np.ndarray, np.ndarray, sp.csr_array | None]


def _newton_step(defects: Defects, responses: Responses, of_state: np.ndarray) -> _Step:
    setting = defects.setting
    if not setting.has_control:
        zero = np.zeros(setting.space.size)
        return responses.states(of_state), zero, zero[:, None], None
    # The new control replaces the old one in the right sides.
    rhs = Pair(of_state - defects.loads, defects.of_adjoint)
    if isinstance(setting.controls, Actuators):
        return _of_actuators(defects, responses, rhs, setting.controls)
    if setting.controls.is_random:
        return _of_stochastic_control(defects, responses, rhs, setting.controls)
    return _of_control_function(defects, responses, rhs, setting.controls)


def _of_actuators(defects: Defects, responses: Responses, rhs: Pair, actuators: Actuators) -> _Step:
    mu = defects.setting.cost.regularization
    values = defects.control[:, 0]
    adjoint = responses.mean_adjoint(rhs._replace(state=rhs.state + actuators.load @ defects.control), None)
    gradient = mu * values + actuators.load.T @ (defects.mean_adjoint + adjoint)
    hessian = responses.curvature(actuators.load) + mu * np.eye(len(values))
    lower, upper = actuators.limits
    control = (values + minimise_in_box((hessian + hessian.T) / 2, gradient, lower - values, upper - values))[:, None]
    return responses.states(rhs.state + actuators.load @ control), adjoint, control, None


def _of_stochastic_control(defects: Defects, responses: Responses, rhs: Pair, functions: FunctionControl) -> _Step:
    mu = defects.setting.cost.regularization
    law = functions.law_without_bounds
    gain = functions.load_law(law).gain
    states, adjoints = responses.with_own_controls(rhs._replace(state=rhs.state - gain @ defects.adjoints / mu), gain)
    controls = law.gain @ (functions.load.T @ (defects.adjoints + adjoints)) / -mu
    return states, adjoints @ defects.weights, controls, gain


def _of_control_function(defects: Defects, responses: Responses, rhs: Pair, functions: FunctionControl) -> _Step:
    mu = defects.setting.cost.regularization
    start = functions.load.T @ defects.mean_adjoint / -mu
    solved: list[tuple[ControlLaw, np.ndarray, np.ndarray]] = []

    def solve_under(law: ControlLaw) -> np.ndarray:
        if not solved or law is not solved[0][0]:
            loaded = rhs._replace(state=rhs.state + (functions.load @ law(start))[:, None])
            solved[:] = [(law, loaded.state, responses.mean_adjoint(loaded, functions.load_law(law).gain))]
        return start - functions.load.T @ solved[0][2] / mu

    bounds = functions.bounds
    if bounds is None:
        solve_under(functions.law_without_bounds)
    else:
        first, active = bounds.project(start)
        applied = bounds.law(active)(solve_under(bounds.law(active)))
        change = lr.norm(applied - first) / (max(lr.norm(first), lr.norm(applied)) or 1)
        minimise_within_bounds(solve_under, bounds, active, _ACTIVE_SET_SHARE * max(change, _MIN_CONTROL_CHANGE))
    law, state_rhs, adjoint = solved[0]
    return responses.states(state_rhs), adjoint, law(solve_under(law))[:, None], functions.load_law(law).gain
