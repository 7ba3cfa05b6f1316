"""The public interface as plain data. Run on a release, it writes what later ones must keep: surface.py FOLDER."""

import argparse
import dataclasses
import importlib
import inspect
import json
import sys
from pathlib import Path

import numpy as np

import lowrank as lr
from ocp.cli.commands import _parser

PACKAGES = ("lowrank", "discretization", "ocp")


def parameters(function):
    def default(value):
        if value is inspect.Parameter.empty:
            return "required"
        return type(value).__name__ if dataclasses.is_dataclass(value) else repr(value)

    return [f"{p.name} {p.kind.name} {default(p.default)}" for p in inspect.signature(function).parameters.values()]


def is_ours(value):
    return getattr(value, "__module__", "").partition(".")[0] in PACKAGES


def members(kind):
    found = {field.name: [] for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else {}
    for base in filter(is_ours, reversed(kind.__mro__)):
        for name, member in vars(base).items():
            function = getattr(member, "__func__", member)
            if inspect.isfunction(function):
                if not name.startswith("_") or (name.endswith("__") and is_ours(function) and name not in HOOKS):
                    found[name] = parameters(function)
            elif not name.startswith("_"):
                found[name] = []
    return found | ({"_fields": list(kind._fields)} if hasattr(kind, "_fields") else {})


HOOKS = {"__post_init__", "__reduce__", "__repr__", "__replace__", "__subclasshook__", "__annotate_func__"}


def describe(path, value):
    if inspect.ismodule(value):
        for name, member in vars(value).items():
            if not name.startswith("_") and getattr(member, "__module__", None) == value.__name__:
                yield from describe(f"{path}.{name}", member)
    elif inspect.isclass(value) and is_ours(value):
        yield path, []
        for base in value.__mro__[1:]:
            if not is_ours(base) or base.__name__ in importlib.import_module(base.__module__.split(".")[0]).__all__:
                yield f"{path} is a {base.__name__}", []
        yield from ((f"{path}.{name}", each) for name, each in members(value).items())
    else:
        yield path, parameters(value) if inspect.isfunction(value) else []


def flags():
    (commands,) = (action for action in _parser()._actions if isinstance(action, argparse._SubParsersAction))
    for command, parser in commands.choices.items():
        for action in parser._actions:
            for word in action.option_strings or [action.dest]:
                yield f"ocp {command} {word}", [f"{action.nargs} {action.default!r} {action.required}"]


def surface():
    named = {
        f"{package}.{name}": getattr(module, name)
        for package in PACKAGES
        for module in [importlib.import_module(package)]
        for name in module.__all__
    }
    named["lowrank.cross()"] = type(lr.cross(lambda indices: indices[:, 0], [2]))
    named["lowrank.eigsh()"] = type(lr.eigsh(lr.KroneckerOperator([[np.eye(2)]])))
    named["lowrank.lyapunov()"] = type(lr.lyapunov(-np.eye(2), np.ones(2)))
    named["lowrank.riccati()"] = type(lr.riccati(-np.eye(2), np.ones((2, 1)), np.ones((1, 2))))
    named["lowrank.sylvester()"] = type(lr.sylvester(np.eye(2), np.eye(2), lr.LowRankMatrix(np.ones(2), np.ones(2))))
    named["lowrank.evolve()"] = type(lr.evolve(-np.eye(2), np.ones(2), 1))
    named["lowrank.fit()"] = type(lr.fit(np.argwhere(np.ones((6, 6))), np.ones(36), [6, 6]))
    return dict(pair for path, value in named.items() for pair in describe(path, value)) | dict(flags())


if __name__ == "__main__":
    lines = (f"{json.dumps(path)}: {json.dumps(value)}" for path, value in surface().items())
    Path(sys.argv[1], "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
