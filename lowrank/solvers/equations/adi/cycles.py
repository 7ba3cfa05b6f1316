"""ADI steps in cycles, with the signs that they make no progress. A cycle is what `maxiter` counts."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from lowrank.kernels import dense
from lowrank.solvers.equations import stability
from lowrank.solvers.equations.adi.recurrence import ResidualRecurrence
from lowrank.solvers.equations.adi.ritz import RitzModel
from lowrank.solvers.equations.adi.shifts import ShiftSelector
from lowrank.solvers.equations.constants import LEAST_GAIN, STAGNATION_ITERATIONS, TINY
from lowrank.solvers.monitor import Trend
from lowrank.solvers.result import Status

# The work between cycles, on magnitudes and norms, is then small beside the steps.
_STEPS_PER_CYCLE = 8
# A model's predictions drift after so many steps. Those of the first cycle rest on few vectors, and serve one step.
_STEPS_PER_MODEL = 3
# Growth that ends a cycle, so that its cause is looked for before rounding hides it.
_SURGE = 1e3
# The small states and the certificate involve more modes than the residual does. Each gets this multiple of the cycles
# that met the residual, and so many more.
_FOLLOW_UP_FACTOR = 4
_FOLLOW_UP_CYCLES = 20


def follow_up_cycles(cycles_so_far: int) -> int:
    """The limit for work that goes on after the residual is met."""
    return _FOLLOW_UP_FACTOR * cycles_so_far + _FOLLOW_UP_CYCLES


class CycleReport(NamedTuple):
    """Whether to look for an unstable mode, and why to give up, if so."""

    is_suspicious: bool = False
    failure: Status | None = None


class Cycles:
    """Steps on recurrences that share their shifts. `size` is that of W, and `weights` say which rows of it matter."""

    def __init__(self, recurrences: Sequence[ResidualRecurrence], selector: ShiftSelector) -> None:
        self._recurrences = recurrences
        self._selector = selector
        self._models: list[RitzModel] = []
        self._steps = 0
        self._trend = Trend(STAGNATION_ITERATIONS, LEAST_GAIN)
        self.weights = [np.ones(each.pencil.size) for each in recurrences]
        self.initial_size = self._size()
        self.size = self.initial_size
        self.least_damped_shift = complex(math.inf)

    def _size(self) -> float:
        left, right = self._recurrences[0], self._recurrences[-1]
        return math.sqrt(dense.frobenius(left.residual)) * math.sqrt(dense.frobenius(right.residual))

    def _next_shift(self) -> complex:
        if self._steps < _STEPS_PER_CYCLE or self._steps % _STEPS_PER_MODEL == 0:
            self._models = [
                RitzModel(each.recent_solves, weights, each.mixed_residual, each.gain, each.updates_gain)
                for each, weights in zip(self._recurrences, self.weights)
            ]
        self._steps += 1
        return self._selector.choose(self._models, self._recurrences[0].columns_per_step)

    def step(self, shift: complex) -> None:
        factorizations = self._selector.factorizations(shift, self._recurrences[0].columns_per_step)
        for recurrence, factorization in zip(self._recurrences, factorizations):
            recurrence.step(factorization)
        self.size = self._size()
        if shift.real < self.least_damped_shift.real:
            self.least_damped_shift = shift

    def run(self, should_stop: Callable[[], bool]) -> CycleReport:
        """One cycle."""
        before = self.size
        for _ in range(_STEPS_PER_CYCLE):
            self.step(self._next_shift())
            # The norm of W Wᴴ adds up fourth powers, which must not overflow.
            if not self.size < TINY**-0.5:
                return CycleReport(failure="divergence")
            if self.size > _SURGE * before:
                return CycleReport(is_suspicious=True)
            if should_stop():
                return CycleReport()
        if self._trend.stalled(self.size):
            return CycleReport(is_suspicious=True, failure="stagnation")
        # One cycle without gain is often a transient, and a search takes factorisations. It follows the 2nd, 4th, 8th.
        idle = self._trend.idle
        return CycleReport(is_suspicious=idle > 1 and idle.bit_count() == 1)

    def unstable_mode(self) -> stability.Mode | None:
        """ADI cannot shrink an unstable mode, so one that holds it up dominates the residual."""
        first = self._recurrences[0]
        model = RitzModel(first.recent_solves, self.weights[0], first.mixed_residual, first.gain, False)
        guesses = dict.fromkeys([model.dominant_value(), 0j])
        return stability.find_unstable_mode(first.pencil, first.gain, guesses, first.mixed_residual)
