"""The sample average of the cost: its figures at a control, their error, and Newton's method on it."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import lowrank as lr
from discretization import polynomials
from ocp.accuracy.relative import Moments
from ocp.models.galerkin.system import Setting
from ocp.models.samples.hessian import Model, Response, centre_step
from ocp.models.samples.pool import Team
from ocp.models.samples.rules import REPLICATES, Gauss, Rule, Sobol, batch_count, outcomes
from ocp.models.samples.shard import Point
from ocp.problem.statement import UNCONTROLLED_MEAN

_STANDARD_ERRORS = 1.6  # with 7 degrees of freedom, the true error is below this 5 times in 6, and twice it 98 in 100
_IN_THE_MODEL, _OF_ALL = 512, 4  # samples, or this part of all: more would cost more than the passes that they save
_MOST_PASSES = 30  # each gains a digit or more, unless the model's samples miss what matters
_MOST_FAILURES = 3  # of the model's solves: one may be bad luck, and each takes hundreds of steps
_PARTIAL, _WHOLE = 0.02, 1e-9  # residuals worth asking of a model from some of the samples, and from all
_OVERSHOT = 0.7  # a step whose best length is below this shows that the model is too soft
_OF_THE_CHANGE = 2  # if the error falls only as 1/m, half as many points again remove a third of it
_NOISE, _FOR_THE_MEAN = 1e-12, 0.1  # a cost that is rounding; and the mean is asked only for chaos.rtol
_SLOW = 0.25  # the energy of the last two degrees over that of the two before: the function is not analytic


class Figures(NamedTuple):
    mean: np.ndarray
    variance: float
    tracking: float
    effort: float
    cost: float


def _effect(decrement: float, figures: Figures) -> float:
    """Of a step on the cost and on the mean, where a nearly singular equation magnifies a tiny one."""
    whole = lr.norm(figures.mean) ** 2 + 2 * figures.cost or 1.0
    return max(decrement / (2 * figures.cost + _NOISE * whole), _FOR_THE_MEAN * math.sqrt(decrement / whole))


class Average:
    """`gap` is the relative length of the step that Newton's method would still take from `control`."""

    sums: dict[str, Any]
    rule: Rule

    def __init__(self, setting: Setting, team: Team, callback: Callable[[lr.Step], object] | None) -> None:
        self._setting, self._team, self._callback, self._began = setting, team, callback, time.perf_counter()
        self._objective, zero = setting.problem.objective, np.zeros(setting.space.size)
        self.is_stochastic = setting.problem.control.kind == "stochastic"
        self.point = Point(None if self.is_stochastic else zero, zero, None if self._objective is None else zero)
        self.control, self.gap, self.active_set_steps = np.zeros(0), math.inf if self._objective else 0.0, 0
        self.history: list[lr.Step] = []
        self._survey: dict[str, Any] = {}
        self._coarser: Figures | None = None
        self._model: Model | None = None

    def use(self, rule: Rule) -> None:
        """Evaluate the same control with other samples."""
        if isinstance(rule, Gauss) and self.history and isinstance(self.rule, Gauss):
            self._coarser, self._refined = self.figures(), np.not_equal(rule.sizes, self.rule.sizes)
        team, self.rule, self._count = self._team, rule, batch_count(rule)
        if self._objective:
            self._survey = self._survey or team.survey(rule, self._count, self.is_stochastic)
            wanted = (
                max(_IN_THE_MODEL // rule.batch_size, self._count // _OF_ALL) if isinstance(rule, Sobol) else math.inf
            )
            self._kept = int(min(max(team.budget // self._survey["bytes"] - 1, 1), self._count, wanted))
            self._finest, self.gap = _WHOLE if self._kept == self._count else _PARTIAL, math.inf
            self._response = Response(team, rule, self._kept)
            self._model = Model(self._setting, self._survey["matrix"], self._response, self._finest, self._model)
            if not (self.is_stochastic or len(self.control)):
                self.control = self._model.first()
                self.point = self.point._replace(load=self._model.load @ self.control)
        if not self.history:  # from the mean of a few, the variance is summed without cancellation
            first = team.total("sums", rule, 1, self.point)
            self.point = self.point._replace(centre=first["shift"].sum(axis=1) / first["weight"].sum())
        if self._objective and self._objective.target == UNCONTROLLED_MEAN:
            free = team.total("sums", rule, self._count, Point(0 * self.point.centre, 0 * self.point.centre, None))
            self.point = self.point._replace(target=free["shift"].sum(axis=1) / free["weight"].sum())
        self._evaluate()

    @property
    def is_cheap_to_improve(self) -> bool:
        """At the first samples, and at the last that are all in the model."""
        return len(self.history) == 1 or self.rule.count == _IN_THE_MODEL

    @property
    def is_stuck(self) -> bool:
        """Rounding keeps spoiling the steps, and more samples would not help."""
        return self._model is not None and self._model.failures >= _MOST_FAILURES

    def _evaluate(self) -> None:
        self.sums = self._team.total("sums", self.rule, self._count, self.point)
        residual = min(self.gap, 1.0)
        self.history.append(lr.Step(len(self.history), residual, None, time.perf_counter() - self._began, True))
        if self._callback:
            self._callback(self.history[-1])

    def figures(self, without: int | None = None) -> Figures:
        """`without` leaves out one replicate."""
        shares = (np.arange(REPLICATES) != without) / np.sum(self.sums["weight"] * (np.arange(REPLICATES) != without))
        shift, spread, tracking, effort = (self.sums[name] @ shares for name in ("shift", "spread", "miss", "effort"))
        variance, effort = max(spread - self._setting.observed @ shift**2, 0.0), effort + self.control @ self.control
        risk, price = (self._objective.risk_aversion, self._objective.regularization) if self._objective else (0, 0)
        cost = (tracking + risk * variance + price * effort) / 2 if self._objective else 0.0
        return Figures(self.point.centre + shift, float(variance), float(tracking), float(effort), float(cost))

    def errors(self) -> np.ndarray:
        """One for Sobol points, by the jackknife. For a grid, one for each axis.

        A grid's last coefficients can miss a peak between its points, so the change from the grid before counts too.
        """
        whole = self.figures()
        values = Moments(whole.cost, lr.norm(whole.mean), whole.variance)
        if isinstance(self.rule, Gauss):
            if not self._coarser:
                return np.full(len(self.rule.sizes), math.inf)
            tails = self._tails(self.rule, whole.variance)
            errors = np.array([Moments(0, 0, each).largest_share_of(values) for each in tails])
            cost, mean, variance = (
                _OF_THE_CHANGE * np.linalg.norm(getattr(whole, name) - getattr(self._coarser, name))
                for name in Moments._fields
            )
            change = Moments(float(cost), float(mean), float(variance)).largest_share_of(values)
            shares = (errors + 1e-3 * errors.max() + 1e-300) * self._refined
            return np.maximum(errors, change * shares / shares.sum())
        parts = [self.figures(k) for k in range(REPLICATES)]
        spreads = (
            np.var([getattr(each, name) for each in parts], axis=0).sum() for name in ("cost", "mean", "variance")
        )
        return np.array(
            [Moments(*(_STANDARD_ERRORS * math.sqrt((REPLICATES - 1) * s) for s in spreads)).largest_share_of(values)]
        )

    def _tails(self, rule: Gauss, variance: float) -> list[float]:
        """A rule of m points misses about 2m + 1 times the energy of degree m, or its root if that decays slowly."""
        (xi, weights), degrees = outcomes(rule), np.array(list(np.ndindex(*rule.sizes)))
        indices = [tuple((k, d) for k, d in enumerate(own) if d) for own in degrees.tolist()]
        sketches = np.hstack(self._team.gathered("sketches", rule, self._count, self.point))
        sketches -= (sketches @ weights)[:, None]
        energies = ((polynomials(rule.laws, indices, xi) @ (sketches * weights).T) ** 2).sum(axis=1)
        shares, tails = energies / (energies.sum() or 1), []
        for own, size in zip(degrees.T, rule.sizes):
            last, before = shares[own >= size - 2].sum(), shares[(own >= size - 4) & (own < size - 2)].sum()
            tails.append(variance * max((2 * size + 1) * last, math.sqrt(last) * (last > _SLOW * before)))
        return tails

    def minimise(self, rtol: float) -> None:
        limit = self._setting.problem.solver.maxiter
        earlier: tuple[np.ndarray, np.ndarray] | None = None
        for passes in range((_MOST_PASSES if limit is None else limit) + 1 if self._objective else 0):
            assert self._model and self._objective
            figures, model, weight = self.figures(), self._model, self.sums["weight"].sum()
            lag, risk = figures.mean - self.point.centre, self._objective.risk_aversion
            if self.is_stochastic:
                step, control = (
                    centre_step(self._response, self._setting, lag, max(self._finest, 0.1 * rtol)),
                    self.control,
                )
                self.gap = lr.norm(step) / (max(math.sqrt(figures.variance), 1e-3 * lr.norm(figures.mean)) or 1)
            else:
                adjoint = self.sums["adjoint"] / weight + model.pull(lag)
                gradient = self._objective.regularization * self.control + model.load.T @ adjoint
                if earlier and self._finest == _PARTIAL:
                    moved, before = self.control - earlier[0], earlier[1]
                    if 0 < (length := moved @ before / (moved @ (before - gradient) or 1)) < _OVERSHOT:
                        model.stiffness /= length
                earlier, control = (self.control, gradient), model.best(self.control, adjoint, rtol)
                self.gap = lr.norm(control - self.control) / (max(lr.norm(control), lr.norm(self.control)) or 1)
                # The adjoints were solved with the centre in place of the mean.
                misfit = math.sqrt(figures.tracking + risk**2 * figures.variance)
                self.gap = max(self.gap, risk * lr.norm(self._setting.observed * lag) / (misfit or 1))
                self.gap = max(self.gap, _effect(abs(gradient @ (control - self.control)), figures))
                self.active_set_steps = model.steps
            self.history[-1] = self.history[-1]._replace(residual=self.gap)
            if self.gap <= rtol or self.is_stuck or passes == (_MOST_PASSES if limit is None else limit):
                return
            if self.is_stochastic:
                self.point = self.point._replace(centre=self.point.centre + step)
            else:
                centre = figures.mean + model.mean_state(control - self.control)
                self.control, self.point = control, self.point._replace(load=model.load @ control, centre=centre)
            self._evaluate()
