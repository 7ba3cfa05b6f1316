"""Points that are equal, or nearly so, as when measured settings are logged in place of the nominal ones.

Such runs vouch for each other, so they are left out together. Box counting finds them: the number of occupied cells
stands nearly still over a range of widths, far below the number of points.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lowrank.runtime.notices import warn

# Each grid halves the cells of the last, and double precision ends after so many.
_GRIDS = 52
# Over two grids, the number of cells on a curve grows fourfold, and that on isolated points not at all.
_MAX_GROWTH = 2
# Joining neighbours is slow in many dimensions, so it is not tried if the cells grow nearly as on a surface, by 16,
# or if it would have to enlarge the typical cell by as much to make the clusters even.
_MAX_RAW_GROWTH = 8
# A short table can grow as little by chance, but then a larger share of its points than this comes apart.
_MAX_SEPARATED = 0.1
# Pairs fill half as many cells as there are points, and some lie on an edge. Beyond this share there are no clusters.
_MAX_CELL_SHARE = 0.75
# The test and the validation each take a quarter of so few clusters, and a standard error needs two.
MIN_CLUSTERS = 8
# The largest cluster, such as a centre point, has up to this many times the runs of a typical one. A skewed column
# crowds its cell far more.
_MAX_IMBALANCE = 4
# Nominal settings are round numbers, which this irrational shift keeps off the edges of the cells.
_SHIFT = 0.5**0.5


class Clusters(NamedTuple):
    """A label for each run, counted from 0, and for each column the number of levels that the clusters have.

    If they are too few to hold some out, each distinct point has a label.
    """

    labels: np.ndarray
    levels: list[int]


def clusters(points: np.ndarray) -> Clusters:
    """If there are none, each distinct point is one."""
    distinct, labels = np.unique(points, axis=0, return_inverse=True)
    spans = np.ptp(distinct, axis=0)
    shares = (distinct - distinct.min(axis=0)) / np.where(spans > 0, spans, 1.0)
    too_few = None
    least_growth = math.inf
    found = None
    # The finest grid comes first, as it best tells neighbouring clusters apart.
    for cells, coarse_count, width in _slowly_growing(shares):
        sizes = np.bincount(cells)
        growth = len(sizes) / coarse_count
        is_still = growth <= _MAX_GROWTH and len(sizes) - coarse_count <= _MAX_SEPARATED * len(distinct)
        # A skewed column crowds one cell, and has single points in the others.
        is_even = np.median(sizes) > 1 and sizes.max() <= _MAX_IMBALANCE * np.median(sizes)
        if is_even and is_still and len(sizes) >= MIN_CLUSTERS and growth < least_growth:
            least_growth = growth
            found = cells, width
        # Fewer cells grow slowly by chance, so their number must stand quite still, and none may be an outlier.
        elif is_even and growth == 1 and sizes.min() > 1 and len(sizes) > 1:
            too_few = too_few or len(sizes)
        if least_growth <= 1:
            break
    if found is not None:
        cells, width = found
        centres = _centres(shares, cells)
        # The clusters may form clusters in turn, as the finite differences of an optimiser's steps do.
        coarser = clusters(centres)
        if coarser.labels.max() < cells.max():
            return coarser._replace(labels=coarser.labels[cells[labels.ravel()]])
        levels = [_level_count(column, width / 2) for column in centres.T]
        return Clusters(cells[labels.ravel()], levels)
    if too_few is not None:
        warn(f"the points lie in only {too_few} tight clusters, so the function between them is mostly a guess")
    return Clusters(labels.ravel(), [len(np.unique(column)) for column in distinct.T])


def _slowly_growing(shares: np.ndarray) -> Iterator[tuple[np.ndarray, int, float]]:
    """From fine to coarse, each grid that may show clusters: its labels, their count two grids before, its width."""
    widths = 0.5 ** np.arange(2, _GRIDS + 1)
    # Sorting a hash of each row of indices is many times quicker than sorting the rows.
    multipliers = np.random.default_rng(0).integers(2**62, size=shares.shape[1]) * 2 + 1
    grids = []
    for width in widths:
        cells = np.unique((shares / width + _SHIFT).astype(np.int64) @ multipliers, return_inverse=True)[1]
        if cells.max() >= _MAX_CELL_SHARE * len(shares):
            break
        grids.append(cells)
    for k in reversed(range(2, len(grids))):
        sizes = np.bincount(grids[k])
        is_crowded = sizes.max() > _MAX_IMBALANCE * _MAX_RAW_GROWTH * sizes.mean()
        if not is_crowded and len(sizes) <= _MAX_RAW_GROWTH * (grids[k - 2].max() + 1):
            fine, coarse = (_joined(shares, grids[j], widths[j] / 2) for j in (k, k - 2))
            yield fine, coarse.max() + 1, widths[k]


def _joined(shares: np.ndarray, cells: np.ndarray, distance: float) -> np.ndarray:
    """A cluster may lie on an edge, so the cells whose centres are within this `distance` get one label."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    centres = _centres(shares, cells)
    neighbours = KDTree(centres).query_ball_point(centres, distance, p=np.inf)
    starts = np.cumsum([0, *map(len, neighbours)])
    graph = csr_array((np.ones(starts[-1]), np.concatenate(neighbours), starts), shape=(len(centres), len(centres)))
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
