"""The error beyond the outermost run of an input, where a singularity may lie at the very end of its range.

Runs cannot tell such a singularity from one a little further out, and a fit converges to them either way. So the other
estimates miss that error. If a singularity at the end describes the profile more briefly than none does, the profile is
extrapolated once more without the outermost runs, in a warp that the remaining ones choose.
"""

import math

import numpy as np

from lowrank.functions.inputs import Input
from lowrank.functions.regression.estimate import MARGIN
from lowrank.functions.regression.profile import GAPS, Profile
from lowrank.functions.regression.warped import Warped
from lowrank.kernels import dense
from lowrank.runtime.randomness import Measured

# The refit lacks the runs within this many times the outermost one's distance from the end.
_REACH = 3.0


def error_at_end(profile: Profile, end: float, is_guessed: bool) -> Measured:
    """Over the error of the fit, for the `end` at −1 or 1."""
    # Only the nearer half of the values counts, so that a singularity at the other end does not hide this one.
    distances = profile.distances(end)
    near = profile.subset(distances <= np.median(np.unique(distances)))
    at_end = Warped(profile.plain, end * (1 + GAPS[0]))
    if near.description_length(at_end) >= near.description_length(profile.plain):
        return Measured(0.0, 0.0)

    # The refit keeps at least half of those values.
    distances = near.distances(end)
    inner = near.subset(distances > min(_REACH * distances.min(), np.median(np.unique(distances))))
    variable = min(profile.basis.variable, inner.best_warp([end], is_guessed), key=inner.description_length)
    change = _extrapolation_error(inner, variable, at_end)
    # Richardson's rule, for a refit whose error is greater by the reach, as for a root. The bound assumes no rate.
    return Measured(change / (_REACH - 1), MARGIN * change)


def _extrapolation_error(inner: Profile, variable: Input, at_end: Warped) -> float:
    """Between the runs and the end. A high degree may diverge there, so a constant is taken if that does better."""
    end = math.copysign(1, at_end.singularity)
    last = inner.t[[inner.distances(end).argmin()]]
    # Nodes in the logarithm of the distance resolve any warp.
    start, stop = sorted([end, at_end.warp(last)[0]])
    nodes, weights = at_end.recurrence(start, stop, inner.size).gauss_rule()
    root_weights = np.sqrt(at_end.probability(start, stop) * weights)[:, None]
    t = at_end.unwarp(nodes)
    guesses = [inner.refitted(variable, t), inner.at(last)]
    return min(dense.frobenius(root_weights * (guess - inner.at(t))) for guess in guesses)
