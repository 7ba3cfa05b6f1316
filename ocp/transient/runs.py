"""A few outcomes, marched under the control of a solution on any steps and in any space."""

from collections.abc import Callable
from functools import cached_property, partial, reduce
from typing import NamedTuple

import numpy as np

import lowrank as lr
from discretization import SampledChaos, standardised
from discretization.internal import STAGES, at_times
from ocp.accuracy.mesh.enriched import Enriched
from ocp.problem.statement import fitted_names, needs_risk_model
from ocp.solution import Solution
from ocp.trajectory import interpolation
from ocp.transient.reoptimised import mean_optimum
from ocp.transient.setting import TransientSetting

# Two pairs of opposite outcomes. The relative error of the discretisation varies little from one to another.
_PAIRS = 2
# A trajectory with more unknowns gets one pair, as its runs on finer steps take gigabytes.
_MANY_UNKNOWNS = 5_000_000
# Each variable is at this quantile or the opposite one: about one standard deviation out, as in a two-point Gauss rule.
_QUANTILE = 0.16


class Marched:
    """The outcome in the column `xi`, under a `control` that may be empty. `state` runs over (time, space)."""

    def __init__(self, setting: TransientSetting, xi: np.ndarray, control: np.ndarray) -> None:
        self._setting = setting
        self._xi = xi
        in_space = setting.in_space
        self._systems = setting.ensemble.systems(xi)
        loads = setting.by_time(self._systems.loads).copy()
        self._function = None
        if control.size:  # node by node, as the matrices over all times would be large
            by_node = control.reshape(len(setting.grid.weights), -1).T
            self._function = in_space.actuators.shapes @ by_node if in_space.actuators else by_node
            loads[1:] += (in_space.functions.load @ self._function).T
        self.state = setting.ensemble.marcher(xi).solve(loads)

    @cached_property
    def fluxes(self) -> np.ndarray:
        """Over (boundary, time). At the start they lack a control's own part."""
        setting, in_space = self._setting, self._setting.in_space
        fluxes = setting.by_time(setting.ensemble.fluxes(self._systems, self.state.reshape(-1, 1))).T
        if self._function is not None:
            inflow = in_space.functions.inflow(in_space.outputs.boundaries)
            fluxes[:, 1:] -= inflow @ self._function / setting.grid.scales[1:]
        return fluxes

    def output(self, name: str) -> np.ndarray:
        """Its value at each time."""
        setting = self._setting
        output = setting.in_space.outputs[name]
        fluxes = self.fluxes if output.kind == "flux" else np.zeros((0, 0))
        return output.values(setting.values(self.state), fluxes, at_times(self._xi, setting.grid.data_times))


class Run(NamedTuple):
    """A few outcomes of a `setting`. All are values, and `outputs` run over (outcome, time).

    `states` run over (outcome, time, space), and `fluxes` over (outcome, boundary) at the end. `costs` and `variances`
    have the part of each step.
    """

    setting: TransientSetting
    xi: np.ndarray
    states: np.ndarray
    outputs: dict[str, np.ndarray]
    fluxes: np.ndarray
    costs: np.ndarray
    variances: np.ndarray


class Outcomes:
    """Those at which a `solution` is tried, and its control at them."""

    def __init__(self, solution: Solution) -> None:
        self._solution = solution
        chaos = solution.state.chaos
        is_high = np.random.default_rng(0).random((_PAIRS, len(chaos.laws))) < 1 / 2
        is_high[1:, 1::2] = ~is_high[0, 1::2]  # so that the pairs differ
        is_high[1:, ::2] = is_high[0, ::2]
        if solution.space.size * len(solution.trajectories["state"].times) > _MANY_UNKNOWNS:
            is_high = is_high[:1]
        shares = np.where(np.vstack([is_high, ~is_high]), 1 - _QUANTILE, _QUANTILE)
        self.xi = np.unique(standardised(chaos.laws, shares), axis=0) if chaos.laws else np.zeros((1, 0))
        control = solution.trajectories.get("control")
        self._in_chaos = None
        if control is not None and isinstance(control.coefficients, lr.TensorTrain):
            assert isinstance(chaos, SampledChaos)
            third = control.coefficients.cores[2][..., 0]
            if chaos.grid or not chaos.laws:
                self._in_chaos = chaos.evaluate(third, self.xi) if chaos.laws else third
            else:  # such a control is known only at its own samples
                self.xi, self._in_chaos = chaos.points[: len(shares)], third[:, : len(shares)]

    def control(self, setting: TransientSetting, outcome: int | None = None) -> np.ndarray:
        """At the nodes of the `setting`, and in the solution's own space."""
        solution, grid = self._solution, setting.grid
        trajectory = solution.trajectories["control"]
        values = trajectory.coefficients
        if isinstance(values, lr.TensorTrain):
            assert self._in_chaos is not None
            values = values.cores[0][0] @ (values.cores[1] @ self._in_chaos[:, outcome])
        if solution.schedules:
            values = np.array([table.values for table in solution.schedules.values()])
        return ((interpolation(trajectory.times, grid.times[1:]) @ values.T) * grid.scales[1:, None]).ravel()

    def run(self, setting: TransientSetting) -> Run:
        """In a `setting` with the solution's space."""
        return self._run(setting, partial(self.control, setting))

    def run_enriched(self, own: TransientSetting, setting: TransientSetting, enriched: Enriched) -> Run:
        """In the `setting` with the `enriched` space of the solution's `own`."""

        def prolonged(control: np.ndarray) -> np.ndarray:
            if setting.in_space.actuators:
                return control
            columns = control.reshape(len(own.grid.weights), -1).T
            spaces = own.in_space.functions.space, setting.in_space.functions.space
            return enriched.prolonged_controls(columns, *spaces).T.ravel()

        if not (setting.has_control and enriched.is_refined):
            return self._run(setting, lambda outcome: prolonged(self.control(own, outcome)))
        move: np.ndarray | float = 0.0
        if not needs_risk_model(setting.in_space.problem):  # the mean problem knows no limits
            before = prolonged(mean_optimum(own, self.control(own, 0)))
            move = mean_optimum(setting, before) - before
        project = setting.controls.project
        return self._run(setting, lambda outcome: project(prolonged(self.control(own, outcome)) + move))

    def _run(self, setting: TransientSetting, control_at: Callable[[int], np.ndarray]) -> Run:
        in_space, grid = setting.in_space, setting.grid
        states = np.empty((len(self.xi), len(grid.times), setting.inputs.space.size))
        outputs = {name: np.empty(states.shape[:2]) for name in in_space.outputs}
        final_fluxes = np.empty((len(self.xi), len(in_space.outputs.boundaries)))
        costs = np.zeros(len(grid.times))
        shift = self._uncontrolled_mean(setting) if setting.cost.tracks_uncontrolled_mean else None
        for k, xi in enumerate(self.xi[..., None]):
            control = np.zeros(0)
            if setting.has_control:
                control = control_at(k)
                costs[1:] += setting.cost.regularization * _squares(control.reshape(len(grid.weights), -1))
            marched = Marched(setting, xi, control)
            states[k] = marched.state
            final_fluxes[k] = marched.fluxes[:, -1]
            for name in outputs:
                outputs[name][k] = marched.output(name)
            del marched  # its arrays are as large as a trajectory
            costs += _misfits(setting, xi, states[k], shift)

        for name in fitted_names(in_space.problem):
            costs[1:] += grid.weights * _squares((outputs[name][:, 1:] - setting.wanted[name]).T)
        variances = np.zeros(len(grid.times))
        mean = states.mean(axis=0)
        for position, term in enumerate(setting.cost.terms):
            if len(states) > 1 and (term.risk_aversion or not position):
                own = sum(_squares(term.observed(state - mean)) for state in states)
                costs[term.times] += term.risk_aversion * own
                variances[term.times] += 0 if position else own
        states /= grid.scales[:, None]
        by_step = [each[1:].reshape(-1, STAGES).sum(axis=1) / len(states) for each in (costs / 2, variances)]
        return Run(setting, self.xi, states, outputs, final_fluxes, *by_step)

    def _uncontrolled_mean(self, setting: TransientSetting) -> np.ndarray:
        """Over (time, space). As a target it has the state's own error in each setting, which cancels in the cost."""
        states = (Marched(setting, xi, np.zeros(0)).state for xi in self.xi[..., None])
        return reduce(np.add, states) / len(self.xi)


def _misfits(setting: TransientSetting, xi: np.ndarray, state: np.ndarray, shift: np.ndarray | None) -> np.ndarray:
    """The weighted squares at each time. A `shift` is the target of the tracking term."""
    misfits = np.zeros(len(state))
    for term in setting.cost.terms:
        if not term.weight:
            continue
        is_shifted = shift is not None and term is setting.cost.terms[0]
        residuals = term.observed(state - (shift if is_shifted else setting.by_time(term.target_at(xi))))
        residuals -= term.data.reshape(residuals.shape)
        misfits[term.times] += term.weight * _squares(residuals)
    return misfits


def _squares(rows: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", rows, rows)
