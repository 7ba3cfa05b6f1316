"""The plane in which a solution is drawn. A solid is sliced by marching tetrahedra."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from discretization import Space

# Planes that are tried along each axis. An odd number includes the median.
_PLANES_PER_AXIS = 41
# A horizontal plane is the easiest to read, so another must show this many times as much of the control.
_PREFERENCE_FOR_HORIZONTAL = 1.5
# Planes that show this share of what the best shows count as equal, and the one nearest the median is taken.
_NEARLY_BEST = 0.9
# The edges that a plane crosses, as triangles, by how many of a tetrahedron's sorted corners lie below it.
_CROSSED_EDGES = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


class Section(NamedTuple):
    interpolation: sp.csr_array  # from nodal values to the corners of the triangles
    triangles: np.ndarray
    axes: list[int]  # the coordinates that span the plane
    place: str  # for a title, like " at z = 0.5"
    cells: np.ndarray  # the cell of the mesh that each triangle lies in
    corner_labels: np.ndarray  # equal for those corners of a cell's triangles that are the same point

    def outlines(self) -> tuple[np.ndarray, np.ndarray]:
        """The edges around each cell, as pairs of corners, and their cells. They belong to one triangle only."""
        edges = self.triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)
        low, high = np.sort(self.corner_labels[edges], axis=1).T
        _, first, counts = np.unique(low * len(self.corner_labels) + high, return_index=True, return_counts=True)
        outer = first[counts == 1]
        return edges[outer], self.cells[outer // 3]


def section(space: Space, control: np.ndarray | None = None) -> Section:
    """A plane mesh as it is. A solid is sliced where it shows most of the `control`, or else at mid-height."""
    if space.dimension == 2:
        triangles = space.linear_cells()
        cells = triangles[:, 0] // space.local_size
        return Section(sp.eye_array(space.size, format="csr"), triangles, [0, 1], "", cells, np.arange(space.size))
    if control is not None and np.nan_to_num(control).any():
        return _slice(space, *_plane_through_most_of(space, np.nan_to_num(control)))
    return _slice(space, 2, float(np.quantile(space.centres[2], 0.5, method="nearest")))


def _plane_through_most_of(space: Space, values: np.ndarray) -> tuple[int, float]:
    """The axis and the level of the plane whose cells hold most of the integral of |values|."""
    weights = np.abs(values).reshape(-1, space.local_size).mean(axis=1) * space.measures
    best_plane = (2, 0.0)
    most_shown = 0.0
    for axis in (2, 1, 0):
        coordinates = space.nodes[axis].reshape(-1, space.local_size)
        low = coordinates.min(axis=1)
        high = coordinates.max(axis=1)
        # The planes pass through the centres of cells, at equal steps in the weight below them.
        order = np.argsort(space.centres[axis])
        share_below = np.cumsum(weights[order]) / weights.sum()
        quantiles = (np.arange(_PLANES_PER_AXIS) + 0.5) / _PLANES_PER_AXIS
        levels = space.centres[axis, order[np.searchsorted(share_below, quantiles)]]
        shown = np.array([weights[(low < level) & (level < high)].sum() for level in levels])
        if shown.max() > _PREFERENCE_FOR_HORIZONTAL * most_shown:
            good = np.flatnonzero(shown >= _NEARLY_BEST * shown.max())
            nearest_to_median = good[np.abs(good - _PLANES_PER_AXIS // 2).argmin()]
            best_plane = (axis, levels[nearest_to_median])
            most_shown = shown.max()
    return best_plane


def _slice(space: Space, axis: int, level: float) -> Section:
    height = space.nodes[axis]
    cells = space.linear_cells()
    cells = np.take_along_axis(cells, np.argsort(height[cells], axis=1), axis=1)
    corners_below = (height[cells] < level).sum(axis=1)
    edges = [cells[corners_below == count][:, crossed].reshape(-1, 2) for count, crossed in _CROSSED_EDGES.items()]
    lower, upper = np.vstack(edges).T
    fraction = (level - height[lower]) / (height[upper] - height[lower])
    corners = np.arange(len(lower))
    places = (np.tile(corners, 2), np.append(lower, upper))
    interpolation = sp.csr_array((np.append(1 - fraction, fraction), places), (len(corners), space.size))
    # Far from the origin it takes more digits to tell where in the solid the plane is.
    digits = 3 + int(np.log10(max(abs(level) / np.ptp(height), 1)))
    place = f" at {'xyz'[axis]} = {level:.{digits}g}"
    axes = [k for k in range(3) if k != axis]
    _, labels = np.unique(lower * space.size + upper, return_inverse=True)
    return Section(interpolation, corners.reshape(-1, 3), axes, place, lower[::3] // space.local_size, labels)
