"""Discontinuous piecewise polynomials."""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import skfem
from numpy.typing import ArrayLike
from skfem.quadrature import get_quadrature

import lowrank as lr
from discretization import validation
from discretization.space.locating import containing
from discretization.space.mesh import cell_type, part
from discretization.space.reference import ReferenceCell

_NUDGE = 1e-12  # of the way to the centre: beyond rounding, and far below any discretization error
_ROUNDINGS = 64  # a centre may lie a tenth of the cell's size from a facet, whose points are a few roundings off
# scikit-fem's rules with positive weights. They are exact to one degree less than their number.
_TETRAHEDRON_RULES = {1: 5, 2: 7, 3: 7}


class Sites(NamedTuple):
    """Points (coordinate, row, point), each row within one cell."""

    points: np.ndarray
    cells: np.ndarray


class Quadrature(NamedTuple):
    """Arrays run over rows (cells, or facets seen from one cell), points, directions and basis functions."""

    sites: Sites
    weights: np.ndarray
    values: np.ndarray
    gradients: np.ndarray
    normals: np.ndarray | None = None


class Space:
    """Polynomials of degree 1 to 3 on each cell of a scikit-fem mesh.

    The basis is orthonormal in L², so the mass matrix is the identity and the Euclidean norm of a coefficient vector
    is the L² norm of its function. `nodal` turns coefficients into values at `nodes`.
    """

    _WHERE = "the mesh"

    def __init__(self, mesh: skfem.Mesh, degree: int = 1) -> None:
        cell_type(mesh)
        self.mesh, self.degree = mesh, validation.integer(degree, "the mesh's degree", 1, 3)
        self.reference = ReferenceCell(mesh.refdom, degree)
        self.dimension, self.local_size = self.reference.nodes.shape
        self.size = int(mesh.nelements) * self.local_size
        what = f"degree {degree} on {mesh.nelements:,} cells"
        lr.require_memory(self.size * self.local_size * 120, float, what, "use a coarser mesh or a lower degree")
        self._order = 2 * degree + 2
        cell_order = self._order if self.dimension == 2 else _TETRAHEDRON_RULES[degree]
        self._rule = get_quadrature(self.reference.domain, cell_order)
        with np.errstate(all="ignore"):  # scikit-fem's own determinant raises a bare Exception at zero
            determinants = np.linalg.det(mesh.mapping().DF(self._rule[0]).transpose(2, 3, 0, 1))
        self._weights = np.abs(determinants) * self._rule[1]
        self.measures: np.ndarray = self._weights.sum(axis=1)
        self._require_sound_cells(determinants)
        self._orthonormalise()

    def _orthonormalise(self) -> None:
        values = self.reference.values(self._rule[0])
        mass = (values.T * self._weights[:, None, :]) @ values
        self.from_nodal: np.ndarray = np.linalg.cholesky(mass).transpose(0, 2, 1)
        self.to_nodal: np.ndarray = np.linalg.inv(self.from_nodal)

    def __reduce__(self) -> tuple:
        return Space, (self.mesh, self.degree)

    def _require_sound_cells(self, determinants: np.ndarray) -> None:
        extents = np.ptp(self.mesh.p[:, self.mesh.t], axis=1).max(axis=0)
        oriented = determinants * np.sign(determinants[:, :1])
        if len(bad := np.flatnonzero(~(oriented.min(axis=1) > 1e-13 * extents**self.dimension))):
            raise lr.InputError(f"{len(bad)} cells of the mesh are flat or tangled, first at {self.centres[:, bad[0]]}")
        if np.bincount(self.mesh.t2f.ravel()).max() > 2:
            raise lr.InputError("the mesh has facets that belong to more than two cells: remove the overlapping cells")

    @cached_property
    def centres(self) -> np.ndarray:
        """The mean of each cell's corners, of shape (dimension, cells)."""
        return self.mesh.p[:, self.mesh.t].mean(axis=1)

    @cached_property
    def nodes(self) -> np.ndarray:
        """The coordinates, of shape (dimension, size), of each cell's own Lagrange nodes."""
        return self.mesh.mapping().F(self.reference.nodes).reshape(self.dimension, -1)

    @cached_property
    def node_sites(self) -> Sites:
        """The `nodes`, moved `inside`."""
        return self.inside(
            Sites(self.nodes.reshape(self.dimension, -1, self.local_size), np.arange(self.mesh.nelements))
        )

    @cached_property
    def _nudges(self) -> np.ndarray:
        """Far from the origin, as on a map, it takes more to get beyond rounding."""
        sizes = self.measures ** (1 / self.reference.dimension)
        return np.maximum(_NUDGE, _ROUNDINGS * np.spacing(np.abs(self.mesh.p).max()) / sizes)

    def inside(self, sites: Sites) -> Sites:
        """`sites` moved a hair into their cells, so that a coefficient that jumps is read on the right side."""
        share = self._nudges[sites.cells, None]
        return Sites(sites.points + share * (self.centres[:, sites.cells, None] - sites.points), sites.cells)

    def _by_cells(self, matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        return (matrices @ vectors.reshape(len(matrices), self.local_size, -1)).reshape(vectors.shape)

    def nodal(self, coefficients: np.ndarray) -> np.ndarray:
        """Values at `nodes`, from a vector of `coefficients` or from each column of a matrix."""
        return self._by_cells(self.to_nodal, coefficients)

    def coefficients(self, nodal: np.ndarray) -> np.ndarray:
        """The coefficients of `nodal` values: the inverse of the method of that name."""
        return self._by_cells(self.from_nodal, nodal)

    def project(self, values: np.ndarray) -> np.ndarray:
        """The coefficients of the L² projection of a function, from its values at `cells.sites`."""
        moments = (self._weights * values) @ self.reference.values(self._rule[0])
        return (moments[:, None, :] @ self.to_nodal).ravel()

    def indicator(self, regions: str | int | Iterable[str | int] | None) -> np.ndarray:
        """For each cell, whether it lies in one of the regions. None is the whole mesh."""
        inside = np.full(self.mesh.nelements, regions is None)
        for region in [regions] if isinstance(regions, str | int) else regions or ():
            inside[part(self.mesh.subdomains, region, "region")] = True
        return inside

    def block_diagonal(self, blocks: np.ndarray) -> sp.csr_array:
        """The matrix with one of the square `blocks` for each cell."""
        cells = np.arange(len(blocks) + 1, dtype=np.int32)
        matrix = sp.bsr_array((blocks, cells[:-1], cells), (self.size, self.size)).tocsr()
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def hat_functions(self) -> sp.csr_array:
        """The coefficients of the continuous functions of degree 1, with a column for each vertex."""
        vertices = np.unique(self.mesh.t, return_inverse=True)[1].reshape(self.mesh.t.shape)
        values = self.from_nodal @ self.reference.hats
        columns = np.broadcast_to(vertices.T[:, None].astype(np.int32), values.shape)
        starts = np.arange(0, values.size + 1, len(vertices), dtype=np.int32)
        (matrix := sp.csr_array((values.ravel(), columns.ravel(), starts))).eliminate_zeros()
        return matrix

    def _gradients(self, gradients: np.ndarray, inverse_jacobians: np.ndarray, cells: np.ndarray) -> np.ndarray:
        physical = inverse_jacobians.transpose(2, 3, 1, 0) @ gradients
        return (physical.reshape(len(cells), -1, self.local_size) @ self.to_nodal[cells]).reshape(physical.shape)

    @cached_property
    def cells(self) -> Quadrature:
        """Quadrature points, weights and basis functions in every cell."""
        mapping, points, cells = self.mesh.mapping(), self._rule[0], np.arange(self.mesh.nelements)
        gradients = self._gradients(self.reference.gradients(points), mapping.invDF(points), cells)
        values = self.reference.values(points) @ self.to_nodal
        return Quadrature(Sites(mapping.F(points), cells), self._weights, values, gradients)

    def mapped(self, points: np.ndarray) -> tuple[Sites, np.ndarray]:
        """These reference `points` in every cell, and the size of the Jacobian there."""
        mapping = self.mesh.mapping()
        return Sites(mapping.F(points), np.arange(self.mesh.nelements)), np.abs(mapping.detDF(points))

    def facets(self, facets: np.ndarray, side: int = 0) -> Quadrature:
        """Quadrature on `facets`, seen from the cell on one `side`, 0 or 1, with that cell's outward normal.

        Both sides list the same points.
        """
        return self._on_facets(facets, side, *get_quadrature(self.mesh.brefdom, self._order))

    def _on_facets(self, facets: np.ndarray, side: int, points: np.ndarray, weights: np.ndarray) -> Quadrature:
        mesh, mapping, reference = self.mesh, self.mesh.mapping(), self.reference
        cells = mesh.f2t[side, facets]
        local = (mesh.t[:, None, cells] == mesh.facets[:, facets]).argmax(axis=0)
        # Few placements of a facet in its cell occur, so polynomials are tabulated once for each.
        _, first, placement = np.unique(4 ** np.arange(len(local)) @ local, return_index=True, return_inverse=True)
        corners = reference.vertices[:, local[:, first]]
        edges = corners[:, 1:] - corners[:, :1]
        inside = corners[:, 0, :, None] + np.einsum("dkf,kq->dfq", edges, points)
        normal = np.cross(edges[:, 0], edges[:, 1], axis=0) if self.dimension == 3 else edges[::-1, 0] * [[1], [-1]]
        normal = normal * np.sign((normal * (corners[:, 0] - reference.vertices.mean(axis=1)[:, None])).sum(axis=0))
        placed = inside[:, placement]
        inverse = mapping.invDF(placed, cells)
        normals = np.einsum("ijfq,if->fqj", inverse, normal[:, placement])  # Nanson's formula
        lengths = np.linalg.norm(normals, axis=2)
        return Quadrature(
            Sites(mapping.F(placed, cells), cells),
            np.abs(mapping.detDF(placed, cells)) * lengths * weights,
            reference.values(inside)[placement] @ self.to_nodal[cells],
            self._gradients(reference.gradients(inside)[placement], inverse, cells),
            normals / lengths[..., None],
        )

    def evaluation(self, points: ArrayLike, *, zero_outside: bool = False) -> sp.csr_array:
        """The matrix from coefficients to values at `points`, one point to a row. On a facet, the sides' mean.

        A point outside is an error, unless `zero_outside` is set.
        """
        points = np.atleast_2d(np.asarray(points, float))
        if points.ndim != 2 or points.shape[1] != self.dimension or not np.isfinite(points).all():
            raise lr.InputError(f"need points of {self.dimension} finite coordinates each, got shape {points.shape}")
        rows, cells, reference = self._holders(points)
        counts = np.bincount(rows, minlength=len(points))
        if not (zero_outside or counts.all()):
            raise lr.InputError(f"the point {points[counts.argmin()].tolist()} lies outside {self._WHERE}")
        values = (self.reference.values(reference)[:, None] @ self.to_nodal[cells])[:, 0] / counts[rows, None]
        columns = cells[:, None] * self.local_size + np.arange(self.local_size)
        places = np.repeat(rows, self.local_size), columns.ravel()
        return sp.csr_array((values.ravel(), places), (len(points), self.size))

    def _holders(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return containing(self.mesh, points.T)

    def linear_cells(self) -> np.ndarray:
        """Triangles or tetrahedra between the `nodes` of each cell, one to a row, for drawing."""
        starts = np.arange(len(self.measures))[:, None, None] * self.local_size
        return (starts + self.reference.simplices()).reshape(-1, self.reference.dimension + 1)

    def __repr__(self) -> str:
        return f"Space({self.mesh.nelements:,} {cell_type(self.mesh)} cells, degree={self.degree}, size={self.size:,})"
