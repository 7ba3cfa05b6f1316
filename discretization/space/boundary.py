"""Discontinuous polynomials on a part of the boundary."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from skfem.quadrature import get_quadrature

from discretization.arrays import unmasked
from discretization.space.reference import ReferenceCell
from discretization.space.space import Quadrature, Sites, Space

# A point of a curved facet may lie this share of the facet's size from its chord.
_MAX_DISTANCE_FROM_CHORD = 0.1
# Facets whose distances from a point differ by less than this share of their size meet there.
_SAME_DISTANCE_RTOL = 1e-8


class BoundarySpace(Space):
    """The traces of a space on some of its outer facets, which are the cells of this one.

    Its basis is orthonormal in L² on those facets.

    Parameters
    ----------
    space : Space
        The space in the domain.
    facets : ndarray of int
        The numbers of the facets, such as ``mesh.boundaries[name]``.

    Attributes
    ----------
    load : scipy.sparse.csr_array
        The matrix from the coefficients of a flux into the domain to the load that it puts on ``space``. Its transpose
        takes a function of ``space`` to its trace.

    Examples
    --------
    >>> import numpy as np
    >>> from discretization import BoundarySpace, Space, rectangle
    >>> space = Space(rectangle([[0, 2], [0, 1]], [2, 2]))
    >>> top = BoundarySpace(space, space.mesh.boundaries["top"])
    >>> trace = top.load.T @ space.coefficients(space.nodes[0])
    >>> np.allclose(top.nodal(trace), top.nodes[0])
    True
    """

    _DOMAIN_NAME = "this boundary"

    def __init__(self, space: Space, facets: np.ndarray) -> None:
        self._space = space
        self.facet_numbers = unmasked(facets, "facets")
        self.mesh = space.mesh
        self.degree = space.degree
        self.dimension = space.dimension
        self.reference = ReferenceCell(space.mesh.brefdom, space.degree)
        self.local_size = self.reference.nodes.shape[1]
        self.size = len(facets) * self.local_size
        self._reference_points, _ = get_quadrature(space.mesh.brefdom, self._quadrature_order)
        self._traces = space.facets(self.facet_numbers)
        self._weights = self._traces.weights
        self.measures = self._weights.sum(axis=1)
        self._orthonormalise()
        blocks = self.cells.values.transpose(0, 2, 1) @ (self._weights[..., None] * self._traces.values)
        to_trace = sp.bsr_array((blocks, self._traces.sites.cells, np.arange(len(facets) + 1)), (self.size, space.size))
        self.load: sp.csr_array = to_trace.T.tocsr()

    def __reduce__(self) -> tuple:
        return BoundarySpace, (self._space, self.facet_numbers)

    @cached_property
    def cells(self) -> Quadrature:
        """The quadrature on every facet: its ``sites``, ``weights`` and the basis's ``values``, without gradients."""
        values = self.reference.values(self._reference_points) @ self.to_nodal
        return self._traces._replace(values=values, gradients=np.zeros(0))

    @cached_property
    def centres(self) -> np.ndarray:
        """The mean of each facet's corners."""
        return self.mesh.p[:, self.mesh.facets[:, self.facet_numbers]].mean(axis=1)

    @cached_property
    def nodes(self) -> np.ndarray:
        """The coordinates, of shape (dimension, size), of each facet's own Lagrange nodes."""
        sites, _ = self.mapped(self.reference.nodes)
        return sites.points.reshape(self.dimension, -1)

    def mapped(self, points: np.ndarray) -> tuple[Sites, np.ndarray]:
        """These reference ``points`` on every facet, and the size of the Jacobian there."""
        quadrature = self._space._on_facets(self.facet_numbers, 0, points, np.ones(points.shape[1]))
        return quadrature.sites, quadrature.weights

    @cached_property
    def node_sites(self) -> Sites:
        """The `nodes`, moved into their facets, with the cells of the mesh that those belong to."""
        by_facet = self.nodes.reshape(self.dimension, -1, self.local_size)
        moved = self.inside(Sites(by_facet, np.arange(len(self.measures))))
        return Sites(moved.points, self._traces.sites.cells)

    def _locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The nearest facets, if they are near. Arrays run over (facet, coordinate, corner or point)."""
        corners = self.mesh.p[:, self.mesh.facets[:, self.facet_numbers]].transpose(2, 0, 1)
        edges = corners[..., 1:] - corners[..., :1]
        offsets = points.T - corners[..., :1]
        reference = np.clip(np.linalg.pinv(edges) @ offsets, 0, 1)
        reference /= np.maximum(reference.sum(axis=1, keepdims=True), 1)
        distances = np.linalg.norm(edges @ reference - offsets, axis=1)
        sizes = np.abs(edges).max(axis=(1, 2))[:, None]
        is_nearest = distances <= distances.min(axis=0) + _SAME_DISTANCE_RTOL * sizes
        facets, rows = np.nonzero(is_nearest & (distances <= _MAX_DISTANCE_FROM_CHORD * sizes))
        return rows, facets, reference[facets, :, rows].T

    def __repr__(self) -> str:
        return f"BoundarySpace({len(self.measures):,} facets, degree={self.degree}, size={self.size:,})"
