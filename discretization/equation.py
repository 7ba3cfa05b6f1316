"""The equation and its boundary conditions, as a user states them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import skfem

import lowrank as lr
from discretization.inputs import ByPart, Coefficient
from discretization.space.mesh import part


@dataclass(frozen=True, kw_only=True)
class Equation:
    """−∇·(diffusion ∇y) + velocity·∇y + reaction·y = source. See `Inputs` for the forms that a coefficient takes."""

    diffusion: Coefficient = 1.0
    velocity: Sequence[Coefficient] | ByPart[Sequence[Coefficient]] | None = None
    reaction: Coefficient = 0.0
    source: Coefficient = 0.0

    def components(self, dimension: int) -> list[Coefficient]:
        """The velocity, one coefficient for each axis of a space of this `dimension`."""
        if self.velocity is None:
            return []
        vectors = self.velocity if isinstance(self.velocity, Mapping) else {"default": self.velocity}
        for vector in vectors.values():
            if not isinstance(vector, list | tuple | np.ndarray) or len(vector) != dimension:
                raise lr.InputError(f"equation.velocity must be a list of {dimension} components, not {vector!r}")
        if not isinstance(self.velocity, Mapping):
            return list(self.velocity)
        return [{key: vector[axis] for key, vector in vectors.items()} for axis in range(dimension)]  # type: ignore[misc]


@dataclass(frozen=True)
class Dirichlet:
    """y = value, imposed weakly."""

    value: Coefficient = 0.0


@dataclass(frozen=True)
class Neumann:
    """diffusion·∂y/∂n = value, with the outward normal."""

    value: Coefficient = 0.0


@dataclass(frozen=True)
class Robin:
    """diffusion·∂y/∂n + coefficient·y = value, with the outward normal."""

    coefficient: Coefficient
    value: Coefficient = 0.0


Condition: TypeAlias = Dirichlet | Neumann | Robin
Boundary: TypeAlias = ByPart[Condition]


def assign_facets(mesh: skfem.Mesh, boundary: Mapping[Any, Condition]) -> dict[str | int, np.ndarray]:
    """The facets that each condition governs. Every boundary facet gets exactly one."""
    outer = mesh.f2t[1] < 0
    owner = np.full(len(outer), -1)
    keys = sorted(boundary, key=lambda key: key == "default")
    for index, key in enumerate(keys):
        if not isinstance(boundary[key], Dirichlet | Neumann | Robin):
            raise lr.InputError(
                f"boundary '{key}' needs a Dirichlet, Neumann or Robin condition, not {boundary[key]!r}"
            )
        facets = np.flatnonzero(outer & (owner < 0)) if key == "default" else part(mesh.boundaries, key, "boundary")
        if not outer[facets].all():
            raise lr.InputError(
                f"boundary '{key}' has facets in the interior of the mesh, where no condition can be set"
            )
        for other in set(owner[facets].tolist()) - {-1}:
            if boundary[keys[other]] != boundary[key]:
                raise lr.InputError(f"boundaries '{keys[other]}' and '{key}' overlap, and their conditions differ")
        owner[facets] = index
    if (free := outer & (owner < 0)).any():
        names = [f"'{name}'" for name, facets in (mesh.boundaries or {}).items() if free[np.asarray(facets)].any()]
        where = f" (on {', '.join(names)})" if names else ""
        raise lr.InputError(f"{free.sum()} boundary facets{where} have no condition: give them one, or add a default")
    return {key: facets for index, key in enumerate(keys) if len(facets := np.flatnonzero(owner == index))}
