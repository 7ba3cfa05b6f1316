"""A problem file as nested tables: decoding it, and applying overrides."""

import codecs
import copy
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from unicodedata import category, normalize
from unicodedata import name as name_of

import lowrank as lr
from discretization import validation

_MARKS = [(codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32")]
_MARKS += [(codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16")]
_DEEPEST = 50  # real keys have six levels at most, and Python's recursion ends at a few hundred
_PLAIN = {"Zs": "type an ordinary space", "Cf": "delete it"} | dict.fromkeys(["Pi", "Pf"], "type a straight quote")
# Setting one of these keys removes those that it replaces.
_REPLACES = {
    "file": ("rectangle", "box", "cells"),
    "box": ("rectangle",),
    "rectangle": ("box",),
    "terms": ("variance_kept",),
    "variance_kept": ("terms",),
    "dirichlet": ("neumann", "robin"),
    "neumann": ("dirichlet", "robin"),
    "robin": ("dirichlet", "neumann"),
}


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    if b"\0" in data[:2]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:  # a Windows code page; whichever it is, it agrees with this one on all of TOML's syntax
        return data.decode("cp1252", errors="replace")


def read_document(path: str | os.PathLike) -> dict[str, Any]:
    try:
        return tomllib.loads(text := _decode(Path(path).read_bytes()).replace("\r\n", "\n").replace("\r", "\n"))
    except OSError as error:
        raise lr.InputError(f"cannot read the problem file {path}: {error.strerror or error}") from None
    except UnicodeDecodeError as error:
        raise lr.InputError(f"{path} is not valid {error.encoding} text: save it as UTF-8") from None
    except (ValueError, RecursionError) as error:
        raise lr.InputError(f"{path} is not valid TOML: {error}{_likely_cause(text, str(error))}") from None


def _likely_cause(text: str, message: str) -> str:
    """Text that was pasted from a page or a word processor looks right, so the parser's column alone is no help."""
    if not (place := re.search(r"line (\d+), column (\d+)", message)):
        return ""
    line, column = [*text.split("\n"), ""][int(place[1]) - 1], int(place[2]) - 1
    if odd := [letter for letter in line[column : column + 1] if not letter.isascii()]:
        remedy = _PLAIN.get(
            category(odd[0]), "put it in straight quotes" if odd[0].isalpha() else "type it as plain text"
        )
        return f". It has a {name_of(odd[0], 'special character').lower()} (U+{ord(odd[0]):04X}) there: {remedy}"
    return ". Write a path with / or in single quotes" if "\\" in line else ""


def parse_value(text: str) -> Any:
    """A TOML value, or else the text itself."""
    try:
        table = tomllib.loads(f"value = {text}")
    except (ValueError, RecursionError):
        return text.strip()
    return table["value"] if len(table) == 1 else text


def _require_shallow(values: list[Any], depth: int) -> None:
    while values := [
        item
        for each in values
        if isinstance(each, dict | list)
        for item in (each.values() if isinstance(each, dict) else each)
    ]:
        if (depth := depth + 1) > _DEEPEST:
            raise lr.InputError(f"a key or a value is nested more than {_DEEPEST} levels deep")


def with_overrides(document: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    _require_shallow([document, *overrides.values()], max((key.count(".") for key in overrides), default=0))
    changed = copy.deepcopy(dict(document))
    for key, value in overrides.items():
        *parents, last = (part.strip().strip("\"'") for part in key.split("."))
        table = changed
        for depth, parent in enumerate(parents, 1):
            table = table.setdefault(parent, {})
            if not isinstance(table, dict):
                raise lr.InputError(f"cannot set {key}: {'.'.join(parents[:depth])} is not a table")
        if parents[:1] in (["mesh"], ["random"], ["boundary"]):
            for replaced in _REPLACES.get(last, ()):
                if ".".join([*parents, replaced]) not in overrides:
                    table.pop(replaced, None)
        if parents[:1] == ["chaos"]:
            for replaced in ("degree", "weights") if key.endswith("rtol") else ("rtol",):
                if not any(each.startswith(f"chaos.{replaced}") for each in overrides):
                    changed["chaos"].pop(replaced, None)
        table[last] = value
    _require_new_constants_used(document, changed)
    return changed


def _require_new_constants_used(document: Mapping[str, Any], changed: Mapping[str, Any]) -> None:
    """A misspelt constant would otherwise leave the problem as it was, without a word."""
    old, new = document.get("constants", {}), changed.get("constants", {})
    if isinstance(old, dict) and isinstance(new, dict):
        text = str([table for key, table in changed.items() if key != "constants"])
        used, taken = set(re.findall(r"\w+", text)), {normalize("NFKC", name) for name in old}
        alike = {normalize("NFKC", name) for name in used} - taken
        for name in new.keys() - old.keys() - used:
            if normalize("NFKC", name) not in alike:
                raise validation.unknown("constant", name, old)
