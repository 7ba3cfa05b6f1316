"""Where a control lives, and the load that it puts on the state equation."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

import discretization
import lowrank as lr
from discretization import BoundarySpace, Inputs, Space, validation
from ocp.problem.statement import Problem, Regions


class ControlLaw(NamedTuple):
    """u = gain·w + offset, where w = −p/μ is the control that would be best without bounds or regions."""

    gain: sp.csr_array
    offset: np.ndarray

    def __call__(self, wanted: np.ndarray) -> np.ndarray:
        return self.gain @ wanted + self.offset


def diagonal(entries: np.ndarray) -> sp.csr_array:
    return sp.csr_array(sp.diags_array(entries))


def indicator(space: Space, regions: Regions, name: str) -> np.ndarray:
    """1 for each unknown in the regions, and 0 for the others."""
    cells = space.indicator(regions)
    if not cells.any():
        raise lr.InputError(f"{name} holds no cell")
    return np.repeat(cells, space.local_size).astype(float)


class Controls:
    """A control is a function in `space` that is zero outside `controlled`. `load` takes it to the state's space."""

    def __init__(self, problem: Problem, inputs: Inputs) -> None:
        self._control, self._inputs, names = problem.control, inputs, problem.control.boundary
        self.space: Space = inputs.space
        if names is None:
            self.controlled = indicator(self.space, problem.control.region, "control.region")
            self.load = sp.eye_array(self.space.size, format="csr")
            return
        try:
            listed = [names] if isinstance(names, str | int) else names
            facets = discretization.flux_facets(self.space.mesh, problem.boundary, listed)
        except lr.InputError as error:
            raise lr.InputError(f"control.boundary: {error}") from None
        self.space = boundary = BoundarySpace(self.space, facets)
        self.controlled, self.load = np.ones(boundary.size), boundary.load

    @cached_property
    def unbounded(self) -> ControlLaw:
        return ControlLaw(diagonal(self.controlled), np.zeros(self.space.size))

    def on_the_state(self, law: ControlLaw) -> ControlLaw:
        """The load, as a function of −p/μ in the state's space."""
        if self.space is self._inputs.space:
            return law
        return ControlLaw(sp.csr_array(self.load @ law.gain @ self.load.T), self.load @ law.offset)

    @cached_property
    def shapes(self) -> np.ndarray:
        """A column for each actuator."""
        scope, columns = self._inputs.at(self.space.cells.sites), []
        for name, shape in (self._control.actuators or {}).items():
            columns.append(
                self.controlled * self.space.project(scope.deterministic(shape, f"control.actuators.{name}"))
            )
            if not columns[-1].any():
                raise lr.InputError(
                    f"control.actuators.{name} is zero at every quadrature point where the control acts: move it, "
                    "widen it or refine the mesh"
                )
            discretization.warn_if_unresolved(self._inputs, shape, f"control.actuators.{name}", self.space)
        return np.column_stack(columns)

    def actuator_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        names = list(self._control.actuators or {})
        lower, upper = self._limits("lower", names, -np.inf), self._limits("upper", names, np.inf)
        if (lower > upper).any():
            raise lr.InputError(f"control.lower exceeds control.upper for '{names[np.argmax(lower > upper)]}'")
        return lower, upper

    def _limits(self, side: str, names: list[str], none: float) -> np.ndarray:
        given: Any = getattr(self._control, side)
        by_name = given if isinstance(given, Mapping) else {"default": given}
        for name in by_name.keys() - {*names, "default"}:
            raise validation.unknown(f"actuator in control.{side}", name, names)
        scope, limits = self._inputs.at(self.space.node_sites), []
        for bound in (by_name.get(name, by_name.get("default")) for name in names):
            is_infinite = isinstance(bound, float) and bound == none
            values = np.array(none) if bound is None or is_infinite else scope.deterministic(bound, f"control.{side}")
            if values.min() < values.max():
                raise lr.InputError(f"control.{side} bounds the actuators' values, so it cannot vary in space")
            limits.append(values.min())
        return np.array(limits)
