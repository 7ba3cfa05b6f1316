"""Regions that are given by a formula."""

from collections.abc import Mapping

import numpy as np
import skfem

import lowrank as lr
from discretization.inputs import Coefficient, Inputs
from discretization.space.mesh import with_parts
from discretization.space.space import Sites, Space


def with_regions(
    mesh: skfem.Mesh, conditions: Mapping[str, Coefficient], constants: Mapping[str, float] | None = None
) -> skfem.Mesh:
    """`mesh` with further named regions, each of the cells whose centres meet one of the `conditions`.

    A condition is like "x < 0.5", and may use the `constants`.
    """
    if not conditions:
        return mesh
    space = Space(mesh)
    scope = Inputs(space, {}, constants or {}).at(Sites(space.centres[..., None], np.arange(mesh.nelements)))
    regions = dict(mesh.subdomains or {})
    for name, condition in conditions.items():
        if name in regions or name == "default":
            raise lr.InputError(f"the name '{name}' is taken, and cannot be given to another region")
        regions[name] = np.flatnonzero(scope.deterministic(condition, f"mesh.regions.{name}"))
    return with_parts(mesh, mesh.boundaries or {}, regions)
