"""Repeated runs at one point, which are independent evidence only as far as their scatter goes.

The repeats of a point share the error τ of the function there, and differ by a noise σ. The mean of k of them is off by
√(τ² + σ²/k), so those beyond σ²/τ² add little. Least squares would count them all, and overfit.
"""

import math
from collections.abc import Sequence

import numpy as np

from lowrank.functions.regression.chaos import sparse_chaos
from lowrank.functions.regression.runs import Runs


def condensed(runs: Runs, sizes: Sequence[int]) -> tuple[Runs, float]:
    """Up to max(σ²/τ², 1) runs for each point, shifted to the mean of all its runs, and the scatter that this removes.

    τ is the lack of fit of a sparse chaos of these `sizes` to the means. The scatter is a root mean square over points.
    """
    repeats = np.bincount(runs.labels)
    if repeats.max() == 1:
        return runs, 0.0
    means = _means(runs.values, runs.labels)
    variances = np.bincount(runs.labels, (runs.values - means[runs.labels]) ** 2) / np.maximum(repeats - 1, 1)
    # Each point counts once, or one with many copies would hide the noise of the others.
    variance = variances[repeats > 1].mean()
    places = runs.places()

    firsts = runs.capped(sizes).subset(places == 0)
    lack_of_fit = sparse_chaos(firsts.bases, means[firsts.labels]).noise ** 2 - variance * np.mean(1 / repeats)
    if variance > lack_of_fit * repeats.max():
        return runs, 0.0
    limit = max(variance // lack_of_fit, 1) if variance else 1
    kept = runs.subset(places < limit)
    counts = np.bincount(kept.labels)
    shifts = means - _means(kept.values, kept.labels)
    removed = np.mean(variances * (1 / counts - 1 / repeats))
    return kept._replace(values=kept.values + shifts[kept.labels]), math.sqrt(removed)


def scatter_is_slope(runs: Runs) -> bool:
    """Whether a fit explains over half the scatter within clusters, which then shows the slopes there."""
    if runs.labels.max() + 1 == len(runs.labels):
        return False
    chaos = sparse_chaos(runs.bases, runs.values)
    residuals = runs.values - chaos.at(runs.bases)
    whole, left = (np.sum((each - _means(each, runs.labels)[runs.labels]) ** 2) for each in (runs.values, residuals))
    return left < whole / 2


def _means(values: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """For each point. They are taken about its first run, so that copies keep their value to the last bit."""
    firsts = values[np.unique(labels, return_index=True)[1]]
    return firsts + np.bincount(labels, values - firsts[labels]) / np.bincount(labels)
