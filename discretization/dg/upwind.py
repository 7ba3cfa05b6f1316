"""Upwinding under a random velocity."""

import numpy as np

from discretization.random.indices import Modes
from discretization.random.values import RandomValues

_STANDARD_DEVIATIONS = 3.0  # covers 99.7 % of a normal velocity; a wider range adds dissipation to every outcome
_ROUNDING = 1e-9  # of the largest speed: a facet along the wind has a normal component of either sign below this


def inflow(outward: RandomValues, modes: Modes) -> tuple[Modes, bool]:
    """The modes of max(−t, 0) for the velocity t = b·n, kept linear in the `modes` of t, and whether that is exact.

    It is where t keeps its sign. Elsewhere the function is replaced by its chord over the range of t, which lies above
    it: every outcome in that range gets at least upwind dissipation.
    """
    mean, rest = modes[()], {index: values for index, values in modes.items() if index}
    if not rest:
        return {(): np.maximum(-mean, 0)}, True
    spread = _STANDARD_DEVIATIONS * np.sqrt(sum(values**2 for values in rest.values()))
    low, high = np.maximum(mean - spread, outward.least()), np.minimum(mean + spread, -(-outward).least())
    crosses = (low < 0) & (high > 0)
    slope = np.where(crosses, low / np.where(crosses, high - low, 1.0), np.where(low < 0, -1.0, 0.0))
    chord = {(): slope * (mean - np.where(crosses, high, 0.0))} | {index: slope * t for index, t in rest.items()}
    return chord, bool(np.minimum(-low, high).max() <= _ROUNDING * np.maximum(-low, high).max())
