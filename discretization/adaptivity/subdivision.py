"""The mesh of cells that subdivide those of another, with its curved shape and its named parts."""

from typing import Any

import numpy as np
import skfem
from skfem.generic_utils import OrientedBoundary

from discretization.adaptivity.refinement import Refinement
from discretization.space.locating import shape_functions
from discretization.space.mesh import CURVED, STRAIGHT, cell_type

# The straight and the curved kind of mesh, by the dimension and the number of a cell's vertices.
_KINDS = {
    (2, 3): (STRAIGHT["triangle"], CURVED["triangle6"]),
    (2, 4): (STRAIGHT["quad"], CURVED["quad9"]),
    (3, 4): (STRAIGHT["tetra"], CURVED["tetra10"]),
}


def vertices_of(mesh: Any) -> np.ndarray:
    """The points of `mesh` that keep their numbers in a subdivision: all but the further nodes of curved cells."""
    return mesh.p[:, : mesh.nvertices] if cell_type(mesh) in CURVED else mesh.p


def subdivision(
    coarse: skfem.Mesh,
    vertices: np.ndarray,
    cells: np.ndarray,
    parents: np.ndarray,
    corners: np.ndarray,
    nodes: np.ndarray | None = None,
) -> Refinement:
    """The refinement of `coarse` into these `cells`, whose `corners` are exact on the facets of their `parents`.

    Curved cells are placed by their parents' maps, unless their `nodes` are given, as (coordinate, node, cell).
    """
    straight, curved = _KINDS[len(vertices), len(cells)]
    kind = curved if cell_type(coarse) in CURVED else straight
    if kind.sort_t:
        order = np.argsort(cells, axis=0)
        cells = np.take_along_axis(cells, order, axis=0)
        corners = np.take_along_axis(corners, order[None], axis=1)
    regions = {name: _children(part, parents, coarse.nelements) for name, part in (coarse.subdomains or {}).items()}
    boundaries: dict[Any, np.ndarray] | None = {} if coarse.boundaries else None
    fine = kind(np.ascontiguousarray(vertices), np.ascontiguousarray(cells), boundaries, regions or None)
    refinement = Refinement(fine, parents, corners)
    # The mesh is completed in place. A copy would have to find its edges and facets again, which takes longest.
    if kind is curved:
        fine.doflocs = np.pad(vertices, [(0, 0), (0, fine.dofs.N - vertices.shape[1])])
        if nodes is None:
            _place_nodes(coarse, refinement)
        else:
            fine.doflocs[:, fine.dofs.element_dofs] = nodes
    if boundaries is not None:
        boundaries.update(_inherited_boundaries(coarse, refinement))
    return refinement


def _children(part: np.ndarray, parents: np.ndarray, parent_count: int) -> np.ndarray:
    """The cells or facets whose parents are in `part`. A parent of -1 is none."""
    is_member = np.zeros(parent_count, bool)
    is_member[np.asarray(part, int)] = True
    return np.flatnonzero(is_member[parents] & (parents >= 0))


def _place_nodes(coarse: Any, refinement: Refinement) -> None:
    """Put each node of the fine mesh where the parent's map of one of its cells takes it."""
    fine = refinement.mesh
    nodes, examples = np.unique(fine.dofs.element_dofs, return_index=True)
    local_nodes, cells = np.divmod(examples, fine.nelements)
    straight, _ = _KINDS[fine.dim(), len(fine.t)]
    hats, _ = shape_functions(straight, fine.elem.doflocs.T)
    reference = np.einsum("dvn,vn->dn", refinement.corners[:, :, cells], hats[:, local_nodes])
    weights, _ = shape_functions(coarse, reference)
    parent_nodes = coarse.p[:, coarse.dofs.element_dofs[:, refinement.parents[cells]]]
    fine.doflocs[:, nodes] = np.einsum("dkn,kn->dn", parent_nodes, weights)


def _parent_facets(coarse: Any, refinement: Refinement) -> np.ndarray:
    """For each fine facet, the coarse one that holds it, or -1."""
    fine = refinement.mesh
    reference = coarse.refdom
    parent_facets = np.full(fine.facets.shape[1], -1)
    for side, (side_vertices, normal) in enumerate(zip(reference.facets, reference.normals)):
        # The corners are dyadic fractions, so the comparison is exact.
        is_on_side = np.einsum("d,dvc->vc", normal, refinement.corners) == normal @ reference.p[:, side_vertices[0]]
        for facet, facet_vertices in enumerate(fine.refdom.facets):
            cells = np.flatnonzero(is_on_side[facet_vertices].all(axis=0))
            parent_facets[fine.t2f[facet, cells]] = coarse.t2f[side, refinement.parents[cells]]
    return parent_facets


def _inherited_boundaries(coarse: Any, refinement: Refinement) -> dict[Any, np.ndarray]:
    parent_facets = _parent_facets(coarse, refinement)
    boundaries = {}
    for name, part in coarse.boundaries.items():
        # An OrientedBoundary says from which of its two cells each facet is seen.
        sides = getattr(part, "ori", None)
        if sides is None:
            boundaries[name] = _children(part, parent_facets, coarse.facets.shape[1])
            continue
        by_side = [_children(part[sides == side], parent_facets, coarse.facets.shape[1]) for side in (0, 1)]
        facets = np.concatenate(by_side)
        is_swapped = refinement.parents[refinement.mesh.f2t[0, facets]] != coarse.f2t[0, parent_facets[facets]]
        boundaries[name] = OrientedBoundary(facets, np.repeat([0, 1], list(map(len, by_side))) ^ is_swapped)
    return boundaries
