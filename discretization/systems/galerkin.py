"""The stochastic Galerkin system of a random equation."""

import warnings
from typing import Any

import numpy as np
import scipy.sparse as sp

import lowrank as lr
from discretization.dg.assembly import Assembler
from discretization.dg.facet_terms import DirichletPart
from discretization.dg.fluxes import boundary_fluxes
from discretization.dg.forms import Skeleton
from discretization.dg.sources import warn_of_narrow_loads
from discretization.equation.inputs import Inputs
from discretization.equation.statement import Boundary, Equation
from discretization.random.chaos import Chaos
from discretization.random.indices import Index, Modes
from discretization.random.regression import polynomials
from discretization.random.values import RandomValues, outcome


class NegativeDiffusivityWarning(UserWarning):
    """The diffusivity is negative for some outcomes. The Galerkin system can often be solved all the same."""


class StochasticGalerkin:
    """(Σ matrices[α]·ψ_α) y = Σ loads[α]·ψ_α, for an `equation` and its `boundary` conditions in these `inputs`.

    Coefficients that are not affine are expanded up to `expansion_degree`; twice the chaos degree makes the projection
    exact. The matrices act on coefficients in the orthonormal basis of the space. `is_affine` says that no
    expansion was cut, and `is_upwind` that no wind changes its direction across a facet.
    """

    def __init__(self, inputs: Inputs, equation: Equation, boundary: Boundary, expansion_degree: int = 1) -> None:
        def expand(values: RandomValues) -> Modes:
            self.is_affine &= not values.exponentials
            return values.modes(expansion_degree)

        self.is_affine = True
        assembler = Assembler(inputs, equation, boundary)
        if (lowest_mean := assembler.diffusivity.least_under(lambda values: values.modes(0))) < 0:
            raise lr.InputError(f"equation.diffusion must not be negative, but its mean falls to {lowest_mean:.3g}")
        self.least_diffusivity = assembler.diffusivity.least()
        if self.least_diffusivity < 0:
            message = (
                f"the diffusivity is negative for some outcomes (down to {self.least_diffusivity:.3g}): "
                "lower its std or its number of terms, or make it lognormal"
            )
            warnings.warn(message, NegativeDiffusivityWarning, stacklevel=2)
        self.matrices: dict[Index, sp.csr_array] = assembler.matrices(expand)
        self.loads: Modes = assembler.loads(expand)
        self.fluxes = boundary_fluxes(assembler, expand)
        self._laws, self._local_size = inputs.laws, inputs.space.local_size
        sides: list[tuple] = [(side, assembler.skeleton.interior, k, None) for k, side in enumerate(assembler.sides)]
        sides += [(part.side, part.form, 0, part.value) for part in assembler.parts if isinstance(part, DirichletPart)]
        self._chords = [each for each in sides if each[0].chord is not None]
        self.is_upwind = not self._chords
        warn_of_narrow_loads(inputs, equation, boundary)

    def excess_dissipation(self, xi: np.ndarray, states: np.ndarray) -> np.ndarray:
        """What these equations add to those with true upwinding, for columns of outcomes `xi` and their `states`."""
        local = states.reshape(-1, self._local_size, states.shape[1])
        total = np.zeros(local.shape)
        for side, form, position, value in self._chords:
            chord = np.stack(list(side.chord.values()), axis=-1) @ polynomials(self._laws, list(side.chord), xi.T)
            speed = chord - np.maximum(-side.coefficients[1].at(xi), 0)
            both = np.concatenate([local[each.sites.cells] for each in form.sides], axis=1)
            terms = form.upwinding(position, speed, both, 0.0 if value is None else value.at(xi))
            Skeleton.add_by_cell(total, side.quadrature.sites.cells, terms)
        return total.reshape(states.shape)

    def operator(self, chaos: Chaos) -> lr.KroneckerOperator:
        """Σ K_α ⊗ G_α. Its right-hand side is `chaos.vector(loads)`."""
        terms = [(matrix, *chaos.multiplication(index)) for index, matrix in self.matrices.items()]
        return lr.KroneckerOperator([term for term in terms if all(_has_entries(factor) for factor in term[1:])])


def _has_entries(factor: Any) -> bool:
    return bool(factor.nnz if sp.issparse(factor) else factor.any())


class Sampler:
    """An `equation` and its `boundary` conditions at single outcomes of the `inputs`.

    It has the true upwind side, and unexpanded coefficients.
    """

    def __init__(self, inputs: Inputs, equation: Equation, boundary: Boundary) -> None:
        self._assembler = Assembler(inputs, equation, boundary)

    def system(self, xi: np.ndarray) -> tuple[sp.csr_array, np.ndarray]:
        """The matrix and the load at standardised variables `xi`."""
        return self._assembler.matrices(outcome(xi))[()], self._assembler.loads(outcome(xi))[()]

    def least_diffusivity(self, xi: np.ndarray) -> float:
        """Over the mesh, at standardised variables `xi`."""
        return self._assembler.diffusivity.least_under(outcome(xi))
