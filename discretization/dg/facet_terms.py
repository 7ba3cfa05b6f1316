"""The coefficients on facets, and what each kind of boundary adds to the matrices, the loads and the flux."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from discretization.dg import forms
from discretization.dg.diffusivity import Diffusivity
from discretization.dg.upwind import inflow
from discretization.equation.inputs import Coefficient, Inputs
from discretization.equation.statement import Equation, Neumann, Robin
from discretization.random.indices import Index, Modes, product
from discretization.random.values import Expand, RandomValues, nonzero
from discretization.space.space import Quadrature

_TOLERATED = 1.4  # times the cell's diffusivity, on a facet: the penalty has a margin of 1.5
_MOST_CONTRAST = 1e6  # beyond it, the penalty would cost the solve its digits


class Side:
    """The coefficients on some facets, seen from one cell each. `tensor` is the dimension of the diffusivity, or 0."""

    chord: Modes | None = None  # what stood for the inflow in the last expansion, unless that was exact

    def __init__(self, inputs: Inputs, equation: Equation, quadrature: Quadrature, tensor: int) -> None:
        self._inputs, self._equation, self.quadrature, self._tensor = inputs, equation, quadrature, tensor

    @cached_property
    def coefficients(self) -> tuple[Diffusivity, RandomValues]:
        inputs, quadrature = self._inputs, self.quadrature
        scope = inputs.at(inputs.space.inside(quadrature.sites))
        outward = RandomValues(inputs.laws, np.zeros(quadrature.weights.shape), {})
        normals = np.moveaxis(np.asarray(quadrature.normals), 2, 0)
        for component, normal in zip(self._equation.components(inputs.space.dimension), normals):
            outward = outward + scope.evaluate(component, "equation.velocity") * normal
        return Diffusivity(scope, self._equation.diffusion, self._tensor), outward

    def outward(self, expand: Expand) -> Modes:
        return expand(self.coefficients[1])

    def faces(self, expand: Expand) -> dict[Index, forms.Face]:
        a = nonzero(self.coefficients[0].modes(expand))
        modes, is_exact = inflow(self.coefficients[1], self.outward(expand))
        self.chord = None if is_exact else modes
        entering = nonzero(modes)
        return defaultdict(
            lambda: forms.Face(None, None), {k: forms.Face(a.get(k), entering.get(k)) for k in a.keys() | entering}
        )

    def contrast(self, in_cells: np.ndarray) -> np.ndarray:
        own, cell = self.coefficients[0].size.max(axis=1), in_cells[self.quadrature.sites.cells]
        return np.where(own > 0, own / np.maximum(cell, np.maximum(own, 1e-300) / _MOST_CONTRAST), 0)


def stiffen(facets: forms.Facets, sides: Sequence[Side], in_cells: np.ndarray) -> None:
    """The usual penalty would not keep the form stable where a facet's diffusivity far exceeds its cell's."""
    facets.stiffen(np.maximum(np.max([side.contrast(in_cells) for side in sides], axis=0) / _TOLERATED, 1))


class DirichletPart:
    """Local matrices and loads have a row for each of its `facets`."""

    def __init__(
        self, inputs: Inputs, facets: np.ndarray, side: Side, form: forms.Facets, value: Coefficient, name: str
    ) -> None:
        self.facets, self.side, self.form, self._laws = facets, side, form, inputs.laws
        self.value = inputs.at(side.quadrature.sites).evaluate(value, name)
        self.anchored = side.quadrature.sites.cells

    def matrices(self, expand: Expand) -> Modes:
        return {index: self.form.matrices([face]) for index, face in self.side.faces(expand).items()}

    def loads(self, expand: Expand) -> Modes:
        data, loads = nonzero(expand(self.value)), Modes()
        for index, face in self.side.faces(expand).items() if data else ():
            for data_index, values in data.items():
                load = self.form.load(face, values)
                for total, weight in product(self._laws, index, data_index).items():
                    loads[total] = loads.get(total, 0.0) + weight * load
        return loads


class FluxPart:
    """Likewise, for a Neumann or a Robin condition."""

    def __init__(self, inputs: Inputs, facets: np.ndarray, side: Side, condition: Neumann | Robin, name: str) -> None:
        self.facets, self.side, scope = facets, side, inputs.at(side.quadrature.sites)
        self.value = scope.evaluate(condition.value, name)
        self.coefficient = scope.evaluate(condition.coefficient if isinstance(condition, Robin) else 0.0, name)
        self.anchored = side.quadrature.sites.cells[self.coefficient.filled_rows]

    def matrices(self, expand: Expand) -> Modes:
        return {k: forms.mass(self.side.quadrature, values) for k, values in nonzero(expand(self.coefficient)).items()}

    def loads(self, expand: Expand) -> Modes:
        return {k: forms.moments(self.side.quadrature, values) for k, values in nonzero(expand(self.value)).items()}
