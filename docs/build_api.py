"""Writes api.md from the docstrings of the public names."""

import dataclasses
import inspect
import re
from functools import cached_property
from pathlib import Path

import discretization
import lowrank
import ocp
from lowrank.solvers.cross.interface import CrossResult
from lowrank.solvers.eigen.interface import EigenResult
from lowrank.solvers.equations.interface import LyapunovResult, RiccatiResult
from lowrank.solvers.evolution.run import EvolutionResult

RETURNED_ONLY = {lowrank: [CrossResult, EigenResult, EvolutionResult, LyapunovResult, RiccatiResult]}


def signature(value):
    """Without annotations, whose text differs between versions of Python and NumPy."""
    found = inspect.signature(value)
    parameters = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name not in ("self", "cls")]
    text = str(found.replace(parameters=parameters, return_annotation=found.empty))
    return re.sub(r"=(Control|Solver)\(.*?\)", r"=\1()", text)


def own_doc(value):
    text = inspect.cleandoc(value.__doc__ or "")
    return "" if text.startswith(f"{getattr(value, '__name__', '')}(") else text


def members(kind):
    ours = [base for base in kind.__mro__ if base is kind or base.__name__ in ("Format", "AxisOperator", "Structured")]
    for name, member in {name: m for base in reversed(ours) for name, m in vars(base).items()}.items():
        function = getattr(member, "__func__", member)
        is_attribute = isinstance(member, property | cached_property)
        if (not name.startswith("_") or name == "__getitem__") and (is_attribute or inspect.isfunction(function)):
            doc = " ".join(own_doc(function).split())
            yield f"- `{name}{'' if is_attribute else signature(function)}`" + (f": {doc}" if doc else "")


def entry(name, value):
    if getattr(value, "__name__", name) != name:
        return [f"### {name}", f"The same as `{value.__name__}`."]
    is_class = inspect.isclass(value)
    is_returned = is_class and issubclass(value, lowrank.Result | Exception)
    abstract = is_class and (inspect.isabstract(value) or getattr(value, "_is_protocol", False))
    parts = [f"### {name}", "" if is_returned or abstract else f"`{name}{signature(value)}`", own_doc(value)]
    if is_returned and dataclasses.is_dataclass(value):
        parts.append("Fields: " + ", ".join(f"`{field}`" for field in inspect.get_annotations(value)) + ".")
    return [part for part in [*parts, "\n".join(members(value)) if is_class else ""] if part and part != "Fields: ."]


def page():
    parts = ["# API reference", "`make api` builds this page from the docstrings."]
    for package in (lowrank, lowrank.qtt, ocp, discretization):
        parts += [f"## {package.__name__}", own_doc(package)]
        names = [name for name in package.__all__ if package is not discretization or name not in ocp.__all__]
        named = {name: getattr(package, name) for name in names}
        for name, value in (named | {kind.__name__: kind for kind in RETURNED_ONLY.get(package, [])}).items():
            if inspect.isfunction(value) or inspect.isclass(value):
                parts += entry(name, value)
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), encoding="utf-8")
