"""Halving quadrilaterals, and cutting them into triangles."""

from typing import Any

import numpy as np
import skfem

import lowrank as lr
from discretization.adaptivity.refinement import Refinement
from discretization.adaptivity.subdivision import subdivision, vertices_of
from discretization.space.locating import clipped, pull_back, shape_functions
from discretization.space.mesh import CURVED, cell_type, halved, require_room, straightened
from discretization.space.reference import ReferenceCell

# For each diagonal, its two triangles as nodes of a quad9. The diagonal is the last edge of both.
_TRIANGLES = np.array([[[0, 1, 2, 4, 5, 8], [2, 3, 0, 6, 7, 8]], [[1, 2, 3, 5, 6, 8], [3, 0, 1, 7, 4, 8]]])
# A cut replaces an earlier choice only if it is better by this factor, so that rounding decides nothing.
_BETTER_BY = 1.001
# Triangles of a lower quality are flat but for rounding.
_MIN_QUALITY = 1e-12
# Halving brings a sound cell nearer to a parallelogram. One that needs more than this is all but tangled.
_MAX_HALVINGS = 3


def halve(mesh: Any) -> Refinement:
    """Every quadrilateral in four, numbered as by `discretization.refine`."""
    require_room(4 * int(mesh.nelements), "use a coarser mesh")
    fine, sources, parents = halved(straightened(mesh))
    # A vertex is the mean of some of its parent's vertices, also in reference coordinates.
    rows, columns = np.broadcast_arrays(fine.t[None], mesh.t[:, None, parents])
    is_source = sources[rows.ravel(), columns.ravel()].reshape(rows.shape)
    corners = np.einsum("dk,kvc->dvc", mesh.refdom.p, is_source / is_source.sum(axis=0))
    return subdivision(mesh, fine.p, fine.t, parents, corners)


def cut_into_triangles(mesh: Any) -> Refinement:
    """Every quadrilateral in two triangles with the same outline, along the diagonal that shapes them better.

    If a curved cell has no diagonal that gives sound triangles, all cells are halved first.
    """
    refinement = Refinement.identity(mesh)
    for halvings in range(_MAX_HALVINGS + 1):
        if halvings:
            refinement = refinement.then(halve(refinement.mesh))
        quads = refinement.mesh
        diagonals, nodes, qualities = _best_cuts(quads)
        if qualities.min() > _MIN_QUALITY:
            parents = np.repeat(np.arange(quads.nelements), 2)
            local = _TRIANGLES[diagonals, :, :3].reshape(-1, 3).T
            corners = quads.refdom.p[:, local]
            nodes = nodes.reshape(*nodes.shape[:2], -1)
            return refinement.then(
                subdivision(quads, vertices_of(quads), quads.t[local, parents], parents, corners, nodes)
            )
        if cell_type(mesh) not in CURVED:
            break
    place = mesh.p[:, mesh.t[:, refinement.parents[qualities.argmin()]]].mean(axis=1).tolist()
    raise lr.InputError(f"the quadrilateral at {place} is flat or tangled, so it cannot be cut into triangles")


def _best_cuts(mesh: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each cell's diagonal, its triangles' nodes as (coordinate, node, cell, triangle), and the worse one's quality.

    The diagonal of a curved cell is straight, or passes through the central node.
    """
    weights, _ = shape_functions(mesh, skfem.ElementQuad2.doflocs.T)
    quad_nodes = np.einsum("dkc,kn->dnc", mesh.p[:, mesh.dofs.element_dofs], weights)
    diagonals = np.zeros(mesh.nelements, int)
    best_nodes = np.zeros((2, 6, mesh.nelements, 2))
    best_qualities = np.zeros(mesh.nelements)
    for is_straight in (False, True) if cell_type(mesh) in CURVED else (True,):
        for diagonal, triangles in enumerate(_TRIANGLES):
            nodes = quad_nodes[:, triangles.T].swapaxes(2, 3)
            if is_straight:
                nodes[:, -1] = (nodes[:, 0] + nodes[:, 2]) / 2
            qualities = _qualities(nodes)
            is_better = qualities > _BETTER_BY * best_qualities
            diagonals[is_better] = diagonal
            best_nodes[:, :, is_better] = nodes[:, :, is_better]
            best_qualities[is_better] = qualities[is_better]
    return diagonals, best_nodes, best_qualities


def _qualities(nodes: np.ndarray) -> np.ndarray:
    """For pairs of quadratic triangles, a lower bound of the Jacobian determinant over the sum of the squared edges.

    The determinant is quadratic, and is bounded by its Bernstein coefficients. Its sign is that of the pair's area.
    """
    quadratic = ReferenceCell(skfem.MeshTri2.elem.refdom, 2)
    _, gradients = shape_functions(skfem.MeshTri2, quadratic.nodes)
    nodes = nodes - nodes[:, :1]
    x, y = (np.tensordot(gradients, coordinate, (0, 0)) for coordinate in nodes)
    coefficients = np.tensordot(quadratic.bernstein, x[0] * y[1] - x[1] * y[0], 1)
    coefficients *= np.sign(coefficients.sum(axis=(0, 2)))[:, None]
    squares = ((nodes[:, :3] - nodes[:, [1, 2, 0]]) ** 2).sum(axis=(0, 1))
    return (coefficients.min(axis=0) / np.maximum(squares, np.finfo(float).tiny)).min(axis=1)


def with_true_corners(quads: Any, refinement: Refinement) -> Refinement:
    """The `refinement` of `quads` into triangles, with the corners that the quadrilaterals' own maps give.

    A triangle's map agrees with its quadrilateral's on their outline, but inside only if that is a parallelogram.
    """
    fine = refinement.mesh
    is_inside = ((refinement.corners > 0) & (refinement.corners < 1)).all(axis=0)
    vertices, examples, copies = np.unique(fine.t[is_inside], return_index=True, return_inverse=True)
    cells = np.broadcast_to(refinement.parents, fine.t.shape)[is_inside][examples]
    corners = refinement.corners.copy()
    corners[:, is_inside] = clipped(quads, pull_back(quads, fine.p[:, vertices], cells))[:, copies]
    return refinement._replace(corners=corners)
