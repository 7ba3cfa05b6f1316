"""Input warping: the variables of the next fit, and the error that a singularity may leave in the present one."""

import math

import numpy as np

from lowrank.formats.train.train import TensorTrain
from lowrank.functions.inputs import Input, Range
from lowrank.functions.regression.design import Design
from lowrank.functions.regression.ends import error_at_end
from lowrank.functions.regression.profile import Profile, axis_factor
from lowrank.functions.regression.warped import Warped
from lowrank.runtime.randomness import Measured

# On fewer levels a warp could take the place of the last degree, which tells the error between them.
_MIN_LEVELS = 20
# Standard values that agree to so many digits are one level, as a warp could round them together.
_DIGITS = 9
# An input is warped if that saves this many nats: twice what Akaike's criterion asks of a further parameter.
_MIN_GAIN = 2.0
# A further fit costs at least as much as the first, so some input must save this share of its description length.
_MIN_GAIN_SHARE = 0.1


class Warping:
    """What a fit `x` with this `error` shows of singularities beside the ranges of its `design`."""

    def __init__(self, x: TensorTrain, error: float, design: Design) -> None:
        self._error = error
        self._design = design
        self._profiles = {}
        for axis, (basis, column) in enumerate(zip(design.bases, design.table.columns)):
            plain = basis.variable.plain if isinstance(basis.variable, Warped) else basis.variable
            if not isinstance(plain, Range):
                continue
            t = plain.standard(column).round(_DIGITS)
            level_count = min(design.table.levels[axis], len(np.unique(t)))
            if level_count >= _MIN_LEVELS:
                self._profiles[axis] = Profile(plain, basis, axis_factor(x, axis) / error, t)

    def better_variables(self) -> list[Input] | None:
        """For a further fit. None if they promise too little."""
        variables = [basis.variable for basis in self._design.bases]
        is_promising = False
        for axis, profile in self._profiles.items():
            best = profile.best_warp(profile.plain.ends, self._design.table.is_guessed)
            length = profile.description_length(variables[axis])
            gain = length - profile.description_length(best)
            if gain > _MIN_GAIN:
                variables[axis] = best
                is_promising |= gain > _MIN_GAIN_SHARE * length
        return variables if is_promising else None

    def error_at_ends(self) -> Measured:
        errors = [
            error_at_end(profile, end, self._design.table.is_guessed)
            for profile in self._profiles.values()
            for end in profile.plain.ends
        ]
        value = math.hypot(*(error.value for error in errors))
        upper = math.hypot(*(error.upper for error in errors))
        return Measured(self._error * value, self._error * upper)
