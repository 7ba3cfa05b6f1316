"""The flux through named boundaries.

It is the scheme's own numerical flux: a boundary's terms, tested with v = 1, and the convective flux ∫ (b·n) u. So it
balances the sources to the solver's tolerance, which the gradient of the discrete solution would not.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import skfem

from discretization.dg import forms
from discretization.dg.assembly import Assembler
from discretization.random.indices import Index, Modes
from discretization.random.values import Expand, nonzero
from discretization.space.mesh import membership


class Fluxes(NamedTuple):
    """What leaves through the boundaries of these `names`, a row for each, is Σ ψ_α·(matrices[α] y − offsets[α])."""

    names: list[str]
    matrices: dict[Index, sp.csr_array]
    offsets: Modes


def outer_boundaries(mesh: skfem.Mesh) -> dict[str, np.ndarray]:
    """The named sets of facets, without those that reach into the interior."""
    return {str(name): facets for name, facets in (mesh.boundaries or {}).items() if (mesh.f2t[1, facets] < 0).all()}


def boundary_fluxes(assembler: Assembler, expand: Expand) -> Fluxes:
    space = assembler.space
    named = outer_boundaries(space.mesh)
    facets_by_name = membership(list(named.values()), space.mesh.nfacets)
    unknowns = np.arange(space.size).reshape(-1, space.local_size)
    constant = space.coefficients(np.ones(space.size))
    matrices: dict[Index, sp.csr_array] = {(): sp.csr_array((len(named), space.size))}
    offsets: Modes = {(): np.zeros(len(named))}
    for boundary in assembler.boundaries:
        side = boundary.side
        sum_by_name = facets_by_name[:, side.facets]
        if not sum_by_name.nnz:
            continue
        columns = unknowns[side.cells]
        one = constant[columns]

        # A row takes the coefficients in a facet's cell to the flux through that facet.
        normal_velocity = nonzero(expand(side.normal_velocity))
        rows = {index: forms.load(side.quadrature, speed) for index, speed in normal_velocity.items()}
        for index, local in boundary.matrices(expand).items():
            rows[index] = rows.get(index, 0.0) + (one[:, None] @ local)[:, 0]

        starts = np.arange(len(columns) + 1) * space.local_size
        for index, values in rows.items():
            by_facet = sp.csr_array((values.ravel(), columns.ravel(), starts), (len(columns), space.size))
            by_name = sum_by_name @ by_facet
            matrices[index] = matrices[index] + by_name if index in matrices else by_name
        for index, load in boundary.loads(expand).items():
            offsets[index] = offsets.get(index, 0.0) + sum_by_name @ (one * load).sum(axis=1)
    return Fluxes(list(named), matrices, offsets)
