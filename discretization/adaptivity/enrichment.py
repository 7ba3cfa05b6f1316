"""The space that a solution is compared with: one degree more, on a mesh that is finer where a coefficient is rough.

No degree helps a cell in which a coefficient jumps, or has a feature that the quadrature misses. So coefficients are
looked at on a fine lattice, and such cells are halved a few times. Compare the reference solution of Demkowicz,
Computing with hp-Adaptive Finite Elements, Chapman & Hall (2006).
"""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import skfem

import lowrank as lr
from discretization.adaptivity.bisection import refine_locally
from discretization.adaptivity.parts import restated_parts
from discretization.adaptivity.refinement import Refinement
from discretization.dg.diffusivity import Diffusivity, is_tensor
from discretization.dg.resolution import lattice_points, may_vary_within_a_cell, typical_outcome
from discretization.equation.inputs import Inputs
from discretization.equation.scope import Scope
from discretization.space.mesh import incidence
from discretization.space.reference import ReferenceCell
from discretization.space.space import Sites, Space
from lowrank.runtime.memory import fits_in_memory

# A coefficient is rough in a cell if the enriched polynomials miss it by this share of its size,
_ROUGH_RTOL = 0.01
# and by this share of what the solution's own polynomials miss. A smooth one gains far more from the further degree.
_MIN_SATURATION = 0.5
# The error of a jump inside a cell falls as the cell's size, so three halvings show seven eighths of it.
_HALVINGS = 3
# They stop at this many times the cells, or at so many unknowns if that is more, which take about a second.
_MAX_GROWTH = 2
_FEW_UNKNOWNS = 100_000
# A cell hides a thin layer if its mean resistance is so many times the most that any whole cell near it has.
_HIDDEN_RESISTANCE = 3
# The peak memory of a solve and its estimate, for each entry of a cell's block in the enriched space.
_NUMBERS_PER_BLOCK_ENTRY = 200


class EnrichedSpace(Space):
    """It may have one degree more than a user can ask for."""

    _MAX_DEGREE = Space._MAX_DEGREE + 1  # noqa: SLF001

    def _cell_rule(self) -> tuple[np.ndarray, np.ndarray]:
        """On tetrahedra scikit-fem has no positive rule for that degree. Stroud's conical product is one."""
        if self.dimension == 2 or self.degree < self._MAX_DEGREE:
            return super()._cell_rule()
        from scipy.special import roots_sh_jacobi

        rules = [roots_sh_jacobi(self.degree + 1, power + 1, 1) for power in (2, 1, 0)]
        r, s, t = np.meshgrid(*(nodes for nodes, _ in rules), indexing="ij")
        weights = np.einsum("i,j,k->ijk", *(weights for _, weights in rules))
        return np.reshape([r, (1 - r) * s, (1 - r) * (1 - s) * t], (3, -1)), weights.ravel()


class Statement(NamedTuple):
    """What may be rough: the `diffusion`, the `other` scalar coefficients, and the conditions of named parts."""

    diffusion: Any
    other: Sequence[Any]
    regions: Mapping[str, Any]
    boundaries: Mapping[str, Any]


class Enrichment(NamedTuple):
    """`hiding` lists the coarse cells with an insulating layer, or a region, that even this space misses."""

    inputs: Inputs
    refinement: Refinement
    hiding: np.ndarray


def _local_size(space: Space) -> int:
    return ReferenceCell(space.mesh.refdom, space.degree + 1).nodes.shape[1]


def cells_that_fit(space: Space) -> float:
    """The most cells of this kind and degree whose enriched space fits in memory, to within a tenth."""
    numbers_per_cell = _NUMBERS_PER_BLOCK_ENTRY * _local_size(space) ** 2
    cells = 1.0
    while fits_in_memory(int(1.1 * cells * numbers_per_cell), float):
        cells *= 1.1
    return cells


def enrich(inputs: Inputs, statement: Statement) -> Enrichment:
    """For the space of these `inputs`."""
    space = inputs.space
    max_cells = max(_MAX_GROWTH * space.mesh.nelements, _FEW_UNKNOWNS // _local_size(space))

    refinement = Refinement.identity(space.mesh)
    survey = _Survey(inputs, statement, refinement.parents)
    for _ in range(_HALVINGS):
        if not survey.is_rough.any():
            break
        # Triangles cannot hold the polynomials of a quadrilateral, so those are all halved.
        step = refine_locally(refinement.mesh, space.dimension * survey.is_rough, cut=False)
        if step.mesh.nelements > max_cells:
            break
        mesh = restated_parts(inputs, step.mesh, statement.regions, statement.boundaries)
        refinement = refinement.then(step._replace(mesh=mesh))
        rough_children = np.flatnonzero(survey.is_rough[step.parents])
        survey = _Survey(inputs.on(Space(mesh, 1)), statement, rough_children, space.degree)
    hiding = np.unique(refinement.parents[survey.hiding_cells()])
    return Enrichment(inputs.on(EnrichedSpace(refinement.mesh, space.degree + 1)), refinement, hiding)


class _Survey:
    """The coefficients on a lattice in some `cells`, and for each cell of the mesh whether one `is_rough` there."""

    def __init__(self, inputs: Inputs, statement: Statement, cells: np.ndarray, degree: int | None = None) -> None:
        self._inputs = inputs
        self._statement = statement
        self._cells = cells
        self._degree = degree or inputs.space.degree
        self._mesh: skfem.Mesh = inputs.space.mesh
        # A fit of degree p + 1 needs p + 2 points along an edge, and one more shows what it misses.
        self._points = lattice_points(inputs.space, len(cells), self._degree + 3)
        self.is_rough = np.zeros(self._mesh.nelements, bool)

        self._diffusivity = self._diffusivity_in(cells)
        if self._diffusivity is not None:  # its relative changes matter, however small it is
            self._mark(self._diffusivity / self._diffusivity.max(axis=1, keepdims=True), 1.0)
        for coefficient in statement.other:
            values = self._values(coefficient)
            if values is not None:
                self._mark(values, np.abs(values).max())
        self._inside_regions = {}
        for name, condition in statement.regions.items():
            values = self._values(condition)
            if values is not None:
                self._inside_regions[name] = values != 0
                self._mark(1.0 * (values != 0), 1.0)

    def hiding_cells(self) -> np.ndarray:
        """Those with a part of a region that holds no cell, or with a layer that insulates and fills no cell."""
        hides = np.zeros(len(self._cells), bool)
        for name, is_inside in self._inside_regions.items():
            if not len((self._mesh.subdomains or {})[name]):
                hides |= is_inside.any(axis=1)
        if self._diffusivity is not None and self.is_rough.any():
            hides |= self.is_rough[self._cells] & self._has_hidden_resistance(self._diffusivity)
        return self._cells[hides]

    def _has_hidden_resistance(self, diffusivity: np.ndarray) -> np.ndarray:
        """Beside an interface there are whole cells of each material. Beside a thin layer there are none of its own."""
        at_vertices = incidence(self._mesh.t, self._mesh.nvertices)
        near = at_vertices[self._cells] @ at_vertices.T
        near = (near @ at_vertices @ at_vertices.T).tocsr()  # two rings, as the tip of a corner fills no cell either
        neighbours, positions = np.unique(near.indices, return_inverse=True)
        in_neighbours = self._diffusivity_in(neighbours)
        if in_neighbours is None:
            return np.zeros(len(self._cells), bool)
        least_of_whole_cells = np.minimum.reduceat(in_neighbours.max(axis=1)[positions], near.indptr[:-1])
        return (1 / diffusivity).mean(axis=1) * least_of_whole_cells > _HIDDEN_RESISTANCE

    def _scope(self, cells: np.ndarray) -> Scope:
        sites = Sites(self._mesh.mapping().F(self._points, cells), cells)
        return Scope(self._inputs, sites, typical_outcome(self._inputs))

    def _values(self, coefficient: Any) -> np.ndarray | None:
        """None if it cannot be rough. A singularity at one of these points, or at this outcome, is no user's fault."""
        if may_vary_within_a_cell(self._inputs, coefficient):
            with contextlib.suppress(lr.InputError):
                return self._scope(self._cells).deterministic(coefficient, "a coefficient")
        return None

    def _diffusivity_in(self, cells: np.ndarray) -> np.ndarray | None:
        """The trace of a tensor. A diffusivity of zero counts as a rounding error of the largest."""
        diffusion = self._statement.diffusion
        if may_vary_within_a_cell(self._inputs, diffusion):
            with contextlib.suppress(lr.InputError):
                scope = self._scope(cells)
                trace = Diffusivity(scope, diffusion, is_tensor(scope, diffusion)).typical_trace
                return np.maximum(trace, np.finfo(float).eps * (np.abs(trace).max() or 1))
        return None

    def _mark(self, values: np.ndarray, size: float) -> None:
        own, enriched = (self._misfit(values, degree) for degree in (self._degree, self._degree + 1))
        self.is_rough[self._cells] |= (enriched > _ROUGH_RTOL * size) & (enriched > _MIN_SATURATION * own)

    def _misfit(self, values: np.ndarray, degree: int) -> np.ndarray:
        """The root mean square residual of a least-squares fit in each cell."""
        basis = np.linalg.qr(ReferenceCell(self._mesh.refdom, degree).values(self._points))[0]
        residuals = values - (values @ basis) @ basis.T
        return np.sqrt(np.einsum("cq,cq->c", residuals, residuals) / len(basis))
