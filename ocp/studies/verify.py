"""An independent check of a solution: deterministic solves at quasi-Monte Carlo points."""

import dataclasses
import math
from collections import Counter
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np

import lowrank as lr
from discretization import NotAffine, RandomField, RandomFunction, Sampler, standardised, validation
from ocp import parallel
from ocp.accuracy.polynomials import solve_discrete
from ocp.controls.functions import Controls, indicator
from ocp.models.galerkin.factorizations import FINE, factorize
from ocp.models.galerkin.system import DiscreteProblem, inputs_of
from ocp.problem.statement import UNCONTROLLED_MEAN, Problem, Solver
from ocp.solution import Solution

_REPLICATES = 8  # enough for an interval; more would shorten each sequence, and so lose Sobol's faster rate
_CONCLUSIVE, _ROUNDING = 0.1, 1e-9  # an interval's half-width, and a fluctuation that is none, both relative
_STUDENT_95 = 2.3646  # for 7 degrees of freedom


class Estimate(NamedTuple):
    """A sampled value with its 95 % confidence interval, and the solution's value, `galerkin`, if it has one."""

    sampled: float
    low: float
    high: float
    galerkin: float | None = None


@dataclasses.dataclass(frozen=True)
class Verification:
    """`nominal_cost` belongs to the control that ignores uncertainty, and `gain` is its excess over `cost`.

    `mean_integral`, `variance` and `cost` are as in the summary, from so many `samples`. The costs are None for a
    forward problem. `negative_samples` counts outcomes with a negative diffusivity.
    """

    samples: int
    negative_samples: int
    mean_integral: Estimate
    variance: Estimate
    cost: Estimate | None = None
    nominal_cost: Estimate | None = None
    gain: Estimate | None = None

    @property
    def is_conclusive(self) -> bool:
        """Whether the intervals of the cost and the variance are within a tenth of their values."""
        floor = (_ROUNDING * self.mean_integral.sampled) ** 2
        return all(
            each.high - each.sampled <= _CONCLUSIVE * each.sampled + floor
            for each in (self.variance, self.cost)
            if each
        )

    def summary(self) -> dict[str, Any]:
        """The figures that `ocp verify --json` prints."""
        figures = {name: value for name, value in vars(self).items() if value is not None}
        figures["conclusive"] = self.is_conclusive
        return {name: value._asdict() if isinstance(value, Estimate) else value for name, value in figures.items()}


def verify(
    problem: Problem, solution: Solution, samples: int = 256, *, executor: Executor | None = None
) -> Verification:
    """Apply the solution's control at `samples` outcomes, rounded up to 8 scrambled Sobol sequences of a power of 2.

    Each outcome of `problem` is assembled on its own, on the `executor` if given, so the check shares neither the chaos
    nor the solver with the solution.
    """
    from scipy.stats import qmc

    exponent = math.ceil(math.log2(validation.integer(samples, "samples", 2 * _REPLICATES) / _REPLICATES))
    inputs, objective = inputs_of(problem), problem.objective
    posed = inputs.space.size, tuple(inputs.laws), objective is None
    stored = solution.space.size, solution.state.chaos.laws, solution.control is None
    if posed != stored or not np.allclose(inputs.space.nodes, solution.space.nodes, rtol=1e-12, atol=0):
        raise lr.InputError("the solution is not of this problem: its mesh, random inputs or objective differ")
    if solution.control is not None:
        nodes, own = Controls(problem, inputs).space.nodes, solution.control.space.nodes
        if (
            nodes.shape != own.shape
            or not np.allclose(nodes, own)
            or {*solution.actuators} != {*(problem.control.actuators or ())}
        ):
            raise lr.InputError("the solution is not of this problem: its control acts elsewhere")
    nominal, nominal_effort = _nominal_control(problem, solution) if objective else (None, 0.0)
    uncontrolled_mean = solution.target if objective and objective.target == UNCONTROLLED_MEAN else None
    centre = solution.state.chaos.mean(solution.x)
    tasks = []
    for seed in range(_REPLICATES):
        points = qmc.Sobol(max(len(inputs.laws), 1), seed=seed).random_base2(exponent)[:, : len(inputs.laws)]
        tasks.append((problem, standardised(inputs.laws, points), solution.control, nominal, uncontrolled_mean, centre))
    parts = {k: parallel.result_of(outcome) for k, outcome in parallel.completed(_replicate, tasks, executor)}
    means = {name: np.array([parts[k][name] for k in range(_REPLICATES)]) for name in parts[0]}
    # Deviations were taken from the Galerkin mean to avoid cancellation; here they move to the sampled mean.
    shift = means["deviation"].mean(axis=0)
    variance = means["spread"] - 2 * (means["deviation"] * shift).sum(axis=1) + (shift**2).sum(axis=0)
    count = _REPLICATES * 2**exponent
    verification = Verification(
        count,
        round(means["negative"].mean() * count),
        _estimate(means["integral"][:, 0], solution.mean_integral),
        _estimate(variance[:, 0], solution.total_variance),
    )
    if objective is None:
        return verification
    if solution.actuators:
        means["effort"] = np.array([solution.control_norm_squared, nominal_effort])
    own, other = (
        means["tracking"] + objective.risk_aversion * variance + objective.regularization * means["effort"]
    ).T / 2
    return dataclasses.replace(
        verification, cost=_estimate(own, solution.cost), nominal_cost=_estimate(other), gain=_estimate(other - own)
    )


def _estimate(replicates: np.ndarray, galerkin: float | None = None) -> Estimate:
    mean, half_width = (
        float(replicates.mean()),
        float(_STUDENT_95 * replicates.std(ddof=1) / math.sqrt(len(replicates))),
    )
    return Estimate(mean, mean - half_width, mean + half_width, galerkin)


def _nominal_control(problem: Problem, solution: Solution) -> tuple[np.ndarray, float | None]:
    """The best control for the same target if every coefficient were at its mean, and its squared norm."""
    assert problem.objective and solution.target
    objective = dataclasses.replace(problem.objective, target=0.0)
    plain = dataclasses.replace(problem, chaos_degree=0, chaos_weights={}, objective=objective, solver=Solver())
    try:
        (discrete := DiscreteProblem(plain)).galerkin  # noqa: B018
    except NotAffine:  # the coefficients' means are not known, so each input is put at its own
        means = {
            name: each.mean if isinstance(each, RandomField) else each.moments[0]
            for name, each in problem.random.items()
        }
        discrete = DiscreteProblem(dataclasses.replace(plain, random={}, constants={**problem.constants, **means}))
    discrete.target = {(): solution.target.chaos.mean(solution.target.coefficients)}
    nominal = solve_discrete(discrete)
    if not nominal.converged or nominal.control is None:
        message = f"for the control that ignores uncertainty, {nominal.message}"
        raise lr.ConvergenceError(dataclasses.replace(nominal, message=message))
    return discrete.chaos.mean(nominal.control.coefficients), nominal.control_norm_squared


def _replicate(
    problem: Problem,
    outcomes: np.ndarray,
    control: RandomFunction | None,
    nominal: np.ndarray | None,
    fixed_target: RandomFunction | None,
    centre: np.ndarray,
) -> dict[str, np.ndarray]:
    """Means over the outcomes. The last axis runs over the controls: the solution's, and the nominal one."""
    inputs, objective = inputs_of(problem), problem.objective
    space, sampler = inputs.space, Sampler(inputs, problem.equation, problem.boundary)
    observed = indicator(space, objective.region if objective else None, "objective.region")[:, None]
    one, target = space.coefficients(np.ones(space.size)), objective.target if objective and not fixed_target else 0.0
    random_target = inputs.at(space.cells.sites).evaluate(target, "objective.target")
    offset = fixed_target.chaos.mean(fixed_target.coefficients) if fixed_target else 0.0
    totals: dict[str, Any] = Counter()
    effect = Controls(problem, inputs).load
    applied = control.chaos.evaluate(control.coefficients, outcomes).T if control is not None else ()
    for k, xi in enumerate(outcomes):
        matrix, load = sampler.system(xi)
        controls, wanted = np.zeros((space.size, 1)), offset + space.project(random_target.at(xi))
        if control is not None and nominal is not None:
            controls = np.column_stack([applied[k], nominal])
        states = lr.inverse(matrix, factorize=factorize(space, FINE)) @ (load[:, None] + effect @ controls)
        deviation = observed * (states - centre[:, None])
        totals["negative"] += sampler.least_diffusivity(xi) < 0
        totals["integral"] += one @ states
        totals["deviation"] += deviation
        totals["spread"] += (deviation**2).sum(axis=0)
        totals["tracking"] += (observed * (states - wanted[:, None]) ** 2).sum(axis=0)
        totals["effort"] += (controls**2).sum(axis=0)
    return {name: total / len(outcomes) for name, total in totals.items()}
