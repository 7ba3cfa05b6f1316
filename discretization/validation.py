"""Checks on what a user states, with messages that name the cause."""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any, TypeVar

import lowrank as lr


class BadValueError(lr.InputError):
    """The parameter `name` has a wrong value; `complaint` is the rest of the sentence."""

    def __init__(self, name: str, complaint: str) -> None:
        super().__init__(name, complaint)
        self.name, self.complaint = name, complaint

    def __str__(self) -> str:
        return f"{self.name} {self.complaint}"


def unknown(kind: str, name: object, known: Iterable[object], prefix: str = "") -> lr.InputError:
    """The error for a `name` of some `kind` that is not among `known`. It lists them, and suggests the nearest.

    `prefix` is shown before the name.
    """
    names = {str(each).casefold(): str(each) for each in known}
    nearest = difflib.get_close_matches(str(name).casefold(), names, n=1)
    hint = f"did you mean '{names[nearest[0]]}'? " if nearest else ""
    return lr.InputError(f"unknown {kind} '{prefix}{name}': {hint}known: {', '.join(names.values()) or 'none'}")


_Word = TypeVar("_Word", bound=str)


def choice(value: object, name: str, known: Iterable[_Word]) -> _Word:
    """The one of the `known` words that `value` is, in whatever letter case. `name` is for the error."""
    words = list(known)
    if isinstance(value, str) and value.casefold() in words:
        return next(word for word in words if word == value.casefold())
    raise unknown(name, value, words)


def _is_moderate(value: Any) -> bool:
    return abs(value) < 1e300  # unlike math.isfinite, this takes any integer


def number(value: object, name: str, *, least: float = -math.inf, above: float = -math.inf) -> float:
    """`value` as a finite float of at `least` one limit and `above` another. `name` is for the error."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not _is_moderate(value):
        raise BadValueError(name, f"must be a finite number, below 1e300 in size, not {value!r}")
    if float(value) < least or float(value) <= above:
        limit = f"at least {least:g}" if float(value) < least else f"greater than {above:g}"
        raise BadValueError(name, f"must be {limit}, not {value!r}")
    return float(value)


def integer(value: object, name: str, least: int, most: float = math.inf) -> int:
    """`value` as an integer from `least` to `most`. `name` is for the error."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        limits = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise BadValueError(name, f"must be an integer {limits}, not {value!r}")
    return int(value)
