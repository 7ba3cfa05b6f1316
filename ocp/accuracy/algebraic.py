"""The algebraic error of a Galerkin model: what the iterative solves leave in the quantities of interest.

The preconditioned residual equals that error only while the mean problem resembles the whole, and while the quantities
rest on a fair part of the solution. With a strong random wind, a high risk aversion, a small sensor or an almost
bang-bang control, the error can be a thousand times the residual. There are two estimates of the factor.

- `worst_case_error` costs nothing, and settles most solves.
- `extrapolated_error` measures it, from how the quantities change when the solve goes on to a lower residual.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import norm as sparse_norm

from ocp.accuracy.relative import SOLVE_ROUNDING, above_rounding, relative_change
from ocp.models.galerkin.correction import MIN_RESIDUAL
from ocp.models.galerkin.model import GalerkinModel
from ocp.objective.cost import Cost, Quantities, require_finite
from ocp.optimiser.newton import Newton

# The manual allows a hard case so many times rtol. So a worst case is accepted up to that, and a measured error
# is driven to as far below rtol, where the solver can.
_MARGIN = 10
# Each further solve reduces the residual by at least this factor, and proportionality is trusted no further.
_GAIN = 10
# And by at most this factor: a large error may have saturated, and then says little of the residual that it needs.
_MAX_GAIN = 1000
# Two solves can be compared only if their residuals differ by this factor.
_MIN_GAIN = 2


class Measurement(NamedTuple):
    residual: float
    quantities: Quantities


def worst_case_error(
    quantities: Quantities, cost: Cost, state_error: float, control_error: float, contraction: float
) -> float:
    """The relative error of the quantities, if the errors of the state and the control point the worst way.

    Those two are L² norms, as the preconditioned residual shows them. An iteration that contracts by ρ in each step has
    a spectrum that reaches down to about (1 − ρ)/(1 + ρ), by Chebyshev's bound, and the true errors are larger by the
    inverse. By Cauchy–Schwarz, a square ‖z‖² then has a relative error of at most 2‖δz‖/‖z‖.
    """
    variance, total, of_control = above_rounding(quantities, cost.regularization)
    shares = [state_error / math.sqrt(variance)] if variance else []
    if total and cost.regularization:
        shares.append(state_error * math.sqrt(sparse_norm(cost.outcome_hessian, 1) / (2 * total)))
    if quantities.control_norm_squared:
        shares.append(control_error * math.sqrt(cost.regularization / of_control))
    amplification = (1 + contraction) / (1 - contraction) if contraction < 1 else math.inf
    return 2 * amplification * max(shares) if any(shares) else 0.0


def extrapolated_error(measurements: Sequence[Measurement], regularization: float) -> float | None:
    """The relative error of the last of these solves, if the error is proportional to the residual.

    None if no earlier solve was coarse enough to compare with.
    """
    last = measurements[-1]
    for earlier in reversed(measurements[:-1]):
        if earlier.residual > _MIN_GAIN * last.residual:
            change = relative_change(earlier.quantities, last.quantities, regularization)
            share_left = last.residual / (earlier.residual - last.residual)
            return max(change - SOLVE_ROUNDING, 0.0) * max(share_left, 1 / _GAIN)
    return None


class AlgebraicAccuracy:
    """The `ErrorSource` of the linear solves and the optimiser. A forward problem has no `optimiser`.

    `possible_error` is the most that the last solve may have left, and a failure reports it. `likely_error` is the same
    without the margin on the quantities' error, and decides whether the solve has converged. `estimate` drives the
    refinement: it is the first of the two for a measured error, and the second for a worst case, which is cautious
    already.
    """

    def __init__(self, model: GalerkinModel, optimiser: Newton | None) -> None:
        self._model = model
        self.optimiser = optimiser
        self.tolerance = model.rtol
        self._min_residual = min(MIN_RESIDUAL, self.tolerance)
        self._measurements: list[Measurement] = []
        self.likely_error = math.inf
        self.possible_error = math.inf
        self._estimate = math.inf

    def restart(self) -> None:
        """For a new discretisation, whose solves cannot be compared with those before."""
        self._measurements = []

    def solve(self) -> bool:
        model, optimiser = self._model, self.optimiser
        if optimiser is None:
            has_answer = model.solve_state()
        else:
            has_answer = model.find_target() and optimiser.minimise(self.tolerance)
        step_length = optimiser.step_length if optimiser else 0.0
        self.likely_error = float(np.maximum(model.result.residual, step_length))
        self.possible_error = self.likely_error
        self._estimate = self.likely_error
        if has_answer and step_length <= self.tolerance and model.linear.method != "direct":
            self._add_error_of_quantities()
        return has_answer

    def estimate(self) -> float:
        return self._estimate

    def refine(self) -> bool:
        """A lower residual, or else the next method of the plan."""
        linear, result = self._model.linear, self._model.result
        reached = min(result.residual, linear.tolerance)
        if linear.method == "direct" or not result.converged or reached <= self._min_residual:
            return self.likely_error > self.tolerance and linear.next_method()
        gain = float(np.fmin(max(self._estimate / self.tolerance, _GAIN), _MAX_GAIN))
        linear.tolerance = max(reached / gain, self._min_residual)
        return True

    def _add_error_of_quantities(self) -> None:
        model, cost = self._model, self._model.setting.cost
        with np.errstate(over="ignore", invalid="ignore"):
            quantities = model.quantities()
        require_finite(quantities.cost + quantities.variance)
        self._measurements.append(Measurement(model.result.residual, quantities))
        measured = extrapolated_error(self._measurements, cost.regularization)
        if measured is not None:
            possible = _MARGIN * measured
        elif model.result.residual > MIN_RESIDUAL:
            possible = worst_case_error(quantities, cost, *model.residual_as_errors(), model.linear.contraction)
        else:
            return
        self.possible_error = float(np.maximum(self.possible_error, possible))
        self.likely_error = float(np.maximum(self.likely_error, possible / _MARGIN))
        self._estimate = self.likely_error if measured is None else self.possible_error
