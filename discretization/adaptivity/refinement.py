"""A mesh that was refined from another, and the map between their spaces."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import skfem

from discretization.space.reference import ReferenceCell
from discretization.space.space import Space


class Refinement(NamedTuple):
    """Each cell of the fine `mesh` lies in one of the coarse `parents`.

    `corners` has the reference coordinates of each cell's vertices in its parent, as (coordinate, vertex, cell), with
    the vertices in the order of `mesh.t`.
    """

    mesh: skfem.Mesh
    parents: np.ndarray
    corners: np.ndarray

    @classmethod
    def identity(cls, mesh: skfem.Mesh) -> "Refinement":
        vertices = mesh.refdom.p
        return cls(
            mesh, np.arange(mesh.nelements), np.broadcast_to(vertices[..., None], (*vertices.shape, mesh.nelements))
        )

    def in_parents(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Reference `points` of these fine `cells`, as (coordinate, point, cell), in their parents' coordinates."""
        linear = ReferenceCell(self.mesh.refdom, 1)
        weights = linear.values(points) @ linear.hats
        return np.einsum("dvc,pcv->dpc", self.corners[:, :, cells], weights)

    def then(self, further: "Refinement") -> "Refinement":
        """Both steps in one."""
        corners = self.in_parents(further.corners, further.parents)
        return Refinement(further.mesh, self.parents[further.parents], corners)


def prolongation(coarse: Space, fine: Space, refinement: Refinement) -> sp.csr_array:
    """The matrix that interpolates a function of the `coarse` space in the `fine` one.

    It is exact, and has orthonormal columns, unless the fine degree is lower or quadrilaterals were cut into triangles.
    """
    nodes = np.einsum("dvc,pv->dcp", refinement.corners, fine.reference.hats)
    blocks = fine.from_nodal @ coarse.reference.values(nodes) @ coarse.to_nodal[refinement.parents]
    starts = np.arange(len(blocks) + 1, dtype=np.int32)
    return sp.bsr_array((blocks, refinement.parents.astype(np.int32), starts), (fine.size, coarse.size)).tocsr()
