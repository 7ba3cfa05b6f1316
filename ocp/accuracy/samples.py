"""The accuracy loop on a sampled model, and its verdict."""

import dataclasses
import math
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

import lowrank as lr
from lowrank.runtime.memory import fits_in_memory
from ocp.accuracy.loop import refine_until_accurate
from ocp.accuracy.output_error import OutputErrors
from ocp.accuracy.sampling_error import SobolError, grid_errors
from ocp.controls.actuators import Actuators
from ocp.models.history import Callback, History
from ocp.models.samples.average import SampleAverage
from ocp.models.samples.model import HESSIAN_SAMPLES, DeterministicControlModel, StochasticControlModel
from ocp.models.samples.pool import WorkerPool
from ocp.models.samples.results import solution_fields
from ocp.models.samples.risk_model import RiskModel
from ocp.models.samples.rules import REPLICATES, Gauss, Rule, Sobol
from ocp.objective.cost import Quantities
from ocp.optimiser.multipliers import Multipliers
from ocp.optimiser.newton import Newton
from ocp.outputs.limits import Constraint, ConstraintStatus, constraints_of, limit_reports
from ocp.outputs.verdict import with_limits
from ocp.problem.statement import needs_risk_model
from ocp.setting import Setting
from ocp.solution import Solution
from ocp.transient import samples as marched
from ocp.transient.outputs import limit_series
from ocp.transient.setting import TransientSetting
from ocp.transient.shard import pass_bytes

# For a problem that no chaos of its stated degree can hold. Samples reach it within thousands of solves.
DEFAULT_CHAOS_RTOL = 1e-2
# A grid's error is known from the second grid on, which has 5 points on each axis. With more than three variables, 5⁴
# points would lose to Sobol's.
_FIRST_GRID_SIZE = 3
_MAX_GRID_VARIABLES = 3
# A function that needs a larger grid is not smooth enough for one.
_MAX_GRID_POINTS = 4096
_MAX_GRID_SIZE = 64
# Sixteen points in each replicate give a first error bar, and a function with kinks gets twice as many.
_FIRST_SAMPLES = 128
_MAX_SAMPLES = 2**18
# So many samples are taken before we believe that a kink is never reached, or that a tolerance is out of reach.
_CONCLUSIVE_SAMPLES = 2**13
# An error below this shows that no outcome has differed from the others.
_NO_VARIATION = 1e-12
# The states of a batch hold about so many numbers, which hides Python's share of the time,
BATCH_NUMBERS = 50_000
# in time more, as each step is a call of its own,
_BATCH_NUMBERS_IN_TIME = 500_000
# and so many outcomes. Fewer would leave the vector registers empty, and more would overshoot the first rule.
_BATCH_LIMITS = (16, 256)
# In time, a pass may take this share of a shard's memory. The rest is for numba and for the factors that are kept.
_PASS_SHARE = 0.5
# States and adjoints, with the workers and in the solution, and a statistic's temporary.
_STATE_COPIES = 5
# The factors of half of the first samples should stay in memory. They take roughly so many bytes for each unknown.
_FACTOR_BYTES = 960
# The optimiser may take this share of the tolerance on the stochastic error.
_ALGEBRAIC_SHARE = 0.1
# A control this near to the best one has about the same sampling error.
_ROUGH_RTOL = 0.02


class SamplingAccuracy:
    """The `ErrorSource` of the quadrature rule. It gives the model its first rule."""

    def __init__(self, model: SampleAverage, tolerance: float) -> None:
        self._model = model
        self.tolerance = tolerance
        setting = model.setting
        has_smooth_targets = all(term.target.is_smooth for term in setting.cost.terms)
        self._is_smooth = model.pool.local.ensemble.is_smooth and has_smooth_targets
        # A design makes several peaks equally high, and which is the highest then changes from outcome to outcome.
        has_ties = not all(setting.outputs[name].is_linear for name in setting.observed_rows.places)
        self._coarser: tuple[Gauss, Quantities, np.ndarray] | None = None
        self._of_outputs = OutputErrors(model)
        self._errors = np.array([math.inf])
        self._sobol_error = SobolError(model, _MAX_SAMPLES)

        rule: Rule
        laws = tuple(setting.inputs.laws)
        if not laws or (self._is_smooth and not has_ties and len(laws) <= _MAX_GRID_VARIABLES):
            rule = Gauss(laws, (_FIRST_GRID_SIZE,) * len(laws), _batch_size(model))
        else:
            rule = _first_sobol_rule(model, self._is_smooth)
        what = f"sampling {rule.count} outcomes of {setting.space.size:,} unknowns"
        lr.require_memory(self._stored_numbers(rule), float, what, "use a coarser mesh")
        model.use(rule)

    def measured_error(self, enough: float = math.inf) -> float:
        """An error above `enough` may be measured only in part."""
        rule = self._model.rule
        if isinstance(rule, Sobol):
            self._errors = np.array([max(self._sobol_error.estimate(enough), self._of_outputs.of_sampling())])
        elif self._coarser is None or self._of_outputs.has_unseen_tail:
            self._errors = np.full(len(rule.sizes), math.inf)
        else:
            coarser_rule, quantities, figures = self._coarser
            self._errors = grid_errors(self._model, coarser_rule, quantities, self._of_outputs.change_from(figures))
            return max(float(self._errors.sum()), self._of_outputs.of_sampling())
        return float(self._errors.sum())

    def estimate(self) -> float:
        error = self.measured_error(self.tolerance)
        may_miss_a_kink = not self._is_smooth and self._model.rule.count < _CONCLUSIVE_SAMPLES
        return math.inf if may_miss_a_kink and error <= _NO_VARIATION else error

    def refine(self) -> bool:
        rule = self._model.rule
        finer = self._finer_grid(rule) if isinstance(rule, Gauss) else self._more_points(rule)
        if finer is None or not fits_in_memory(self._stored_numbers(finer), float):
            return False
        self._coarser = None
        if isinstance(rule, Gauss):
            self._coarser = rule, self._model.quantities(), self._of_outputs.figures()
        self._model.use(finer)
        return True

    def _finer_grid(self, rule: Gauss) -> Rule | None:
        """Half as many points again on each axis that exceeds its share of the tolerance. None if none does."""
        share = self.tolerance / len(rule.sizes)
        sizes = [size if error <= share else size + max(size // 2, 2) for size, error in zip(rule.sizes, self._errors)]
        if tuple(sizes) == rule.sizes:
            return None
        if math.prod(sizes) > _MAX_GRID_POINTS or max(sizes) > _MAX_GRID_SIZE:
            return _first_sobol_rule(self._model, is_smooth=False)
        return dataclasses.replace(rule, sizes=tuple(sizes))

    def _more_points(self, rule: Sobol) -> Rule | None:
        """Twice as many. None if even the rate 1/N would leave ten times the tolerance with the most samples, or if an
        event that those would not meet exceeds it.
        """
        least_error = self._errors[0] * rule.count / _MAX_SAMPLES
        is_too_slow = least_error > 10 * self.tolerance and not self._of_outputs.has_unseen_tail
        is_hopeless = is_too_slow or self._sobol_error.out_of_reach > self.tolerance
        if (is_hopeless and rule.count >= _CONCLUSIVE_SAMPLES) or rule.count >= _MAX_SAMPLES:
            return None
        return dataclasses.replace(rule, count=2 * rule.count)

    def _stored_numbers(self, rule: Rule) -> int:
        """In time, each batch is compressed before the next."""
        setting = self._model.setting
        held = min(rule.count, rule.batch_size) if setting.problem.time else rule.count
        return _STATE_COPIES * held * setting.space.size


def _batch_size(model: SampleAverage) -> int:
    """A power of 2."""
    setting = model.setting
    numbers = _BATCH_NUMBERS_IN_TIME if setting.problem.time else BATCH_NUMBERS
    size = REPLICATES
    if setting.space.size < numbers:
        size = int(np.clip(2 ** round(math.log2(numbers / setting.space.size)), *_BATCH_LIMITS))
    if isinstance(setting, TransientSetting):
        while size > 1 and pass_bytes(setting, size) > _PASS_SHARE * model.pool.least_bytes:
            size //= 2
    return size


def _first_sobol_rule(model: SampleAverage, is_smooth: bool) -> Sobol:
    return Sobol.of(model.setting.inputs, _batch_size(model), _FIRST_SAMPLES if is_smooth else 2 * _FIRST_SAMPLES)


class NewtonAccuracy:
    """The algebraic `ErrorSource` of a sampled model. Its linear solves are direct, so it is the Newton step left."""

    def __init__(
        self, model: SampleAverage, optimiser: Newton | Multipliers, tolerance: float, chaos_rtol: float
    ) -> None:
        self._model = model
        self.optimiser = optimiser
        self.tolerance = tolerance
        self._chaos_rtol = chaos_rtol
        self._first_count = model.rule.count
        self._is_final = False
        self.solve_failed = False

    def solve(self) -> bool:
        rtol = self.tolerance if self._is_final else self._rtol_while_sampling()
        if rtol is not None:
            self.solve_failed = not self.optimiser.minimise(rtol)
        is_unfinished = self._is_final and not self.estimate() <= self.tolerance
        return not (self.solve_failed or is_unfinished)

    def estimate(self) -> float:
        return self.optimiser.step_length if self._is_final else math.inf

    def refine(self) -> bool:
        was_final = self._is_final
        self._is_final = True
        return not was_final

    def _rtol_while_sampling(self) -> float | None:
        """None leaves the control as it is, so that a longer Sobol rule needs to solve only its new outcomes."""
        rule = self._model.rule
        if isinstance(rule, Gauss):  # the change from grid to grid is part of their error
            return _ALGEBRAIC_SHARE * self._chaos_rtol
        if rule.count in (self._first_count, HESSIAN_SAMPLES):  # the first rule, and the last with an exact Hessian
            return max(_ROUGH_RTOL, self.tolerance)
        return None


def solve_by_samples(
    setting: Setting,
    chaos_rtol: float,
    workers: Sequence[Executor],
    callback: Callback,
    first_control: np.ndarray | None = None,
) -> Solution:
    """At Gauss or Sobol points, with as many as it takes to bring the stochastic error below `chaos_rtol`."""
    rtol = min(setting.problem.solver.rtol, _ALGEBRAIC_SHARE * chaos_rtol)
    # A penalty magnifies the rounding of single-precision factors, unless the responses are tabulated once.
    is_penalised = needs_risk_model(setting.problem) and not isinstance(setting.controls, Actuators)
    wanted_bytes = _FACTOR_BYTES * setting.space.size * _FIRST_SAMPLES / 2
    in_time = setting.problem.time is not None
    if in_time:
        wanted_bytes /= setting.space.size / setting.inputs.space.size
    pool = WorkerPool(setting, 0.0 if is_penalised or in_time else rtol, workers, wanted_bytes)
    try:
        if setting.has_control:
            model, optimiser = _controlled(setting, pool, History(callback), first_control, chaos_rtol)
            stochastic = SamplingAccuracy(model, chaos_rtol)
            algebraic = NewtonAccuracy(model, optimiser, rtol, chaos_rtol)
            refine_until_accurate(algebraic.solve, [stochastic, algebraic])
        else:
            model = SampleAverage(setting, pool, History(callback))
            stochastic = SamplingAccuracy(model, chaos_rtol)
            algebraic = None
            refine_until_accurate(lambda: True, [stochastic])  # each new rule solves its own outcomes
        limits = limit_reports(setting.problem, _statuses(model), model.outputs())
        stated = setting.problem
        if isinstance(setting, TransientSetting):
            stated = setting.in_space.problem
            limits = limit_series(stated, limits, setting.grid)
        of_smoothing = model.smoothing_error if isinstance(model, RiskModel) and setting.inputs.laws else 0.0
        return Solution(
            stochastic_error=max(stochastic.measured_error(), of_smoothing),
            limits=limits,
            **(marched.solution_fields(model, chaos_rtol) if in_time else solution_fields(model)),
            **with_limits(_verdict(model, algebraic), limits, stated),
            estimated=setting.has_control,
            iterations=model.history.iterations,
            method="collocation",
            preconditioner=None,
            active_set_steps=algebraic.optimiser.active_set_steps if algebraic else 0,
            seconds=model.history.seconds,
        )
    finally:
        pool.release()


def _controlled(
    setting: Setting, pool: WorkerPool, history: History, first_control: np.ndarray | None, chaos_rtol: float
) -> tuple[SampleAverage, Newton | Multipliers]:
    in_time = isinstance(setting, TransientSetting)
    if needs_risk_model(setting.problem):
        with_risk = (marched.MarchedRiskModel if in_time else RiskModel)(setting, pool, history, first_control)
        return with_risk, Multipliers(with_risk, _ALGEBRAIC_SHARE * chaos_rtol if setting.inputs.laws else 0.0)
    model: StochasticControlModel | DeterministicControlModel | marched.MarchedControlModel
    if setting.controls.is_random:
        model = StochasticControlModel(setting, pool, history)
    elif isinstance(setting, TransientSetting):
        model = marched.MarchedControlModel(setting, pool, history, first_control)
    else:
        model = DeterministicControlModel(setting, pool, history, first_control)
    return model, Newton(model, setting.controls)


def _statuses(model: SampleAverage) -> dict[Constraint, ConstraintStatus]:
    if isinstance(model, RiskModel):
        return model.statuses
    constraints = constraints_of(model.setting.problem)
    return {each: ConstraintStatus.without_control(each, model.outputs()[each.name]) for each in constraints}


def _verdict(model: SampleAverage, algebraic: NewtonAccuracy | None) -> dict[str, Any]:
    """The status, the residual, the message, and the history with that residual at its end."""
    residual = 0.0
    if algebraic:
        residual = model.residual if algebraic.solve_failed else algebraic.optimiser.step_length
    history = (*model.history.steps[:-1], model.history.steps[-1]._replace(residual=residual))
    points = f"{model.rule.count:,} {'Gauss' if isinstance(model.rule, Gauss) else 'Sobol'} points"
    figures = f"residual {residual:.2e} after {model.history.iterations} iterations"
    if model.rule.laws:
        figures += f", at {points}"
    if algebraic is None or (residual <= algebraic.tolerance and not algebraic.solve_failed):
        status, message = "converged", f"collocation converged: {figures}"
    elif algebraic.solve_failed:
        cause = "raise objective.regularization, or fix the level of a nearly singular equation"
        status, message = "maxiter", f"collocation did not converge ({figures}); rounding spoils its steps: {cause}"
    elif isinstance(algebraic.optimiser, Multipliers) and model.setting.problem.solver.maxiter is None:
        cause = "the multipliers or their Newton steps did not settle: raise objective.regularization or solver.rtol"
        status, message = "maxiter", f"collocation did not converge ({figures}); {cause}"
    else:
        status, message = "maxiter", f"collocation did not converge ({figures}); raise solver.maxiter or solver.rtol"
    return {"status": status, "residual": residual, "message": message, "history": history}


def best_attempt(attempts: Sequence[Solution], rtol: float) -> Solution:
    """The one of least stochastic error among those that converged. It has missed unless that is within `rtol`."""
    best = min(attempts, key=lambda attempt: (not attempt.converged, attempt.stochastic_error))
    if best.converged and not reaches(best, rtol):
        message = (
            f"{best.method} did not reach chaos.rtol = {rtol:.2g}: the stochastic error is about "
            f"{best.stochastic_error:.2g} with the most that was tried; raise chaos.rtol, or narrow the inputs that "
            "matter most"
        )
        return dataclasses.replace(best, status="budget", message=message)
    if best.status == "infeasible" and not (best.stochastic_error or 0.0) <= rtol:
        doubt = f"The stochastic error of {best.stochastic_error:.2g} is above chaos.rtol, so this verdict is unsure"
        return dataclasses.replace(best, message=f"{best.message}. {doubt}")
    return best


def reaches(solution: Solution, chaos_rtol: float) -> bool:
    return solution.converged and (solution.stochastic_error or 0.0) <= chaos_rtol
