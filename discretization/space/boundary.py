"""Discontinuous polynomials on a part of the boundary."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from skfem.quadrature import get_quadrature

from discretization.space.reference import ReferenceCell
from discretization.space.space import Quadrature, Sites, Space

_OFF_A_CURVE = 0.1  # of a facet's size: how far a curved one may lie from its chord


class BoundarySpace(Space):
    """The traces of a `space` on some of its outer `facets`, which are the cells of this one.

    `load` takes the coefficients of a flux into the domain to the load that it puts on the space.
    """

    _WHERE = "this boundary"

    def __init__(self, space: Space, facets: np.ndarray) -> None:
        self._space, self.facet_numbers = space, np.asarray(facets)
        self.mesh, self.degree, self.dimension = space.mesh, space.degree, space.dimension
        self.reference = ReferenceCell(space.mesh.brefdom, space.degree)
        self.local_size = self.reference.nodes.shape[1]
        self.size, self._rule = len(facets) * self.local_size, get_quadrature(space.mesh.brefdom, space._order)
        self._traces = space.facets(self.facet_numbers)
        self._weights, self.measures = self._traces.weights, self._traces.weights.sum(axis=1)
        self._orthonormalise()
        blocks = self.cells.values.transpose(0, 2, 1) @ (self._weights[..., None] * self._traces.values)
        pattern = self._traces.sites.cells, np.arange(len(facets) + 1)
        self.load: sp.csr_array = sp.bsr_array((blocks, *pattern), (self.size, space.size)).T.tocsr()

    def __reduce__(self) -> tuple:
        return BoundarySpace, (self._space, self.facet_numbers)

    @cached_property
    def cells(self) -> Quadrature:
        """Quadrature points, weights and basis functions on every facet. It has no gradients."""
        return self._traces._replace(values=self.reference.values(self._rule[0]) @ self.to_nodal, gradients=np.zeros(0))

    @cached_property
    def centres(self) -> np.ndarray:
        """The mean of each facet's corners."""
        return self.mesh.p[:, self.mesh.facets[:, self.facet_numbers]].mean(axis=1)

    @cached_property
    def nodes(self) -> np.ndarray:
        """The coordinates, of shape (dimension, size), of each facet's own Lagrange nodes."""
        return self.mapped(self.reference.nodes)[0].points.reshape(self.dimension, -1)

    def mapped(self, points: np.ndarray) -> tuple[Sites, np.ndarray]:
        """These reference `points` on every facet, and the size of the Jacobian there."""
        return self._space._on_facets(self.facet_numbers, 0, points, np.ones(points.shape[1]))[:2]

    @cached_property
    def node_sites(self) -> Sites:
        """The `nodes`, moved into their facets."""
        own = self.inside(Sites(self.nodes.reshape(self.dimension, -1, self.local_size), np.arange(len(self.measures))))
        return Sites(own.points, self._traces.sites.cells)

    def _holders(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        corners = self.mesh.p[:, self.mesh.facets[:, self.facet_numbers]].transpose(2, 0, 1)
        edges, offsets = corners[..., 1:] - corners[..., :1], points.T - corners[..., :1]
        reference = np.clip(np.linalg.pinv(edges) @ offsets, 0, 1)
        reference /= np.maximum(reference.sum(axis=1, keepdims=True), 1)
        gaps, sizes = np.linalg.norm(edges @ reference - offsets, axis=1), np.abs(edges).max(axis=(1, 2))[:, None]
        facets, rows = np.nonzero(gaps <= np.minimum(gaps.min(axis=0) + 1e-8 * sizes, _OFF_A_CURVE * sizes))
        return rows, facets, reference[facets, :, rows].T

    def __repr__(self) -> str:
        return f"BoundarySpace({len(self.measures):,} facets, degree={self.degree}, size={self.size:,})"
