"""Gmsh files. meshio gives an entity its first physical group only, and fails on one with none, or with partitions."""

import contextlib
import re
import shlex
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import meshio
import numpy as np

import lowrank as lr
from discretization.files.contents import Contents
from discretization.files.through_meshio import contents_of, parsed
from lowrank.runtime.notices import warn

Entity = tuple[int, int]  # its dimension and its tag
_KINDS = ("Point", "Curve", "Surface", "Volume")


def _section(name: str) -> re.Pattern:
    return re.compile(rb"^\$%b\r?\n(.*?)\$End%b\r?\n?" % (name.encode(), name.encode()), re.DOTALL | re.MULTILINE)


class _Numbers:
    """The numbers of a section, in text or binary. `size` is the number of bytes in a count."""

    def __init__(self, data: bytes, binary: bool, size: int) -> None:
        self._data: Any = data if binary else data.split()
        self._binary = binary
        self._size = f"u{size}"
        self._at = 0

    def take(self, kind: str, count: int = 1) -> list:
        dtype = np.dtype(self._size if kind == "size" else kind)
        start = self._at
        self._at += count * dtype.itemsize if self._binary else count
        return (np.frombuffer if self._binary else np.array)(self._data[start : self._at], dtype).tolist()

    def counted(self, width: int = 1) -> list[int]:
        return self.take("i4", width * self.take("size")[0])


def _entities(numbers: _Numbers, partitioned: bool, version: bytes) -> tuple[dict[Entity, list[int]], set[int]]:
    """The physical groups of each entity, and the partitions that hold no entity here."""
    groups = {}
    missing = set()
    if partitioned:
        missing = set(range(1, numbers.take("size")[0] + 1))
        numbers.counted(2)
    counts = numbers.take("size", 4)
    for dimension, count in enumerate(counts):
        for _ in range(count):
            tag = numbers.take("i4")[0]
            parent = dimension
            if partitioned:
                parent = numbers.take("i4", 2)[0]
                owners = numbers.counted()
                if not any(counts[dimension + 1 :]):
                    missing -= set(owners)
            numbers.take("f8", 6 if dimension or version == b"4.0" else 3)
            # A cut between partitions inherits the groups of the entity that it runs through.
            groups[dimension, tag] = [abs(group) for group in numbers.counted() if parent == dimension]
            if dimension:
                numbers.counted()
    return groups, missing


def _names(data: bytes) -> dict[Entity, str]:
    found = _section("PhysicalNames").search(data)
    lines = [shlex.split(line) for line in found[1].decode(errors="replace").splitlines()[1:]] if found else []
    return {(int(words[0]), int(words[1])): words[2] for words in lines if words}


def read(path: Path, with_arrays: bool) -> Contents:
    data = path.read_bytes()
    header = re.search(rb"\$MeshFormat\s+(\S+) (\d) (\d+)", data)
    if not header:
        raise ValueError("it has no $MeshFormat")
    names = _names(data)
    version = b"4.0" if header[1] == b"4" else header[1]
    binary = header[2] == b"1"
    entities: dict[Entity, list[int]] = {}
    for name in ("Entities", "PartitionedEntities"):
        found = _section(name).search(data)
        if found:
            entities, missing = _entities(_Numbers(found[1], binary, int(header[3])), name != "Entities", version)
            if missing:
                raise lr.InputError(f"it lacks the partitions {sorted(missing)}: set Mesh.PartitionSplitMeshFiles = 0")
    data = data.replace(header[0], header[0].replace(header[1], version, 1), 1)
    if with_arrays:
        _require_arrays_in_order(data, version, binary, int(header[3]))
    arrays = _section("ElementData").findall(data) if with_arrays else []
    # meshio gets none of the sections that are read here, or not needed, but those in which scikit-fem saves its parts.
    withheld = ["Entities", "PhysicalNames", "Periodic", "ElementData"]
    for name in withheld if with_arrays else [*withheld, "NodeData"]:
        if f"${name}".encode() in data:
            data = _section(name).sub(lambda found: found[0] if b'"skfem:' in found[0][:40] else b"", data)
    mesh = parsed("gmsh", path, data)
    contents = contents_of(mesh)
    for array in arrays:
        _add_cell_array(contents, array, binary)
    members = [(int(key), block) for key, block in contents.groups if key.lstrip("-").isdigit() and not entities]
    if entities:
        own = [(b.dimension, int(t[0])) for b, t in zip(contents.blocks, mesh.cell_data["gmsh:geometrical"]) if len(t)]
        filled = [block for block in contents.blocks if len(block.nodes)]
        members = [(group, block) for block, entity in zip(filled, own) for group in entities.get(entity, ())]
        top = max(dimension for dimension, _ in entities)
        left_out = sorted(tag for dimension, tag in entities.keys() - set(own) if dimension == top)
        if left_out and contents.dimension > 1 and not with_arrays and any(entities.values()):
            kind = _KINDS[top]
            warn(f"{path} has no cells for {kind} {left_out}: if they belong, put them in a Physical {kind}")
    contents.groups = [(key, block) for key, block in contents.groups if not key.lstrip("-").isdigit()]
    for group, block in members:
        keys = [names.get((block.dimension, group)), None if str(group) in names.values() else str(group)]
        contents.groups += [(key, block) for key in keys if key is not None]
    if names and not members and not contents.groups and not with_arrays:
        warn(f"the groups of {path} are empty, as with Mesh.SaveAll in format 2: save it in format 4.1")
    return contents


@contextlib.contextmanager
def _as_file(data: bytes) -> Iterator[IO[bytes]]:
    with tempfile.TemporaryFile() as file:
        file.write(data)
        file.seek(0)
        yield file


def _add_cell_array(contents: Contents, section: bytes, binary: bool) -> None:
    """Gmsh's views have values for the cells alone, and meshio wants them for the facets too."""
    found: dict[str, np.ndarray] = {}
    with _as_file(section + b"$EndElementData\n") as file:
        meshio.gmsh.common._read_data(file, "ElementData", found, 8, not binary)
    ((name, values),) = found.items()
    for least in (0, contents.dimension):
        counts = [len(block.nodes) if block.dimension >= least else 0 for block in contents.blocks]
        if sum(counts) == len(values):
            contents.cell_data[name] = np.split(values, np.cumsum(counts)[:-1])
            return
    warn(f"the array '{name}' is left out, as it has values for only some of the cells")


def _require_arrays_in_order(data: bytes, version: bytes, binary: bool, size: int) -> None:
    """meshio takes the values of an array as they come, whichever nodes or elements they name."""
    is_sorted = b"$PartitionedEntities" not in data
    nodes = _section("Nodes").search(data) if b"$NodeData" in data else None
    if nodes and version != b"4.0":
        with _as_file(nodes[1] + b"$EndNodes\n") as file:
            parser, more = (meshio.gmsh._gmsh41, [size]) if version == b"4.1" else (meshio.gmsh._gmsh22, [])
            is_sorted &= bool((np.diff(parser._read_nodes(file, not binary, *more)[1]) > 0).all())
    for array in [] if binary else _section("NodeData").findall(data) + _section("ElementData").findall(data):
        rows = (line.split() for line in array.splitlines())
        tags = [int(words[0]) for words in rows if len(words) > 1 and words[0].isdigit()]
        is_sorted &= tags == sorted(tags)
    if not is_sorted:
        raise lr.InputError("its arrays are not in the order of its nodes or elements: export them as VTU")
