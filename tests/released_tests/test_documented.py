"""Every public name says what it takes, and its types say what they are."""

import inspect
import re
import typing
from functools import cached_property

from surface import PACKAGES, is_ours

# Where anything really is accepted or returned.
ANYTHING = {
    "lowrank.Operator.apply": "x return",  # a subclass says which formats it takes
    "lowrank.load": "return",
}


def public():
    """Each public function, class, method and property, once."""
    found = {}
    for package in map(__import__, PACKAGES):
        for name in package.__all__:
            value = getattr(package, name)
            inside = vars(value).items() if inspect.ismodule(value) else [(name, value)]
            for own_name, each in inside:
                if (
                    is_ours(each)
                    and not own_name.startswith("_")
                    and (inspect.isclass(each) or inspect.isfunction(each))
                ):
                    found.setdefault(each, f"{package.__name__}.{own_name}")
    for kind, path in [(kind, path) for kind, path in found.items() if inspect.isclass(kind)]:
        for name, member in inspect.getmembers(kind, lambda member: not inspect.isclass(member)):
            function = (
                member.fget
                if isinstance(member, property)
                else member.func
                if isinstance(member, cached_property)
                else member
            )
            if not name.startswith("_") and inspect.isroutine(function) and is_ours(function):
                found.setdefault(
                    inspect.unwrap(getattr(function, "__func__", function)), (f"{path}.{name}", kind, name)
                )
    return [(value, *(place if isinstance(place, tuple) else (place, None, None))) for value, place in found.items()]


def docstring(value, owner, name):
    """A method may rely on that of the one that it overrides."""
    if owner is None:
        return "" if (value.__doc__ or "").startswith(f"{value.__name__}(") else value.__doc__ or ""
    return next((text for base in owner.__mro__ if name in vars(base) and (text := getattr(base, name).__doc__)), "")


def parameters(value):
    if inspect.isclass(value) and (issubclass(value, BaseException) or getattr(value, "_is_protocol", False)):
        return {}
    return {name: p for name, p in inspect.signature(value).parameters.items() if name not in ("self", "cls")}


def test_every_public_name_has_a_docstring_that_names_its_parameters():
    gaps = {}
    for value, path, owner, name in public():
        text = docstring(value, owner, name)
        if inspect.isclass(value):
            text += "".join(base.__doc__ or "" for base in value.__mro__[1:] if is_ours(base)) if text else ""
        missing = [each for each in parameters(value) if not re.search(rf"\b{each}\b", text)]
        if missing or not text:
            gaps[path] = missing
    assert not gaps


def test_any_stands_only_where_anything_is_accepted():
    found = {}
    for value, path, *_ in public():
        annotations = {name: p.annotation for name, p in parameters(value).items()}
        if not inspect.isclass(value):
            annotations["return"] = inspect.signature(value).return_annotation
        if vague := [
            name
            for name, each in annotations.items()
            if each is typing.Any or re.search(r"\[typing.Any(, \.\.\.)?\]$", str(each))
        ]:
            found[path] = " ".join(vague)
    assert found == ANYTHING
