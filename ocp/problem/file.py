"""From the tables of a problem file to a Problem. The format is described in docs/problem-files.md."""

import dataclasses
import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import discretization
import lowrank as lr
from discretization import LAWS, Dirichlet, Equation, Neumann, RandomField, Robin, validation
from ocp.problem.document import read_document, with_overrides
from ocp.problem.statement import Control, Objective, Problem, Solver

_SECTIONS = ("mesh", "constants", "random", "chaos", "equation", "boundary", "objective", "control", "solver")
_RANDOM_KINDS: list[type] = [RandomField, *LAWS.values()]
_CONDITIONS = ("dirichlet", "neumann", "robin")


def load_problem(path: str | os.PathLike, overrides: Mapping[str, object] | None = None) -> Problem:
    """The problem in the file at `path`. `overrides` maps dotted keys to values, as `--set` does."""
    return build_problem(with_overrides(read_document(path), overrides or {}), Path(path).parent)


def build_problem(document: Mapping[str, Any], folder: Path) -> Problem:
    _table(document, "", _SECTIONS, required=["mesh", "equation", "boundary"])
    mesh = _table(document["mesh"], "mesh", ["rectangle", "cells", "file", "degree", "refine", "regions"])
    chaos = _table(document.get("chaos", {}), "chaos", ["degree", "weights"])
    return Problem(
        equation=_construct(Equation, document["equation"], "equation"),
        boundary={
            key: _condition(each, f"boundary.{key}") for key, each in _table(document["boundary"], "boundary").items()
        },
        random={
            key: _random(each, f"random.{key}") for key, each in _table(document.get("random", {}), "random").items()
        },
        constants=_table(document.get("constants", {}), "constants"),
        regions=_table(mesh.get("regions", {}), "mesh.regions"),
        degree=mesh.get("degree", Problem.degree),
        chaos_degree=chaos.get("degree", Problem.chaos_degree),
        chaos_weights=_table(chaos.get("weights", {}), "chaos.weights"),
        objective=_construct(Objective, document["objective"], "objective") if "objective" in document else None,
        control=_construct(Control, document.get("control", {}), "control"),
        solver=_construct(Solver, document.get("solver", {}), "solver"),
        mesh=_mesh(mesh, folder),
    )


def _table(
    value: Any, path: str, known: Collection[str] | None = None, required: Collection[str] = ()
) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise lr.InputError(f"{path} must be a table, not {value!r}")
    prefix = f"{path}." if path else ""
    for key in value:
        if known is not None and key not in known:
            raise validation.unknown("key", key, known, prefix)
    for key in required:
        if key not in value:
            raise lr.InputError(f"{prefix}{key} is missing")
    return dict(value)


def _fields(kind: type) -> list[str]:
    return [field.name for field in dataclasses.fields(kind)]


def _construct(kind: type, value: Any, path: str) -> Any:
    required = [f.name for f in dataclasses.fields(kind) if f.default is f.default_factory is dataclasses.MISSING]
    table = _table(value, path, _fields(kind), required)
    try:
        return kind(**table)
    except lr.InputError as error:
        joint = "." if isinstance(error, validation.BadValueError) and error.name in table else ": "
        raise lr.InputError(f"{path}{joint}{error}") from None


def _mesh(table: dict[str, Any], folder: Path) -> Any:
    if "file" in table:
        if not isinstance(table["file"], str):
            raise lr.InputError(f"mesh.file must be a path, not {table['file']!r}")
        if "rectangle" in table or "cells" in table:
            raise lr.InputError("mesh.file replaces mesh.rectangle and mesh.cells: remove those")
        mesh = discretization.read_mesh(folder / table["file"])
    else:
        _table(table, "mesh", required=["rectangle", "cells"])
    try:
        mesh = mesh if "file" in table else discretization.rectangle(table["rectangle"], table["cells"])
        return discretization.refine(mesh, table.get("refine", 0))
    except lr.InputError as error:
        raise lr.InputError(f"mesh: {error}") from None


def _condition(value: Any, path: str) -> Dirichlet | Neumann | Robin:
    table = _table(value, path, _CONDITIONS)
    if len(table) != 1:
        raise lr.InputError(f"{path} needs exactly one of {', '.join(_CONDITIONS)}")
    ((kind, data),) = table.items()
    if kind == "robin":
        return _construct(Robin, data, f"{path}.robin")
    return Dirichlet(data) if kind == "dirichlet" else Neumann(data)


def _random(value: Any, path: str) -> Any:
    table = _table(value, path, sorted({name for kind in _RANDOM_KINDS for name in _fields(kind)}))
    is_field = bool(table.keys() & {"covariance", "correlation_length", "terms", "variance_kept"})
    if not is_field:
        _table(table, path, required=["distribution"])
    name = table.pop("distribution", "uniform")
    if str(name).casefold() == "lognormal":
        raise lr.InputError(f'{path}: for a lognormal input make it "normal", and write exp({path.partition(".")[2]})')
    law = LAWS[validation.choice(name, f"{path}.distribution", LAWS)]
    if not is_field:
        return _construct(law, table, path)
    shape = {key: table.pop(key) for key in ("alpha", "beta") if key in table}
    return _construct(RandomField, table | {"distribution": _construct(law, shape, path)}, path)
