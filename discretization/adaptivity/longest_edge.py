"""Rivara's longest-edge bisection of triangles and tetrahedra, on plain arrays.

In each round, every cell that is still to be refined, or has a hanging vertex on an edge, is bisected at its longest
edge. All cells rank edges alike, so the two cells at a face cut it alike, and a mesh without hanging vertices conforms.
"""

import math
from typing import NamedTuple

import numpy as np

import lowrank as lr
from discretization.space.mesh import require_room

REMEDY = "refine fewer cells, or less often"

# Squared lengths are compared by so many bits of their mantissas. Rounding then breaks no tie, even between short edges
# far from the origin, and an edge that counts as the longest is so to within 0.05 %.
_COMPARED_BITS = 10
# Lengths are measured in this multiple of the mesh's extent. It is irrational, so that the lengths in a regular grid
# do not fall just where the compared bits change.
_UNIT_IN_EXTENTS = math.e
# A shorter edge, in roundings of the largest coordinate, is not bisected: its cells' shapes would be rounding noise.
_MIN_LENGTH_IN_ROUNDINGS = 1024
# An edge's key holds the numbers of its two vertices, in so many bits each.
_VERTEX_BITS = 32


class _Round(NamedTuple):
    """The `cells` that were bisected, each between its local vertices `first` and `second`."""

    cells: np.ndarray
    first: np.ndarray
    second: np.ndarray


def _edge_keys(cells: np.ndarray) -> np.ndarray:
    """A key for each edge of each cell, as (edge, cell). Edges between older vertices have lower keys."""
    first, second = np.triu_indices(len(cells), 1)
    return np.maximum(cells[first], cells[second]) << _VERTEX_BITS | np.minimum(cells[first], cells[second])


def _ends(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return keys >> _VERTEX_BITS, keys & (2**_VERTEX_BITS - 1)


class _Vertices:
    """The vertices of a mesh, and the midpoints of the edges that have been split."""

    def __init__(self, points: np.ndarray, cells: np.ndarray) -> None:
        self.points = points
        used = points[:, np.flatnonzero(np.bincount(cells.ravel()))]
        self._unit = _UNIT_IN_EXTENTS * np.ptp(used, axis=1).max()
        self._min_length = _MIN_LENGTH_IN_ROUNDINGS * np.spacing(np.abs(used).max())
        # The keys are sorted. The last is above all others, so that every search ends on an entry.
        self._split_keys = np.array([np.iinfo(np.int64).max])
        self._midpoints = np.array([-1])

    def longest_edges(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's longest edge, as its local number and its key. Of equally long edges it is the oldest."""
        keys = _edge_keys(cells)
        newer, older = _ends(keys)
        squares = np.sum([((axis[newer] - axis[older]) / self._unit) ** 2 for axis in self.points], axis=0)
        # Positive floating-point numbers are ordered like their bits.
        ranks = squares.view(np.int64) >> (np.finfo(float).nmant - _COMPARED_BITS)
        edges = np.where(ranks == ranks.max(axis=0), keys, np.iinfo(np.int64).max).argmin(axis=0)
        return edges, keys[edges, np.arange(len(edges))]

    def midpoints(self, keys: np.ndarray) -> np.ndarray:
        """The vertex in the middle of each edge, or -1."""
        places = np.searchsorted(self._split_keys, keys)
        return np.where(self._split_keys[places] == keys, self._midpoints[places], -1)

    def split(self, keys: np.ndarray) -> np.ndarray:
        """Give a midpoint to each of these edges that has none. Returns which vertices are ends of such edges."""
        keys = np.unique(keys[self.midpoints(keys) < 0])
        newer, older = _ends(keys)
        halves = (self.points[:, newer] - self.points[:, older]) / 2
        is_too_short = 2 * np.abs(halves).max(axis=0) < self._min_length
        if is_too_short.any():
            place = self.points[:, older[is_too_short.argmax()]].tolist()
            raise lr.InputError(f"the cells at {place} are too small to be bisected in double precision")
        places = np.searchsorted(self._split_keys, keys)
        self._split_keys = np.insert(self._split_keys, places, keys)
        self._midpoints = np.insert(self._midpoints, places, self.points.shape[1] + np.arange(len(keys)))
        self.points = np.hstack([self.points, self.points[:, older] + halves])
        is_end = np.zeros(self.points.shape[1], bool)
        is_end[newer] = is_end[older] = True
        return is_end


def bisect(
    points: np.ndarray, cells: np.ndarray, bisections: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Bisect each simplex at least so often, and others as conformity needs.

    Returns the points, the cells, and their parents and corners as in a `Refinement`. The old points come first, and
    the cells are in the order of their parents, whose orientation they have.
    """
    vertices = _Vertices(points, cells)
    cells = cells.astype(np.int64)
    owed = bisections.astype(np.int64)
    local_edges = np.array(np.triu_indices(len(cells), 1))
    rounds = []
    chosen = np.flatnonzero(owed)
    while len(chosen):
        require_room(len(owed) + len(chosen), REMEDY)
        edges, keys = vertices.longest_edges(cells[:, chosen])
        is_end = vertices.split(keys)
        midpoints = vertices.midpoints(keys)

        # In one child the midpoint replaces the edge's first end, and in the other, which is appended, its second.
        first, second = local_edges[:, edges]
        appended = len(owed) + np.arange(len(chosen))
        cells = np.hstack([cells, cells[:, chosen]])
        cells[first, chosen] = midpoints
        cells[second, appended] = midpoints
        owed[chosen] -= 1
        owed = np.concatenate([owed, owed[chosen]])
        rounds.append(_Round(chosen, first, second))

        # Only a new cell, or one with two ends of newly split edges, can have a hanging vertex.
        is_suspect = is_end[cells].sum(axis=0, dtype=np.int8) >= 2
        is_suspect[chosen] = is_suspect[appended] = True
        is_chosen = owed > 0
        suspects = np.flatnonzero(is_suspect & ~is_chosen)
        is_chosen[suspects] = (vertices.midpoints(_edge_keys(cells[:, suspects])) >= 0).any(axis=0)
        chosen = np.flatnonzero(is_chosen)
    parents, corners = _ancestry(rounds, len(bisections), len(points))
    order = np.argsort(parents, kind="stable")
    return vertices.points, cells[:, order], parents[order], np.ascontiguousarray(corners[order].T)


def _ancestry(rounds: list[_Round], count: int, dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Repeat the `rounds` on `count` reference cells. The corners are (cell, vertex, coordinate)."""
    parents = np.arange(count + sum(len(each.cells) for each in rounds))
    corners = np.empty((len(parents), dimension + 1, dimension))
    corners[:count] = np.eye(dimension + 1, dimension, -1)
    for cells, first, second in rounds:
        appended = count + np.arange(len(cells))
        midpoints = (corners[cells, first] + corners[cells, second]) / 2
        parents[appended] = parents[cells]
        corners[appended] = corners[cells]
        corners[cells, first] = midpoints
        corners[appended, second] = midpoints
        count += len(cells)
    return parents, corners
