"""Reading mesh files through meshio.

scikit-fem's own reader loses numbered and overlapping groups, keeps unused points and drops a third coordinate,
all without an error.
"""

import os
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import skfem

import lowrank as lr
from discretization.space.mesh import CURVED, STRAIGHT, incidence, matching, with_parts

_TAG_ARRAYS = ("gmsh:physical", "medit:ref", "MaterialIDs", "CellEntityIds", "cell_tags", "netgen:index", "su2:tag")
_CORNERS = {"line": 2, "triangle": 3, "quad": 4, "tetra": 4}

Groups = dict[str, list[np.ndarray]]  # the corners of each member, as rows


def read_mesh(path: str | os.PathLike) -> skfem.Mesh:
    """A scikit-fem mesh from the file at `path`, in any format that meshio reads.

    Each tagged boundary and region is known by its name, and by its number as a string. In a mesh of triangles and
    quadrilaterals together, each quadrilateral is cut in two.
    """
    data = _read(Path(path))
    dimension = max((block.dim for block in data.cells if len(block)), default=0)
    types = {block.type for block in data.cells if block.dim == dimension and len(block)}
    mixed = types == {"triangle", "quad"}
    if not mixed and (len(types) != 1 or not types <= {*STRAIGHT, *CURVED}):
        raise lr.InputError(
            f"{path} has cells of type {' and '.join(sorted(types)) or 'none'}; "
            f"supported: one of {', '.join([*STRAIGHT, *CURVED])}, or triangle with quad"
        )
    blocks = [_cut(block.data, data.points) if mixed else block.data for block in data.cells if block.dim == dimension]
    cells = np.vstack([block for block in blocks if len(block)])
    # Gmsh 2 lists a cell once for each group that it belongs to.
    cells = cells[np.sort(np.unique(np.sort(cells, axis=1), axis=0, return_index=True)[1])]
    name = "triangle" if mixed else types.pop()
    corners = np.unique(cells[:, : _CORNERS[name.rstrip("0123456789")]])
    used = np.concatenate([corners, np.setdiff1d(cells, corners)])
    renumbered = np.full(len(data.points), len(used))
    renumbered[used] = np.arange(len(used))
    points = _flattened(np.asarray(data.points[used], float), dimension, path)
    mesh = (STRAIGHT | CURVED)[name](np.ascontiguousarray(points.T), np.ascontiguousarray(renumbered[cells].T))

    boundaries: Groups = defaultdict(list)
    regions: Groups = defaultdict(list)
    for key, members, member_dimension in _groups(data, dimension, mesh.refdom.facets):
        if member_dimension == dimension and len(members):
            regions[key].append(_cut(members, data.points) if mixed else members)
        elif member_dimension == dimension - 1 and len(members):
            boundaries[key].append(members)

    def indices(groups: Groups, entities: np.ndarray) -> dict[str, np.ndarray]:
        found = {}
        for key, members in groups.items():
            found[key] = np.unique(matching(incidence(renumbered[np.vstack(members)].T, len(used) + 1), entities))
            if found[key][0] < 0:
                raise lr.InputError(f"group '{key}' of {path} has members that are no facets of the mesh's cells")
        return found

    return with_parts(mesh, indices(boundaries, mesh.facets), indices(regions, mesh.t))


def _read(path: Path) -> Any:
    import meshio

    if not path.is_file():
        raise lr.InputError(f"the mesh file {path} does not exist")
    # meshio.read would print about each format that it tries, and end the process if none fits.
    endings = ("".join(path.suffixes[k:]).lower() for k in range(len(path.suffixes)))
    causes = []
    for name in (name for ending in endings for name in meshio.extension_to_filetypes.get(ending, [])):
        try:
            return getattr(meshio, name.partition("-")[0]).read(str(path))
        except MemoryError:
            raise
        except (Exception, SystemExit) as error:
            causes.append(f"as {name}: {str(error) or type(error).__name__}")
    cause = "; ".join(causes) or f"meshio knows no format with the ending '{path.suffix}'"
    raise lr.InputError(f"cannot read the mesh file {path}: {cause}")


def _flattened(points: np.ndarray, dimension: int, path: Any) -> np.ndarray:
    if not np.isfinite(points).all():
        raise lr.InputError(f"{path} has coordinates that are NaN or infinite")
    if np.ptp(points[:, dimension:], axis=0).max(initial=0) > 1e-10 * np.ptp(points, axis=0).max():
        raise lr.InputError(
            f"{path} is a surface in 3-D, not a plane of constant z: rotate it into the x-y plane, "
            "so that x and y in the coefficients have a meaning"
        )
    return points[:, :dimension]


def _cut(cells: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Quadrilaterals as triangles, cut along a diagonal that lies inside them."""
    if cells.shape[1] == 3:
        return cells
    edges = points[cells[:, 1:], :2] - points[cells[:, :1], :2]
    inside = np.linalg.det(edges[:, :2]) * np.linalg.det(edges[:, 1:]) > 0
    cells = np.where(inside[:, None], cells, np.roll(cells, 1, axis=1))
    return np.vstack([cells[:, [0, 1, 2]], cells[:, [0, 2, 3]]])


def _groups(data: Any, dimension: int, local_facets: list[list[int]]) -> Iterator[tuple[str, np.ndarray, int]]:
    """Each group's key, the corners of some of its members, and their dimension."""
    names = {(int(v[0]), int(v[1])): name for name, v in data.field_data.items() if np.shape(v) == (2,)}
    tags = next((key for key in _TAG_ARRAYS if key in data.cell_data), None)
    for index, block in enumerate(data.cells):
        members = block.data[:, : _CORNERS.get(block.type.rstrip("0123456789"))]
        for tag in np.unique(data.cell_data[tags][index]).astype(int).tolist() if tags else ():
            if tag or tags != "gmsh:physical":
                tagged = members[np.ravel(data.cell_data[tags][index]) == tag]
                if (tag, block.dim) in names:
                    yield names[tag, block.dim], tagged, block.dim
                if str(tag) not in names.values():
                    yield str(tag), tagged, block.dim
        for name, sets in data.cell_sets.items():
            if not name.startswith("gmsh:") and index < len(sets) and sets[index] is not None:
                chosen = members[np.asarray(sets[index], int)]
                yield name, chosen, block.dim
                for tag in (tag for (tag, _), known in names.items() if known == name):
                    yield str(tag), chosen, block.dim
        for key, arrays in data.cell_data.items() if block.dim == dimension else ():
            # scikit-fem saves a region as a flag for each cell, and a boundary as a bit for each facet of each cell.
            if key.startswith("skfem:s:"):
                yield key[8:], members[arrays[index] != 0], dimension
            for bit, facet in enumerate(local_facets if key.startswith("skfem:b:") else ()):
                yield key[8:], members[arrays[index].astype(int) >> bit & 1 == 1][:, facet], dimension - 1
