"""All matrices and loads of a random equation, from one pass over the geometry."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

import lowrank as lr
from discretization import forms
from discretization.equation import Condition, Dirichlet, Equation, Robin, assign_facets
from discretization.inputs import Coefficient, Inputs, Scope
from discretization.random.indices import Index, Modes, product
from discretization.random.values import RandomValues
from discretization.space.space import Quadrature
from discretization.upwind import inflow

Expand = Callable[[RandomValues], Modes]


class _Side(NamedTuple):
    diffusivity: RandomValues
    normal_velocity: RandomValues


class _DirichletPart(NamedTuple):
    facets: forms.Facets
    side: _Side
    value: RandomValues


class _FluxPart(NamedTuple):
    quadrature: Quadrature
    coefficient: RandomValues
    value: RandomValues


class Assembler:
    """Holds the geometry and the coefficients' values, so that it can assemble any expansion or outcome of them."""

    def __init__(self, inputs: Inputs, equation: Equation, boundary: Mapping[Any, Condition]) -> None:
        self._inputs, self._space, self._equation = inputs, inputs.space, equation
        self._skeleton = forms.Skeleton(self._space)
        scope = inputs.at(self._space.cells.sites)
        self.diffusivity = scope.evaluate(equation.diffusion, "equation.diffusion")
        self._velocity = self._components(scope)
        self._reaction = scope.evaluate(equation.reaction, "equation.reaction")
        self._source = scope.evaluate(equation.source, "equation.source")
        interior = self._skeleton.interior
        self._sides = [self._side(side) for side in interior.sides] if interior else []
        self._dirichlet: list[_DirichletPart] = []
        self._flux: list[_FluxPart] = []
        for key, facets in assign_facets(self._space.mesh, boundary).items():
            condition, quadrature = boundary[key], self._space.facets(facets)
            scope = inputs.at(quadrature.sites)
            value = scope.evaluate(condition.value, f"boundary.{key}")
            if isinstance(condition, Dirichlet):
                form = forms.Facets([quadrature], self._skeleton.penalty(facets))
                self._dirichlet.append(_DirichletPart(form, self._side(quadrature), value))
            else:
                coefficient: Coefficient = condition.coefficient if isinstance(condition, Robin) else 0.0
                self._flux.append(_FluxPart(quadrature, scope.evaluate(coefficient, f"boundary.{key}"), value))
        anchors = [self._reaction, *(each.coefficient for each in self._flux)]
        if not self._dirichlet and not any(np.any(array) for anchor in anchors for array in anchor.arrays()):
            raise lr.InputError(
                "with only Neumann conditions and no reaction the solution is not unique: "
                "add a Dirichlet or Robin boundary, or a reaction term"
            )

    def _components(self, scope: Scope) -> list[RandomValues]:
        return [scope.evaluate(each, "equation.velocity") for each in self._equation.components(self._space.dimension)]

    def _side(self, quadrature: Quadrature) -> _Side:
        scope = self._inputs.at(self._space.inside(quadrature.sites))
        normal_velocity = RandomValues(self._inputs.laws, np.zeros(quadrature.weights.shape), {})
        for component, normal in zip(self._components(scope), np.moveaxis(np.asarray(quadrature.normals), 2, 0)):
            normal_velocity = normal_velocity + component * normal
        return _Side(scope.evaluate(self._equation.diffusion, "equation.diffusion"), normal_velocity)

    def _faces(self, side: _Side, expand: Expand) -> dict[Index, forms.Face]:
        a, entering = (
            _nonzero(expand(side.diffusivity)),
            _nonzero(inflow(expand(side.normal_velocity), self._inputs.laws)),
        )
        return defaultdict(
            lambda: forms.Face(None, None), {k: forms.Face(a.get(k), entering.get(k)) for k in a.keys() | entering}
        )

    def matrices(self, expand: Expand) -> dict[Index, sp.csr_array]:
        space, skeleton = self._space, self._skeleton
        a, c = _nonzero(expand(self.diffusivity)), _nonzero(expand(self._reaction))
        b = [_nonzero(expand(component)) for component in self._velocity]
        interior = [self._faces(side, expand) for side in self._sides]
        dirichlet = [self._faces(each.side, expand) for each in self._dirichlet]
        robin = [_nonzero(expand(each.coefficient)) for each in self._flux]
        indices = sorted(set[Index]([()]).union(a, c, *b, *interior, *dirichlet, *robin))
        entries = len(indices) * space.size * space.local_size * (len(space.mesh.t2f) + 1)
        lr.require_memory(2 * entries, float, f"storing {len(indices):,} matrices", "use fewer terms or a coarser mesh")
        matrices = {}
        for index in indices:
            own = np.zeros((space.mesh.nelements, space.local_size, space.local_size))
            if index in a:
                own += forms.diffusion(space.cells, a[index])
            if any(index in component for component in b):
                own += forms.convection(space.cells, [component.get(index, 0.0) for component in b])
            if index in c:
                own += forms.mass(space.cells, c[index])
            for each, faces in zip(self._dirichlet, dirichlet):
                if index in faces:
                    skeleton.add_by_cell(own, each.facets.sides[0].sites.cells, each.facets.matrices([faces[index]]))
            for flux, modes in zip(self._flux, robin):
                if index in modes:
                    skeleton.add_by_cell(own, flux.quadrature.sites.cells, forms.mass(flux.quadrature, modes[index]))
            across = None
            if skeleton.interior and any(index in faces for faces in interior):
                across = skeleton.interior.matrices([faces[index] for faces in interior])
            matrices[index] = skeleton.matrix(own, across)
        return matrices

    def loads(self, expand: Expand) -> Modes:
        shape = self._space.mesh.nelements, self._space.local_size
        loads: Modes = defaultdict(lambda: np.zeros(shape))
        for index, values in expand(self._source).items():
            loads[index] += forms.moments(self._space.cells, values)
        for quadrature, _, value in self._flux:
            for index, values in _nonzero(expand(value)).items():
                np.add.at(loads[index], quadrature.sites.cells, forms.moments(quadrature, values))
        for facets, side, value in self._dirichlet:
            faces = self._faces(side, expand)
            for data_index, values in _nonzero(expand(value)).items():
                for index, face in faces.items():
                    load = facets.load(face, values)
                    for total_index, weight in product(self._inputs.laws, index, data_index).items():
                        np.add.at(loads[total_index], facets.sides[0].sites.cells, weight * load)
        return {index: load.ravel() for index, load in loads.items()}


def _nonzero(modes: Modes) -> Modes:
    return {index: values for index, values in modes.items() if np.any(values)}


def outcome(xi: Sequence[float] | np.ndarray) -> Expand:
    return lambda values: {(): values.at(np.asarray(xi))}
