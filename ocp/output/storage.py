"""A whole solution in one file, in the container format of `lowrank.save`. See docs/formats.md."""

import dataclasses
import os
from typing import Any

import discretization
import lowrank as lr
from discretization import RandomFunction
from ocp.solution import Solution

_KIND, _VERSION = "ocp-solution", 2
_FUNCTIONS = ("state", "control", "adjoint", "target")
_FIGURES = tuple(f.name for f in dataclasses.fields(Solution) if f.name not in {*_FUNCTIONS, "x", "history"})


def save_solution(path: str | os.PathLike, solution: Solution) -> None:
    """Write `solution` to `path`, atomically. It holds the mesh and the chaos, so it opens without the problem."""
    functions = {name: getattr(solution, name) for name in _FUNCTIONS}
    on_a_boundary = solution.control is not None and isinstance(solution.control.space, discretization.BoundarySpace)
    lr.save(
        path,
        {
            "kind": _KIND,
            "version": _VERSION,
            "basis": discretization.describe_basis(solution.state),
            "control_basis": discretization.describe_basis(functions["control"]) if on_a_boundary else None,
            "coefficients": {name: function and function.coefficients for name, function in functions.items()},
            "figures": {name: getattr(solution, name) for name in _FIGURES},
            "history": [list(step) for step in solution.history],
        },
    )


def load_solution(path: str | os.PathLike) -> Solution:
    """The solution that `save_solution` wrote to `path`. Any other file raises `lowrank.FileFormatError`."""
    stored: Any = lr.load(path)
    if not isinstance(stored, dict) or stored.get("kind") != _KIND:
        raise lr.FileFormatError(f"{path} does not hold a solution")
    try:
        if stored["version"] <= _VERSION:
            return _restored(stored)
    except (LookupError, TypeError, ValueError) as error:
        raise lr.FileFormatError(f"{path} holds a damaged solution ({type(error).__name__}: {error})") from error
    raise lr.FileFormatError(f"{path} holds a solution of version {stored['version']}, newer than {_VERSION}: upgrade")


def _restored(stored: dict[str, Any]) -> Solution:
    space, chaos, variables = discretization.restore_basis(stored["basis"])
    spaces = {"control": discretization.restore_basis(own)[0]} if (own := stored.get("control_basis")) else {}
    functions: dict[str, Any] = {
        name: None if coefficients is None else RandomFunction(spaces.get(name, space), chaos, coefficients, variables)
        for name, coefficients in stored["coefficients"].items()
    }
    history = tuple(lr.Step(*step) for step in stored["history"])
    return Solution(x=functions["state"].coefficients, history=history, **functions, **stored["figures"])
