"""Solving at Gauss or Sobol points, with as many as the tolerance takes."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor

import numpy as np

import lowrank as lr
from discretization import NegativeDiffusivityWarning, RandomFunction, SampledChaos, Space
from lowrank.runtime.memory import fits_in_memory
from lowrank.runtime.notices import warn
from ocp.models.galerkin.results import inflow_of_control
from ocp.models.galerkin.system import Setting
from ocp.models.samples.model import Average
from ocp.models.samples.pool import Team
from ocp.models.samples.rules import REPLICATES, Gauss, Rule, Sobol, batch_count, outcomes
from ocp.solution import Solution

_FIRST_SIZE, _GRID_VARIABLES = 3, 3  # an error is known from the second grid on, and 5⁴ points would lose to Sobol's
_LARGEST_GRID, _MOST_ON_AN_AXIS = 4096, 64
_FIRST_SAMPLES, _MOST_SAMPLES = 128, 2**18
_BEFORE_NO_VARIANCE = 2**13  # samples, before we believe that a kink is never reached
_BATCH_NUMBERS = 50_000  # in the states of a batch: enough to hide Python's share of the time
_ROUGHLY = 0.02  # a control this near to the best one has about the same sampling error
_STATE_COPIES = 5  # states and adjoints, with the workers and in the solution, and a statistic's temporary
_FILL = 120  # a rough count of the numbers in an LU for each unknown, to ask for memory by
_UNFINISHED = "raise solver.maxiter or solver.rtol"
_STUCK = "rounding spoils its steps: raise objective.regularization, or fix the level of a nearly singular equation"


def _first_rule(setting: Setting, is_smooth: bool, on_a_grid: bool = True) -> Rule:
    laws, size = tuple(setting.inputs.laws), setting.space.size
    batch = int(np.clip(2 ** round(math.log2(_BATCH_NUMBERS / size)), 16 if size < _BATCH_NUMBERS else REPLICATES, 256))
    if on_a_grid and is_smooth and len(laws) <= _GRID_VARIABLES:
        return Gauss(laws, (_FIRST_SIZE,) * len(laws), batch)
    return Sobol.of(setting.inputs, batch, _FIRST_SAMPLES * (1 if is_smooth else 2))


def _finer(setting: Setting, rule: Rule, errors: np.ndarray, rtol: float) -> Rule | None:
    """None if it would not fit, or could not reach rtol even at the rate 1/N."""
    finer: Rule
    if isinstance(rule, Gauss):
        sizes = tuple(m + max(m // 2, 2) * bool(error > rtol / len(errors)) for m, error in zip(rule.sizes, errors))
        finer = dataclasses.replace(rule, sizes=sizes)
        if finer.count > _LARGEST_GRID or max(sizes) > _MOST_ON_AN_AXIS:
            finer = _first_rule(setting, False, on_a_grid=False)
    else:
        finer = dataclasses.replace(rule, count=2 * rule.count)
        is_hopeless = rule.count >= _BEFORE_NO_VARIANCE and errors[0] * rule.count / _MOST_SAMPLES > 10 * rtol
        if finer.count > _MOST_SAMPLES or is_hopeless:
            return None
    return finer if fits_in_memory(_STATE_COPIES * finer.count * setting.space.size, float) else None


def solve_by_samples(
    setting: Setting, rtol: float, workers: Sequence[Executor], callback: Callable[[lr.Step], object] | None
) -> Solution:
    team = Team(setting, workers, least=8.0 * _FILL * setting.space.size * _FIRST_SAMPLES / 2)
    is_smooth = team.own.ensemble.is_smooth and setting.target_values.is_smooth
    rule: Rule | None = _first_rule(setting, is_smooth)
    assert rule
    what = f"sampling {rule.count} outcomes of {setting.space.size:,} unknowns"
    lr.require_memory(_STATE_COPIES * rule.count * setting.space.size, float, what, "use a coarser mesh")
    average, tolerance, error = Average(setting, team, callback), min(setting.problem.solver.rtol, 0.1 * rtol), math.inf
    try:
        while rule:
            average.use(rule)
            if average.is_cheap_to_improve or isinstance(rule, Gauss):
                average.minimise(0.1 * rtol if isinstance(rule, Gauss) else max(_ROUGHLY, tolerance))
            errors = average.errors()
            finer = _finer(setting, rule, errors, rtol)
            is_blind = not (is_smooth or errors.sum() > 1e-12) and rule.count < _BEFORE_NO_VARIANCE
            if not finer or (errors.sum() <= rtol and not is_blind):
                average.minimise(tolerance)
                errors = average.errors()
                finer = (
                    _finer(setting, rule, errors, rtol) if errors.sum() > rtol and average.gap <= tolerance else None
                )
            rule, error = None if average.is_stuck else finer, float(errors.sum())
        return _solution(setting, team, average, tolerance, error)
    finally:
        team.release()


def _joined(parts: list, position: int) -> np.ndarray:
    """Each part is freed as it is copied."""
    whole, start = np.empty((len(parts[0][position]), sum(part[position].shape[1] for part in parts))), 0
    for part in parts:
        whole[:, start : (start := start + part[position].shape[1])] = part[position]
        part[position] = None
    return whole


def _solution(setting: Setting, team: Team, average: Average, tolerance: float, error: float) -> Solution:
    rule, objective, controls, figures = average.rule, setting.problem.objective, setting.controls, average.figures()
    parts = [list(part) for part in team.gathered("results", rule, batch_count(rule), average.point)]
    points = outcomes(rule, [part[3] for part in parts])
    chaos = SampledChaos(rule.laws, *points, rule.sizes if isinstance(rule, Gauss) else None)
    states, fluxes, names = _joined(parts, 0), _joined(parts, 2), team.own.ensemble.boundaries

    def function(values: np.ndarray | lr.LowRankMatrix, space: Space = setting.space) -> RandomFunction:
        return RandomFunction(space, chaos, values, setting.inputs.variables)

    fields: dict = dict.fromkeys(["control", "adjoint", "target", "cost", "tracking", "control_norm_squared"])
    if objective:
        adjoints, given = _joined(parts, 1), setting.problem.control.actuators
        if average.is_stochastic:
            control = controls.controlled[:, None] * (controls.load.T @ adjoints) / -objective.regularization
        else:
            control = chaos.vector({(): controls.shapes @ average.control if given else average.control})
        if names:
            inflow = inflow_of_control(controls.space, names)
            fluxes -= inflow @ (control if average.is_stochastic else chaos.mean(control)[:, None])
        assert average.point.target is not None
        targets = team.own.targets(chaos.points.T) + average.point.target[:, None]
        fields = {
            "control": function(control, controls.space),
            "adjoint": function(adjoints),
            "target": function(targets if targets.shape[1] > 1 else chaos.vector({(): targets[:, 0]})),
            "cost": figures.cost,
            "tracking": figures.tracking,
            "control_norm_squared": figures.effort,
            "actuators": dict(zip(given or (), average.control.tolist())),
        }
    if count := int(average.sums["negative"]):
        message = (
            f"the diffusivity is negative for {count} of {rule.count} outcomes: lower its std, or make it lognormal"
        )
        warn(message, NegativeDiffusivityWarning)
    converged, passes = average.gap <= tolerance and not average.is_stuck, len(average.history) - 1
    kind = f"{rule.count:,} {'Gauss' if isinstance(rule, Gauss) else 'Sobol'} points"
    said = f"residual {average.gap:.2e} after {passes} iterations, at {kind}"
    stds = np.linalg.norm(chaos.fluctuation(fluxes), axis=1).tolist()
    return Solution(
        x=states,
        state=function(states),
        status="converged" if converged else "maxiter",
        residual=average.gap,
        estimated=objective is not None,
        iterations=passes,
        history=tuple(average.history),
        method="collocation",
        preconditioner=None,
        message=f"collocation converged: {said}"
        if converged
        else f"collocation did not converge ({said}); {_STUCK if average.is_stuck else _UNFINISHED}",
        total_variance=figures.variance,
        active_set_steps=average.active_set_steps,
        seconds=0.0,
        fluxes={name: {"mean": mean, "std": std} for name, mean, std in zip(names, chaos.mean(fluxes).tolist(), stds)},
        stochastic_error=error,
        **fields,
    )
