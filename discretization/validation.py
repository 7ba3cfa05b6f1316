"""Checks on what a user states, with messages that name the cause."""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any, TypeVar

import lowrank as lr

# Larger numbers overflow in the first product. Unlike math.isfinite, a comparison with this takes any integer.
_MAX_MAGNITUDE = 1e300


class BadValueError(lr.InputError):
    """A parameter has a wrong value.

    Parameters
    ----------
    name : str
        The parameter. A caller may raise the error again under a longer name.
    complaint : str
        The rest of the sentence.
    """

    def __init__(self, name: str, complaint: str) -> None:
        super().__init__(name, complaint)
        self.name = name
        self.complaint = complaint

    def __str__(self) -> str:
        return f"{self.name} {self.complaint}"


def unknown(kind: str, name: object, known: Iterable[object], prefix: str = "") -> lr.InputError:
    """Make the error for an unknown name. It lists the known ones, and suggests the nearest.

    Parameters
    ----------
    kind : str
        What the name should be the name of.
    name : object
        The name that was given.
    known : iterable
        The valid names.
    prefix : str, optional
        Text to show before the name.

    Returns
    -------
    lowrank.InputError
        The error, for the caller to raise.

    Examples
    --------
    >>> from discretization import validation
    >>> print(validation.unknown("boundary", "lefft", ["left", "right"]))
    unknown boundary 'lefft': did you mean 'left'? known: left, right
    """
    names = {str(each).casefold(): str(each) for each in known}
    nearest = difflib.get_close_matches(str(name).casefold(), names, n=1)
    hint = f"did you mean '{names[nearest[0]]}'? " if nearest else ""
    return lr.InputError(f"unknown {kind} '{prefix}{name}': {hint}known: {', '.join(names.values()) or 'none'}")


_Word = TypeVar("_Word", bound=str)


def choice(value: object, name: str, known: Iterable[_Word]) -> _Word:
    """Check that a value is one of some words, in whatever letter case.

    Parameters
    ----------
    value : object
        What was given.
    name : str
        What an error calls it.
    known : iterable of str
        The valid words, in lower case.

    Returns
    -------
    str
        The word.

    Raises
    ------
    lowrank.InputError
        If it is none of them.

    Examples
    --------
    >>> from discretization import validation
    >>> validation.choice("Cells", "on", ["points", "cells"])
    'cells'
    """
    words = list(known)
    if isinstance(value, str) and value.casefold() in words:
        return next(word for word in words if word == value.casefold())
    raise unknown(name, value, words)


def _is_moderate(value: Any) -> bool:
    return abs(value) < _MAX_MAGNITUDE


def number(value: object, name: str, *, least: float = -math.inf, above: float = -math.inf) -> float:
    """Check that a value is a finite real number within limits.

    Parameters
    ----------
    value : object
        What was given. A boolean is no number.
    name : str
        What an error calls it.
    least : float, optional
        A lower limit that it may equal.
    above : float, optional
        A lower limit that it must exceed.

    Returns
    -------
    float
        The number.

    Raises
    ------
    BadValueError
        If it is not such a number.

    Examples
    --------
    >>> from discretization import validation
    >>> validation.number(2, "std", least=0)
    2.0
    """
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not _is_moderate(value):
        raise BadValueError(name, f"must be a finite number, below 1e300 in size, not {value!r}")
    if float(value) < least or float(value) <= above:
        limit = f"at least {least:g}" if float(value) < least else f"greater than {above:g}"
        raise BadValueError(name, f"must be {limit}, not {value!r}")
    return float(value)


def integer(value: object, name: str, least: int, most: float = math.inf) -> int:
    """Check that a value is an integer within limits.

    Parameters
    ----------
    value : object
        What was given. A boolean is no integer.
    name : str
        What an error calls it.
    least : int
        The least valid value.
    most : int, optional
        The largest valid value.

    Returns
    -------
    int
        The integer.

    Raises
    ------
    BadValueError
        If it is not such an integer.

    Examples
    --------
    >>> from discretization import validation
    >>> validation.integer(2, "degree", 1, 3)
    2
    """
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        limits = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise BadValueError(name, f"must be an integer {limits}, not {value!r}")
    return int(value)
