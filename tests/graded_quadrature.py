"""Composite Gauss rules on any straight mesh, for functions with thin layers, kinks and singular corners.

The cells are split into simplices on which the function is smooth. An array of simplices has the axes (simplex, vertex,
coordinate), and `cells` gives the mesh's cell for each.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import roots_jacobi


class Features(NamedTuple):
    """Where a function is not smooth on the scale of a cell."""

    planes: Sequence = ()  # pairs of a normal n and the levels of n·x at which to cut
    distance: Callable | None = None  # from (x, y) to a singular point or curve, which extends along z
    bisections: int = 0  # toward that set


def _split(simplices, first, second, share):
    """Both parts of each simplex, cut at this share of the way from its first vertex to its second."""
    rows = np.arange(len(simplices))
    point = simplices[rows, first] + share * (simplices[rows, second] - simplices[rows, first])
    parts = np.stack([simplices, simplices])
    parts[0, rows, first] = point
    parts[1, rows, second] = point
    return parts.reshape(-1, *simplices.shape[1:])


def _clip(simplices, cells, normal, level):
    """The parts where normal·x ≤ level."""
    # The height above the plane is one more coordinate. It is set to exactly 0 at a new vertex, which is not cut again.
    lifted = np.dstack([simplices, simplices @ normal - level])
    for i, j in itertools.combinations(range(simplices.shape[1]), 2):
        crosses = lifted[:, i, -1] * lifted[:, j, -1] < 0
        cut = lifted[crosses]
        parts = _split(cut, i, j, cut[:, i, -1:] / (cut[:, i, -1:] - cut[:, j, -1:]))
        parts[: len(cut), i, -1] = 0
        parts[len(cut) :, j, -1] = 0
        lifted = np.concatenate([lifted[~crosses], parts])
        cells = np.concatenate([cells[~crosses], np.tile(cells[crosses], 2)])
    is_below = lifted[..., -1].min(axis=1) < 0
    return lifted[is_below, :, :-1], cells[is_below]


def _slice(simplices, cells, normal, levels):
    """Each slab is clipped from the whole simplices, so that the parts grow only linearly with the levels."""
    heights = simplices @ normal
    levels = np.unique([heights.min() - np.ptp(heights), *levels, heights.max() + np.ptp(heights)])
    slabs = []
    for low, high in itertools.pairwise(levels):
        meets = (heights.max(axis=1) > low) & (heights.min(axis=1) < high)
        slabs.append(_clip(*_clip(simplices[meets], cells[meets], normal, high), -normal, -low))
    return map(np.concatenate, zip(*slabs))


def _bisect(simplices, cells, distance):
    """Halves the longest edge, as seen along z, of each simplex that is near the singular set."""
    first, second = np.triu_indices(simplices.shape[1], 1)
    lengths = np.linalg.norm(simplices[:, first, :2] - simplices[:, second, :2], axis=2)
    radii = 0.75 * lengths.max(axis=1)  # no vertex is further from the centre
    is_near = distance(*simplices.mean(axis=1).T[:2]) < radii
    longest = lengths[is_near].argmax(axis=1)
    halves = _split(simplices[is_near], first[longest], second[longest], 0.5)
    return np.concatenate([simplices[~is_near], halves]), np.concatenate([cells[~is_near], np.tile(cells[is_near], 2)])


def _conical_rule(dimension, count):
    """Stroud's conical product on the unit simplex, exact to the degree 2·count − 1."""
    points = np.zeros((1, 0))
    weights = np.ones(1)
    for power in range(dimension):
        nodes, factors = roots_jacobi(count, power, 0)
        points = np.vstack([np.column_stack([(1 - t) * points, np.full(len(points), t)]) for t in (nodes + 1) / 2])
        weights = np.outer(factors / 2 ** (power + 1), weights).ravel()
    return points, weights


def rule(mesh, features, count):
    """Yields batches of points (coordinate, simplex, point), their weights, and the cell of each simplex."""
    simplices = mesh.p.T[mesh.t.T]
    cells = np.arange(mesh.nelements)
    if simplices.shape[1:] == (4, 2):
        simplices = np.concatenate([simplices[:, [0, 1, 2]], simplices[:, [0, 2, 3]]])
        cells = np.tile(cells, 2)
    for normal, levels in features.planes:
        simplices, cells = _slice(simplices, cells, np.asarray(normal, float), levels)
    for _ in range(features.bisections):
        simplices, cells = _bisect(simplices, cells, features.distance)
    points, weights = _conical_rule(mesh.dim(), count)
    step = 50_000 // len(weights)  # a batch stays in the cache
    for start in range(0, len(cells), step):
        batch = simplices[start : start + step]
        edges = batch[:, 1:] - batch[:, :1]
        mapped = np.ascontiguousarray((batch[:, :1] + points @ edges).transpose(2, 0, 1))
        yield mapped, np.abs(np.linalg.det(edges))[:, None] * weights, cells[start : start + step]
