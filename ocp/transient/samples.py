"""The sampled models in time, and their solution. Each outcome is marched."""

import math
from typing import Any

import numpy as np

import lowrank as lr
from discretization import SampledChaos
from ocp.models.history import History
from ocp.models.samples.average import SampleAverage
from ocp.models.samples.model import relative_step
from ocp.models.samples.pool import WorkerPool
from ocp.models.samples.results import warn_of_negative_diffusivity
from ocp.models.samples.risk_model import RiskModel
from ocp.models.samples.rules import Gauss, Rule, batch_count, outcomes
from ocp.transient import results
from ocp.transient.mean_problem import MeanProblem
from ocp.transient.outputs import series_fields
from ocp.transient.quasi_newton import DEFAULT_MAXITER, QuasiNewton
from ocp.transient.setting import TransientSetting
from ocp.transient.shard import compressed, mean_marcher, own_controls, root_weights, weighted_targets

# A stored fluctuation may be cut to this share of the tolerance on the stochastic error, and a mean to this share of
# the solver's.
_TRUNCATION_SHARE = 0.1


class MarchedControlModel(QuasiNewton, SampleAverage):
    """For a deterministic control and a least-squares cost."""

    setting: TransientSetting

    def __init__(
        self, setting: TransientSetting, pool: WorkerPool, history: History, first_control: np.ndarray | None
    ) -> None:
        SampleAverage.__init__(self, setting, pool, history)
        maxiter = setting.problem.solver.maxiter
        self.max_newton_steps = DEFAULT_MAXITER if maxiter is None else maxiter
        load = setting.controls.load
        self.control = setting.controls.project(np.zeros(load.shape[1]) if first_control is None else first_control)
        self.iterate = self.iterate._replace(load=load @ self.control)
        self.start_secants()

    def use(self, rule: Rule) -> None:
        if not self.history.steps:
            self.mean_problem = MeanProblem(self.setting, mean_marcher(self.setting, rule))
        super().use(rule)

    def evaluate(self) -> None:
        self._state_gradient: np.ndarray | None = None
        super().evaluate()

    def _of_provisional_mean(self) -> np.ndarray:
        """The error that it leaves in the adjoints' load."""
        return self.setting.cost.variance_hessian @ (self.mean_state() - self.iterate.mean)

    def state_gradient(self) -> np.ndarray:
        if self._state_gradient is None:
            adjoint = self.sums.adjoint / self.total_weight - self.mean_problem.adjoint(self._of_provisional_mean())
            self._state_gradient = self.setting.controls.load.T @ adjoint
        return self._state_gradient

    def step_length(self, control: np.ndarray) -> float:
        of_step = relative_step(self.control, control, self.gradient(), self.quantities(), self.unsolved)
        adjoint_load = np.sqrt(self.sums.gradient_norm_squared / self.total_weight)
        self.residual = float(np.max([of_step, lr.norm(self._of_provisional_mean()) / (adjoint_load or 1.0)]))
        return self.residual

    def step_to(self, control: np.ndarray) -> None:
        step = control - self.control
        before = self.gradient()
        self.apply(control, self.mean_state() + self.mean_problem.state(self.setting.controls.load @ step))
        self.learn(step, self.gradient() - before)


class MarchedRiskModel(RiskModel):
    """For limits, a CVaR or fitted outputs."""

    setting: TransientSetting
    _mean_problem: MeanProblem | None = None

    def _mean_preconditioner(self) -> Any:
        if self._mean_problem is None:
            self._mean_problem = MeanProblem(self.setting, mean_marcher(self.setting, self.rule))
        return self._mean_problem


def solution_fields(model: SampleAverage, chaos_rtol: float) -> dict[str, Any]:
    setting, rule = model.setting, model.rule
    assert isinstance(setting, TransientSetting)
    warn_of_negative_diffusivity(model)
    quantities = model.quantities()
    fields = series_fields(setting.in_space.problem, model.outputs(), len(setting.grid.times))

    mean_control = None
    if setting.has_control and setting.controls.is_random:
        mean_control = own_controls(setting, model.sums.adjoint[:, None] / model.total_weight)[:, 0]
    # The errors of the batches' own truncation, and of each level of their joining, may add up.
    rtol = _TRUNCATION_SHARE * chaos_rtol / (1 + math.ceil(math.log2(batch_count(rule))))
    states, controls, final_states, final_fluxes = zip(*model.by_batch(compressed, quantities.mean, mean_control, rtol))
    chaos = SampledChaos(rule.laws, *outcomes(rule), rule.sizes if isinstance(rule, Gauss) else None)
    fluctuation = _fluctuation(states, rule, rtol)
    fields |= results.state_fields(setting, chaos, quantities, fluctuation, np.hstack(final_states))
    fluxes = np.hstack(final_fluxes)
    if setting.has_control:
        control: Any = model.control
        if mean_control is not None:
            control = _constant(setting, mean_control, rule.count) + _fluctuation(controls, rule, rtol)
        else:
            fluxes = fluxes - results.final_inflow(setting, control)[:, None]
        adjoint = model.mean_adjoint() if isinstance(model, RiskModel) else model.sums.adjoint / model.total_weight
        target = model.iterate.target_shift + _mean_target(model)
        results.add_control_fields(fields, setting, quantities, control, adjoint, target)
    return fields | {"fluxes": results.flux_statistics(setting, chaos, fluxes)}


def _mean_target(model: SampleAverage) -> np.ndarray:
    term = model.setting.cost.terms[0]
    if term.target.is_uncertain:
        return model.total(weighted_targets) / model.total_weight
    return term.target_at(model.rule.batch(0).xi)[:, 0]


def _constant(setting: TransientSetting, control: np.ndarray, count: int) -> lr.TensorTrain:
    """The values of a `control` at the nodes, the same in `count` outcomes."""
    scales = setting.grid.scales[1:]
    values = control.reshape(len(scales), -1).T / scales
    rtol = _TRUNCATION_SHARE * setting.problem.solver.rtol
    first, second, third = lr.TensorTrain.from_dense(values[..., None], rtol).cores
    return lr.TensorTrain([first, second, np.repeat(third, count, axis=1)])


def _fluctuation(parts: Any, rule: Rule, rtol: float) -> lr.TensorTrain:
    """The deviations at all outcomes, from the weighted ones of each batch."""
    first, second, third = _joined(parts, rtol).cores
    roots = np.concatenate([root_weights(rule.batch(number)) for number in range(len(parts))])
    return lr.TensorTrain([first, second, third / roots[:, None]])


def _joined(trains: Any, rtol: float) -> lr.TensorTrain:
    """Side by side along their last axis. Pairs are rounded in turn, so the ranks never add up."""
    if len(trains) == 1:
        return trains[0]
    first, second = _joined(trains[: len(trains) // 2], rtol), _joined(trains[len(trains) // 2 :], rtol)

    def padded(train: lr.TensorTrain, before: int, after: int) -> lr.TensorTrain:
        return lr.TensorTrain([*train.cores[:2], np.pad(train.cores[2], [(0, 0), (before, after), (0, 0)])])

    return lr.combine([1.0, 1.0], [padded(first, 0, second.shape[2]), padded(second, first.shape[2], 0)], rtol)
