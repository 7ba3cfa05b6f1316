"""The values of `--set` and `--vary`, as overrides and as a grid."""

import re
from collections.abc import Sequence
from typing import Any

import lowrank as lr
from ocp.problem.document import parse_value

_QUOTED_TEXT_OR_CHARACTER = re.compile(r"""\"[^\"]*\"|'[^']*'|.""", re.DOTALL)


def parse_overrides(texts: Sequence[str]) -> dict[str, Any]:
    """From texts like KEY=VALUE."""
    return {key: parse_value(text) for key, text in _assignments(texts, "--set").items()}


def parse_grid(texts: Sequence[str]) -> dict[str, list[Any]]:
    """From texts like KEY=V1,V2."""
    varied = _assignments(texts, "--vary")
    if len(varied) < len(texts):
        raise lr.InputError("--vary names a key twice: give all its values at once, as KEY=V1,V2")
    return {key: _values(text) for key, text in varied.items()}


def _assignments(texts: Sequence[str], flag: str) -> dict[str, str]:
    assignments = {}
    for text in texts:
        key, equals, value = text.partition("=")
        if not (key and equals):
            raise lr.InputError(f"{flag} needs KEY=VALUE, not '{text}'")
        assignments[key.strip()] = value
    return assignments


def _values(text: str) -> list[Any]:
    """A TOML list, with or without its brackets. Its entries may be expressions without quotes."""
    for candidate in (parse_value(text), parse_value(f"[{text}]")):
        if isinstance(candidate, list):
            return candidate
    text = text.strip()
    is_one_list = text.startswith("[") and text.endswith("]") and len(_split_at_commas(text)) == 1
    return [parse_value(word) for word in _split_at_commas(text[1:-1] if is_one_list else text)]


def _split_at_commas(text: str) -> list[str]:
    """Not at those in brackets or quotes, as in max(x, y)."""
    words = [""]
    depth = 0
    for token in _QUOTED_TEXT_OR_CHARACTER.findall(text):
        if token in ("(", "[", "{"):
            depth += 1
        elif token in (")", "]", "}"):
            depth -= 1
        if token == "," and depth <= 0:
            words.append("")
        else:
            words[-1] += token
    return words
