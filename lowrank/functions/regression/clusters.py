"""The settings at which runs were made. Points that are nearly equal, as when measured values are logged, share one.

Such runs vouch for each other, so they are left out together. Box counting finds them: the number of occupied cells
stands nearly still over a range of widths, far below the number of points.
"""

from typing import NamedTuple

import numpy as np

# Each grid halves the cells of the last, and double precision ends after so many.
_GRIDS = 52
# Over two grids, the number of cells on a curve grows fourfold, and that on isolated points not at all.
_MAX_GROWTH = 2
# A short table can grow as little by chance, but then a larger share of its points than this comes apart.
_MAX_SEPARATED = 0.1
# Fewer clusters are rather the levels of one column, or an outlier and the rest.
_MIN_CLUSTERS = 8
# The largest cluster, such as a centre point, has up to this many times the runs of a typical one.
_MAX_IMBALANCE = 4


class Settings(NamedTuple):
    """A label for each run, counted from 0, and the number of levels of each column."""

    labels: np.ndarray
    levels: list[int]


def settings(points: np.ndarray) -> Settings:
    distinct, labels = np.unique(points, axis=0, return_inverse=True)
    spans = np.ptp(distinct, axis=0)
    shares = (distinct - distinct.min(axis=0)) / np.where(spans > 0, spans, 1.0)
    counts = [0, 0]
    for grid in range(2, _GRIDS + 1):
        width = 0.5**grid
        cells = _cells(shares, width)
        sizes = np.bincount(cells)
        if 2 * len(sizes) > len(distinct):
            break
        # A skewed column crowds one cell, and has single points in the others.
        is_even = sizes.max() <= _MAX_IMBALANCE * np.median(sizes)
        most = min(_MAX_GROWTH * counts[-2], counts[-2] + _MAX_SEPARATED * len(distinct))
        if _MIN_CLUSTERS <= len(sizes) <= most and is_even and np.median(sizes) >= 2:
            levels = [_level_count(column, width / 2) for column in _centres(shares, cells).T]
            return Settings(cells[labels.ravel()], levels)
        counts.append(len(sizes))
    return Settings(labels.ravel(), [len(np.unique(column)) for column in distinct.T])


def _cells(shares: np.ndarray, width: float) -> np.ndarray:
    """A label for each point. A cluster may lie on an edge, so cells with centres within half a `width` share one."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    cells = np.unique(np.floor(shares / width), axis=0, return_inverse=True)[1].ravel()
    centres = _centres(shares, cells)
    pairs = KDTree(centres).query_pairs(width / 2, p=np.inf, output_type="ndarray")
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
