"""Sources that are narrower than a cell: at a point on purpose, or by accident."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

import lowrank as lr
from discretization.equation.inputs import Coefficient, Inputs, Scope
from discretization.equation.statement import Condition, Equation, Neumann, PointSource, assign_facets
from discretization.random.indices import Modes
from discretization.random.values import Expand, NotAffine, nonzero
from discretization.space.boundary import BoundarySpace
from discretization.space.space import Sites, Space
from lowrank.runtime.notices import warn

_POINTS = 100_000  # over the whole mesh: a few milliseconds, and a spacing of 1/300 in a square
_MISSED = 0.05  # of a source's total; a jump across a few dozen cells stays below it


class PointLoad:
    def __init__(self, inputs: Inputs, source: PointSource) -> None:
        space, name = inputs.space, "equation.point_sources"
        if np.shape(np.array(source.at, object)) != (space.dimension,):
            raise lr.InputError(f"{name}: at must be a list of {space.dimension} coordinates, not {source.at!r}")
        anywhere = inputs.at(Sites(np.full((space.dimension, 1, 1), np.nan), np.zeros(1, int)))
        self._space, self.place = space, [anywhere.evaluate(each, f"{name}: at") for each in source.at]
        point = np.array([each.typical for each in self.place])
        try:
            self._row = space.evaluation(point.ravel())
        except lr.InputError as error:
            raise lr.InputError(f"{name}: {error}") from None
        scope = inputs.at(Sites(point, self._row.indices[:1] // space.local_size))
        self.strength = scope.evaluate(source.strength, f"{name}: strength")
        self.moves = any(each.is_random for each in self.place)

    def at(self, xi: np.ndarray) -> np.ndarray:
        """A column for each of those of `xi`. A source that falls outside the mesh is lost."""
        rows = self._row
        if self.moves:
            points = np.column_stack(np.broadcast_arrays(*(each.at(xi)[0, 0] for each in self.place)))
            rows = self._space.evaluation(points, zero_outside=True)
        return rows.T.toarray() * self.strength.at(xi)[0, 0]

    def loads(self, expand: Expand) -> Modes:
        if self.moves and len(place := [expand(each) for each in self.place]) < sum(map(len, place)):
            raise NotAffine("a point source at an uncertain place")
        row = (
            self._space.evaluation([each[()].item() for each in place], zero_outside=True) if self.moves else self._row
        )
        return {index: value.item() * row.toarray()[0] for index, value in nonzero(expand(self.strength)).items()}


def _varies(inputs: Inputs, formula: Any) -> bool:
    if isinstance(formula, Mapping):
        return any(_varies(inputs, each) for each in formula.values())
    if isinstance(formula, str):
        return bool({*"xyz", *inputs.data} & set(re.findall(r"\w+", formula)))
    return not isinstance(formula, int | float | np.number | np.ndarray)


def warn_if_unresolved(inputs: Inputs, source: Coefficient, name: str, space: Space | None = None) -> None:
    """Warn by `name` if many more points give the `source` another total than the `space`, or that of `inputs`."""
    if not _varies(inputs, source):
        return
    space = space or inputs.space
    reference = space.reference
    typical = {key: sum(inputs.laws[own[0]].moments) for key, own in inputs.variables.items() if own}
    typical |= {key: expansion.field.mean + expansion.field.std for key, expansion in inputs.fields.items()}
    share = _POINTS / (1 if reference.dimension == space.dimension else 10) / len(space.measures)
    divisions = max(
        round((share * (reference.dimension if reference.is_simplex else 1)) ** (1 / reference.dimension)), 3
    )
    lattice = (reference.lattice(divisions - 1) + reference.vertices.mean(axis=1)).T / divisions
    sites, weights = space.mapped(lattice)
    try:
        coarse, fine = (Scope(inputs, each, typical).deterministic(source, name) for each in (space.cells.sites, sites))
    except lr.InputError:  # a singularity at one of the further points, or at this outcome, is not the user's fault
        return
    weights = weights * (space.measures / weights.sum(axis=1))[:, None]
    seen, true = (space.cells.weights * np.abs(coarse)).sum(), (weights * np.abs(fine)).sum()
    remedy = "refine the mesh there, give it a part of the mesh of its own, or use equation.point_sources"
    if abs(seen - true) > _MISSED * true:
        warn(f"the mesh does not resolve {name}: its total is {seen:.3g} here, and nearer to {true:.3g}; {remedy}")
    elif (
        not true
        and space is inputs.space
        and isinstance(source, str)
        and all([*typical.values(), *inputs.constants.values()])
    ):
        warn(f"{name} is zero at every point that was tried. If it is narrow, {remedy}")


def warn_of_narrow_loads(inputs: Inputs, equation: Equation, boundary: Mapping[Any, Condition]) -> None:
    warn_if_unresolved(inputs, equation.source, "equation.source")
    for key, facets in assign_facets(inputs.space.mesh, boundary).items():
        if isinstance(boundary[key], Neumann) and _varies(inputs, boundary[key].value):
            warn_if_unresolved(inputs, boundary[key].value, f"boundary.{key}", BoundarySpace(inputs.space, facets))
