"""How finely each sweep truncates, how far it lets the ranks grow, and when to give up."""

import math
from typing import NamedTuple

from lowrank.solvers.monitor import Trend

_LEAST_KICK = 5  # fewer new directions save no time, as small cores cost only their overhead
_SLOW = 0.5  # an error that does not halve in a sweep is held up by something
# Near the goal that is the truncation. One tightening gains about a sweep's worth.
_NEAR, _TIGHTENING = 100, 0.4
_ALMOST = 30  # times the goal: one more sweep will do, and needs few new directions
_PATIENCE, _LEAST_GAIN = 6, 0.9  # three passes in each direction, without a tenth gained
_CHEAP_RANK = 48  # a wave problem gains nothing until its frames hold the waves, so growth up to here is progress


class Aim(NamedTuple):
    """`tolerance` is for the whole sweep, in the method's own measure. A bond may gain `growth` times its rank."""

    tolerance: float
    growth: float

    def kick(self, rank: int) -> int:
        return max(_LEAST_KICK, round(self.growth * rank)) if self.growth else 0


class Pace(NamedTuple):
    """A method's habits. A sweep resolves `lead` times the last error, or the goal if that is coarser.

    All its cuts together may cost `tightness` times that. Ranks up to `doubling` double in a sweep.
    """

    lead: float
    tightness: float
    doubling: int = 0


class Schedule:
    """Errors and the goal are relative."""

    def __init__(self, goal: float, pace: Pace, error: float = 1.0) -> None:
        self.goal, (self._lead, self._tightness, self._doubling), self._rank = goal, pace, 0
        self._lagging = 0.0
        self._errors, self._trend = [math.inf, error], Trend(_PATIENCE, _LEAST_GAIN)

    def aim(self, rank: int) -> Aim:
        """Large ranks grow more slowly, as a sweep costs their cube, and all of them do so near the goal."""
        error = self._errors[-1]
        growth = 0.25 if error < _ALMOST * self.goal else 1.0 if rank <= self._doubling else 0.5
        return Aim(self._tightness * max(self.goal, self._lead * min(error, 1)), growth)

    @property
    def is_slow(self) -> bool:
        return self._errors[-1] > _SLOW * self._errors[-2]

    def is_far(self, lagging: float) -> bool:
        """Whether an error that lags a sweep behind is so large, and falling so evenly, that measuring can wait."""
        pace, self._lagging = lagging / self._lagging if self._lagging else math.inf, lagging
        return pace < _LEAST_GAIN and lagging * pace**2 > 10 * self.goal  # it may speed up

    def stalls_at(self, error: float, rank: int) -> bool:
        self._errors.append(error)
        if self.is_slow and error < _NEAR * self.goal:
            self._tightness *= _TIGHTENING
        is_gathering, self._rank = self._rank < rank < _CHEAP_RANK, max(self._rank, rank)
        return not is_gathering and self._trend.stalled(error)
