"""Gmsh files of the versions 2 and 4, as text or binary. Nodes, elements and values are matched by their tags."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from meshio.gmsh import gmsh_to_meshio_type

import lowrank as lr
from discretization.files.contents import SIDES, Block, Contents
from discretization.files.labels import positions
from discretization.files.node_order import block_from
from discretization.files.tags import groups_in_arrays
from lowrank.runtime.notices import warn

Entity = tuple[int, int]  # its dimension and its tag
_KINDS = ("Point", "Curve", "Surface", "Volume")
_OPENING = re.compile(rb"(?m)^[ \t]*\$(\w+)[ \t\r]*\n")
_SAVE_AGAIN = "open it in Gmsh and export it in format 4.1"


class _Format(NamedTuple):
    """`order` is the byte order of a binary file, and empty for text. `size` is the number of bytes in a count."""

    version: float
    order: str
    size: int

    @property
    def tag(self) -> str:
        """The type of the tag of a node or an element."""
        return "size" if self.version > 4 else "i4"


class _Numbers:
    """The numbers of a section, one after another."""

    def __init__(self, data: bytes, form: _Format) -> None:
        self._data: Any = data if form.order else np.array(data.split(), float)
        self._form = form
        self._at = 0

    def _dtype(self, kind: str) -> str:
        return self._form.order + (f"i{self._form.size}" if kind == "size" else kind)

    def _next(self, count: int) -> Any:
        self._at += count
        if count < 0 or self._at > len(self._data):
            raise EOFError("a section has fewer numbers than it announces")
        return self._data[self._at - count : self._at]

    def take(self, kind: str, count: int = 1) -> np.ndarray:
        dtype = np.dtype(self._dtype(kind))
        found = np.frombuffer(self._next(count * dtype.itemsize), dtype) if self._form.order else self._next(count)
        return found.astype(float if kind == "f8" else np.int64)

    def one(self, kind: str) -> int:
        return int(self.take(kind)[0])

    def counted(self, width: int = 1) -> list[int]:
        return self.take("i4", width * self.one("size")).tolist()

    def remaining_integers(self) -> np.ndarray:
        return self.take("i4", (len(self._data) - self._at) // (4 if self._form.order else 1))

    def records(self, count: int, width: int) -> tuple[np.ndarray, np.ndarray]:
        """The tags and the values of `count` rows, each of a tag and `width` real numbers."""
        if not self._form.order:
            rows = self.take("f8", count * (1 + width)).reshape(count, 1 + width)
            return rows[:, 0].astype(np.int64), rows[:, 1:]
        dtype = np.dtype([("tag", self._dtype("i4")), ("values", self._dtype("f8"), (width,))])
        rows = np.frombuffer(self._next(count * dtype.itemsize), dtype)
        return rows["tag"].astype(np.int64), rows["values"].astype(float)


class _Elements(NamedTuple):
    """Those of one type. Only version 2 gives each its `physical` group."""

    block: Block
    tags: np.ndarray
    entities: np.ndarray
    physical: np.ndarray | None = None


class _Model(NamedTuple):
    """The physical `groups` of each entity, and those of the `partitions` that are its `owners`."""

    groups: dict[Entity, list[int]]
    owners: dict[Entity, list[int]]
    partitions: int


def _sections(data: bytes) -> dict[str, list[bytes]]:
    sections = defaultdict(list)
    opening = _OPENING.search(data)
    while opening:
        name = opening[1].decode()
        end = data.find(b"$End" + opening[1], opening.end())
        if end < 0:
            raise EOFError(f"${name} has no end")
        sections[name].append(data[opening.end() : end])
        opening = _OPENING.search(data, end + 1)
    return sections


def _format(section: bytes) -> _Format:
    line, _, one = section.partition(b"\n")
    version, is_binary, size = map(float, line.split())
    if int(version) not in (2, 4):
        raise lr.InputError(f"it is in Gmsh's format {version:g}: {_SAVE_AGAIN}")
    return _Format(version, ("<" if one[0] else ">") if is_binary else "", int(size))


def _entities(section: bytes, form: _Format, partitioned: bool) -> _Model:
    numbers = _Numbers(section, form)
    model = _Model({}, {}, numbers.one("size") if partitioned else 0)
    if partitioned:
        numbers.counted(2)
    for dimension, count in enumerate(numbers.take("size", 4)):
        for _ in range(count):
            tag = numbers.one("i4")
            parent = dimension
            if partitioned:
                parent = numbers.take("i4", 2)[0]
                model.owners[dimension, tag] = numbers.counted()
            numbers.take("f8", 6 if dimension or form.version == 4 else 3)
            # A cut between partitions inherits the groups of the entity that it runs through.
            model.groups[dimension, tag] = [abs(group) for group in numbers.counted() if parent == dimension]
            if dimension:
                numbers.counted()
                if form.version >= 4.2:
                    numbers.counted(2)  # the dimension and the tag of each embedded entity
    return model


def _ghosts(numbers: _Numbers, version: float) -> Iterator[tuple[int, int]]:
    """Pairs of a partition that owns some cells, and one that hosts them as ghosts."""
    if version < 4.2:
        for _ in range(numbers.one("size")):
            numbers.take("size")
            owner = numbers.one("i4")
            yield from ((owner, host) for host in numbers.counted())
        return
    for _ in range(numbers.take("size", 2)[0]):
        owner, host = numbers.take("i4", 2).tolist()
        numbers.take("size", numbers.one("size"))
        yield owner, host


def _only_ghosts(sections: list[bytes], form: _Format) -> set[int]:
    """The partitions of which the file has only ghost cells. In a whole file, neighbours host each other's."""
    if form.version <= 4:
        return set()
    pairs = [pair for section in sections for pair in _ghosts(_Numbers(section, form), form.version)]
    return {owner for owner, _ in pairs} - {host for _, host in pairs}


def _check_entities(model: _Model, elements: list[_Elements], ghostly: set[int], path: Path, with_arrays: bool) -> None:
    """Each partition, and each entity of the highest dimension, should have cells."""
    top = max((dimension for dimension, _ in model.groups), default=0)
    filled = {(top, each.entities[0]) for each in elements if each.block.dimension == top}
    missing = set(range(1, model.partitions + 1)).difference(*(model.owners.get(entity, ()) for entity in filled))
    missing |= ghostly
    if missing:
        raise lr.InputError(f"it lacks the partitions {sorted(missing)}: set Mesh.PartitionSplitMeshFiles = 0")
    left_out = sorted(tag for dimension, tag in model.groups.keys() - filled if dimension == top)
    has_cells = any(each.block.dimension > 1 for each in elements)
    if left_out and has_cells and any(model.groups.values()) and not with_arrays:
        warn(f"{path} has no cells for {_KINDS[top]} {left_out}: if they belong, put them in a Physical {_KINDS[top]}")


def _names(sections: list[bytes]) -> dict[Entity, str]:
    lines = re.findall(r"(?m)^\s*(\d)[ \t]+(\d+)[ \t]+(.*?)\s*$", b"".join(sections).decode(errors="replace"))
    return {(int(dimension), int(tag)): name.strip('"') for dimension, tag, name in lines if name.strip('"')}


def _entity_blocks(numbers: _Numbers, version: float) -> Iterator[tuple[Entity, int, int]]:
    """The headers in a section of version 4: the entity, the type of its nodes or elements, and their number."""
    for _ in range(numbers.take("size", 4 if version > 4 else 2)[0]):
        first, second, kind = numbers.take("i4", 3).tolist()
        yield (first, second) if version > 4 else (second, first), kind, numbers.one("size")


def _nodes(sections: dict[str, list[bytes]], form: _Format) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Runs of tags and coordinates. The coordinates of a parametric node along its entity follow those in space."""
    for section in sections["ParametricNodes"]:
        line, _, rest = section.partition(b"\n")
        numbers = _Numbers(rest, form)
        for _ in range(int(line)):
            yield numbers.records(1, 3)
            numbers.take("f8", numbers.take("i4", 2)[0] % 3)  # a node in a volume has none
    for section in sections["Nodes"]:
        if form.version < 4:
            line, _, rest = section.partition(b"\n")
            yield _Numbers(rest, form).records(int(line), 3)
            continue
        numbers = _Numbers(section, form)
        for (dimension, _), is_parametric, count in _entity_blocks(numbers, form.version):
            width = 3 + dimension * is_parametric
            if form.version == 4:
                yield numbers.records(count, width)
            else:
                yield numbers.take("size", count), numbers.take("f8", count * width).reshape(count, width)


def _cell_type(number: int) -> tuple[str, int]:
    """The shape and the number of nodes."""
    if number not in gmsh_to_meshio_type:
        raise lr.InputError(f"it has elements of Gmsh's type {number}: export cells of first or second order")
    name = gmsh_to_meshio_type[number]
    shape = name.rstrip("0123456789")
    return shape, int(name.removeprefix(shape) or 1 + max(map(max, SIDES[shape])))


def _elements_4(section: bytes, form: _Format) -> Iterator[_Elements]:
    numbers = _Numbers(section, form)
    for (_, entity), kind, count in _entity_blocks(numbers, form.version):
        shape, width = _cell_type(kind)
        rows = numbers.take(form.tag, count * (1 + width)).reshape(count, 1 + width)
        if count:
            yield _Elements(block_from("gmsh", shape, rows[:, 1:]), rows[:, 0], np.full(count, entity))


def _elements_2(section: bytes, form: _Format) -> Iterator[_Elements]:
    """An element has its tag, some labels and its nodes. The first labels are its group and its entity."""
    line, _, rest = section.partition(b"\n")
    numbers = _Numbers(rest, form).remaining_integers()
    items = numbers.tolist()
    # For each type, the places of the tag, the labels and the nodes of each element.
    places: dict[int, list[tuple[int, int, int]]] = {}
    types = {}
    at = 0
    left = int(line)
    while left > 0 and at + 3 <= len(items):
        # Text has the type and the number of labels after each tag. A binary file has them before a run of elements.
        kind, run, labels = items[at : at + 3] if form.order else (items[at + 1], 1, items[at + 2])
        if kind not in types:
            types[kind] = _cell_type(kind)
            places[kind] = []
        at += 3 if form.order else 0
        for _ in range(min(run, len(items))):
            start = at + (1 if form.order else 3)
            places[kind].append((at, start, start + labels))
            at = start + labels + types[kind][1]
        left -= run
    if left > 0 or at > len(items):
        raise EOFError("it has fewer elements than it announces")
    for kind, (shape, width) in types.items():
        tags, first_label, first_node = np.reshape(places[kind], (-1, 3)).T
        physical, entities = (
            np.where(first_label + k < first_node, numbers.take(first_label + k, mode="clip"), 0) for k in (0, 1)
        )
        block = block_from("gmsh", shape, numbers[first_node[:, None] + np.arange(width)])
        yield _Elements(block, numbers[tags], entities, physical)


def _view(section: bytes) -> tuple[str, list[int], bytes]:
    """The name, the integer tags and the values. Lists of strings, reals and integers come first, in text."""
    lists = []
    for _ in range(3):
        count, _, section = section.partition(b"\n")
        *lines, section = section.split(b"\n", int(count))
        lists.append(lines)
    name = lists[0][0].decode(errors="replace").strip().strip('"') if lists[0] else ""
    return name, list(map(int, lists[2])), section


def _view_values(numbers: _Numbers, version: float, count: int, width: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Runs of tags and their values. Version 4.2 has them in blocks, each with all its tags first."""
    if version < 4.2:
        yield numbers.records(count, width)
        return
    for _ in range(numbers.take("size", 4)[0]):
        size = numbers.one("size")
        yield numbers.take("size", size), numbers.take("f8", size * width).reshape(size, width)


def _arrays(sections: list[bytes], form: _Format, tags: np.ndarray) -> dict[str, np.ndarray]:
    """The last step of each view, with a row for each of the `tags`. A step may come in parts, and may leave gaps."""
    steps: dict[str, list] = defaultdict(list)
    for name, integers, data in map(_view, sections):
        steps[name].append((integers, data))
    arrays = {}
    for name, parts in steps.items():
        last, width = max(integers[:2] for integers, _ in parts)
        array = np.full((len(tags) + 1, width), np.nan)  # the last row takes the values of unknown tags
        for integers, data in parts:
            if integers[:2] == [last, width]:
                for own, values in _view_values(_Numbers(data, form), form.version, integers[2], width):
                    array[positions(own, tags)] = values
        arrays[name] = array[:-1, 0] if width == 1 else array[:-1]
    return arrays


def _shared_by_copies(values: np.ndarray, block: Block) -> np.ndarray:
    """Version 2 lists an element once for each of its groups, and has its value under one of those tags."""
    known = ~np.isnan(values).reshape(len(values), -1).all(axis=1)
    if known.all() or not known.any():
        return values
    cells = np.unique(block.nodes, axis=0, return_inverse=True)[1].ravel()
    shared = np.full_like(values, np.nan)
    shared[cells[known]] = values[known]
    return shared[cells]


def _members(elements: list[_Elements], entities: dict[Entity, list[int]]) -> Iterator[tuple[int, Block]]:
    for block, _, own, physical in elements:
        if physical is None:
            yield from ((group, block) for group in entities.get((block.dimension, own[0]), ()))
        else:
            yield from ((group, block.chosen(physical == group)) for group in np.unique(physical).tolist() if group)


def _add_arrays(
    contents: Contents, sections: list[bytes], form: _Format, elements: list[_Elements], with_arrays: bool
) -> None:
    """The arrays on cells. Those in which scikit-fem saves its parts are always needed, and become groups."""
    sections = [each for each in sections if with_arrays or _view(each)[0].startswith("skfem:")]
    ends = np.cumsum([len(each.tags) for each in elements])
    for name, values in _arrays(sections, form, np.concatenate([each.tags for each in elements])).items():
        contents.cell_data[name] = list(map(_shared_by_copies, np.split(values, ends[:-1]), contents.blocks))
    flags = {name: list(map(np.nan_to_num, a)) for name, a in contents.cell_data.items() if name.startswith("skfem:")}
    contents.groups += groups_in_arrays(contents.blocks, flags, {})
    contents.cell_data["gmsh:geometrical"] = [each.entities for each in elements]
    if form.version < 4:
        contents.cell_data["gmsh:physical"] = [each.physical for each in elements]


def read(path: Path, with_arrays: bool) -> Contents:
    sections = _sections(path.read_bytes())
    if not sections["MeshFormat"]:
        raise ValueError("it has no $MeshFormat")
    form = _format(sections["MeshFormat"][0])
    model = _Model({}, {}, 0)
    for name in ("Entities", "PartitionedEntities"):
        for section in sections[name]:
            model = _entities(section, form, name != "Entities")
    runs = list(_nodes(sections, form))
    parser = _elements_2 if form.version < 4 else _elements_4
    elements = [each for section in sections["Elements"] for each in parser(section, form)]
    if not runs or not elements:
        raise lr.InputError("it has no elements: mesh the model, and save a view with PostProcessing.SaveMesh = 1")
    _check_entities(model, elements, _only_ghosts(sections["GhostElements"], form), path, with_arrays)
    node_tags = np.concatenate([tags for tags, _ in runs])
    indices = positions(np.concatenate([each.block.nodes.ravel() for each in elements]), node_tags)
    for k, own in enumerate(np.split(indices, np.cumsum([each.block.nodes.size for each in elements])[:-1])):
        block = Block(elements[k].block.shape, own.reshape(elements[k].block.nodes.shape))
        elements[k] = elements[k]._replace(block=block)
    contents = Contents(np.vstack([points[:, :3] for _, points in runs]), [each.block for each in elements])
    _add_arrays(contents, sections["ElementData"], form, elements, with_arrays)
    names = _names(sections["PhysicalNames"])
    for group, block in _members(elements, model.groups):
        keys = [names.get((block.dimension, group)), None if str(group) in names.values() else str(group)]
        contents.groups += [(key, block) for key in keys if key is not None]
    if with_arrays:
        contents.point_data = _arrays(sections["NodeData"], form, node_tags)
        for section in sections["ElementNodeData"]:
            contents.unread[_view(section)[0]] = "is ElementNodeData: save it as NodeData or ElementData"
    elif names and not contents.groups:
        warn(f"the groups of {path} are empty, as with Mesh.SaveAll in format 2: save it in format 4.1")
    return contents
