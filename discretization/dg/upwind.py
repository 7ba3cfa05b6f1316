"""Upwinding under a random velocity.

The upwind term has the factor max(−t, 0), with the normal velocity t = b·n. Where t keeps its sign in all outcomes,
that is linear in t. Where it does not, the factor is replaced by its chord over the range of t. The factor is convex,
so the chord lies above it, and every outcome in that range gets at least the dissipation of true upwinding.
"""

import numpy as np

from discretization.random.indices import Modes
from discretization.random.values import RandomValues

# The range covers 99.7 % of a normal velocity. A wider one adds dissipation to every outcome.
_RANGE_IN_STANDARD_DEVIATIONS = 3.0
# Rounding gives a facet along the wind a normal velocity of either sign, below this share of the largest.
_TANGENTIAL_RTOL = 1e-9


def inflow(normal_velocity: RandomValues, modes: Modes) -> tuple[Modes, bool]:
    """The modes of the chord of max(−t, 0), from the `modes` of t, and whether the chord is exact."""
    mean = modes[()]
    fluctuation = {index: values for index, values in modes.items() if index}
    if not fluctuation:
        return {(): np.maximum(-mean, 0)}, True
    std = np.sqrt(sum(values**2 for values in fluctuation.values()))
    low = np.maximum(mean - _RANGE_IN_STANDARD_DEVIATIONS * std, normal_velocity.lower_bound())
    high = np.minimum(mean + _RANGE_IN_STANDARD_DEVIATIONS * std, normal_velocity.upper_bound())

    # The chord is slope·(t − root). It is −t where the flow always enters, and 0 where it always leaves.
    changes_sign = (low < 0) & (high > 0)
    slope = np.where(low < 0, -1.0, 0.0)
    np.divide(low, high - low, out=slope, where=changes_sign)
    root = np.where(changes_sign, high, 0.0)
    chord = {(): slope * (mean - root)} | {index: slope * values for index, values in fluctuation.items()}

    largest_reversal = np.minimum(-low, high).max()
    largest_speed = np.maximum(-low, high).max()
    return chord, bool(largest_reversal <= _TANGENTIAL_RTOL * largest_speed)
