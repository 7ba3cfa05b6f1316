"""The upwind symmetric interior penalty form, for one mode of the coefficients at a time.

Local matrices are indexed (row, test function, trial function). All that depends on geometry alone is set up once.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from discretization.space.space import Quadrature, Space

_SAFETY = 0.75  # any factor above 1/2 makes the form coercive; this one gives 6 and 12 on the usual right triangles


def _integral(test: np.ndarray, trial: np.ndarray) -> np.ndarray:
    return test.transpose(0, 2, 1) @ trial


def moments(quadrature: Quadrature, values: np.ndarray) -> np.ndarray:
    return np.einsum("rq,rqi->ri", quadrature.weights * values, quadrature.values)


def mass(quadrature: Quadrature, weight: np.ndarray) -> np.ndarray:
    return _integral(quadrature.values, (quadrature.weights * weight)[..., None] * quadrature.values)


def diffusion(cells: Quadrature, a: np.ndarray) -> np.ndarray:
    shape = len(a), -1, cells.values.shape[2]
    if a.ndim == 4:
        weighted = (cells.weights[..., None, None] * a) @ cells.gradients
    else:
        weighted = (cells.weights * a)[..., None, None] * cells.gradients
    return _integral(cells.gradients.reshape(shape), weighted.reshape(shape))


def convection(cells: Quadrature, b: list[np.ndarray | float]) -> np.ndarray:
    along = sum((cells.weights * component)[..., None] * cells.gradients[:, :, k] for k, component in enumerate(b))
    return _integral(cells.values, np.asarray(along))


class Face(NamedTuple):
    """One side of some facets, with the coefficients of one mode there. None is zero."""

    diffusivity: np.ndarray | None
    inflow: np.ndarray | None


class Facets:
    """Interior facets with their two sides, or Dirichlet facets with one."""

    def __init__(self, sides: list[Quadrature], penalty: np.ndarray) -> None:
        self.sides, self._weights, self._penalty = sides, sides[0].weights[..., None], penalty[:, None, None]
        self._signed = [sign * side.values for sign, side in zip((1, -1), sides)]
        self._jump = np.concatenate(self._signed, axis=2)
        self._derivatives = [np.einsum("fqd,fqdi->fqi", np.asarray(sides[0].normals), side.gradients) for side in sides]

    def stiffen(self, factors: np.ndarray) -> None:
        self._penalty = self._penalty * factors[:, None, None]

    def _diffusive(self, side: int, a: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """One side's share of the mean of n·a n, and of n·a∇v for each basis function."""
        if a is None or a.ndim == 2:
            share = np.zeros(self._weights.shape) if a is None else a[..., None] / len(self.sides)
            return share, share * self._derivatives[side]
        normals = np.asarray(self.sides[0].normals)[..., None]
        conormals = (a @ normals).swapaxes(2, 3) / len(self.sides)
        return (conormals @ normals)[..., 0], (conormals @ self.sides[side].gradients)[:, :, 0]

    def _tests(self, faces: list[Face]) -> tuple[np.ndarray, np.ndarray | None]:
        """What multiplies the jump of the solution, and the mean diffusive flux of each basis function."""
        flux, tests = None, []
        for face, signed in zip(faces, self._signed):
            tests.append(signed * (0.0 if face.inflow is None else face.inflow[..., None]))
        test = np.concatenate(tests, axis=2)
        if any(face.diffusivity is not None for face in faces):
            shares, fluxes = zip(*(self._diffusive(k, face.diffusivity) for k, face in enumerate(faces)))
            flux = np.concatenate(fluxes, axis=2)
            # Each mode's penalty carries its own diffusivity; a fixed one would turn negative for some outcomes.
            test += self._penalty * sum(shares) * self._jump - flux
        return test, flux

    def matrices(self, faces: list[Face]) -> np.ndarray:
        test, flux = self._tests(faces)
        weighted_jump = self._weights * self._jump
        matrices = _integral(test, weighted_jump)
        return matrices if flux is None else matrices - _integral(weighted_jump, flux)

    def upwinding(self, side: int, speed: np.ndarray, local: np.ndarray, value: np.ndarray | float) -> np.ndarray:
        """The inflow term of one side, applied to `local` coefficients. All have a last axis over outcomes."""
        return self._signed[side].transpose(0, 2, 1) @ (self._weights * speed * (self._jump @ local - value))

    def load(self, face: Face, value: np.ndarray) -> np.ndarray:
        return np.einsum("fq,fqi->fi", self._weights[..., 0] * value, self._tests([face])[0])


class Skeleton:
    """The facets of a space with their penalties, and the pattern that all its matrices share."""

    def __init__(self, space: Space) -> None:
        self._space, mesh = space, space.mesh
        inner, outer = np.flatnonzero(mesh.f2t[1] >= 0), np.flatnonzero(mesh.f2t[1] < 0)
        sides = [space.facets(inner, 0), space.facets(inner, 1)] if len(inner) else []
        areas = np.empty(mesh.nfacets)
        areas[outer] = space.facets(outer).weights.sum(axis=1)
        areas[inner] = sides[0].weights.sum(axis=1) if sides else 0.0
        self._diameters = areas ** (1 / (space.dimension - 1))
        shape = (areas * self._diameters)[mesh.t2f].sum(axis=0) / space.measures
        self._cell_penalty = _SAFETY * space.reference.trace_constant * shape
        self.interior = Facets(sides, self.penalty(inner)) if sides else None
        first, second, cells = mesh.f2t[0, inner], mesh.f2t[1, inner], np.arange(mesh.nelements)
        rows, columns = np.concatenate([cells, first, second]), np.concatenate([cells, second, first])
        self._order = np.lexsort([columns, rows])
        self._pattern = columns[self._order].astype(np.int32), np.append(0, np.bincount(rows).cumsum()).astype(np.int32)
        self._neighbours = first, second

    def penalty(self, facets: np.ndarray) -> np.ndarray:
        """σ/h, from the worse of a facet's cells. A boundary facet has one cell to lean on, and needs twice as much."""
        first, second = self._space.mesh.f2t[:, facets]
        own, other = self._cell_penalty[first], self._cell_penalty[second]
        return np.where(second < 0, 2 * own, np.maximum(own, other)) / self._diameters[facets]

    @staticmethod
    def add_by_cell(total: np.ndarray, cells: np.ndarray, parts: np.ndarray) -> None:
        gather = sp.csc_array((np.ones(len(cells)), cells, np.arange(len(cells) + 1)), (len(total), len(cells)))
        total += (gather @ parts.reshape(len(cells), -1)).reshape(total.shape)

    def matrix(self, own: np.ndarray, interior: np.ndarray | None) -> sp.csr_array:
        """The global matrix from each cell's own block, which is overwritten, and the interior facets' matrices."""
        if interior is None:
            return self._space.block_diagonal(own)
        size = self._space.local_size
        self.add_by_cell(own, self._neighbours[0], interior[:, :size, :size])
        self.add_by_cell(own, self._neighbours[1], interior[:, size:, size:])
        blocks = np.concatenate([own, interior[:, :size, size:], interior[:, size:, :size]])[self._order]
        matrix = sp.bsr_array((blocks, *self._pattern), (self._space.size,) * 2).tocsr()
        matrix.eliminate_zeros()
        return matrix.copy() if matrix.nnz < 0.9 * blocks.size else matrix
