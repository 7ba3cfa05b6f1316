"""A warning for sources that are too narrow for the mesh: quadrature misses a part of them, or all."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

import lowrank as lr
from discretization.equation.coefficients import Coefficient, Component
from discretization.equation.inputs import Inputs
from discretization.equation.scope import Scope
from discretization.equation.statement import Condition, Equation, Neumann, assign_facets
from discretization.space.boundary import BoundarySpace
from discretization.space.space import Sites, Space
from lowrank.runtime.notices import warn

# Points of the finer rule over the whole mesh. They take milliseconds, and have a spacing of 1/300 in a square.
_POINTS_IN_THE_DOMAIN = 100_000
# A boundary has one dimension less, so fewer points give it as fine a spacing.
_POINTS_ON_A_BOUNDARY = 10_000
# Cells of a fine mesh are divided at least so often along each edge, so that the two rules still differ.
_MIN_DIVISIONS = 3
# The share of a source's total by which the rules may differ. A jump across a few dozen cells stays below it.
_TOTAL_RTOL = 0.05

_REMEDY = "refine the mesh there, give it a part of the mesh of its own, or use equation.point_sources"


def warn_if_unresolved(inputs: Inputs, source: Coefficient, name: str, space: Space | None = None) -> None:
    """Warn if a source is too narrow for the quadrature of a space.

    Parameters
    ----------
    inputs : Inputs
        The names that the source may use.
    source : coefficient
        The source. See `Inputs` for the forms that it may take.
    name : str
        What the warning calls it.
    space : Space, optional
        Where it acts, such as a `BoundarySpace`. The default is the space of ``inputs``.

    Warns
    -----
    UserWarning
        If a much finer rule changes the integral of its absolute value by over 5 %, or if it is an expression that is
        zero at all points of both rules.

    Notes
    -----
    Random inputs are set to their mean plus one standard deviation, since many have the mean 0.

    Examples
    --------
    >>> import warnings
    >>> from discretization import Inputs, Space, rectangle, warn_if_unresolved
    >>> inputs = Inputs(Space(rectangle([[0, 1], [0, 1]], [2, 2])), {}, {})
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     warn_if_unresolved(inputs, "exp(-1e4 * ((x - 0.3)^2 + (y - 0.6)^2))", "the heater")
    >>> str(caught[0].message).partition(":")[0]
    'the mesh does not resolve the heater'
    """
    if not may_vary_within_a_cell(inputs, source):
        return
    space = space or inputs.space
    outcome = typical_outcome(inputs)
    fine_sites, fine_weights = _fine_rule(space)
    try:
        coarse = Scope(inputs, space.cells.sites, outcome).deterministic(source, name)
        fine = Scope(inputs, fine_sites, outcome).deterministic(source, name)
    except lr.InputError:
        # A singularity at one of the further points, or at this outcome, is not the user's fault.
        return
    total = (space.cells.weights * np.abs(coarse)).sum()
    fine_total = (fine_weights * np.abs(fine)).sum()
    if abs(total - fine_total) > _TOTAL_RTOL * fine_total:
        totals = f"its total is {total:.3g} here, and nearer to {fine_total:.3g}"
        warn(f"the mesh does not resolve {name}: {totals}; {_REMEDY}")
        return
    # A constant or an input that is 0 may have switched the source off on purpose.
    may_be_switched_off = not all([*outcome.values(), *inputs.constants.values()])
    if fine_total == 0 and space is inputs.space and isinstance(source, str) and not may_be_switched_off:
        warn(f"{name} is zero at every point that was tried. If it is narrow, {_REMEDY}")


def warn_of_narrow_loads(inputs: Inputs, equation: Equation, boundary: Mapping[Any, Condition]) -> None:
    """Check the source and each Neumann flux."""
    warn_if_unresolved(inputs, equation.source, "equation.source")
    for key, facets in assign_facets(inputs.space.mesh, boundary).items():
        condition = boundary[key]
        if isinstance(condition, Neumann) and may_vary_within_a_cell(inputs, condition.value):
            warn_if_unresolved(inputs, condition.value, f"boundary.{key}", BoundarySpace(inputs.space, facets))


def may_vary_within_a_cell(inputs: Inputs, formula: Any) -> bool:
    """Beyond what the mesh resolves: an array holds data on the mesh itself."""
    if isinstance(formula, Mapping):
        return any(may_vary_within_a_cell(inputs, each) for each in formula.values())
    if isinstance(formula, list | tuple):
        return any(may_vary_within_a_cell(inputs, each) for each in formula)
    if isinstance(formula, Component):
        return may_vary_within_a_cell(inputs, formula.whole)
    if isinstance(formula, str):
        names = set(re.findall(r"\w+", formula))
        return not names.isdisjoint(["x", "y", "z", *inputs.data])
    return not isinstance(formula, int | float | np.number | np.ndarray | None)


def typical_outcome(inputs: Inputs) -> dict[str, float]:
    """Each random input at its mean plus one standard deviation, since many have the mean 0."""
    outcome = {}
    for name, variables in inputs.variables.items():
        if name in inputs.fields:
            field = inputs.fields[name].field
            outcome[name] = field.mean + field.std
        else:
            mean, std = inputs.laws[variables[0]].moments
            outcome[name] = mean + std
    return outcome


def lattice_points(space: Space, cells: int, min_divisions: int = _MIN_DIVISIONS) -> np.ndarray:
    """The reference points of a composite midpoint rule, for use in so many `cells`."""
    reference = space.reference
    points = _POINTS_IN_THE_DOMAIN if reference.dimension == space.dimension else _POINTS_ON_A_BOUNDARY
    points_per_cell = points / cells
    # A simplex holds only a part of the lattice on its cube.
    points_per_cube = points_per_cell * reference.dimension if reference.is_simplex else points_per_cell
    divisions = max(round(points_per_cube ** (1 / reference.dimension)), min_divisions)
    return (reference.lattice(divisions - 1) + reference.vertices.mean(axis=1)).T / divisions


def _fine_rule(space: Space) -> tuple[Sites, np.ndarray]:
    """The points and weights of that rule in every cell."""
    sites, jacobians = space.mapped(lattice_points(space, len(space.measures)))
    return sites, jacobians * (space.measures / jacobians.sum(axis=1))[:, None]
