"""Regions and boundaries that are given by a formula."""

from collections.abc import Mapping

import numpy as np
import skfem

import lowrank as lr
from discretization.equation.inputs import Coefficient, Inputs
from discretization.space.data import MeshData
from discretization.space.mesh import with_parts
from discretization.space.space import Sites, Space


def with_regions(
    mesh: skfem.Mesh,
    conditions: Mapping[str, Coefficient],
    constants: Mapping[str, float] | None = None,
    data: Mapping[str, MeshData | np.ndarray] | None = None,
) -> skfem.Mesh:
    """`mesh` with further named regions, each of the cells whose centres meet one of the `conditions`.

    A condition is like "x < 0.5", and may use the `constants` and the `data`.
    """
    if not conditions:
        return mesh
    space = Space(mesh)
    scope = Inputs(space, {}, constants or {}, data).at(Sites(space.centres[..., None], np.arange(mesh.nelements)))
    regions = dict(mesh.subdomains or {})
    for name, condition in conditions.items():
        if name in regions or name == "default":
            raise lr.InputError(f"the name '{name}' is taken, and cannot be given to another region")
        regions[name] = np.flatnonzero(scope.deterministic(condition, f"mesh.regions.{name}"))
    return with_parts(mesh, mesh.boundaries or {}, regions)


def with_boundaries(
    mesh: skfem.Mesh, conditions: Mapping[str, Coefficient], constants: Mapping[str, float] | None = None
) -> skfem.Mesh:
    """`mesh` with further named boundaries, each of the outer facets whose centres meet one of the `conditions`.

    A condition may use the `constants`. It replaces a boundary of the same name.
    """
    if not conditions:
        return mesh
    outer, boundaries = mesh.boundary_facets(), dict(mesh.boundaries or {})
    centres = Sites(mesh.p[:, mesh.facets[:, outer]].mean(axis=1)[..., None], mesh.f2t[0, outer])
    scope = Inputs(Space(mesh), {}, constants or {}).at(centres)
    for name, condition in conditions.items():
        if name == "default":
            raise lr.InputError("the name 'default' is taken, and cannot be given to a boundary")
        boundaries[name] = outer[scope.deterministic(condition, f"mesh.boundaries.{name}")[:, 0] != 0]
        if not len(boundaries[name]):
            ranges = ", ".join(f"{axis} from {x.min():.8g} to {x.max():.8g}" for axis, x in zip("xyz", centres.points))
            raise lr.InputError(f"mesh.boundaries.{name} holds no facet: the centres of the outer ones have {ranges}")
    return with_parts(mesh, boundaries, mesh.subdomains or {})
