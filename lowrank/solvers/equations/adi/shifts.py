"""The choice of ADI's next shift: the one that a `RitzModel` expects to shrink the residual most for its cost.

A factorisation costs as much as dozens of solves. So the cached shifts serve until the time that they have lost, beside
the best new shift, would have paid for a good part of its factorisation.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lowrank.solvers.equations.adi.ritz import RitzModel
from lowrank.solvers.equations.constants import COMPLEX_COST, NEARLY_REAL
from lowrank.solvers.equations.pencil import Pencil
from lowrank.solvers.equations.shifted import Factorization

# The first shift is this share of the rate that a norm gives, since a norm leans to the fastest modes.
_FIRST_SHIFT = 0.25
# The share of a factorisation's cost that may be lost first. It is under 1, since a new shift also serves later steps.
_TOLERATED_LOSS = 0.4
# A cached shift with less than this share of the best one's speed would only delay the factorisation, on a large
# system for so long that it looks like stagnation.
_USELESS = 0.02
# Rough seconds beside the solves: for each step, and for each entry of a new column, its truncation included.
_STEP_SECONDS = 3e-4
_ENTRY_SECONDS = 4e-8
# With feedback the best shift may be an unstable eigenvalue of A, where A − s·E is singular. It moves by this share.
MIRROR_OFFSET = 1e-3


class ShiftSelector:
    """For pencils that share their shifts. `spent` is the rough seconds of all factorisations and steps so far."""

    def __init__(self, pencils: Sequence[Pencil]) -> None:
        self._pencils = pencils
        self._is_real = pencils[0].is_real
        self._factorization_cost = 0.0
        self._column_cost = 0.0
        self._lost = 0.0
        self.spent = 0.0

    def _arithmetic_cost(self, shifts: np.ndarray) -> np.ndarray:
        return np.where((shifts.imag == 0) & self._is_real, 1.0, COMPLEX_COST)

    def _step_cost(self, columns: int) -> float:
        rows = sum(pencil.size for pencil in self._pencils)
        return _STEP_SECONDS + columns * (self._column_cost + _ENTRY_SECONDS * rows)

    def _candidates(self, models: Sequence[RitzModel]) -> np.ndarray:
        shifts = np.concatenate([model.mirrored for model in models])
        # The residual of two sides is a product, so no shift need be nearer to the axis than the better damped side is.
        # The other side may well be singular.
        least_damping = max(model.mirrored.real.min() for model in models)
        shifts = np.maximum(shifts.real, least_damping) + 1j * shifts.imag
        if self._is_real:
            shifts = np.concatenate([np.abs(shifts), shifts[shifts.imag > NEARLY_REAL * shifts.real]])
        return self._off_the_spectrum(shifts)

    def _off_the_spectrum(self, shifts: Any) -> Any:
        return shifts + MIRROR_OFFSET * shifts.real if self._pencils[0].G.size else shifts

    def choose(self, models: Sequence[RitzModel], columns: int) -> complex:
        """For a step that solves for so many `columns`. The `models` follow that step."""
        cached = self._pencils[0].shifted.cached_shifts
        if not cached:
            return complex(self._off_the_spectrum(_FIRST_SHIFT * min(model.typical_rate for model in models)))
        shifts = np.concatenate([cached, self._candidates(models)])
        costs = self._arithmetic_cost(shifts)
        speeds = sum(model.log_reductions(shifts, self._is_real) for model in models) / costs
        chosen = np.argmax(speeds[: len(cached)])
        best = np.argmax(speeds)
        relative_speed = speeds[chosen] / speeds[best] if speeds[best] > 0 else 1.0
        self._lost += (1 - relative_speed) * self._step_cost(columns) * costs[chosen]
        has_paid = self._lost > _TOLERATED_LOSS * self._factorization_cost * costs[best]
        if best >= len(cached) and (has_paid or relative_speed < _USELESS):
            self._lost = 0.0
            chosen = best
        for model in models:
            model.apply(shifts[chosen], self._is_real)
        return complex(shifts[chosen])

    def factorizations(self, shift: complex, columns: int) -> list[Factorization]:
        """One for each pencil, for a step that solves for so many `columns`."""
        is_new = shift not in self._pencils[0].shifted.cached_shifts
        factorizations = [pencil.shifted.at(shift) for pencil in self._pencils]
        arithmetic = float(self._arithmetic_cost(np.array(shift)))
        if is_new:
            self._factorization_cost = sum(each.cost for each in factorizations)
            self._column_cost = sum(each.column_cost for each in factorizations)
            self.spent += arithmetic * self._factorization_cost
        self.spent += arithmetic * self._step_cost(columns)
        return factorizations
