"""From the tables of a problem file to a Problem. The format is described in docs/problem-files.md."""

import dataclasses
import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import discretization
import lowrank as lr
from discretization import LAWS, Dirichlet, Equation, Neumann, PointSource, RandomField, Robin, validation
from lowrank.runtime.notices import warn
from ocp.problem.document import read_document, with_overrides
from ocp.problem.statement import Control, Objective, Problem, Solver

_SECTIONS = ("mesh", "constants", "data", "random", "chaos", "equation", "boundary", "objective", "control", "solver")
_MESH_KEYS = ("rectangle", "box", "cells", "file", "facets", "merge", "degree", "refine", "regions", "boundaries")
_RANDOM_KINDS: list[type] = [RandomField, *LAWS.values()]
_CONDITIONS = ("dirichlet", "neumann", "robin")


def load_problem(path: str | os.PathLike, overrides: Mapping[str, object] | None = None) -> Problem:
    """The problem in the file at `path`. `overrides` maps dotted keys to values, as `--set` does."""
    return build_problem(with_overrides(read_document(path), overrides or {}), Path(path).parent)


def build_problem(document: Mapping[str, Any], folder: Path) -> Problem:
    _table(document, "", _SECTIONS, required=["mesh", "equation", "boundary"])
    mesh = _table(document["mesh"], "mesh", _MESH_KEYS)
    chaos = _table(document.get("chaos", {}), "chaos", ["degree", "weights", "rtol"])
    if "rtol" in chaos and len(chaos) > 1:
        warn("chaos.degree and chaos.weights have no effect beside chaos.rtol", lr.IgnoredOptionWarning)
    return Problem(
        equation=_equation(_table(document["equation"], "equation")),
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
        chaos_rtol=chaos.get("rtol"),
        chaos_weights=_table(chaos.get("weights", {}), "chaos.weights"),
        objective=_construct(Objective, document["objective"], "objective") if "objective" in document else None,
        control=_construct(Control, document.get("control", {}), "control"),
        solver=_construct(Solver, document.get("solver", {}), "solver"),
        mesh=_mesh(mesh, folder),
        boundaries=_table(mesh.get("boundaries", {}), "mesh.boundaries"),
        data={
            key: _data(each, f"data.{key}", folder) for key, each in _table(document.get("data", {}), "data").items()
        },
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
    return [field.name for field in dataclasses.fields(kind) if not field.metadata.get("python_only")]


def _construct(kind: type, value: Any, path: str) -> Any:
    required = [f.name for f in dataclasses.fields(kind) if f.default is f.default_factory is dataclasses.MISSING]
    table = _table(value, path, _fields(kind), required)
    try:
        return kind(**table)
    except lr.InputError as error:
        joint = "." if isinstance(error, validation.BadValueError) and error.name in table else ": "
        raise lr.InputError(f"{path}{joint}{error}") from None


def _path(table: dict[str, Any], key: str, section: str, folder: Path) -> Path:
    if not isinstance(table[key], str):
        raise lr.InputError(f"{section}.{key} must be a path, not {table[key]!r}")
    return folder / table[key]


def _mesh(table: dict[str, Any], folder: Path) -> Any:
    kinds = [key for key in ("file", "box", "rectangle") if key in table]
    if not kinds:
        raise lr.InputError("mesh.rectangle is missing: give that, mesh.box or mesh.file")
    others = ["box", "rectangle", "cells"] if kinds[0] == "file" else [*kinds[1:], "facets", "merge"]
    if extra := [f"mesh.{key}" for key in others if key in table]:
        raise lr.InputError(f"mesh.{kinds[0]} replaces {' and '.join(extra)}: remove those")
    if kinds == ["file"]:
        if not isinstance(merge := table.get("merge", False), bool):
            raise lr.InputError(f"mesh.merge must be true or false, not {merge!r}")
        facets = _path(table, "facets", "mesh", folder) if "facets" in table else None
        mesh = discretization.read_mesh(_path(table, "file", "mesh", folder), facets=facets, merge=merge)
    else:
        _table(table, "mesh", required=["cells"])
    try:
        grid = discretization.box if kinds == ["box"] else discretization.rectangle
        return discretization.refine(
            mesh if "file" in table else grid(table[kinds[0]], table["cells"]), table.get("refine", 0)
        )
    except lr.InputError as error:
        raise lr.InputError(f"mesh: {error}") from None


def _data(value: Any, path: str, folder: Path) -> discretization.MeshData:
    table = _table(value, path, ["file", "array", "on"], required=["file", "array"])
    file = _path(table, "file", path, folder)
    try:
        return discretization.read_data(file, str(table["array"]), table.get("on"))
    except lr.InputError as error:
        raise lr.InputError(f"{path}: {error}") from None


def _equation(table: dict[str, Any]) -> Equation:
    if isinstance(sources := table.get("point_sources"), list):
        table["point_sources"] = [_construct(PointSource, each, "equation.point_sources") for each in sources]
    return _construct(Equation, table, "equation")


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
