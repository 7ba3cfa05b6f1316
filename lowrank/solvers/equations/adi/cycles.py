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
from lowrank.solvers.monitor import Trend
from lowrank.solvers.result import Status

# 2,400 steps: by then the factor is no longer of low rank.
DEFAULT_MAX_CYCLES = 300
# The work between cycles, on magnitudes and norms, is then small beside the steps.
_STEPS_PER_CYCLE = 8
# A model's predictions drift after so many steps. The first models rest on few vectors, and serve one step each.
_STEPS_PER_MODEL = 3
_FIRST_MODELS = 6
# Growth that ends a cycle, so that its cause is looked for before rounding hides it.
_SURGE = 1e3
# The residual's Gram matrix and its norm hold the fourth power of this, which does not overflow yet.
_DIVERGED = 1e60
# A cycle that leaves more than this share of W has not even halved the residual W Wᴴ.
_SLOW_CYCLE = 0.7
# Stagnation is no gain of 1 % in so many cycles. Under light damping the residual pauses for several.
_STAGNATION_CYCLES = 12
_LEAST_GAIN = 0.99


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
        self._slow_cycles = 0
        self._trend = Trend(_STAGNATION_CYCLES, _LEAST_GAIN)
        self.weights = [np.ones(each.pencil.size) for each in recurrences]
        self.initial_size = self._size()
        self.size = self.initial_size
        self.least_damped_shift = complex(math.inf)

    def _size(self) -> float:
        left, right = self._recurrences[0], self._recurrences[-1]
        return math.sqrt(dense.frobenius(left.residual)) * math.sqrt(dense.frobenius(right.residual))

    def _next_shift(self) -> complex:
        if self._steps < _FIRST_MODELS or self._steps % _STEPS_PER_MODEL == 0:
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
            if not self.size < _DIVERGED:
                return CycleReport(failure="divergence")
            if self.size > _SURGE * before:
                return CycleReport(is_suspicious=True)
            if should_stop():
                return CycleReport()
        if self._trend.stalled(self.size):
            return CycleReport(is_suspicious=True, failure="stagnation")
        if self.size <= _SLOW_CYCLE * before:
            return CycleReport()
        # One slow cycle is often a transient, and a search takes factorisations. So it follows the 2nd, 4th, 8th...
        self._slow_cycles += 1
        return CycleReport(is_suspicious=self._slow_cycles > 1 and self._slow_cycles.bit_count() == 1)

    def unstable_mode(self) -> stability.Mode | None:
        """ADI cannot shrink an unstable mode, so one that holds it up dominates the residual."""
        first = self._recurrences[0]
        model = RitzModel(first.recent_solves, self.weights[0], first.mixed_residual, first.gain, False)
        guesses = dict.fromkeys([model.suspect(), 0j])
        return stability.find_unstable_mode(first.pencil, first.gain, guesses, first.mixed_residual)
