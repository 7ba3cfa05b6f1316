"""The equation and its boundary conditions, as a user states them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import skfem

import lowrank as lr
from discretization import validation
from discretization.equation.inputs import ByPart, Coefficient, components, is_listed
from discretization.space.mesh import part

Tensor: TypeAlias = Coefficient | Sequence[Coefficient] | Sequence[Sequence[Coefficient]]
Vector: TypeAlias = Coefficient | Sequence[Coefficient]


@dataclass(frozen=True)
class PointSource:
    """A source of this total `strength` `at` one point, whose coordinates may use constants and random inputs."""

    at: Sequence[float | str]
    strength: Coefficient = 1.0


@dataclass(frozen=True, kw_only=True)
class Equation:
    """−∇·(diffusion ∇y) + velocity·∇y + reaction·y = source + point_sources.

    See `Inputs` for the forms that a coefficient takes. The diffusion may be a symmetric tensor, or its diagonal.
    """

    diffusion: Tensor | ByPart[Tensor] = 1.0
    velocity: Vector | ByPart[Vector] | None = None
    reaction: Coefficient = 0.0
    source: Coefficient = 0.0
    point_sources: Sequence[PointSource] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.point_sources, list | tuple):
            raise validation.BadValueError("point_sources", f"must be a list, not {self.point_sources!r}")
        for each in self.point_sources:
            if not isinstance(each, PointSource):
                raise validation.BadValueError("point_sources", f"must each be a PointSource, not {each!r}")

    def components(self, dimension: int) -> list[Coefficient]:
        """The velocity, one coefficient for each axis of a space of this `dimension`."""
        if self.velocity is None:
            return []
        vectors: Mapping = self.velocity if isinstance(self.velocity, Mapping) else {"default": self.velocity}
        for vector in vectors.values():
            is_written = isinstance(vector, list | tuple) or (isinstance(vector, np.ndarray) and vector.ndim < 2)
            if isinstance(vector, int | float) or (is_written and len(vector) != dimension):
                raise lr.InputError(f"equation.velocity must be a list of {dimension} components, not {vector!r}")
        if not all(is_listed(vector, dimension) for vector in vectors.values()):
            return [components(self.velocity, (axis,)) for axis in range(dimension)]
        if not isinstance(self.velocity, Mapping):
            return list(vectors["default"])
        return [{key: vector[axis] for key, vector in vectors.items()} for axis in range(dimension)]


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


def flux_facets(mesh: skfem.Mesh, boundary: Boundary, names: Sequence[str | int]) -> np.ndarray:
    """The facets of `mesh` with one of these `names`. Each must have a Neumann or Robin condition in `boundary`."""
    conditions: Mapping[Any, Condition] = boundary
    owned = assign_facets(mesh, conditions)
    rest = {"default": owned["default"]} if "default" in owned else {}
    facets = np.unique(np.concatenate([part({**(mesh.boundaries or {}), **rest}, name, "boundary") for name in names]))
    with_flux = [own for key, own in owned.items() if not isinstance(conditions[key], Dirichlet)]
    if others := np.count_nonzero(~np.isin(facets, np.concatenate([facets[:0], *with_flux]))):
        raise lr.InputError(f"{others} of its facets have no Neumann or Robin condition, to whose flux it could add")
    return facets
