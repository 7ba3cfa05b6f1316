"""The flux through named boundaries. It is the scheme's own, so it balances the sources to the solver's tolerance."""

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
    return {str(name): each for name, each in (mesh.boundaries or {}).items() if (mesh.f2t[1, each] < 0).all()}


def boundary_fluxes(assembler: Assembler, expand: Expand) -> Fluxes:
    space, mesh = assembler.space, assembler.space.mesh
    named = outer_boundaries(mesh)
    fluxes = Fluxes(list(named), {(): sp.csr_array((len(named), space.size))}, {(): np.zeros(len(named))})
    one = space.coefficients(np.ones(space.size)).reshape(-1, space.local_size)
    for part in assembler.parts:
        quadrature, groups = part.side.quadrature, membership(list(named.values()), mesh.nfacets)[:, part.facets]
        if not groups.nnz:
            continue
        cells = quadrature.sites.cells
        columns = (cells[:, None] * space.local_size + np.arange(space.local_size)).ravel()
        starts = np.arange(len(cells) + 1) * space.local_size
        rows = {index: forms.moments(quadrature, speed) for index, speed in nonzero(part.side.outward(expand)).items()}
        for index, local in part.matrices(expand).items():
            rows[index] = rows.get(index, 0.0) + (one[cells, None] @ local)[:, 0]
        for index, values in rows.items():
            matrix = groups @ sp.csr_array((values.ravel(), columns, starts), (len(cells), space.size))
            fluxes.matrices[index] = fluxes.matrices[index] + matrix if index in fluxes.matrices else matrix
        for index, load in part.loads(expand).items():
            fluxes.offsets[index] = fluxes.offsets.get(index, 0.0) + groups @ (one[cells] * load).sum(axis=1)
    return fluxes
