"""Exodus files, with the blocks, side sets and node sets that meshio leaves out."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import meshio
import numpy as np

from discretization.files.contents import Contents
from discretization.files.through_meshio import contents_of, parsed
from lowrank.runtime.notices import warn

_MORE_TYPES = {
    "triangle": ["TRIANGLE3", "TRISHELL", "TRISHELL3", "SHELL3"],
    "triangle6": ["TRIANGLE6", "TRISHELL6"],
    "tetra": ["TET", "TET10"],
    "wedge": ["WEDGE6", "WEDGE15"],
    "pyramid": ["PYRAMID5", "PYRAMID13"],
    "line": ["BAR", "BAR3", "EDGE2", "EDGE3", "TRUSS", "TRUSS2"],
}


def _keys(variables: Any, kind: str) -> Iterator[tuple[int, str]]:
    """The number of each block or set in the file's layout, with its id and then its name."""
    for position, number in enumerate(variables[f"{kind}_prop1"][:] if f"{kind}_prop1" in variables else (), 1):
        yield position, str(number)
    for position, letters in enumerate(variables[f"{kind}_names"][:] if f"{kind}_names" in variables else (), 1):
        name = letters.tobytes().split(b"\0")[0].decode(errors="replace").strip()
        if name:
            yield position, name


def read(path: Path, with_arrays: bool) -> Contents:
    import netCDF4

    types = meshio.exodus._exodus.exodus_to_meshio_type
    types |= {name: kind for kind, names in _MORE_TYPES.items() for name in names}
    contents = contents_of(parsed("exodus", path))
    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        file.set_auto_chartostring(False)
        variables = file.variables
        if with_arrays and len(variables.get("time_whole", ())) > 1:
            warn(f"{path} has several time steps, and the first is used")
        blocks = dict(zip((int(name[7:]) for name in variables if name.startswith("connect")), contents.blocks))
        contents.groups = [(key, blocks[k]) for k, key in _keys(variables, "eb") if k in blocks]
        sets = ((key, variables.get(f"node_ns{k}")) for k, key in _keys(variables, "ns"))
        contents.point_sets = [(key, nodes[:] - 1) for key, nodes in sets if nodes is not None]
        for k, key in ((k, key) for k, key in _keys(variables, "ss") if f"elem_ss{k}" in variables):
            cells = variables[f"elem_ss{k}"][:] - 1
            sides = variables[f"side_ss{k}"][:] - 1
            start = 0
            for number, block in sorted(blocks.items()):
                own = (cells >= start) & (cells < start + len(block.nodes))
                # A shell's first two sides are its faces, and a triangle in space counts as one.
                in_space = block.shape == "triangle" and len(file.dimensions["num_dim"]) == 3
                is_shell = in_space or "SHELL" in variables[f"connect{number}"].elem_type.upper()
                faces = 2 if is_shell else 0
                for side in np.unique(sides[own]).tolist():
                    members = block.chosen(cells[own & (sides == side)] - start)
                    contents.groups.append((key, members if side < faces else members.side(side - faces)))
                start += len(block.nodes)
    return contents
