"""From the contents of a file to a scikit-fem mesh with named parts, or to data on one.

scikit-fem's own reader loses numbered and overlapping groups, keeps unused points and drops a third coordinate,
all without an error.
"""

import os
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import skfem

import lowrank as lr
from discretization import validation
from discretization.files.contents import Block, Contents, in_space
from discretization.files.cutting import WIDTHS, usable_cells
from discretization.space.data import MeshData, shaped
from discretization.space.mesh import CURVED, STRAIGHT, incidence, with_parts
from lowrank.runtime.notices import warn

_SAME_NODE = 1e-6  # of the largest coordinate, which allows a second file in single precision


def read_mesh(path: str | os.PathLike, *, facets: str | os.PathLike | None = None, merge: bool = False) -> skfem.Mesh:
    """A scikit-fem mesh from the file at `path`, in any format that meshio reads.

    Each tagged boundary and region is known by its name, and by its number as a string. `facets` is a second file with
    tagged facets of this mesh. `merge` joins nodes that coincide. Cells of mixed kinds, hexahedra, prisms and pyramids
    are cut into triangles or tetrahedra.
    """
    from discretization.files import soundness
    from discretization.files.formats import read_contents

    contents = read_contents(path := Path(path))
    used = _used_nodes(contents, path)
    soundness.warn_if_rounded(contents, used, path)
    contents = soundness.merged(contents, used) if merge else contents
    if facets is not None:
        contents.groups += _second_groups(contents, read_contents(Path(facets)), Path(facets))
    built = _Built(contents, path)
    if not np.array_equal(built.axes, np.eye(3)[:, : contents.dimension]):
        x, y = (
            " + ".join(f"{c:.6g}·{n}".removeprefix("1·") for c, n in zip(a, "XYZ") if abs(c) > 1e-9)
            for a in built.axes.T
        )
        warn(f"{path} is a plane in 3-D. From its coordinates X, Y, Z, the problem has x = {x} and y = {y}")
    soundness.check_joints(built.mesh, built.cells.kind in CURVED, merge, path)
    return built.with_groups()


def read_data(path: str | os.PathLike, array: str, on: Literal["points", "cells"] | None = None) -> MeshData:
    """The point or cell `array` in the mesh file at `path`. If both have that name, `on` chooses."""
    from discretization.files.formats import read_contents

    contents = read_contents(path := Path(path), with_arrays=True)
    arrays: dict[str, dict] = {"points": contents.point_data, "cells": contents.cell_data}
    places = list(arrays) if on is None else [validation.choice(on, "on", arrays)]
    if not (found := [place for place in places if array in arrays[place]]):
        raise validation.unknown(f"array in {path}", array, [name for place in places for name in arrays[place]])
    if len(found) > 1:
        warn(f"{path} has '{array}' on points and on cells. The first is used: choose by on = 'points' or 'cells'")
    _used_nodes(contents, path)
    built = _Built(contents, path, lenient=True)
    if found[0] == "points":
        values = built.at_nodes(np.asarray(contents.point_data[array], float))
    else:
        parts = zip(contents.blocks, contents.cell_data[array])
        own = [(block, part) for block, part in parts if block.dimension == contents.dimension and len(block.nodes)]
        shape = next((np.shape(part)[1:] for _, part in own if part is not None), ())
        filled = [np.full((len(block.nodes), *shape), np.nan) if part is None else part for block, part in own]
        values = np.concatenate(filled).astype(float)[built.cells.parents]
    values = shaped(values)
    for axis in range(1, values.ndim) if values.shape[-1] == 3 else ():
        values = np.moveaxis(np.moveaxis(values, axis, -1) @ built.axes, -1, axis)
    data = MeshData(built.mesh, values, "points" if found[0] == "points" else "cells")
    data.is_turned = values.ndim == 2 and not np.isin(built.axes, (0, 1)).all()
    return data


def _used_nodes(contents: Contents, path: Path) -> np.ndarray:
    if contents.dimension < 2:
        found = " and ".join(sorted({block.shape for block in contents.cells}))
        raise lr.InputError(
            f"{path} has {f'only cells of type {found}' if found else 'no cells'}: mesh the inside too, and in Gmsh "
            "give it a Physical Surface or Volume. A file of facets belongs in mesh.facets"
        )
    for shape, nodes in contents.cells:
        if nodes.shape[1] not in WIDTHS.get(shape, ()):
            raise lr.InputError(
                f"{path} has cells of type {shape} with {nodes.shape[1]} nodes: export cells of first or second order, "
                "with three or four corners to a face"
            )
    used = np.unique(np.concatenate([block.nodes.ravel() for block in contents.cells]))
    if used[0] < 0 or used[-1] >= len(contents.points):
        raise lr.InputError(f"cells of {path} use nodes that are not among its {len(contents.points)}: export it again")
    if contents.points.ndim != 2 or contents.points.shape[1] < contents.dimension:
        raise lr.InputError(f"the points of {path} lack coordinates: export it again")
    if not np.isfinite(contents.points[used]).all():
        raise lr.InputError(f"{path} has coordinates that are NaN or infinite")
    return used


def _second_groups(contents: Contents, second: Contents, path: Path) -> list[tuple[str, Block]]:
    """The second file may number its points in its own way, so they are matched by position."""
    from scipy.spatial import KDTree

    used, points = _used_nodes(contents, path), in_space(contents.points)
    distances, nearest = KDTree(points[used]).query(in_space(second.points))
    matched = second.renumbered(np.where(distances <= _SAME_NODE * np.abs(points[used]).max(), used[nearest], -1))
    groups = [(name, block) for name, block in matched.groups if block.dimension == contents.dimension - 1]
    if not groups:
        raise lr.InputError(f"{path} holds no tagged facets for a mesh in {contents.dimension} dimensions")
    if any((block.corners < 0).any() for _, block in groups):
        raise lr.InputError(f"the facets in {path} have points that the mesh lacks: they belong to another mesh")
    return groups


class _Built:
    """`lenient` leaves out cells without a volume, which do no harm to data."""

    def __init__(self, contents: Contents, path: Path, lenient: bool = False) -> None:
        from discretization.files.soundness import plane_axes

        self._contents, self._path = contents, path
        self.axes = (
            plane_axes(contents.points[_used_nodes(contents, path)], path) if contents.dimension == 2 else np.eye(3)
        )
        points = np.nan_to_num(in_space(contents.points).astype(float)) @ self.axes
        cells = usable_cells(contents.cells, points)
        corners = Block(cells.kind.rstrip("0123456789"), cells.nodes).corners
        # Gmsh 2 lists a cell once for each group that it belongs to.
        kept = np.sort(np.unique(np.sort(corners, axis=1), axis=0, return_index=True)[1])
        if lenient and corners.shape[1] == contents.dimension + 1:
            kept = kept[np.linalg.det(points[corners[kept, 1:]] - points[corners[kept, :1]]) != 0]
        self.cells = cells._replace(nodes=cells.nodes[kept], parents=cells.parents[kept])
        vertices = np.unique(corners[kept])
        self._used = np.concatenate([vertices, np.setdiff1d(self.cells.nodes, vertices)])
        self._numbers = np.full(len(points) + cells.added.shape[0] + 1, len(self._used))
        self._numbers[self._used] = np.arange(len(self._used))
        arrays = self._extended(points)[self._used].T, self._numbers[self.cells.nodes].T
        try:
            self.mesh: Any = (STRAIGHT | CURVED)[cells.kind](*map(np.ascontiguousarray, arrays))
        except IndexError:  # it has fewer middle nodes than edges
            raise lr.InputError(f"{path} has hanging nodes on second-order cells: mesh the parts together") from None
        if cells.kind in CURVED:  # neighbours may each have had their own middle node
            self.mesh = replace(self.mesh, doflocs=np.ascontiguousarray(self.mesh.p[:, : self.mesh.dofs.N]))

    def _extended(self, values: np.ndarray) -> np.ndarray:
        added = self.cells.added @ values.reshape(len(values), -1)
        return np.concatenate([values, added.reshape(-1, *values.shape[1:])])

    def at_nodes(self, values: np.ndarray) -> np.ndarray:
        order = self._used[: self.mesh.p.shape[1]].copy()
        if self.cells.kind in CURVED:
            order[self.mesh.dofs.element_dofs] = self.cells.nodes.T
        return self._extended(values)[order]

    def _within(self, members: np.ndarray, entities: Any, size: int) -> tuple[np.ndarray, int]:
        """The entities whose corners all lie in one row of `members`, and how many rows hold none."""
        exists = (members >= 0) & (members < len(self._contents.points))
        rows = incidence(self._numbers[np.where(exists, members, -1)].T, len(self._used) + 1)
        shared = ((rows != 0).astype(float) @ entities).tocoo()
        inside = shared.data == size
        return shared.col[inside], int(exists.any(axis=1).sum()) - len(np.unique(shared.row[inside]))

    def with_groups(self) -> skfem.Mesh:
        mesh, dimension = self.mesh, self._contents.dimension
        entities = {dimension: mesh.t, dimension - 1: mesh.facets}
        by_vertex = {key: incidence(each, len(self._used) + 1).T.tocsr() for key, each in entities.items()}
        parts: dict[int, dict[str, list]] = {key: defaultdict(list) for key in entities}
        strays: dict[str, int] = defaultdict(int)
        for name, block in self._contents.groups:
            if block.dimension in entities and len(block.nodes):
                found, count = self._within(block.corners, by_vertex[block.dimension], len(entities[block.dimension]))
                parts[block.dimension][name] += [found] if len(found) else []
                strays[name] += count
        if lost := [f"{count} of '{name}'" for name, count in strays.items() if count]:
            warn(
                f"members of groups in {self._path} are no facets of its cells, and are left out: {', '.join(lost)}. "
                "In Gmsh, a Physical Surface or Volume may be missing"
            )
        taken, outer = {name for name, found in parts[dimension - 1].items() if found}, mesh.f2t[1] < 0
        for name, nodes in self._contents.point_sets:
            found = self._within(nodes[None], by_vertex[dimension - 1], len(mesh.facets))[0]
            parts[dimension - 1][name] += [found[outer[found]]] if name not in taken and outer[found].any() else []
        regions, boundaries = (
            {name: np.unique(np.concatenate(found)).astype(np.int64) for name, found in each.items() if found}
            for each in parts.values()
        )
        return with_parts(mesh, boundaries, regions)
