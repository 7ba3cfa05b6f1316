"""Controls that are functions: a source in a region, or a flux through a boundary.

A control is a vector of coefficients in an orthonormal basis, so its Euclidean norm is the L² norm.
"""

import math
from functools import cached_property

import numpy as np
import scipy.sparse as sp

import discretization
import lowrank as lr
from discretization import BoundarySpace, Inputs, Space
from ocp.controls.bounds import Bounds
from ocp.controls.law import ControlLaw
from ocp.problem.statement import Problem
from ocp.regions import indicator


class FunctionControl:
    """Functions in `space` that vanish where `support` is 0. The matrix `load`, B, takes them to the state's space."""

    space: Space
    support: np.ndarray
    load: sp.csr_array

    def __init__(self, problem: Problem, inputs: Inputs) -> None:
        self._stated = problem.control
        self._inputs = inputs
        self.is_random = problem.control.kind == "stochastic"

    @cached_property
    def bounds(self) -> Bounds | None:
        return Bounds(self._stated, self._inputs, self.space, self.support) if self._stated.is_bounded else None

    @cached_property
    def law_without_bounds(self) -> ControlLaw:
        return ControlLaw(sp.csr_array(sp.diags_array(self.support)), np.zeros(self.space.size))

    @cached_property
    def load_norm(self) -> float:
        """An upper bound on ‖B‖₂."""
        return math.sqrt(sp.linalg.norm(self.load, 1) * sp.linalg.norm(self.load, np.inf))

    def project(self, control: np.ndarray) -> np.ndarray:
        return self.bounds.project(control)[0] if self.bounds else self.support * control

    def as_function(self, control: np.ndarray) -> np.ndarray:
        return control

    def load_law(self, law: ControlLaw) -> ControlLaw:
        """The law for the load B u, as a function of −p/μ in the state's space."""
        return ControlLaw(sp.csr_array(self.load @ law.gain @ self.load.T), self.load @ law.offset)

    def inflow(self, boundaries: list[str]) -> sp.csr_array:
        """The matrix that integrates a control over each of the named `boundaries`."""
        return sp.csr_array((len(boundaries), self.space.size))


class FieldControl(FunctionControl):
    def __init__(self, problem: Problem, inputs: Inputs) -> None:
        super().__init__(problem, inputs)
        self.space = inputs.space
        self.support = indicator(self.space, problem.control.region, "control.region")
        self.load = sp.eye_array(self.space.size, format="csr")

    def load_law(self, law: ControlLaw) -> ControlLaw:
        return law


class BoundaryControl(FunctionControl):
    space: BoundarySpace

    def __init__(self, problem: Problem, inputs: Inputs) -> None:
        super().__init__(problem, inputs)
        names = problem.control.boundary
        assert names is not None
        try:
            listed = [names] if isinstance(names, str | int) else names
            facets = discretization.flux_facets(inputs.space.mesh, problem.boundary, listed)
        except lr.InputError as error:
            raise lr.InputError(f"control.boundary: {error}") from None
        self.space = BoundarySpace(inputs.space, facets)
        self.support = np.ones(self.space.size)
        self.load = self.space.load

    def inflow(self, boundaries: list[str]) -> sp.csr_array:
        space = self.space
        facets = {str(name): numbers for name, numbers in (space.mesh.boundaries or {}).items()}
        is_inside = np.array([np.isin(space.facet_numbers, facets[name]) for name in boundaries])
        integrals = space.coefficients(np.ones(space.size))
        return sp.csr_array(np.repeat(is_inside, space.local_size, axis=1) * integrals)
