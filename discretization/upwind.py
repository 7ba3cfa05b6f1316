"""Upwinding under a random velocity."""

from collections.abc import Sequence

import numpy as np

from discretization.random.indices import Modes
from discretization.random.laws import Law

_STANDARD_DEVIATIONS = 3.0  # covers 99.7 % of a normal velocity; a wider range adds dissipation to every outcome


def inflow(normal_velocity: Modes, laws: Sequence[Law]) -> Modes:
    """The modes of max(−t, 0) for the outward velocity t = b·n, kept linear in the modes of t.

    Where t keeps its sign, the mean chooses the side and this is exact. Elsewhere the function is replaced by its
    chord over the range of t, which lies above it: every outcome in that range gets at least upwind dissipation.
    """
    mean = normal_velocity[()]
    rest = {index: values for index, values in normal_velocity.items() if index}
    spread = _STANDARD_DEVIATIONS * np.sqrt(sum(values**2 for values in rest.values()))
    low, high = mean - spread, mean + spread
    if all(len(index) == 1 and index[0][1] == 1 and np.isfinite(laws[index[0][0]].support[0]) for index in rest):
        ends = [np.multiply.outer(laws[index[0][0]].support, values) for index, values in rest.items()]
        low = np.maximum(low, mean + sum(each.min(axis=0) for each in ends))
        high = np.minimum(high, mean + sum(each.max(axis=0) for each in ends))
    crosses = (low < 0) & (high > 0)
    slope = np.where(crosses, low / np.where(crosses, high - low, 1.0), np.where(low < 0, -1.0, 0.0))
    return {(): slope * (mean - np.where(crosses, high, 0.0))} | {index: slope * t for index, t in rest.items()}
