"""The plane in which a solution is drawn."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from discretization import Space

_LEVELS = 41  # planes that are tried on each axis
_CLEARLY_MORE, _NEARLY_ALL = 1.5, 0.9  # of the control, for a plane to beat a level one, or to tie with the best
# The edges that a plane cuts, as triangles, by how many of a tetrahedron's sorted corners lie below it.
_CUTS = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


class Section(NamedTuple):
    """`interpolation` takes nodal values to the corners of the `triangles`. They span the coordinates `axes`."""

    interpolation: sp.csr_array
    triangles: np.ndarray
    axes: list[int]
    place: str


def _busiest_plane(space: Space, values: np.ndarray) -> tuple[int, float]:
    weights, best = np.abs(values).reshape(-1, space.local_size).mean(axis=1) * space.measures, (0.0, 2, 0.0)
    for axis in (2, 1, 0):
        ends, centres = space.nodes[axis].reshape(-1, space.local_size), space.centres[axis]
        low, high, order = ends.min(axis=1), ends.max(axis=1), np.argsort(centres)
        shares = np.cumsum(weights[order]) / weights.sum()
        levels = centres[order][np.searchsorted(shares, (np.arange(_LEVELS) + 0.5) / _LEVELS)]
        crossed = np.array([weights[(low < level) & (level < high)].sum() for level in levels])
        good = np.flatnonzero(crossed >= _NEARLY_ALL * crossed.max())
        if crossed.max() > _CLEARLY_MORE * best[0]:
            best = crossed.max(), axis, levels[good[np.abs(good - _LEVELS // 2).argmin()]]
    return best[1:]


def section(space: Space, control: np.ndarray | None = None) -> Section:
    """A solid is cut where it shows most of the `control`, or else at mid-height."""
    cells = space.linear_cells()
    if space.dimension == 2:
        return Section(sp.eye_array(space.size, format="csr"), cells, [0, 1], "")
    axis, level = 2, float(np.quantile(space.centres[2], 0.5, method="nearest"))
    if control is not None and np.nan_to_num(control).any():
        axis, level = _busiest_plane(space, np.nan_to_num(control))
    z = space.nodes[axis]
    cells = np.take_along_axis(cells, np.argsort(z[cells], axis=1), axis=1)
    below = (z[cells] < level).sum(axis=1)
    low, high = np.vstack([cells[below == count][:, cut].reshape(-1, 2) for count, cut in _CUTS.items()]).T
    share, corners = (level - z[low]) / (z[high] - z[low]), np.arange(len(low))
    entries = np.append(1 - share, share), (np.tile(corners, 2), np.append(low, high))
    digits = 3 + int(np.log10(max(abs(level) / np.ptp(z), 1)))
    place, others = f" at {'xyz'[axis]} = {level:.{digits}g}", [k for k in range(3) if k != axis]
    return Section(sp.csr_array(entries, (len(low), space.size)), corners.reshape(-1, 3), others, place)
