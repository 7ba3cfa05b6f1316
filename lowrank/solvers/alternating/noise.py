"""When AMEn's sweeps work on rounding errors, so that they raise the ranks and gain nothing.

That shows in one of two ways. The residual may rest at the rounding floor f of `solvers/floor.py`. Or it stays far
above f, while x changes by no more than f from sweep to sweep. The second happens if the local tolerance is below f:
each local solve then fits the rounding errors of its own system, and so moves x by about f within the local space. A
Galerkin step does not control the residual outside that space, where A magnifies the move by up to the root of its
condition number.
"""

import math

from lowrank.solvers.floor import FLOOR_MARGIN, MAX_USEFUL_FLOOR, is_at_floor

# Sweeps in the two directions differ, so progress is judged over a pair. One that does not halve an error is slow.
_PAIR = 2
_SLOW_RATE = 0.5
# Ranks double with each pair, so a goal that is more pairs away at the present rate would cost 500 times as much.
_PAIRS_AHEAD = 3
# Within this factor of its goal, a residual that still falls is followed, however little x changes.
_FAR_FROM_GOAL = 100


class NoiseWatch:
    """Follows the sweeps of a solve whose local systems are solved to `local_rtol`."""

    def __init__(self, rtol: float, local_rtol: float) -> None:
        self._rtol = rtol
        self._local_rtol = local_rtol
        self._residuals: list[float] = []
        self.change = math.inf
        self._previous_change = math.inf

    def fits_noise(self, floor: float) -> bool:
        """Whether the local solves are asked for more than this floor allows."""
        return self._local_rtol < floor

    def observe(self, residual: float) -> None:
        """Take in the residual after each sweep."""
        self._residuals.append(residual)

    def observe_change(self, change: float) -> None:
        """Take in the relative change of x in a sweep."""
        self._previous_change = self.change
        self.change = change

    def has_settled(self, floor: float) -> bool:
        """Whether x changes only by rounding errors. A large change must also have stopped shrinking."""
        is_final = self.change <= MAX_USEFUL_FLOOR or self.change > _SLOW_RATE * self._previous_change
        return self.change <= FLOOR_MARGIN * floor and is_final

    def is_hopeless(self, floor: float) -> bool:
        """Whether to give up, if this is the floor."""
        if len(self._residuals) <= _PAIR or not self.fits_noise(floor):
            return False
        best = min(self._residuals)
        rate = best / min(self._residuals[:-_PAIR]) if best else 1.0
        predicted = best * rate**_PAIRS_AHEAD
        if predicted <= self._rtol:
            return False
        has_settled = self.has_settled(floor)
        if rate > _SLOW_RATE:
            return is_at_floor(best, math.inf if has_settled else floor, self._rtol)
        goal = max(self._rtol, floor)
        return has_settled and best > _FAR_FROM_GOAL * goal and predicted > goal
