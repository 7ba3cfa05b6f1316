"""Local refinement of a mesh of any kind."""

import numpy as np
import skfem

import lowrank as lr
from discretization.adaptivity import longest_edge, quadrilaterals
from discretization.adaptivity.refinement import Refinement
from discretization.adaptivity.subdivision import subdivision, vertices_of
from discretization.arrays import unmasked
from discretization.space.mesh import cell_type, require_room

# No memory holds the descendants of a cell that is bisected so often. The bound keeps their count finite.
_MAX_COUNTED_BISECTIONS = 64


def refine_locally(mesh: skfem.Mesh, bisections: np.ndarray, *, cut: bool = True) -> Refinement:
    """Bisect each cell at least as often as its entry of `bisections` says, and others as conformity needs.

    Named boundaries and regions, the shape of curved cells and the numbers of the vertices are kept. Quadrilaterals are
    all `cut` into triangles, which counts as one bisection. Otherwise they are all halved once, so that the spaces are
    nested. Without any bisection, the mesh is returned as it is.

    Raises MemoryError if no problem on the result would fit, and InputError if cells would be as small as rounding.
    """
    has_quadrilaterals = cell_type(mesh).startswith("quad")
    bisections = _checked(bisections, mesh.nelements)
    if not bisections.any():
        return Refinement.identity(mesh)
    if has_quadrilaterals and not cut:
        return quadrilaterals.halve(mesh)
    counts = 2.0 ** np.maximum(bisections, int(has_quadrilaterals))
    require_room(int(counts.sum()), longest_edge.REMEDY)
    if not has_quadrilaterals:
        return _bisect(mesh, bisections)
    triangles = quadrilaterals.cut_into_triangles(mesh)
    done = round(np.log2(triangles.mesh.nelements / mesh.nelements))
    further = _bisect(triangles.mesh, np.maximum(bisections[triangles.parents] - done, 0))
    return quadrilaterals.with_true_corners(mesh, triangles.then(further))


def _checked(bisections: np.ndarray, cell_count: int) -> np.ndarray:
    bisections = unmasked(bisections, "bisections")
    if bisections.shape != (cell_count,) or bisections.dtype.kind not in "biu":
        raise lr.InputError(
            f"bisections must be an integer for each of {cell_count} cells, not {bisections.dtype} of shape "
            f"{bisections.shape}"
        )
    if bisections.min() < 0:
        raise lr.InputError(f"bisections must not be negative, but one is {bisections.min()}")
    return np.minimum(bisections, _MAX_COUNTED_BISECTIONS).astype(int)


def _bisect(mesh: skfem.Mesh, bisections: np.ndarray) -> Refinement:
    if not bisections.any():
        return Refinement.identity(mesh)
    return subdivision(mesh, *longest_edge.bisect(vertices_of(mesh), mesh.t, bisections))
