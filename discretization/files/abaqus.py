"""The mesh keywords of an Abaqus deck. meshio keeps only the last part, and misaligns the sets."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

import lowrank as lr
from discretization.files.contents import Block, Contents, in_space, joined
from discretization.files.cutting import WIDTHS
from lowrank.runtime.notices import warn

_SOLID = re.compile(r"(?:[AD]|DC|EM|Q)?C?3D(\d+)")
_PLANE = re.compile(r"(?:(?:[AD]|DC|EM)?C(?:2D|G?AX)|CP[ES]G?|M3D|SFM3D|R3D|DS|S|STRI)(\d+)")
_LINE = re.compile(r"(?:T[23]D|DC1D|R2D)([23])|B[23]([123])")
_SOLIDS = {count: shape for shape in ("tetra", "pyramid", "wedge", "hexahedron") for count in WIDTHS[shape]}
_PLANES = {count: shape for shape in ("triangle", "quad") for count in WIDTHS[shape]}
# For the faces S1, S2, ... of each shape, their places in `SIDES`.
_FACES = {"tetra": [3, 0, 1, 2], "pyramid": [4, 0, 1, 2, 3], "wedge": [3, 4, 0, 1, 2], "hexahedron": [4, 5, 0, 1, 2, 3]}
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY")
_INPUT = re.compile(r'(?i)\*(?:include|node|element|nset|elset)\s*(?:,.*)?,\s*input\s*=\s*"?([^,"]+)')
# Files that include others more deeply than this include themselves.
_MAX_INCLUDE_DEPTH = 20


class _Card(NamedTuple):
    keyword: str
    options: dict[str, str]
    lines: list[str]

    @property
    def rows(self) -> list[list[str]]:
        return [[word.strip().strip('"') for word in line.rstrip(", ").split(",")] for line in self.lines]


def _lines(path: Path, depth: int = 0) -> Iterator[str]:
    if depth > _MAX_INCLUDE_DEPTH:
        raise lr.InputError(f"{path} includes itself")
    text = path.read_text("utf-8-sig", "replace")
    # A keyword's line that ends in a comma goes on in the next.
    text = re.sub(r"(?m)^(\*[^*].*,)\s*\n(?=.*=)(?!\*)", r"\1", text)
    for line in map(str.strip, text.splitlines()):
        if not line or line.startswith("**"):
            continue
        yield line
        included = _INPUT.match(line)
        if included:
            yield from _lines(path.parent / included[1].strip(), depth + 1)


def _cards(path: Path) -> list[_Card]:
    cards = [_Card("", {}, [])]
    for line in _lines(path):
        if line[0] != "*":
            cards[-1].lines.append(line)
        elif not line.upper().startswith("*INCLUDE"):
            keyword, *options = line[1:].split(",")
            pairs = (option.partition("=") for option in options)
            cards.append(
                _Card(keyword.replace(" ", "").upper(), {k.strip().upper(): v.strip(' "') for k, _, v in pairs}, [])
            )
    return cards


def _kind(name: str) -> tuple[str, int] | None:
    """The shape and the number of nodes of an element type, if it is known."""
    solid = _SOLID.match(name)
    if solid and int(solid[1]) in _SOLIDS:
        count = int(solid[1])
        return _SOLIDS[count], count
    plane = _PLANE.match(name)
    if plane and int(plane[1][0]) in _PLANES:
        count = int(plane[1][0])
        return _PLANES[count], count
    line = _LINE.match(name)
    if not line:
        return None
    truss_nodes, beam_order = line.groups()
    if truss_nodes:
        return "line", int(truss_nodes)
    return "line", 3 if beam_order == "2" else 2


class _Part:
    """Nodes, elements and sets under their own numbers. A set's key is its kind and its name in capitals."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.placement: list[list[str]] = []
        self.nodes: dict[int, list[float]] = {}
        self.elements: list[tuple[np.ndarray, Block]] = []
        self.sets: dict[tuple[str, str], list[int]] = defaultdict(list)
        self.names: dict[tuple[str, str], str] = {}
        self.faces: list[tuple[str, list[int], int]] = []

    def members(self, kind: str, word: str) -> list[int]:
        if not word.isdigit() and (kind, word.upper()) not in self.sets:
            raise lr.InputError(f"the set '{word}' is used before it is defined")
        return [int(word)] if word.isdigit() else self.sets[kind, word.upper()]

    def add(self, kind: str, name: str | None, members: list[int], hidden: bool = False) -> None:
        if name:
            self.sets[kind, name.upper()] += members
            if not hidden:
                self.names.setdefault((kind, name.upper()), name)

    def take(self, card: _Card) -> None:
        if card.keyword == "NODE":
            if card.options.get("SYSTEM", "R").upper() != "R":
                raise lr.InputError("its nodes are in cylindrical or spherical coordinates: export Cartesian ones")
            nodes = {int(row[0]): [float(word or 0) for word in (*row[1:], "", "")[:3]] for row in card.rows}
            self.nodes |= nodes
            self.add("NSET", card.options.get("NSET"), list(nodes))
        elif card.keyword == "ELEMENT" and card.lines:
            name = card.options["TYPE"].upper()
            kind = _kind(name)
            if kind is None:
                warn(f"the elements of type {name} in {self._path} are left out, as they are no solid or plane cells")
                return self.add("ELSET", card.options.get("ELSET"), [])
            if "AX" in name:
                warn(f"{self._path} is axisymmetric, but is solved as a plane: multiply the coefficients by x")
            numbers = np.array(" ".join(card.lines).replace(",", " ").split(), np.int64)
            if len(numbers) % (kind[1] + 1):
                raise EOFError(f"an element of type {name} lacks some of its {kind[1]} nodes")
            rows = numbers.reshape(-1, kind[1] + 1)
            self.elements.append(
                (rows[:, 0], Block(kind[0], rows[:, [1, -1] if kind[0] == "line" else slice(1, None)]))
            )
            self.add("ELSET", card.options.get("ELSET"), rows[:, 0].tolist())

    def contents(self, prefix: str | None) -> Contents:
        numbers = np.array(sorted(self.nodes), np.int64)
        places = np.append(np.argsort(list(self.nodes), kind="stable"), -1)

        def index(nodes: np.ndarray) -> np.ndarray:
            return places[np.where(np.isin(nodes, numbers), np.searchsorted(numbers, nodes), -1)]

        blocks = [Block(block.shape, index(block.nodes)) for _, block in self.elements]
        contents = Contents(self._placed(np.reshape(list(self.nodes.values()), (-1, 3))), blocks)

        def chosen(members: list[int]) -> list[Block]:
            return [block.chosen(np.isin(own, members)) for (own, _), block in zip(self.elements, blocks)]

        for (kind, key), name in self.names.items():
            for alias in [name, f"{prefix}.{name}"] if prefix else [name]:
                if kind == "NSET":
                    contents.point_sets.append((alias, index(np.array(self.sets[kind, key], np.int64))))
                else:
                    contents.groups += [(alias, block) for block in chosen(self.sets[kind, key])]
        for name, members, face in self.faces:
            for block in (block for block in chosen(members) if len(block.nodes)):
                contents.groups.append(
                    (name, block.side(_FACES.get(block.shape, range(4))[face]) if face >= 0 else block)
                )
        contents.groups += [(prefix, block) for block in blocks if prefix]
        return contents

    def _placed(self, points: np.ndarray) -> np.ndarray:
        """An instance is moved, and then turned about an axis through two points."""
        from scipy.spatial.transform import Rotation

        for row in (np.array([float(word or 0) for word in row]) for row in self.placement):
            if len(row) <= 3:
                points = points + in_space(row[None])
            else:
                axis = (row[3:6] - row[:3]) / np.linalg.norm(row[3:6] - row[:3])
                points = row[:3] + Rotation.from_rotvec(np.radians(row[6]) * axis).apply(points - row[:3])
        return points


def _apply(card: _Card, own: _Part, instances: dict[str, _Part]) -> None:
    """A set or a surface of the assembly goes to the instances that it names."""

    def owners(kind: str, word: str) -> list[tuple[_Part, list[int]]]:
        instance, dot, rest = word.partition(".")
        if "INSTANCE" in card.options or (dot and instance.upper() in instances):
            part = instances[card.options.get("INSTANCE", instance).upper()]
            return [(part, part.members(kind, rest if dot and instance.upper() in instances else word))]
        known = [part for part in instances.values() if (kind, word.upper()) in part.sets]
        return [(part, part.members(kind, word)) for part in known or [own]]

    kind = card.keyword
    hidden = "INTERNAL" in card.options
    surface_type = card.options.get("TYPE", "ELEMENT").upper()
    if kind in _GENERATORS or (kind == "SYSTEM" and card.lines):
        raise lr.InputError(f"it makes or moves nodes by *{kind}: import it into Abaqus/CAE and write it out again")
    if kind in ("NSET", "ELSET"):
        own.add(kind, card.options[kind], [], True)
        if "ELSET" in card.options and kind == "NSET":
            for part, members in owners("ELSET", card.options["ELSET"]):
                nodes = [n for ids, block in part.elements for n in block.nodes[np.isin(ids, members)].ravel().tolist()]
                part.add(kind, card.options[kind], nodes, hidden)
        for row in card.rows:
            if "GENERATE" in card.options:
                run = list(range(int(row[0]), int(row[1]) + 1, int(row[2]) if row[2:] else 1))
                owners(kind, row[0])[0][0].add(kind, card.options[kind], run, hidden)
                continue
            for part, members in (each for word in row if word for each in owners(kind, word)):
                part.add(kind, card.options[kind], members, hidden)
    elif kind == "SURFACE" and surface_type in ("ELEMENT", "NODE"):
        for word, *side in card.rows:
            for part, members in owners("NSET" if surface_type == "NODE" else "ELSET", word):
                if surface_type == "NODE":
                    part.add("NSET", card.options["NAME"], members)
                elif side and side[0][1:].isdigit():
                    part.faces.append((card.options["NAME"], members, int(side[0][1:]) - 1))
                elif side:
                    part.faces.append((card.options["NAME"], members, -1))
    else:
        own.take(card)


def read(path: Path, with_arrays: bool) -> Contents:
    top: list[_Card] = []
    parts: dict[str, list[_Card]] = {}
    instances: list[tuple[_Card, list[_Card]]] = []
    current = top
    depth = 0
    for card in _cards(path):
        if card.keyword == "PART":
            current = parts[card.options["NAME"].upper()] = []
        elif card.keyword == "INSTANCE":
            current = list(parts[card.options["PART"].upper()])
            instances.append((card, current))
        else:
            current = top if card.keyword in ("ENDPART", "ENDINSTANCE") else current
            current.append(card)
        if card.keyword in ("PART", "ASSEMBLY"):
            depth += 1
        elif card.keyword in ("ENDPART", "ENDASSEMBLY"):
            depth -= 1
    if depth > 0:
        raise EOFError("a *Part or the *Assembly has no end")
    placed: dict[str, tuple[str, _Part]] = {}
    for card, cards in instances or [(_Card("", {"NAME": name}, []), cards) for name, cards in parts.items()]:
        part = _Part(path)
        placed[card.options["NAME"].upper()] = card.options["NAME"], part
        part.placement = card.rows
        for each in cards:
            _apply(each, part, {})
    whole = _Part(path)
    for card in top:
        _apply(card, whole, {key: part for key, (_, part) in placed.items()})
    if whole.elements and top[-1].keyword == "ELEMENT":
        used = len(np.unique(np.concatenate([block.nodes.ravel() for _, block in whole.elements])))
        if used < len(whole.nodes) or not path.read_bytes().endswith(b"\n"):
            warn(f"{path} may be cut short: it ends among its elements, which use {used} of {len(whole.nodes)} nodes")
    named = [part.contents(name if len(placed) > 1 else None) for name, part in placed.values()]
    return joined([*named, whole.contents(None)])
