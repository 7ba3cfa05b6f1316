"""Points that are nearly equal, as when measured settings are logged in place of the nominal ones.

Such runs vouch for each other, so they are held out together. Box counting finds them: the number of occupied cells
stands still over a range of widths, far below the number of points.
"""

import numpy as np

from lowrank.runtime.notices import warn

# Each grid has cells this many times finer than the last, and double precision ends after so many grids.
_REFINEMENT = 4
_GRIDS = 26
# The number of cells stands still if it grows by no more than this. A few clusters straddle the edge of a cell.
_MAX_GROWTH = 1.25
# Fewer clusters are rather the levels of one column, or an outlier and the rest.
_MIN_CLUSTERS = 8
# The largest cluster, such as a centre point, has up to this many times the runs of a typical one.
_MAX_IMBALANCE = 4
# Nominal settings are round numbers, which this irrational shift keeps off the edges of the cells.
_SHIFT = 0.5**0.5


def shuffled(distinct: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Numbers for the `distinct` points in a random order, in which those of a cluster follow each other."""
    clusters = _clusters(distinct)
    if clusters is None:
        return rng.permutation(len(distinct))
    count = clusters.max() + 1
    warn(
        f"the points lie in {count:,} tight clusters, so the residual is rough and may be far too low: "
        "if they are repeats, round them to their nominal values"
    )
    return np.argsort(np.argsort(rng.permutation(count)[clusters], kind="stable"))


def _clusters(distinct: np.ndarray) -> np.ndarray | None:
    spans = np.ptp(distinct, axis=0)
    shares = (distinct - distinct.min(axis=0)) / np.where(spans > 0, spans, 1.0)
    previous = 0
    for level in range(1, _GRIDS + 1):
        cells, labels = np.unique(np.floor(shares * float(_REFINEMENT) ** level + _SHIFT), axis=0, return_inverse=True)
        if 2 * len(cells) > len(distinct):
            break
        labels = labels.ravel()
        sizes = np.bincount(labels)
        # A skewed column crowds one cell, and has single points in the others.
        is_even = sizes.max() <= _MAX_IMBALANCE * np.median(sizes)
        if _MIN_CLUSTERS <= len(cells) <= _MAX_GROWTH * previous and is_even and np.median(sizes) >= 2:
            return labels
        previous = len(cells)
    return None
