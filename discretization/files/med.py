"""MED files, as Salome and Code_Aster write them. A family is the set of cells or nodes that lie in the same groups."""

from pathlib import Path
from typing import Any

import numpy as np

import lowrank as lr
from discretization.files.arrays import in_vtk_order
from discretization.files.contents import Block, Contents
from discretization.files.node_order import block_from
from discretization.files.tags import groups_in_arrays

_TYPES = {
    "vertex": "PO1",
    "line": "SE2 SE3 SE4",
    "triangle": "TR3 TR6 TR7",
    "quad": "QU4 QU8 QU9",
    "tetra": "TE4 T10",
    "pyramid": "PY5 P13",
    "wedge": "PE6 P15 P18",
    "hexahedron": "HE8 H20 H27",
}
_SHAPES = {kind: shape for shape, kinds in _TYPES.items() for kind in kinds.split()}
_CONVERT = "open it in Salome's ParaVis, apply Tetrahedralize and save it as VTU"
_NO_PROFILE = "MED_NO_PROFILE_INTERNAL"
_GROUP_NAME_BYTES = 80


def _text(data: bytes | str) -> str:
    """MED keeps the bytes that it is given."""
    if isinstance(data, str):
        return data
    data = data.split(b"\0")[0].strip()
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("latin-1")


def _table(dataset: Any, row_count: int | None = None) -> np.ndarray:
    """MED stores one column after another. From version 6, an interlacing of 0 stands for one row after another."""
    is_by_rows = dataset.attrs.get("ILC") == 0
    return dataset[()].reshape(row_count or dataset.attrs["NBR"], -1, order="C" if is_by_rows else "F")


def _block(kind: str, cells: Any) -> Block:
    if kind not in _SHAPES:
        feature = {"POG": "polygons", "POE": "general polyhedra"}.get(kind, f"cells of type {kind}")
        raise lr.InputError(f"it has {feature}: {_CONVERT}")
    if "NOD" not in cells:
        raise lr.InputError(f"its cells are given by their faces, in descending connectivity: {_CONVERT}")
    return block_from("med", _SHAPES[kind], _table(cells["NOD"]).astype(np.int64) - 1)


def _groups(families: Any) -> dict[int, list[str]]:
    """The names of the groups of each family."""
    names = {}
    for family in families.values():
        data = family["GRO/NOM"][()].tobytes() if "GRO" in family else b""
        starts = range(0, len(data), _GROUP_NAME_BYTES)
        names[int(family.attrs["NUM"])] = [_text(data[start : start + _GROUP_NAME_BYTES]) for start in starts]
    return names


def _values(support: Any, count: int, field: Any) -> np.ndarray | None:
    """A row for each of `count` nodes or cells, or None if each has several. A profile lists those that have values."""
    width = int(field.attrs["NCO"])
    values = np.full((count, width), np.nan)
    for profile, stored in support.items():
        rows = np.arange(count) if profile == _NO_PROFILE else field.file["PROFILS"][profile]["PFL"][()] - 1
        if stored["CO"].size != len(rows) * width:
            return None
        values[rows] = _table(stored["CO"], len(rows))
    return values[:, 0] if width == 1 else in_vtk_order(values, _text(field.attrs.get("NOM", "")).split())


def _add_step(contents: Contents, name: str, step: Any, kinds: list[str]) -> None:
    for key, support in step.items():
        kind = key.partition(".")[2]
        if key != "NOE" and kind not in kinds:
            contents.unread[name] = f"is stored as in MED 2, or on cells that the mesh lacks: {_CONVERT}"
            continue
        count = len(contents.blocks[kinds.index(kind)].nodes) if kind else len(contents.points)
        values = _values(support, count, step.parent)
        if values is None:
            contents.unread[name] = "has several values in each cell, as ELGA or ELNO: save it on the nodes, as NOEU"
        elif kind:
            contents.cell_data.setdefault(name, [None] * len(kinds))[kinds.index(kind)] = values
        else:
            contents.point_data[name] = values


def read(path: Path, with_arrays: bool) -> Contents:
    import h5py

    with h5py.File(path, "r") as file:
        meshes = list(file.get("ENS_MAA", ()))
        if len(meshes) != 1:
            raise lr.InputError(f"it has {len(meshes)} meshes, {meshes}: export one, with its fields, from Salome")
        mesh = file["ENS_MAA"][meshes[0]]
        if mesh.attrs.get("TYP", 0) or mesh.attrs.get("REP", 0) in (1, 2):
            raise lr.InputError(f"it is a structured grid, or its coordinates are not Cartesian: {_CONVERT}")
        if "NOE" not in mesh:
            if len(mesh) != 1:
                raise lr.InputError("its mesh changes in time: export one step from Salome")
            (mesh,) = mesh.values()
        cells = dict(mesh.get("MAI", {}))
        contents = Contents(_table(mesh["NOE/COO"]), [_block(kind, each) for kind, each in cells.items()])
        families = mesh["FAS"] if "FAS" in mesh else file.get("FAS", {}).get(meshes[0], {})
        if any("FAM" in each for each in cells.values()):
            contents.cell_data["cell_tags"] = [
                each["FAM"][()] if "FAM" in each else np.zeros(len(block.nodes), int)
                for each, block in zip(cells.values(), contents.blocks)
            ]
        names = _groups(families.get("ELEME", {}))
        for number, block in groups_in_arrays(contents.blocks, contents.cell_data, {}):
            contents.groups += [(key, block) for key in (number, *names.get(int(number), ()))]
        if "FAM" in mesh["NOE"]:
            tags = contents.point_data["point_tags"] = mesh["NOE/FAM"][()]
            for family, keys in _groups(families.get("NOEUD", {})).items():
                contents.point_sets += [(key, np.flatnonzero(tags == family)) for key in keys]
        for name, field in file.get("CHA", {}).items() if with_arrays else ():
            steps = [field[key] for key in sorted(field)]
            for k, step in enumerate(steps if len(steps) > 1 else ()):
                _add_step(contents, f"{name}[{k}] - {step.attrs.get('PDT', 0):g}", step, list(cells))
            for step in steps[-1:]:
                _add_step(contents, name, step, list(cells))
    return contents
