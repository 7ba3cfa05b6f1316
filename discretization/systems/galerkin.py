"""The stochastic Galerkin system of a random equation: Ghanem and Spanos, Stochastic Finite Elements (1991)."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

import lowrank as lr
from discretization.arrays import unmasked
from discretization.dg.assembly import Assembler
from discretization.dg.facets import DirichletBoundary, FacetSide
from discretization.dg.fluxes import boundary_fluxes
from discretization.dg.forms import FacetForm
from discretization.dg.pattern import add_by_cell
from discretization.dg.resolution import warn_of_narrow_loads
from discretization.equation.inputs import Inputs
from discretization.equation.statement import Boundary, Equation
from discretization.random.chaos import Chaos
from discretization.random.indices import Index, Modes, polynomials
from discretization.random.values import Expand, RandomValues
from lowrank.runtime.notices import warn


class NegativeDiffusivityWarning(UserWarning):
    """The diffusivity is negative for some outcomes. The Galerkin system can often be solved all the same."""


class _Chord(NamedTuple):
    """A side of some facets on which the wind may reverse, with the modes that stand for its inflow."""

    side: FacetSide
    position: int  # among the sides of the form
    form: FacetForm
    boundary_value: RandomValues | None
    modes: Modes


class StochasticGalerkin:
    """The chaos expansion of a random equation: (Σ matrices[α]·ψ_α) y = Σ loads[α]·ψ_α.

    Parameters
    ----------
    inputs : Inputs
        The space, and the names that coefficients may use.
    equation : Equation
        The equation. Its coefficients must be affine in the random inputs, or exponentials of normal ones.
    boundary : mapping
        A `Dirichlet`, `Neumann` or `Robin` condition for each named boundary, or for ``"default"``.
    expansion_degree : int, optional
        The total degree after which the Hermite expansion of an exponential is truncated. Twice the degree of the
        chaos makes the Galerkin projection exact.

    Attributes
    ----------
    matrices : dict
        The sparse matrix of each multi-index α. It acts on coefficients in the orthonormal basis of the space.
    loads : dict
        The load vector of each multi-index.
    fluxes : named tuple
        The ``names`` of the boundaries, and ``matrices`` and ``offsets`` with a row for each. What leaves through
        them is Σ ψ_α·(matrices[α] y − offsets[α]).
    least_diffusivity : float
        The least value over all outcomes; for a tensor, the least eigenvalue at some extreme outcomes.
    is_affine : bool
        Whether no expansion was truncated.
    is_upwind : bool
        Whether the wind crosses each facet in the same direction in all outcomes, so that upwinding is exact.

    Raises
    ------
    NotAffine
        If a coefficient has no known expansion. An `Ensemble` can still sample it.
    lowrank.InputError
        If a coefficient is invalid, the mean diffusivity is negative, or the solution is undetermined.

    Warns
    -----
    NegativeDiffusivityWarning
        If the diffusivity is negative for some outcomes.

    Notes
    -----
    Space is discretised by the symmetric interior penalty method (SIPG) with upwinding. Where the wind may reverse,
    the upwind factor max(−b·n, 0) is not affine, and its chord over the range of b·n takes its place. That adds
    dissipation, which `excess_dissipation` measures.

    References
    ----------
    Ghanem and Spanos, Stochastic Finite Elements: A Spectral Approach, Springer (1991).

    Examples
    --------
    With a source f of mean 2, the equation −Δy + y = f has the constant solution y = f.

    >>> import numpy as np
    >>> import discretization as d
    >>> space = d.Space(d.rectangle([[0, 1], [0, 1]], [2, 2]))
    >>> inputs = d.Inputs(space, {"f": d.Uniform(1, 3)}, {})
    >>> galerkin = d.StochasticGalerkin(inputs, d.Equation(reaction=1, source="f"), {"default": d.Neumann(0)})
    >>> chaos = d.TotalDegreeChaos(inputs.laws, 2)
    >>> load = chaos.vector(galerkin.loads).to_dense()
    >>> y = np.linalg.solve(galerkin.operator(chaos).to_dense(), load.ravel()).reshape(load.shape)
    >>> np.allclose(space.nodal(chaos.mean(y)), 2)
    True
    """

    def __init__(self, inputs: Inputs, equation: Equation, boundary: Boundary, expansion_degree: int = 1) -> None:
        assembler = Assembler(inputs, equation, boundary)
        least_mean = assembler.diffusivity.least_eigenvalue(lambda values: values.modes(0))
        if least_mean < 0:
            raise lr.InputError(f"equation.diffusion must not be negative, but its mean falls to {least_mean:.3g}")
        self.least_diffusivity = assembler.diffusivity.least_over_outcomes()
        if self.least_diffusivity < 0:
            message = (
                f"the diffusivity is negative for some outcomes (down to {self.least_diffusivity:.3g}): "
                "lower its std or its number of terms, or make it lognormal"
            )
            warn(message, NegativeDiffusivityWarning)
        expand = self._expansion(assembler, expansion_degree)
        self.matrices: dict[Index, sp.csr_array] = assembler.matrices(expand)
        self.loads: Modes = assembler.loads(expand)
        self.fluxes = boundary_fluxes(assembler, expand)
        self._laws = inputs.laws
        self._local_size = inputs.space.local_size
        self._chords = _chords(assembler, expand)
        self.is_affine = not any(each.exponentials for each in assembler.coefficients)
        self.is_upwind = not self._chords
        warn_of_narrow_loads(inputs, equation, boundary)

    def operator(self, chaos: Chaos) -> lr.KroneckerOperator:
        """The Galerkin projection onto a ``chaos``: Σ K_α ⊗ G_α. Its right-hand side is ``chaos.vector(loads)``."""
        terms = []
        for index, matrix in self.matrices.items():
            factors = self._multiplication(chaos, index)
            if all(_has_entries(factor) for factor in factors):
                terms.append((matrix, *factors))
        return lr.KroneckerOperator(terms)

    def _expansion(self, assembler: Assembler, degree: int) -> Expand:
        return lambda values: values.modes(degree)

    def _multiplication(self, chaos: Chaos, index: Index) -> tuple[Any, ...]:
        return chaos.multiplication(index)

    def excess_dissipation(self, xi: np.ndarray, states: np.ndarray) -> np.ndarray:
        """What these equations add to those with true upwinding.

        Parameters
        ----------
        xi : ndarray of shape (variables, outcomes)
            The standardised variables, a column for each outcome.
        states : ndarray of shape (unknowns, outcomes)
            The state at each outcome.

        Returns
        -------
        ndarray of shape (unknowns, outcomes)
            The difference of the two left-hand sides less that of the two loads. It is zero if ``is_upwind``.
        """
        xi = unmasked(xi, "xi")
        by_cell = unmasked(states, "states").reshape(-1, self._local_size, states.shape[1])
        total = np.zeros(by_cell.shape)
        for side, position, form, boundary_value, modes in self._chords:
            chord = np.stack(list(modes.values()), axis=-1) @ polynomials(self._laws, list(modes), xi.T)
            excess = chord - np.maximum(-side.normal_velocity.at(xi), 0)
            u = np.concatenate([by_cell[each.sites.cells] for each in form.sides], axis=1)
            g = 0.0 if boundary_value is None else boundary_value.at(xi)
            add_by_cell(total, side.cells, form.apply_upwind(position, excess, u, g))
        return total.reshape(states.shape)


def _chords(assembler: Assembler, expand: Expand) -> list[_Chord]:
    chords = []

    def add(side: FacetSide, position: int, form: FacetForm, boundary_value: RandomValues | None) -> None:
        modes, is_exact = side.inflow(expand)
        if not is_exact:
            chords.append(_Chord(side, position, form, boundary_value, modes))

    if assembler.interior_form:
        for position, side in enumerate(assembler.interior_sides):
            add(side, position, assembler.interior_form, None)
    for boundary in assembler.boundaries:
        if type(boundary) is DirichletBoundary:  # a controlled one has a fixed inflow
            add(boundary.side, 0, boundary.form, boundary.value)
    return chords


def _has_entries(factor: Any) -> bool:
    if sp.issparse(factor):
        return bool(factor.nnz)
    return not isinstance(factor, np.ndarray) or bool(factor.any())
