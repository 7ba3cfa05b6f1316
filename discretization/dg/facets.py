"""The coefficients on facets, and what interior facets and each kind of boundary add to the matrices and loads.

Local matrices and loads have a row for each facet.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from discretization.dg import forms, upwind
from discretization.dg.diffusivity import Diffusivity
from discretization.dg.forms import FacetForm, SideMode
from discretization.dg.penalty import Penalty
from discretization.equation.inputs import Inputs
from discretization.equation.statement import Dirichlet, Equation, Neumann, Robin
from discretization.random.indices import Index, Modes, product
from discretization.random.values import Expand, RandomValues, nonzero


class FacetSide:
    """Some `facets` seen from the cells on one `side`, 0 or 1, with the equation's coefficients there."""

    def __init__(self, inputs: Inputs, equation: Equation, is_tensor: bool, facets: np.ndarray, side: int) -> None:
        self.inputs = inputs
        self.facets = facets
        self.quadrature = inputs.space.facets(facets, side, normal_only=not is_tensor)
        self.cells = self.quadrature.sites.cells
        self._equation = equation
        self._is_tensor = is_tensor

    @cached_property
    def _coefficients(self) -> tuple[Diffusivity, RandomValues]:
        """Both come from one scope, so that a random field is evaluated once. A flux boundary may need neither."""
        space = self.inputs.space
        scope = self.inputs.at(space.inside(self.quadrature.sites))
        normals = np.asarray(self.quadrature.normals)
        normal_velocity = RandomValues(self.inputs.laws, np.zeros(self.quadrature.weights.shape), {})
        for axis, component in enumerate(self._equation.components(space.dimension)):
            normal_velocity = normal_velocity + scope.evaluate(component, "equation.velocity") * normals[..., axis]
        return Diffusivity(scope, self._equation.diffusion, self._is_tensor), normal_velocity

    @property
    def diffusivity(self) -> Diffusivity:
        return self._coefficients[0]

    @property
    def normal_velocity(self) -> RandomValues:
        """b·n, with the normal that points out of this side's cells."""
        return self._coefficients[1]

    def inflow(self, expand: Expand) -> tuple[Modes, bool]:
        """The modes that stand for max(−b·n, 0), and whether they are exact."""
        return upwind.inflow(self.normal_velocity, expand(self.normal_velocity))

    def modes(self, expand: Expand) -> dict[Index, SideMode]:
        """Those in which a coefficient is not zero."""
        diffusivity = nonzero(self.diffusivity.modes(expand))
        inflow = nonzero(self.inflow(expand)[0])
        return {index: SideMode(diffusivity.get(index), inflow.get(index)) for index in diffusivity.keys() | inflow}


def facet_form(sides: Sequence[FacetSide], penalty: Penalty) -> FacetForm:
    sigma = penalty.on(sides[0].facets, [side.diffusivity.typical_trace for side in sides])
    return FacetForm([side.quadrature for side in sides], sigma)


class DirichletBoundary:
    """u = g, imposed weakly: by the terms of an interior facet, with g for the outer side (Nitsche's method)."""

    def __init__(self, side: FacetSide, condition: Dirichlet, penalty: Penalty, name: str) -> None:
        self.side = side
        self.form = facet_form([side], penalty)
        self.value = side.inputs.at(side.quadrature.sites).evaluate(condition.value, name)
        self.coefficients = [self.value]
        self.anchored_cells = side.cells  # where the condition rules out adding a constant to u

    def matrices(self, expand: Expand) -> Modes:
        return {index: self.form.matrices([mode]) for index, mode in self.side.modes(expand).items()}

    def loads(self, expand: Expand) -> Modes:
        """The load is a product of the coefficients and g, and so of two chaos expansions."""
        values = nonzero(expand(self.value))
        loads: Modes = {}
        if not values:
            return loads
        for mode_index, mode in self.side.modes(expand).items():
            for value_index, g in values.items():
                load = self.form.load(mode, g)
                for index, weight in product(self.side.inputs.laws, mode_index, value_index).items():
                    loads[index] = loads.get(index, 0.0) + weight * load
        return loads


class FluxBoundary:
    """a∇u·n + r u = g, which adds ∫ r u v to the matrix and ∫ g v to the load. A Neumann condition has r = 0."""

    def __init__(self, side: FacetSide, condition: Neumann | Robin, name: str) -> None:
        self.side = side
        scope = side.inputs.at(side.quadrature.sites)
        self.value = scope.evaluate(condition.value, name)
        self.robin_coefficient = scope.evaluate(condition.coefficient if isinstance(condition, Robin) else 0.0, name)
        self.coefficients = [self.value, self.robin_coefficient]
        self.anchored_cells = side.cells[self.robin_coefficient.nonzero_rows]

    def matrices(self, expand: Expand) -> Modes:
        modes = nonzero(expand(self.robin_coefficient))
        return {index: forms.mass(self.side.quadrature, r) for index, r in modes.items()}

    def loads(self, expand: Expand) -> Modes:
        modes = nonzero(expand(self.value))
        return {index: forms.load(self.side.quadrature, g) for index, g in modes.items()}
