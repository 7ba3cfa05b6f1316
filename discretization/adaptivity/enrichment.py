"""The space that a solution is compared with: one degree more, on a mesh that is finer where a coefficient is rough.

No degree helps a cell in which a coefficient jumps, or has a feature that the quadrature misses. So such cells are
halved a few times. Compare the reference solution of Demkowicz, Computing with hp-Adaptive Finite Elements (2006).
"""

from typing import NamedTuple

import numpy as np

from discretization.adaptivity.bisection import refine_locally
from discretization.adaptivity.parts import restated_parts
from discretization.adaptivity.refinement import Refinement
from discretization.adaptivity.roughness import Statement, Survey
from discretization.equation.inputs import Inputs
from discretization.space.reference import ReferenceCell
from discretization.space.space import Space
from lowrank.runtime.memory import fits_in_memory

# The error of a jump inside a cell falls as the cell's size, so three halvings show seven eighths of it.
_HALVINGS = 3
# They stop at this many times the cells, which lets all of a plane mesh be halved once, or at so many unknowns if that
# is more, which take about a second.
_MAX_CELL_FACTOR = 4
_FEW_UNKNOWNS = 50_000
# That second, for assembly and factors, would also pay for about so many solves.
_SOLVES_PER_SET_UP = 100
# The peak memory of a solve and its estimate, for each entry of a cell's block in the enriched space.
_NUMBERS_PER_BLOCK_ENTRY = 200
# A further solve holds its load, its answer, and what that is compared with.
_VECTORS_PER_SOLVE = 3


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


class Enrichment(NamedTuple):
    """`hiding` lists the coarse cells with an insulating layer, or a region, that even this space misses."""

    inputs: Inputs
    refinement: Refinement
    hiding: np.ndarray


def _local_size(space: Space) -> int:
    return ReferenceCell(space.mesh.refdom, space.degree + 1).nodes.shape[1]


def _fits(space: Space, cells: float, solves: int = 0) -> bool:
    size = _local_size(space)
    return fits_in_memory(int(cells * size * (_NUMBERS_PER_BLOCK_ENTRY * size + _VECTORS_PER_SOLVE * solves)), float)


def cells_that_fit(space: Space) -> float:
    """The most cells of this kind and degree whose enriched space fits in memory, to within a tenth."""
    exponent = 0.0
    for step in 2.0 ** np.arange(4, -4, -1):
        if _fits(space, 2 ** (exponent + step)):
            exponent += step
    return float(2**exponent)


def enrich(inputs: Inputs, statement: Statement, solves: int = 0) -> Enrichment:
    """For the space of these `inputs`. It is smaller if it must serve many further `solves`, as in time."""
    space = inputs.space
    few_unknowns = _FEW_UNKNOWNS / (1 + solves / _SOLVES_PER_SET_UP)
    max_cells = max(_MAX_CELL_FACTOR * space.mesh.nelements, few_unknowns // _local_size(space))

    refinement = Refinement.identity(space.mesh)
    survey = Survey(inputs, statement, refinement.parents)
    for _ in range(_HALVINGS):
        if not survey.is_rough.any():
            break
        # Triangles cannot hold the polynomials of a quadrilateral, so those are all halved.
        step = refine_locally(refinement.mesh, space.dimension * survey.is_rough, cut=False)
        if step.mesh.nelements > max_cells or not _fits(space, step.mesh.nelements, solves):
            break
        mesh = restated_parts(inputs, step.mesh, statement.regions, statement.boundaries)
        refinement = refinement.then(step._replace(mesh=mesh))
        rough_children = np.flatnonzero(survey.is_rough[step.parents])
        survey = Survey(inputs.on(Space(mesh, 1)), statement, rough_children)
    hiding = np.unique(refinement.parents[survey.hiding_cells()])
    return Enrichment(inputs.on(EnrichedSpace(refinement.mesh, space.degree + 1)), refinement, hiding)
