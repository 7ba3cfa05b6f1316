"""The stochastic Galerkin system of a random equation: Ghanem and Spanos, Stochastic Finite Elements (1991)."""

import warnings
from collections import defaultdict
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
from discretization.random.chaos import Chaos, Coefficients
from discretization.random.indices import Index, Modes, polynomials
from discretization.random.lognormal import Interpolation
from discretization.random.total_degree_chaos import TotalDegreeChaos
from discretization.random.values import Expand, RandomValues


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
    rtol : float, optional
        The relative error that may be left in the fluctuation of a lognormal coefficient of the operator. Above 0,
        such a coefficient is interpolated between a few of its values, if that takes fewer matrices than its Hermite
        expansion. The multi-indices then have further variables, which only the methods of this class can read, and
        only in a `TotalDegreeChaos` of at most half the ``expansion_degree``.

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

    def __init__(
        self, inputs: Inputs, equation: Equation, boundary: Boundary, expansion_degree: int = 1, *, rtol: float = 0.0
    ) -> None:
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
            warnings.warn(message, NegativeDiffusivityWarning, stacklevel=2)
        of_operator = _coefficients_of_operator(assembler)
        self._interpolation = Interpolation.of(of_operator, expansion_degree, rtol) if rtol else None

        def expand(values: RandomValues) -> Modes:
            if self._interpolation and any(values is each for each in of_operator):
                return self._interpolation.modes(values)
            return values.modes(expansion_degree)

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
        """The Galerkin projection onto a ``chaos``: Σ K_α ⊗ G_α. Its right-hand side is that of the ``loads``."""
        terms = []
        for index, matrix in self.matrices.items():
            factors = self._multiplication(chaos, index)
            if all(_has_entries(factor) for factor in factors):
                terms.append((matrix, *factors))
        return lr.KroneckerOperator(terms)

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

    def moments(self, chaos: Chaos, x: Any) -> Modes:
        """E[x ψ_α] for the multi-indices α of the random ``matrices``, from coefficients ``x`` in a ``chaos``.

        Those that are zero by orthogonality are left out.
        """
        indices = [index for index in self.matrices if index]
        if self._interpolation is None:
            return chaos.modes(x, indices) if indices else {}
        constant = np.eye(chaos.shape[0], 1)
        columns = np.hstack([self._multiplication(chaos, index)[0] @ constant for index in indices])
        return dict(zip(indices, (x @ columns).T))

    def flux_image(self, chaos: Chaos, x: Any) -> Coefficients:
        """The projection of Σ ψ_α·fluxes.matrices[α] times the coefficients ``x`` in a ``chaos``."""
        if self._interpolation is None:
            return chaos.image(self.fluxes.matrices, x)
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
        if isinstance(boundary, DirichletBoundary):
            add(boundary.side, 0, boundary.form, boundary.value)
    return chords


def _has_entries(factor: Any) -> bool:
    if sp.issparse(factor):
        return bool(factor.nnz)
    return not isinstance(factor, np.ndarray) or bool(factor.any())
