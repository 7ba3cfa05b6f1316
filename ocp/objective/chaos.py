"""The cost in a polynomial chaos, where expectations are sums over coefficients."""

from typing import Any

import numpy as np

import lowrank as lr
from discretization import Chaos, Modes
from ocp.objective.cost import Cost, Quantities, Term


def subtract(x: Any, y: Any) -> Any:
    """x − y for coefficients, where y may be factored although x is a full array."""
    if isinstance(x, np.ndarray) and not isinstance(y, np.ndarray):
        return x - y.to_dense()
    return x - y


def sum_of_squares(array: np.ndarray) -> float:
    return float(np.vdot(array, array))


class ChaosCost:
    """A target that is not affine in the random inputs is expanded up to `expansion_degree`."""

    def __init__(self, cost: Cost, expansion_degree: int) -> None:
        self._stated = cost
        self._cost = cost
        self._targets: list[Modes] = [
            {index: term.space.project(mode) for index, mode in term.target.modes(expansion_degree).items()}
            for term in cost.terms
        ]

    def shift_target(self, shift: np.ndarray) -> None:
        """From now on, add the function of these coefficients to the stated tracking target."""
        self._cost = self._stated.with_target_shift(shift)

    def tracking_target(self) -> Modes:
        return self._targets[0] | {(): self._targets[0][()] + self._cost.target_shift}

    def quantities(self, chaos: Chaos, state: Any, control_norm_squared: float) -> Quantities:
        return self._cost.quantities(chaos.mean(state), *self.moments(chaos, state), control_norm_squared)

    def hessian(self, chaos: Chaos) -> lr.Operator:
        """In the state: M on the mean, and M + V on the fluctuation."""
        parts = [
            chaos.weighting(term.normal_matrix, term.weight, term.weight + term.risk_aversion)
            for term in self._cost.terms
            if term.weight or term.risk_aversion
        ]
        return sum(parts[1:], parts[0])

    def gradient_at_zero(self) -> Modes:
        modes: Modes = {}
        for term, target in zip(self._cost.terms, self._targets):
            modes[()] = modes.get((), 0.0) - term.weight * (term.observation.T @ term.data)
            for index, mode in target.items():
                modes[index] = modes.get(index, 0.0) - term.weight * (term.normal_matrix @ mode)
        return modes

    def gradient(self, chaos: Chaos, state: Any) -> Any:
        load = chaos.vector({index: -mode for index, mode in self.gradient_at_zero().items()})
        return subtract(self.hessian(chaos) @ state, load)

    def moments(self, chaos: Chaos, state: Any) -> tuple[list[float], list[float]]:
        """Each term's expected squared misfit, and its variance."""
        fluctuation = chaos.fluctuation(state)
        variances = [sum_of_squares(term.observation @ fluctuation) for term in self._cost.terms]
        misfits = [
            _expected_misfit(chaos, state, term, target, variance)
            for term, target, variance in zip(self._cost.terms, self._targets, variances)
        ]
        return misfits, variances


def _expected_misfit(chaos: Chaos, state: Any, term: Term, target: Modes, variance: float) -> float:
    observe = term.observation
    of_mean = sum_of_squares(observe @ (chaos.mean(state) - target[()]) - term.data)
    if len(target) == 1:
        return of_mean + variance
    in_chaos = sum_of_squares(observe @ chaos.fluctuation(subtract(state, chaos.vector(target))))
    is_in_chaos = chaos.contains(list(target))
    beyond_chaos = sum(sum_of_squares(observe @ mode) for mode, kept in zip(target.values(), is_in_chaos) if not kept)
    return of_mean + in_chaos + beyond_chaos
