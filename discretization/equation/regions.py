"""Regions and boundaries that are given by a formula."""

from collections.abc import Mapping

import numpy as np
import skfem

import lowrank as lr
from discretization.equation.coefficients import Coefficient
from discretization.equation.inputs import Inputs
from discretization.space.data import MeshData
from discretization.space.mesh import with_parts
from discretization.space.space import Sites, Space


def with_regions(
    mesh: skfem.Mesh,
    conditions: Mapping[str, Coefficient],
    constants: Mapping[str, float] | None = None,
    data: Mapping[str, MeshData | np.ndarray] | None = None,
) -> skfem.Mesh:
    """Name further regions of a mesh, each by a condition on the centres of its cells.

    Parameters
    ----------
    mesh : skfem.Mesh
        The mesh. It is not changed.
    conditions : mapping
        For each new name a condition, such as ``"x < 0.5"``.
    constants : mapping, optional
        Numbers that the conditions may use by name.
    data : mapping, optional
        `MeshData` or arrays that the conditions may use by name.

    Returns
    -------
    skfem.Mesh
        The mesh, with the regions among its ``subdomains``.

    Raises
    ------
    lowrank.InputError
        If a name is taken, or a condition is invalid.

    Examples
    --------
    >>> from discretization import rectangle, with_regions
    >>> mesh = with_regions(rectangle([[0, 1], [0, 1]], [4, 4]), {"wall": "x < width"}, {"width": 0.25})
    >>> len(mesh.subdomains["wall"])
    8
    """
    if not conditions:
        return mesh
    space = Space(mesh)
    centres = Sites(space.centres[..., None], np.arange(mesh.nelements))
    scope = Inputs(space, {}, constants or {}, data).at(centres)
    regions = dict(mesh.subdomains or {})
    for name, condition in conditions.items():
        if name in regions or name == "default":
            raise lr.InputError(f"the name '{name}' is taken, and cannot be given to another region")
        regions[name] = np.flatnonzero(scope.deterministic(condition, f"mesh.regions.{name}"))
    return with_parts(mesh, mesh.boundaries or {}, regions)


def with_boundaries(
    mesh: skfem.Mesh, conditions: Mapping[str, Coefficient], constants: Mapping[str, float] | None = None
) -> skfem.Mesh:
    """Name further boundaries of a mesh, each by a condition on the centres of the outer facets.

    Parameters
    ----------
    mesh : skfem.Mesh
        The mesh. It is not changed.
    conditions : mapping
        For each name a condition, such as ``"x < 1e-9 and y > 0.5"``. It replaces a boundary of the same name.
    constants : mapping, optional
        Numbers that the conditions may use by name.

    Returns
    -------
    skfem.Mesh
        The mesh, with the new ``boundaries``.

    Raises
    ------
    lowrank.InputError
        If a condition is invalid, or no facet meets it.

    Examples
    --------
    >>> from discretization import rectangle, with_boundaries
    >>> mesh = with_boundaries(rectangle([[0, 1], [0, 1]], [4, 4]), {"inlet": "x < 1e-9 and y > 0.5"})
    >>> len(mesh.boundaries["inlet"])
    2
    """
    if not conditions:
        return mesh
    outer = mesh.boundary_facets()
    centres = mesh.p[:, mesh.facets[:, outer]].mean(axis=1)
    scope = Inputs(Space(mesh), {}, constants or {}).at(Sites(centres[..., None], mesh.f2t[0, outer]))
    boundaries = dict(mesh.boundaries or {})
    for name, condition in conditions.items():
        if name == "default":
            raise lr.InputError("the name 'default' is taken, and cannot be given to a boundary")
        boundaries[name] = outer[np.flatnonzero(scope.deterministic(condition, f"mesh.boundaries.{name}"))]
        if not len(boundaries[name]):
            ranges = ", ".join(f"{axis} from {x.min():.8g} to {x.max():.8g}" for axis, x in zip("xyz", centres))
            raise lr.InputError(f"mesh.boundaries.{name} holds no facet: the centres of the outer ones have {ranges}")
    return with_parts(mesh, boundaries, mesh.subdomains or {})
