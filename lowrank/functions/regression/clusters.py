"""Points that are equal, or nearly so, as when measured settings are logged in place of the nominal ones.

Such runs vouch for each other, so they are left out together. Box counting finds them: the number of occupied cells
stands nearly still over a range of widths, far below the number of points.
"""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lowrank.runtime.notices import warn

# Each grid halves the cells of the last, and double precision ends after so many.
_GRIDS = 52
# Over two grids, the number of cells on a curve grows fourfold, and that on isolated points not at all.
_MAX_GROWTH = 2
# Joining neighbours is slow in many dimensions, so it is not tried if the cells grow nearly as on a surface, by 16.
_MAX_RAW_GROWTH = 8
# A short table can grow as little by chance, but then a larger share of its points than this comes apart.
_MAX_SEPARATED = 0.1
# Pairs fill half as many cells as there are points, and some lie on an edge. Beyond this share there are no clusters.
_MAX_CELL_SHARE = 0.75
# The test and the validation each take a quarter of so few clusters, and a standard error needs two.
MIN_CLUSTERS = 8
# The largest cluster, such as a centre point, has up to this many times the runs of a typical one.
_MAX_IMBALANCE = 4
# Nominal settings are round numbers, which this irrational shift keeps off the edges of the cells.
_SHIFT = 0.5**0.5


class Clusters(NamedTuple):
    """A label for each run, counted from 0, and for each column the number of levels that the clusters have."""

    labels: np.ndarray
    levels: list[int]


def clusters(points: np.ndarray) -> Clusters:
    """If there are none, or too few to hold some out, each distinct point is one."""
    distinct, labels = np.unique(points, axis=0, return_inverse=True)
    spans = np.ptp(distinct, axis=0)
    shares = (distinct - distinct.min(axis=0)) / np.where(spans > 0, spans, 1.0)
    few = 0
    least_growth = float(_MAX_GROWTH)
    found = None
    for cells, coarse_count, width in _slowly_growing(shares):
        sizes = np.bincount(cells)
        growth = len(sizes) / coarse_count
        is_still = growth <= least_growth and len(sizes) - coarse_count <= _MAX_SEPARATED * len(distinct)
        # A skewed column crowds one cell, and has single points in the others.
        is_even = np.median(sizes) > 1 and sizes.max() <= _MAX_IMBALANCE * np.median(sizes)
        # Of grids that are equally still, the finest tells neighbouring clusters apart.
        if is_even and is_still and len(sizes) >= MIN_CLUSTERS:
            least_growth = max(growth, 1.0)
            found = cells, width
        # Fewer cells grow slowly by chance, so their number must stand quite still, and none may be an outlier.
        if is_even and 1 < len(sizes) == coarse_count and sizes.min() > 1:
            few = len(sizes)
    if found:
        cells, width = found
        levels = [_level_count(column, width / 2) for column in _centres(shares, cells).T]
        return Clusters(cells[labels.ravel()], levels)
    if few:
        warn(f"the points lie in only {few} tight clusters, so the residual says nothing of the places between them")
    return Clusters(labels.ravel(), [len(np.unique(column)) for column in distinct.T])


def _slowly_growing(shares: np.ndarray) -> Iterator[tuple[np.ndarray, int, float]]:
    """For each grid that may show clusters: a label for each point, their count two grids before, and its width."""
    grids: deque[np.ndarray] = deque(maxlen=3)
    for width in 0.5 ** np.arange(2, _GRIDS + 1):
        cells = np.unique(np.floor(shares / width + _SHIFT), axis=0, return_inverse=True)[1].ravel()
        if cells.max() >= _MAX_CELL_SHARE * len(shares):
            return
        grids.append(cells)
        if len(grids) == grids.maxlen and cells.max() <= _MAX_RAW_GROWTH * grids[0].max():
            yield _joined(shares, cells, width / 2), _joined(shares, grids[0], 2 * width).max() + 1, width


def _joined(shares: np.ndarray, cells: np.ndarray, distance: float) -> np.ndarray:
    """A cluster may lie on an edge, so the cells whose centres are within this `distance` get one label."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    centres = _centres(shares, cells)
    pairs = KDTree(centres).query_pairs(distance, p=np.inf, output_type="ndarray")
    graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(centres), len(centres)))
    return connected_components(graph, directed=False)[1][cells]


def _centres(shares: np.ndarray, labels: np.ndarray) -> np.ndarray:
    return np.column_stack([np.bincount(labels, column) for column in shares.T]) / np.bincount(labels)[:, None]


def _level_count(column: np.ndarray, length: float) -> int:
    """The least number of intervals of this `length` that hold the whole column."""
    count = 0
    end = -np.inf
    for value in np.sort(column):
        if value > end:
            count += 1
            end = value + length
    return count
