"""The named parts of a refined mesh."""

from collections.abc import Mapping

import numpy as np
import skfem

from discretization.equation.coefficients import Coefficient
from discretization.equation.inputs import Inputs
from discretization.space.mesh import with_parts
from discretization.space.space import Sites, Space


def restated_parts(
    inputs: Inputs, mesh: skfem.Mesh, regions: Mapping[str, Coefficient], boundaries: Mapping[str, Coefficient]
) -> skfem.Mesh:
    """A `mesh` that was refined from that of the `inputs`, with these conditions asked anew of its smaller cells.

    A condition that picks some coarse centres, and none of the fine ones, keeps the part that was inherited.
    """
    if not (regions or boundaries):
        return mesh
    space = Space(mesh)
    outer = mesh.boundary_facets()
    facet_centres = mesh.p[:, mesh.facets[:, outer]].mean(axis=1)

    def restated(parts: Mapping | None, conditions: Mapping, members: np.ndarray, sites: Sites, key: str) -> dict:
        scope = inputs.on(space).at(sites)
        found = {name: np.flatnonzero(scope.deterministic(each, f"{key}.{name}")) for name, each in conditions.items()}
        return dict(parts or {}) | {name: members[rows] for name, rows in found.items() if len(rows)}

    cells = np.arange(mesh.nelements)
    in_cells = Sites(space.centres[..., None], cells)
    on_facets = Sites(facet_centres[..., None], mesh.f2t[0, outer])
    return with_parts(
        mesh,
        restated(mesh.boundaries, boundaries, outer, on_facets, "mesh.boundaries"),
        restated(mesh.subdomains, regions, cells, in_cells, "mesh.regions"),
    )
