"""Which cell a point lies in, and where in that cell."""

from typing import Any

import numpy as np
import skfem

_INSIDE = 1e-8  # in reference coordinates: beyond the rounding error of a point on a facet
_REACH = 1.3  # times the distance from a cell's centre to its corners, to take in a curved edge
_NEWTON_STEPS = 12  # a cell that is not tangled needs about five
_NEIGHBOURS = 6  # nearest centres, among which nearly every point finds its cell
_CHUNK = 200_000  # pairs of a point and a cell, so that their arrays stay small


def shape_functions(mesh: Any, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values and the gradients of the polynomials that map the mesh's cells."""
    element = mesh.elem()
    values, gradients = zip(*(element.lbasis(reference, k) for k in range(len(element.doflocs))))
    return np.array(values), np.array(gradients)


def pull_back(mesh: Any, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The reference coordinates of each point in its cell. Unlike scikit-fem's `invF`, it allows points outside."""
    nodes = mesh.p[:, mesh.dofs.element_dofs[:, cells]]
    nodes, points = nodes - nodes[:, :1], points - nodes[:, 0]
    reference = np.zeros(points.shape) + mesh.refdom.p.mean(axis=1)[:, None]
    for _ in range(1 if mesh.affine else _NEWTON_STEPS):
        values, gradients = shape_functions(mesh, reference)
        jacobians, miss = np.einsum("dkc,kec->cde", nodes, gradients), points - (nodes * values).sum(axis=1)
        try:
            step = np.linalg.solve(jacobians, miss.T[..., None])
        except np.linalg.LinAlgError:
            step = np.linalg.pinv(jacobians) @ miss.T[..., None]
        before, reference = reference, np.clip(reference + step[..., 0].T, -0.25, 1.25)
        if np.abs(reference - before).max(initial=0) < 1e-10:  # the next step would be its square
            break
    return reference


def clipped(mesh: skfem.Mesh, reference: np.ndarray) -> np.ndarray:
    """A point of the reference cell that is near, or the same."""
    reference = np.clip(reference, 0, 1)
    return reference / np.maximum(reference.sum(axis=0), 1) if len(mesh.t) == len(reference) + 1 else reference


def _is_inside(mesh: skfem.Mesh, reference: np.ndarray) -> np.ndarray:
    return np.abs(clipped(mesh, reference) - reference).max(axis=0) < _INSIDE


def _candidates(mesh: skfem.Mesh, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pairs of a point and a cell that is near it, with the reference coordinates."""
    from scipy.spatial import KDTree

    corners = mesh.p[:, mesh.t]
    centres, tree = corners.mean(axis=1), KDTree(points.T)
    radii = _REACH * np.linalg.norm(corners - centres[:, None], axis=0).max(axis=0)
    counts = tree.query_ball_point(centres.T, radii, return_length=True)
    some = np.flatnonzero(counts)
    cells = np.repeat(some, counts[some])
    rows = np.concatenate([*tree.query_ball_point(centres.T[some], radii[some]), []]).astype(int)
    parts = [
        pull_back(mesh, points[:, rows[k : k + _CHUNK]], cells[k : k + _CHUNK]) for k in range(0, len(rows), _CHUNK)
    ]
    return rows, cells, np.hstack([points[:, :0], *parts])


def containing(mesh: skfem.Mesh, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Every pair of a point and a cell that holds it, with the reference coordinates."""
    rows, cells, reference = _candidates(mesh, points)
    hit = _is_inside(mesh, reference)
    return rows[hit], cells[hit], reference[:, hit]


def nearest_cells(mesh: Any, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For many points, a cell each and the distance from it. That is infinite if no cell is near."""
    from scipy.spatial import KDTree

    tree, count = KDTree(mesh.p[:, mesh.t].mean(axis=1).T), min(_NEIGHBOURS, mesh.nelements)
    cells, distances = np.zeros(points.shape[1], int), np.full(points.shape[1], np.inf)
    for start in range(0, len(cells), _CHUNK):
        pending = np.arange(start, min(start + _CHUNK, len(cells)))
        for trial in tree.query(points.T[pending], range(1, count + 1))[1].T:
            cells[pending] = trial[pending - start]
            hit = _is_inside(mesh, pull_back(mesh, points[:, pending], cells[pending]))
            distances[pending[hit]], pending = 0, pending[~hit]
    if len(rest := np.flatnonzero(distances)):
        rows, near, reference = _candidates(mesh, points[:, rest])
        nodes, weights = mesh.p[:, mesh.dofs.element_dofs[:, near]], shape_functions(mesh, clipped(mesh, reference))[0]
        gaps = np.linalg.norm((nodes * weights).sum(axis=1) - points[:, rest[rows]], axis=0)
        order = np.argsort(gaps)
        best = order[np.unique(rows[order], return_index=True)[1]]
        cells[rest[rows[best]]], distances[rest[rows[best]]] = near[best], gaps[best]
    return cells, distances
