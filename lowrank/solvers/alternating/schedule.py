"""How finely each sweep truncates, how far it lets the ranks grow, and when to give up."""

import math
from typing import NamedTuple

from lowrank.solvers.monitor import Trend

_LEAST_KICK = 4  # fewer new directions save no time, as small cores cost only their overhead
_FIRST_TIGHTNESS = 0.3  # of the goal, for all truncations together; the local solves take the rest
_SLOW = 0.5  # an error that does not halve in a sweep is held up by something
# Near the goal that is the truncation. One tightening gains about a sweep's worth.
_NEAR, _TIGHTENING = 100, 0.4
_PATIENCE, _LEAST_GAIN = 6, 0.9  # three passes in each direction, without a tenth gained


class Aim(NamedTuple):
    """`tolerance` is for the whole sweep, in the method's own measure. A bond may gain `growth` times its rank."""

    tolerance: float
    growth: float

    def kick(self, rank: int) -> int:
        return max(_LEAST_KICK, round(self.growth * rank)) if self.growth else 0


class Schedule:
    """Errors are relative. A sweep resolves `lead` times the last error, or the `goal` if that is coarser."""

    def __init__(self, goal: float, lead: float, error: float = 1.0) -> None:
        self.goal, self._lead, self._tightness = goal, lead, _FIRST_TIGHTNESS
        self._errors, self._trend = [math.inf, error], Trend(_PATIENCE, _LEAST_GAIN)

    def aim(self, rank: int) -> Aim:
        """Small ranks double, since a sweep costs the same either way. Large ones grow less, as it costs their cube."""
        error = self._errors[-1]
        growth = 1.0 if rank <= 16 and error > self.goal * _NEAR else 0.5 if error > self.goal * _NEAR / 3 else 0.25
        return Aim(self._tightness * max(self.goal, self._lead * min(error, 1)), growth)

    @property
    def is_slow(self) -> bool:
        return self._errors[-1] > _SLOW * self._errors[-2]

    def is_far(self, lagging: float) -> bool:
        """Whether an error that lags a sweep behind is so large, and falling so evenly, that measuring can wait."""
        pace = lagging / self._errors[-1]
        return len(self._errors) > 2 and pace < _LEAST_GAIN and lagging * pace**2 > 10 * self.goal  # it may speed up

    def stalls_at(self, error: float) -> bool:
        self._errors.append(error)
        if self.is_slow and error < _NEAR * self.goal:
            self._tightness *= _TIGHTENING
        return self._trend.stalled(error)
