"""The interior penalty σ: as small as keeps the SIPG form coercive, on stretched cells too.

The fluxes on a facet are bounded by the energy in its cells through a trace inequality, so σ follows from the constant
of that inequality and from each cell's ratio of surface to volume.

Shahbazi, "An explicit expression for the penalty parameter of the interior penalty method", J. Comput. Phys. 205
(2005).
"""

from collections.abc import Sequence

import numpy as np

from discretization.space.space import Space

# Any factor above 1/2 makes the form coercive. This one gives the usual 6/h and 12/h on right triangles of degree 1.
_COERCIVITY_FACTOR = 0.75
# That leaves a margin of 1.5, which covers a diffusivity on the facet of this many times that in the cell.
_COVERED_CONTRAST = 1.4
# A penalty that is raised by more would cost the solve its digits.
_MAX_CONTRAST = 1e6


class Penalty:
    """σ on the facets of a `space`, given their `areas` and the `diffusivity` at the cells' quadrature points."""

    def __init__(self, space: Space, areas: np.ndarray, diffusivity: np.ndarray) -> None:
        mesh = space.mesh
        self._facet_cells = mesh.f2t
        self._diameters = areas ** (1 / (space.dimension - 1))
        shape_factors = (areas * self._diameters)[mesh.t2f].sum(axis=0) / space.measures
        self._cell_penalty = _COERCIVITY_FACTOR * space.reference.trace_constant * shape_factors
        if space.degree == 1 and mesh.affine:
            # The energy of a constant gradient depends only on the mean diffusivity.
            self._cell_diffusivity = (diffusivity * space.cells.weights).sum(axis=1) / space.measures
        else:
            # Any other gradient may concentrate where the diffusivity is least.
            self._cell_diffusivity = diffusivity.min(axis=1)

    def on(self, facets: np.ndarray, diffusivities: Sequence[np.ndarray]) -> np.ndarray:
        """σ on interior `facets` or on boundary ones, given the diffusivity at the points of each of their sides."""
        cells = self._facet_cells[: len(diffusivities), facets]
        penalty = self._cell_penalty[cells].max(axis=0) / self._diameters[facets]
        if len(diffusivities) == 1:
            # The energy of one cell must bound the whole flux, where two would each bound half.
            penalty = 2 * penalty
        contrast = np.max([self._contrast(own, values) for own, values in zip(cells, diffusivities)], axis=0)
        return penalty * np.maximum(contrast / _COVERED_CONTRAST, 1)

    def _contrast(self, cells: np.ndarray, diffusivity: np.ndarray) -> np.ndarray:
        """The diffusivity on each facet over that in its cell. The energy bounds the flux less well by this factor."""
        on_facet = diffusivity.max(axis=1)
        in_cell = np.maximum(self._cell_diffusivity[cells], on_facet / _MAX_CONTRAST)
        return np.divide(on_facet, in_cell, out=np.zeros(len(cells)), where=(on_facet > 0) & (in_cell > 0))
