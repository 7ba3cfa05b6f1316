"""The accuracy loop on the Galerkin model in time, its outputs and its verdict."""

import math
from typing import Any

import numpy as np

import lowrank as lr
from discretization import TotalDegreeChaos
from discretization.internal import SOLVE_ROUNDING, AffineSystem, TimeGrid, at_times
from ocp.accuracy.chaos_error import SAFETY, amplification, error_outcomes, moment_errors
from ocp.accuracy.loop import refine_until_accurate
from ocp.accuracy.output_error import sampling_error
from ocp.accuracy.relative import LARGE_ERROR, relative_change
from ocp.models.history import History
from ocp.models.samples.rules import REPLICATES, Sobol, outcomes
from ocp.models.samples.tails import wanted_outcomes
from ocp.objective.cost import Quantities, require_finite
from ocp.optimiser.newton import Newton
from ocp.outputs.distribution import Distribution, Sample
from ocp.solution import Solution
from ocp.transient import results
from ocp.transient.galerkin import TrainModel, Trains
from ocp.transient.outputs import at_time, series_fields
from ocp.transient.runs import Marched, Outcomes
from ocp.transient.setting import TransientSetting

# Each level divides the trains' residual by a factor in this range, and aims at this share of the tolerance. The error
# is taken to fall only as fast as the residual.
_TIGHTENING = (2, 8)
_FIRST_TIGHTENING = 4
_AIM = 0.7
# An estimate above this share of the residual is mostly the error of the level before, and would ask for too much.
_USUAL_ERROR = 0.3
# On the first level the optimiser need be no finer than this share of the trains' tolerance.
_OPTIMISER_SHARE = 0.1
# A truncation changes the moments mostly to second order, so the first level has this many times the tolerance's root.
_FIRST_LEVEL = 2
# A rougher train would say little of the variance, and the next level would repeat its work.
_ROUGHEST_LEVEL = 0.1
# It changes outputs to first order. Their fluctuation may keep this many times the solver's tolerance.
_OUTPUT_FACTOR = 10
# A residual below this is rounding, and no level follows it.
_MIN_RESIDUAL = 1e-11
# The mean problem gives only the first control, and randomness moves that by more.
_MEAN_RTOL = 1e-2
# The linear solves may take this share of a tolerance on the stochastic error.
_ALGEBRAIC_SHARE = 0.3
# A first solve on fewer steps pays if they are fewer by this factor, and it gets the square of that if it can.
# With fewer than the second, its ranks and its control would be too unlike the final ones.
_COARSENING = 3
_MIN_COARSE_STEPS = 64
# So many outcomes tell the size of the chaos's error. Each is a march, and so there are fewer than when steady.
_ERROR_OUTCOMES = 12
# A greatest value is taken over so many numbers at most, for its rows, times and outcomes, but at so many outcomes.
_MAX_NUMBERS = 2**29
_MIN_OUTCOMES = 256


class TruncationAccuracy:
    """The algebraic `ErrorSource`: what the trains' tolerance and the optimiser leave in the quantities of interest.

    The `coarser` trains are those of the same problem on fewer steps. If the two solutions are alike, their tolerance
    leaves the same error here.
    """

    def __init__(self, model: TrainModel, tolerance: float, coarser: Trains | None) -> None:
        self._model = model
        self.tolerance = tolerance
        self.optimiser = Newton(model, model.setting.controls) if model.setting.has_control else None
        self._before: tuple[Quantities, float] | None = None
        self._has_step = True
        problem = model.setting.problem
        self._for_outputs = math.inf
        if problem.outputs:
            self._for_outputs = min(_OUTPUT_FACTOR * tolerance, _ALGEBRAIC_SHARE * (problem.chaos_rtol or math.inf))
        self._coarser = coarser
        if coarser is not None:
            model.start_from(coarser)
            return
        if self.optimiser and not model.control.any():
            model.evaluate()
            self.optimiser.minimise(max(_MEAN_RTOL, tolerance))
        model.linear_rtol = min(_FIRST_LEVEL * math.sqrt(tolerance), _ROUGHEST_LEVEL)

    def solve(self) -> bool:
        self._model.evaluate()
        rtol = self.tolerance
        if self._before is None and self._coarser is None and self._model.residual > _MIN_RESIDUAL:
            rtol = max(rtol, _OPTIMISER_SHARE * self._model.linear_rtol)
        if self.optimiser:
            self._has_step = self.optimiser.minimise(rtol)
        return self._has_step and self._model.failure is None and self.step_length <= rtol

    @property
    def step_length(self) -> float:
        return self.optimiser.step_length if self.optimiser else 0.0

    @property
    def is_like_coarser(self) -> bool:
        if self._coarser is None:
            return False
        model = self._model
        return relative_change(self._coarser.quantities, model.quantities(), model.cost.regularization) <= LARGE_ERROR

    def estimate(self) -> float:
        model = self._model
        if model.residual <= _MIN_RESIDUAL:
            return max(model.residual, self.step_length)
        if self._before is None and self._coarser and self.is_like_coarser:
            return self._coarser.error + 2 * model.drift
        if self._before is None or model.residual > self._for_outputs:
            return math.inf
        quantities, residual = self._before
        change = relative_change(quantities, model.quantities(), model.cost.regularization)
        # The variance is quadratic in the mean that drives it, and that may have drifted since its last solve.
        return change / max(residual / model.residual - 1, _TIGHTENING[0] - 1) + 2 * model.drift

    def refine(self) -> bool:
        model = self._model
        # The next estimate will be about the present error over the factor less 1.
        error = min(self.estimate(), _USUAL_ERROR * model.residual)
        factor = np.clip(1 + error / (_AIM * self.tolerance), *_TIGHTENING) if self._before else _FIRST_TIGHTENING
        self._before = model.quantities(), model.residual
        model.linear_rtol = max(min(model.residual, model.linear_rtol), _MIN_RESIDUAL) / float(factor)
        return model.residual > _MIN_RESIDUAL or self.step_length > self.tolerance


def solve_by_trains(
    setting: TransientSetting, chaos: TotalDegreeChaos, history: History, first_control: np.ndarray | None
) -> Solution:
    """In this chaos. Raises `NotAffine` if the problem is not affine in its random inputs."""
    return _solved(setting, chaos, history, first_control)[0]


def _fewer_steps(setting: TransientSetting) -> TimeGrid | None:
    grid = setting.grid
    if grid.steps < _COARSENING * _MIN_COARSE_STEPS or len(set(grid.lengths)) > 1:
        return None
    fewer = setting.in_space.resolving(TimeGrid.uniform(grid.end, max(grid.steps // _COARSENING**2, _MIN_COARSE_STEPS)))
    return fewer if fewer.steps * _COARSENING <= grid.steps else None


def _solved(
    setting: TransientSetting, chaos: TotalDegreeChaos, history: History, control: np.ndarray | None
) -> tuple[Solution, Trains]:
    """Many equal steps start from the solution on fewer, which also has the errors of the chaos and the truncation."""
    problem = setting.problem
    system = AffineSystem(setting.ensemble, chaos.laws)
    fewer = _fewer_steps(setting)
    coarser, trains = (None, None) if fewer is None else _solved(setting.on(fewer), chaos, history, None)
    if coarser is not None and not coarser.converged:
        coarser = trains = None
    if coarser is not None and setting.has_control:
        control = Outcomes(coarser).control(setting)

    model = TrainModel(setting, system, chaos, history, control)
    rtol = min(problem.solver.rtol, _ALGEBRAIC_SHARE * (problem.chaos_rtol or math.inf))
    algebraic = TruncationAccuracy(model, rtol, trains)
    refine_until_accurate(algebraic.solve, [algebraic])
    if not algebraic.is_like_coarser:
        coarser = None

    quantities = model.quantities()
    if model.failure is None:
        require_finite(quantities.cost + quantities.variance)
    fluctuation = _fluctuation_values(model)
    fields = results.state_fields(setting, chaos, quantities, fluctuation, _final_state(model))
    state = fields["x"]
    fluxes = _flux_coefficients(model, state)
    outputs = _output_distributions(model, state, fluxes)
    fields |= series_fields(setting.in_space.problem, outputs, len(setting.grid.times))
    fields["fluxes"] = results.flux_statistics(setting, chaos, fluxes[-1])
    if setting.has_control:
        results.add_control_fields(fields, setting, quantities, model.control, model.adjoint, model.mean_target())
    sizes = setting.outputs.sizes(outputs)
    of_sampling = [sampling_error(each) * each.size() / (sizes[name] or 1.0) for name, each in outputs.items()]
    of_chaos = _chaos_error(model, fluctuation, fluxes) if coarser is None else coarser.stochastic_error or 0.0
    solution = Solution(
        **fields,
        **_verdict(model, algebraic),
        stochastic_error=max([of_chaos, *of_sampling]),
        estimated=True,
        iterations=history.iterations,
        history=tuple(history.steps),
        method="projection",
        preconditioner="marching",
        active_set_steps=algebraic.optimiser.active_set_steps if algebraic.optimiser else 0,
        seconds=history.seconds,
    )
    return solution, model.trains(algebraic.estimate())


def _verdict(model: TrainModel, algebraic: TruncationAccuracy) -> dict[str, Any]:
    residual = max(algebraic.step_length, algebraic.estimate())
    if model.failure is None and residual <= algebraic.tolerance:
        message = f"projection converged: residual {residual:.2e} after {model.history.iterations} iterations"
        return {"status": "converged", "residual": residual, "message": message}
    status, cause = "maxiter", "the optimiser's steps did not settle: raise objective.regularization or solver.rtol"
    residual = algebraic.step_length
    if model.failure is not None:
        status, residual = model.failure.status, model.failure.residual
        cause = "the train did not reach its tolerance: raise solver.rtol, or solver.maxiter or solver.max_rank if set"
    return {
        "status": status,
        "residual": residual,
        "message": f"projection did not converge ({residual=:.2e}); {cause}",
    }


def _fluctuation_values(model: TrainModel) -> lr.TensorTrain:
    """At all times, with the start."""
    first, second, third = model.fluctuation.cores
    values = lr.TensorTrain(
        [first, np.pad(second / model.setting.grid.scales[1:, None], [(0, 0), (1, 0), (0, 0)]), third]
    )
    initial = model.initial
    if not initial.right[1:].any():
        return values
    at_start = np.zeros((initial.rank, values.shape[1], initial.rank))
    at_start[:, 0] = np.eye(initial.rank)
    in_chaos = np.pad(initial.right[1:], [(1, 0), (0, 0)]).T
    return values + lr.TensorTrain([initial.left[None], at_start, in_chaos[..., None]])


def _final_state(model: TrainModel) -> lr.LowRankMatrix:
    first, second, third = model.fluctuation.cores
    fluctuation = lr.LowRankMatrix(first[0] @ second[:, -1] / model.setting.grid.scales[-1], third[..., 0].T)
    return model.chaos.vector({(): model.setting.values(model.mean)[:, -1]}) + fluctuation


def _flux_coefficients(model: TrainModel, state: lr.TensorTrain) -> np.ndarray:
    """Over (time, boundary, polynomial): at all times if an output needs them, and otherwise at the end."""
    setting, chaos = model.setting, model.chaos
    count = len(setting.grid.times)
    has_series = any(output.kind == "flux" for output in setting.in_space.outputs.values())
    times = range(0 if has_series else count - 1, count)
    fluxes = np.zeros((len(times), len(setting.in_space.outputs.boundaries), chaos.shape[0]))
    if not fluxes.size:
        return fluxes
    first, second, third = state.cores
    for flux, time, (matrices, offsets) in zip(fluxes, times, model.system.fluxes(times)):
        at_time = lr.LowRankMatrix(first[0] @ second[:, time], third[..., 0].T)
        flux += chaos.image(matrices, at_time) - chaos.vector(offsets).to_dense()
    if setting.has_control:
        inflow = setting.functions.inflow(setting.ensemble.boundaries) @ setting.controls.as_function(model.control)
        fluxes[..., 0] -= inflow.reshape(count, -1)[times]
    return fluxes


def _output_distributions(model: TrainModel, state: lr.TensorTrain, fluxes: np.ndarray) -> dict[str, Distribution]:
    setting, chaos = model.setting, model.chaos
    first, second, third = state.cores
    distributions = {}
    for name, output in setting.in_space.outputs.items():
        rows = output.on_state @ first[0]
        count = wanted_outcomes(setting)
        count = min(count, max(2 ** int(math.log2(_MAX_NUMBERS / (len(rows) * second.shape[1]) + 1)), _MIN_OUTCOMES))
        points, weights = outcomes(Sobol.of(setting.inputs, count, count))
        replicates = np.arange(count) % REPLICATES
        if output.is_linear:
            is_flux = output.kind == "flux"
            linear = (
                output.on_fluxes.toarray()[0] @ fluxes if is_flux else np.tensordot(rows[0], second, 1) @ third[..., 0]
            )
            values: Any = chaos.evaluate(linear, points)
            moments: Any = zip(chaos.mean(linear).tolist(), np.linalg.norm(chaos.fluctuation(linear), axis=1).tolist())
        else:
            at_points = chaos.evaluate(third[..., 0], points)
            values = []
            for middle, t in zip(second.transpose(1, 0, 2), setting.grid.data_times):
                observed = rows @ middle @ at_points
                observed[-1] += output.wall_row(at_times(points.T, [t]))
                values.append(output.sign * observed.max(axis=0))
            moments = [None] * len(values)
        for time, (own, exact) in enumerate(zip(values, moments)):
            distributions[at_time(name, time)] = Distribution([Sample.of(own, weights, replicates)], exact)
    return distributions


def _chaos_error(model: TrainModel, fluctuation: lr.TensorTrain, fluxes: np.ndarray) -> float:
    """As when steady, from the state's error at a few outcomes. Each is marched."""
    setting, chaos = model.setting, model.chaos
    scales, terms = setting.grid.scales, setting.cost.terms
    first, second, third = fluctuation.cores
    xi, weights = error_outcomes(chaos, _final_state(model), _ERROR_OUTCOMES)

    mean_square, observed_squares = 0.0, np.zeros(len(terms))
    of_outputs = {name: np.zeros(2) for name in setting.in_space.outputs}
    for outcome, weight, in_chaos in zip(xi, weights, chaos.evaluate(third[..., 0], xi).T):
        try:
            exact = Marched(setting, outcome[:, None], model.control)
        except lr.SingularError:
            return math.inf
        values = setting.values(model.mean) + first[0] @ (second @ in_chaos)
        error = exact.state - (values * scales).T
        mean_square += SAFETY * weight * lr.norm(error) ** 2
        observed_squares += [SAFETY * weight * lr.norm(term.observed(error)) ** 2 for term in terms]

        timed = at_times(outcome[:, None], setting.grid.data_times)
        flux = chaos.evaluate(fluxes.reshape(-1, fluxes.shape[2]), outcome[None]).reshape(fluxes.shape[:2]).T
        for name, output in setting.in_space.outputs.items():
            true = (exact.output(name) * scales)[1:]
            found = (output.values(values, flux, timed) * scales)[1:]
            of_outputs[name] += weight * np.square([lr.norm(found - true), lr.norm(true)])

    quantities = model.quantities()
    factor = amplification(chaos, has_random_matrix=not setting.in_space.equation.has_fixed_matrix, is_affine=True)
    error = moment_errors(terms, quantities, model.moments(), factor, mean_square, observed_squares)
    least = np.square(SOLVE_ROUNDING * lr.norm(quantities.mean)) + np.finfo(float).tiny
    relative = [math.sqrt(SAFETY * missed / max(size, least)) for missed, size in of_outputs.values()]
    return float(np.nan_to_num(np.max([error, *relative]), nan=math.inf))
