"""One worker's outcomes in time. Marching takes the place of a factorisation."""

import dataclasses
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

import lowrank as lr
from discretization.internal import Marcher
from ocp.models.samples.batches import Batches, Factorised
from ocp.models.samples.rules import REPLICATES, Batch, Rule
from ocp.models.samples.shard import Iterate, Shard
from ocp.problem.statement import needs_risk_model
from ocp.transient.mean_problem import matched_inverse
from ocp.transient.setting import TransientSetting

# Each outcome's own control is found so accurately that Newton's method on the mean does not notice.
_COUPLED_RTOL = 1e-9
_COUPLED_MAXITER = 5000
# A pass holds between so many trajectories for each outcome of a batch, by tracemalloc. Own controls double the most.
_LEAST_TRAJECTORIES = 5
_MOST_TRAJECTORIES = 10
# It holds so many more whatever the batch: three sums for each replicate, the iterate, and the cost's matrices.
_SHARED_TRAJECTORIES = 3 * REPLICATES + 16
# To tabulate the responses to a value of an actuator takes so many for each outcome, and so many for their sums.
_TABLE_TRAJECTORIES = 2, 4


def pass_bytes(setting: TransientSetting, outcomes: int) -> int:
    """About the most that a pass takes besides its caches, with so many `outcomes` to a batch."""
    equation, actuators = setting.in_space.equation, setting.in_space.actuators
    matrices = 1 if equation.has_fixed_matrix else outcomes
    copies = 2 if setting.has_control and setting.controls.is_random else 1
    trajectories = _SHARED_TRAJECTORIES + copies * _MOST_TRAJECTORIES * outcomes
    if actuators and needs_risk_model(setting.problem):
        of_outcome, of_sums = _TABLE_TRAJECTORIES
        trajectories += len(actuators.names) * len(setting.grid.weights) * (of_outcome * matrices + of_sums)
    of_factors = copies * matrices * equation.patterns.factor_bytes
    return trajectories * setting.space.size * np.dtype(float).itemsize + of_factors


class _OwnControls:
    """Solves with [[A, B Bᵀ/√μ], [−(M + V)/√μ, Aᵀ]] in each outcome, by CG on its control."""

    def __init__(self, setting: TransientSetting, marcher: Marcher) -> None:
        self._setting = setting
        self._marcher = marcher
        tracking = setting.cost.terms[0]
        self._preconditioner = matched_inverse(setting, marcher, tracking.weight + tracking.risk_aversion)
        self.nbytes = 2 * marcher.nbytes

    def solve(self, loads: np.ndarray, transposed: bool = False) -> np.ndarray:
        assert not transposed, "only the optimality system itself is solved"
        functions, cost, march = self._setting.functions, self._setting.cost, self._marcher.solve
        root_mu = math.sqrt(cost.regularization)
        of_state, of_adjoint = np.split(loads, 2)

        def adjoint(states: np.ndarray, load: Any) -> np.ndarray:
            return march(load + cost.outcome_hessian @ states / root_mu, True)

        def wanted(adjoints: np.ndarray) -> np.ndarray:
            return functions.support[:, None] * (functions.load.T @ adjoints) / -root_mu

        def product(controls: np.ndarray) -> np.ndarray:
            return controls - wanted(adjoint(march(functions.load @ controls), 0.0))

        rhs = wanted(adjoint(march(of_state), of_adjoint))
        controls = lr.solve(product, rhs, "cg", self._preconditioner, _COUPLED_RTOL, maxiter=_COUPLED_MAXITER).x
        states = march(of_state + functions.load @ controls)
        return np.vstack([states, adjoint(states, of_adjoint)])


class _Marches(Batches):
    _setting: TransientSetting
    _largest_batch = 0

    @property
    def reserve(self) -> float:
        """Unlike steady states, the trajectories of a batch may be far larger than its factors."""
        return super().reserve + pass_bytes(self._setting, self._largest_batch)

    @cached_property
    def has_fixed_matrix(self) -> bool:
        return self._setting.in_space.equation.has_fixed_matrix

    def factorised(self, batch: Batch) -> Factorised:
        setting = self._setting
        count = len(batch.weights)
        what = f"marching trajectories of {setting.space.size:,} unknowns"
        remedy = "use a coarser mesh, or fewer steps"
        if setting.inputs.laws and not self._largest_batch:  # only once, as a ulimit counts what is in use
            lr.require_memory(pass_bytes(setting, 1), np.uint8, what, remedy)
        lr.require_memory(_LEAST_TRAJECTORIES * count * setting.space.size, float, what, remedy)
        self._largest_batch = max(self._largest_batch, count)
        if not (self._last_factors and self.has_fixed_matrix):
            marcher = setting.ensemble.marcher(batch.xi)
            self._last_factors = _OwnControls(setting, marcher) if self._is_coupled else marcher  # type: ignore[assignment]
        targets = [term.target_at(batch.xi) for term in setting.cost.terms]
        return Factorised(batch, self._last_factors, setting.ensemble.systems(batch.xi), targets)  # type: ignore[arg-type]


class MarchingShard(Shard):
    setting: TransientSetting
    batches_type = _Marches

    def _new_ensemble(self, warn: bool) -> Any:
        return self.setting.ensemble

    def _mean_matrix(self, batch: Batch) -> None:
        """There is one for each time, and `mean_marcher` has them."""


def mean_marcher(setting: TransientSetting, rule: Rule) -> Marcher:
    """Of the mean matrices over the first batch, or over an outcome of each replicate if that is more."""
    batch = dataclasses.replace(rule, batch_size=max(rule.batch_size, REPLICATES)).batch(0)
    return setting.ensemble.marcher(batch.xi, batch.weights)


def weighted_targets(shard: MarchingShard, rule: Rule, numbers: Sequence[int], iterate: Iterate) -> np.ndarray:
    """A pass: the weighted sum of a random tracking target."""
    term = shard.setting.cost.terms[0]
    return np.sum([term.target_at(batch.xi) @ batch.weights for batch in map(rule.batch, numbers)], axis=0)


def own_controls(setting: TransientSetting, adjoints: np.ndarray) -> np.ndarray:
    """The stochastic control that belongs to each column of `adjoints`."""
    functions = setting.functions
    return functions.support[:, None] * (functions.load.T @ adjoints) / -setting.cost.regularization


def root_weights(batch: Batch) -> np.ndarray:
    """With its outcomes scaled by these, a train's norm is the root mean square. None is 0, so they can be undone."""
    return np.sqrt(np.maximum(batch.weights, np.finfo(float).tiny))


class Compressed(NamedTuple):
    """A batch's states, and its own controls if it has any, as trains over (space, time, outcome).

    They are deviations from the mean, scaled by the `root_weights`. Truncation then bounds the error of the standard
    deviation, however large the mean or the states of unlikely outcomes are.
    """

    states: lr.TensorTrain
    controls: lr.TensorTrain | None
    final_states: np.ndarray
    final_fluxes: np.ndarray


def compressed(
    shard: MarchingShard,
    rule: Rule,
    numbers: Sequence[int],
    iterate: Iterate,
    mean_state: np.ndarray,
    mean_control: np.ndarray | None,
    rtol: float,
) -> dict[int, Compressed]:
    """A pass. The trajectories of all outcomes need not fit in memory. Only a stochastic control has a mean here."""
    setting = shard.setting
    scales = setting.grid.scales

    def as_train(columns: np.ndarray, mean: np.ndarray, batch: Batch, scales: np.ndarray) -> lr.TensorTrain:
        deviations = columns - mean[:, None]
        deviations *= root_weights(batch)
        by_time = deviations.reshape(len(scales), -1, columns.shape[1])
        by_time /= scales[:, None, None]
        return lr.TensorTrain.from_dense(by_time.transpose(1, 0, 2), rtol)

    answers = {}
    for number in numbers:
        solved = shard.solved(rule, number, iterate)
        fluxes, controls = solved.fluxes, None
        if mean_control is not None:
            assert solved.adjoints is not None
            own = own_controls(setting, solved.adjoints)
            controls = as_train(own, mean_control, solved.batch, scales[1:])
            fluxes = fluxes - setting.functions.inflow(setting.ensemble.boundaries) @ own
        answers[number] = Compressed(
            as_train(solved.states, mean_state, solved.batch, scales),
            controls,
            solved.states[-setting.inputs.space.size :] / scales[-1],
            fluxes[len(fluxes) - len(fluxes) // len(scales) :].copy(),
        )
    return answers
