"""A stochastic Galerkin system whose lognormal coefficients are interpolated between a few of their values."""

from collections import defaultdict
from typing import Any

import numpy as np

import lowrank as lr
from discretization.dg.assembly import Assembler
from discretization.dg.facets import DirichletBoundary
from discretization.equation.inputs import Inputs
from discretization.equation.statement import Boundary, Equation
from discretization.random.chaos import Chaos, Coefficients
from discretization.random.indices import Index, Modes
from discretization.random.lognormal import Interpolation
from discretization.random.total_degree_chaos import TotalDegreeChaos
from discretization.random.values import Expand, RandomValues
from discretization.systems.galerkin import StochasticGalerkin


class InterpolatedGalerkin(StochasticGalerkin):
    """It may leave the relative error `rtol` in the fluctuation of a lognormal coefficient of the operator.

    Above 0, such a coefficient is interpolated, if that takes fewer matrices than its Hermite expansion. The
    multi-indices then have further variables, which only the methods of this class can read, and only in a
    `TotalDegreeChaos` of at most half the `expansion_degree`.
    """

    def __init__(
        self, inputs: Inputs, equation: Equation, boundary: Boundary, expansion_degree: int, *, rtol: float
    ) -> None:
        self._rtol = rtol
        super().__init__(inputs, equation, boundary, expansion_degree)

    def _expansion(self, assembler: Assembler, degree: int) -> Expand:
        of_operator = _coefficients_of_operator(assembler)
        self._interpolation = Interpolation.of(of_operator, degree, self._rtol) if self._rtol else None

        def expand(values: RandomValues) -> Modes:
            if self._interpolation and any(values is each for each in of_operator):
                return self._interpolation.modes(values)
            return values.modes(degree)

        return expand

    def projected(self, modes: Modes, chaos: Chaos) -> Modes:
        """The ``modes`` of a load in polynomials alone, as ``chaos.vector`` takes them. It keeps their projection."""
        if self._interpolation is None:
            return modes
        assert isinstance(chaos, TotalDegreeChaos)
        polynomial: Modes = {}
        by_node: dict[int, Modes] = defaultdict(dict)
        for index, mode in modes.items():
            factor, node = self._interpolation.split(index)
            (polynomial if node is None else by_node[node])[factor] = mode
        if not by_node:
            return modes
        lefts = []
        rights = []
        for node, factors in by_node.items():
            vector = chaos.vector(factors)
            lefts.append(vector.left)
            rights.append(self._interpolation.multiplication(chaos, node) @ vector.right)
        for position, column in enumerate(np.hstack(rights) @ np.hstack(lefts).T):
            index = chaos.indices[position]
            polynomial[index] = polynomial.get(index, 0.0) + column
        return polynomial

    def moments(self, chaos: Chaos, x: Coefficients) -> Modes:
        """E[x ψ_α] for the multi-indices α of the random ``matrices``, from coefficients ``x`` in a ``chaos``.

        Those that are zero by orthogonality are left out.
        """
        indices = [index for index in self.matrices if index]
        if self._interpolation is None:
            return chaos.modes(x, indices) if indices else {}
        assert not isinstance(x, lr.TensorTrain)
        constant = np.eye(chaos.shape[0], 1)
        columns = np.hstack([self._multiplication(chaos, index)[0] @ constant for index in indices])
        return dict(zip(indices, (x @ columns).T))

    def flux_image(self, chaos: Chaos, x: Coefficients) -> Coefficients:
        """The projection of Σ ψ_α·fluxes.matrices[α] times the coefficients ``x`` in a ``chaos``."""
        if self._interpolation is None:
            return chaos.image(self.fluxes.matrices, x)
        assert not isinstance(x, lr.TensorTrain)
        total: Any = 0.0
        for index, matrix in self.fluxes.matrices.items():
            rows = matrix @ x if isinstance(x, np.ndarray) else matrix @ x.left @ x.right.T
            total = total + (self._multiplication(chaos, index)[0] @ rows.T).T
        return total

    def _multiplication(self, chaos: Chaos, index: Index) -> tuple[Any, ...]:
        node = self._interpolation.split(index)[1] if self._interpolation else None
        if node is None:
            return chaos.multiplication(index)
        assert self._interpolation and isinstance(chaos, TotalDegreeChaos)
        return (self._interpolation.multiplication(chaos, node),)


def _coefficients_of_operator(assembler: Assembler) -> list[RandomValues]:
    """The diffusivity, the reaction and Robin's coefficient, at all the points where the forms use them."""
    sides = list(assembler.interior_sides)
    coefficients = [*assembler.diffusivity.entries.values(), assembler.reaction]
    for boundary in assembler.boundaries:
        if isinstance(boundary, DirichletBoundary):
            sides.append(boundary.side)
        else:
            coefficients.append(boundary.robin_coefficient)
    return coefficients + [entry for side in sides for entry in side.diffusivity.entries.values()]
