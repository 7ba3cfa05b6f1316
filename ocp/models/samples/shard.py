"""One worker's samples. It keeps their factors and states, but can work out any of them again from a request alone."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

import lowrank as lr
from discretization import Ensemble
from ocp.models.galerkin.system import Setting
from ocp.models.samples.rules import REPLICATES, Batch, Rule

_SKETCH = 8  # random mixtures of each state, from which the decay of its polynomial coefficients is read
_FOR_ROUNDING = 0.3  # of the tolerance, for the worst outcome of a batch; the errors of the outcomes then average out
_NEGLIGIBLE = 1e-6  # the weight of an outcome so far out that its diffusivity's sign is of no concern


class Point(NamedTuple):
    """Where the cost is evaluated. `centre` stands for the mean state, and `target` adds to the problem's own.

    A stochastic control has no `load`: each outcome finds its own. Without a `target` no adjoint is solved.
    """

    load: np.ndarray | None
    centre: np.ndarray
    target: np.ndarray | None


class _Prepared(NamedTuple):
    batch: Batch
    factors: lr.BatchLU
    systems: Any
    targets: np.ndarray


class _Solved(NamedTuple):
    batch: Batch
    states: np.ndarray
    adjoints: np.ndarray | None
    fluxes: np.ndarray
    sums: dict[str, np.ndarray]


def _same(first: Any, second: Any) -> bool:
    return np.array_equal(first, second)


class Share:
    """Every result is a dict of arrays that add up over the workers. `budget` is in bytes, for factors."""

    def __init__(self, setting: Setting, budget: float, warn: bool = False) -> None:
        self.setting, self._budget, problem = setting, budget, setting.problem
        self.ensemble = Ensemble(setting.inputs, problem.equation, problem.boundary, warn=warn)
        self._observed, self._objective = setting.observed[:, None], problem.objective
        wanted = min(problem.solver.rtol, 0.1 * (problem.chaos_rtol or 1))
        self._rounding = _FOR_ROUNDING * wanted if problem.objective else 0.0  # a forward solve keeps no factors
        self._sketch = np.random.default_rng(0).standard_normal((_SKETCH, setting.space.size))
        self._rule: Rule | None = None
        self._point: Point | None = None
        self._prepared: dict[tuple[int, bool], _Prepared] = {}
        self._solved: dict[int, _Solved] = {}
        self._responses: dict[int, np.ndarray] = {}
        self._load: np.ndarray | None = None
        self._analysed: dict[bool, lr.BatchLU] = {}

    @cached_property
    def _coupled(self) -> tuple[sp.csr_array, np.ndarray, np.ndarray]:
        """An outcome's own optimality system: its pattern, where it has which entry of A, and the other entries."""
        assert self._objective
        controls, own, root = self.setting.controls, self.ensemble.pattern, math.sqrt(self._objective.regularization)
        numbers = sp.csr_array((1j * np.arange(1, own.nnz + 1), own.indices, own.indptr))
        observation = sp.diags_array(self.setting.observed * (1 + self._objective.risk_aversion) / -root)
        gain = controls.on_the_state(controls.unbounded).gain / root
        whole = sp.block_array([[numbers, gain], [observation, numbers.T]], format="csr")
        whole.sum_duplicates()
        return whole, whole.data.imag.astype(int) - 1, whole.data.real[:, None]

    def _factorised(self, values: np.ndarray, coupled: bool) -> lr.BatchLU:
        pattern, earlier = self.ensemble.pattern, self._analysed.get(coupled)
        if earlier and values.shape[1] == 1 and self._is_fixed:
            return earlier
        if coupled:
            pattern, places, rest = self._coupled
            values = np.where(places[:, None] < 0, rest, values[places])
        try:
            self._analysed[coupled] = lr.BatchLU(pattern, values, reuse=earlier, rtol=self._rounding)
        except lr.SingularError:
            raise lr.SingularError(
                "the equation is singular for some outcomes: check the range of its coefficients"
            ) from None

        return self._analysed[coupled]

    @cached_property
    def _is_fixed(self) -> bool:
        """Whether only the loads are random."""
        return self.ensemble.systems(np.full((len(self.setting.inputs.laws), 2), 0.1)).values.shape[1] == 1

    def _prepare(self, rule: Rule, number: int, coupled: bool, keep: bool) -> _Prepared:
        if rule != self._rule:
            self._rule, self._prepared, self._solved, self._load = rule, {}, {}, None
        if (known := self._prepared.get((number, coupled))) is not None:
            return known
        batch = rule.batch(number)
        systems, targets = self.ensemble.systems(batch.xi), self.targets(batch.xi)
        made = _Prepared(
            batch, self._factorised(systems.values, coupled), systems._replace(values=np.zeros(0)), targets
        )
        if keep and (len(self._prepared) + 1) * self.bytes_of(made) <= self._budget:
            self._prepared[number, coupled] = made
        return made

    def targets(self, xi: np.ndarray) -> np.ndarray:
        """One column, if the target is not random."""
        cells, given = self.setting.space.cells, self.setting.target_values.at(xi)
        return (cells.values.transpose(0, 2, 1) @ (cells.weights[..., None] * given)).reshape(-1, given.shape[-1])

    def bytes_of(self, made: _Prepared) -> int:
        return made.factors.nbytes * (not self._is_fixed) + made.systems.loads.nbytes

    def _solve(self, rule: Rule, number: int, point: Point) -> _Solved:
        made = self._prepare(rule, number, point.load is None, keep=self._objective is not None)
        batch, factors, systems, _ = made
        risk, centre = self._objective.risk_aversion if self._objective else 0.0, point.centre[:, None]
        targets, adjoints, effort = made.targets + (0.0 if point.target is None else point.target[:, None]), None, 0.0
        if point.load is None:
            assert self._objective
            root, controls = math.sqrt(self._objective.regularization), self.setting.controls
            pulls = np.broadcast_to(self._observed * (targets + risk * centre) / -root, systems.loads.shape)
            states, adjoints = np.split(factors.solve(np.vstack([systems.loads, pulls])), 2)
            adjoints, effort = root * adjoints, controls.controlled @ (controls.load.T @ adjoints / root) ** 2
        else:
            states = factors.solve(systems.loads + point.load[:, None])
            if point.target is not None:
                adjoints = factors.solve(
                    self._observed * (states - targets + risk * (states - centre)), transposed=True
                )
        if not np.isfinite(states).all():
            raise lr.InputError("the state overflows for some outcomes: check the range of the coefficients")
        weights = (batch.replicates[:, None] == np.arange(REPLICATES)) * batch.weights[:, None]
        squares = {"spread": (states - centre) ** 2, "miss": (states - targets) ** 2}
        sums = {name: self.setting.observed @ each @ weights for name, each in squares.items()}
        sums |= {"weight": weights.sum(axis=0), "effort": (effort * np.ones(len(weights))) @ weights}
        sums["negative"] = np.count_nonzero(systems.is_negative & (batch.weights > _NEGLIGIBLE))  # type: ignore[assignment]
        return _Solved(batch, states, adjoints, self.ensemble.fluxes(systems, states), sums)

    def _solutions(self, rule: Rule, numbers: Sequence[int], point: Point) -> list[_Solved]:
        if rule != self._rule or not (self._point and all(map(_same, point, self._point))):
            self._solved, self._point = {}, point
        for number in numbers:
            if number not in self._solved:
                solved = self._solve(rule, number, point)  # which may begin a new dict
                self._solved[number] = solved
        return [self._solved[number] for number in numbers]

    def sums(self, rule: Rule, numbers: Sequence[int], point: Point) -> dict[str, Any]:
        """Weighted sums. All but the adjoint have a last axis over the replicates."""
        totals: dict[str, Any] = {"shift": 0.0, "adjoint": 0.0}
        for batch, states, adjoints, _, sums in self._solutions(rule, numbers, point):
            weights = (batch.replicates[:, None] == np.arange(REPLICATES)) * batch.weights[:, None]
            more = {
                "shift": (states - point.centre[:, None]) @ weights,
                "adjoint": 0.0 if adjoints is None else adjoints @ batch.weights,
            }
            totals |= {name: totals.get(name, 0.0) + value for name, value in (sums | more).items()}
        return totals

    def sketches(self, rule: Rule, numbers: Sequence[int], point: Point) -> dict[int, Any]:
        return {
            k: self._sketch @ (self._observed * each.states)
            for k, each in zip(numbers, self._solutions(rule, numbers, point))
        }

    def results(self, rule: Rule, numbers: Sequence[int], point: Point) -> dict[int, Any]:
        """It lets go of them, as they are large."""
        found = {k: (*each[1:4], each.batch) for k, each in zip(numbers, self._solutions(rule, numbers, point))}
        self._prepared, self._solved = {}, {}
        return found

    def forward(self, rule: Rule, numbers: Sequence[int], load: np.ndarray, coupled: bool) -> dict[str, Any]:
        """The weighted sum of the states under a `load`, which goes into the second block if `coupled`."""
        self._responses, totals = {}, {"weight": 0.0, "sum": 0.0}
        for number in numbers:
            batch, factors, *_ = self._prepare(rule, number, coupled, keep=True)
            block = np.repeat(load[:, None], len(weights := self._weights(batch)), axis=1)
            self._responses[number] = factors.solve(np.vstack([0 * block, block]) if coupled else block)[: len(load)]
            totals = {
                "weight": totals["weight"] + weights.sum(),
                "sum": totals["sum"] + self._responses[number] @ weights,
            }
        self._load = load
        return totals

    def backward(self, rule: Rule, numbers: Sequence[int], load: np.ndarray | None, mean: np.ndarray) -> dict[str, Any]:
        """Likewise of the adjoints that those states drive, if their variance is measured from this `mean`."""
        assert self._objective
        if load is not None and not (
            rule == self._rule and _same(load, self._load) and {*numbers} <= {*self._responses}
        ):
            self.forward(rule, numbers, load, False)
        risk, totals = self._objective.risk_aversion, {"weight": 0.0, "sum": 0.0}
        for number in numbers:
            batch, factors, *_ = self._prepare(rule, number, False, keep=True)
            weights = self._weights(batch)
            states = np.zeros(len(weights)) if load is None else self._responses[number]
            adjoints = factors.solve(self._observed * ((1 + risk) * states - risk * mean[:, None]), transposed=True)
            totals = {"weight": totals["weight"] + weights.sum(), "sum": totals["sum"] + adjoints @ weights}
        return totals

    def _weights(self, batch: Batch) -> np.ndarray:
        return batch.weights.sum(keepdims=True) if self._is_fixed else batch.weights

    def survey(self, rule: Rule, numbers: Sequence[int], coupled: bool) -> dict[str, Any]:
        """The bytes that a batch takes, and its mean matrix."""
        batch = rule.batch(numbers[0])
        values = self.ensemble.systems(batch.xi).values
        mean = values[:, 0] if values.shape[1] == 1 else values @ batch.weights / batch.weights.sum()
        matrix = sp.csr_array((mean, self.ensemble.pattern.indices, self.ensemble.pattern.indptr))
        return {"matrix": matrix, "bytes": self.bytes_of(self._prepare(rule, numbers[0], coupled, keep=True))}
