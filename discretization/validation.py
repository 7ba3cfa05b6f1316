"""Checks on what a user states, with messages that name the cause."""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any


def unknown(kind: str, name: Any, known: Iterable[Any]) -> ValueError:
    """The error for a name that is not among `known`. It lists them, and suggests the nearest."""
    names = {str(each).casefold(): str(each) for each in known}
    nearest = difflib.get_close_matches(str(name).casefold(), names, n=1)
    hint = f"did you mean '{names[nearest[0]]}'? " if nearest else ""
    return ValueError(f"unknown {kind} '{name}': {hint}known: {', '.join(names.values()) or 'none'}")


def choice(value: Any, name: str, known: Iterable[str]) -> str:
    """One of the `known` words, in whatever letter case it was given."""
    words = list(known)
    if isinstance(value, str) and value.casefold() in words:
        return value.casefold()
    raise unknown(name, value, words)


def _is_moderate(value: Any) -> bool:
    return abs(value) < 1e300  # unlike math.isfinite, this takes any integer


def number(value: Any, name: str, *, least: float = -math.inf, above: float = -math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not _is_moderate(value):
        raise ValueError(f"{name} must be a finite number, not {value!r}")
    if float(value) < least or float(value) <= above:
        limit = f"at least {least:g}" if float(value) < least else f"greater than {above:g}"
        raise ValueError(f"{name} must be {limit}, not {value!r}")
    return float(value)


def integer(value: Any, name: str, least: int, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        limits = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise ValueError(f"{name} must be an integer {limits}, not {value!r}")
    return int(value)
