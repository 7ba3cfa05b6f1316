"""A grid of settings, solved into one table that survives interruptions."""

import hashlib
import itertools
import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import numpy as np

import lowrank as lr
from discretization import MeshData
from lowrank.runtime.notices import warn
from ocp import parallel
from ocp.output.text import flattened
from ocp.problem.document import read_document, with_overrides
from ocp.problem.file import build_problem
from ocp.problem.statement import Problem
from ocp.solution import Solution
from ocp.solve import solve_problem
from ocp.studies.store import Case, Row, Store, digest

_WITH_SIDE_FILES = (".xdmf", ".xmf", ".node", ".ele", ".inp")  # meshio reads further files for these


def sweep(
    path: str | os.PathLike,
    grid: Mapping[str, Sequence[object] | np.ndarray],
    overrides: Mapping[str, object] | None = None,
    *,
    out: str | os.PathLike | None = None,
    executor: Executor | None = None,
    callback: Callable[[Row], object] | None = None,
) -> list[Row]:
    """Solve the problem file at `path` for every combination in `grid`, which maps dotted keys to lists of values.

    `overrides` are as in `load_problem`, and `callback` receives each row as it is finished. Each row holds the
    settings and the summary; a case that fails has `converged` false and says why. With `out`, finished cases are kept
    there beside table.csv, and a later call solves only the missing ones. The first case of each shape warm-starts the
    others, whatever the executor, so the table does not depend on the order of work.
    """
    cases = _cases(Path(path), grid, overrides or {})
    store = Store(None if out is None else Path(out), cases)
    leaders = {case.family: case for case in reversed(cases)}
    followed = {case.family for case in cases if leaders[case.family] is not case}
    starts: dict[str, Solution | None] = {}
    for leading in (True, False):
        pending = [case for case in cases if (leaders[case.family] is case) == leading and not store.has(case)]
        if not leading:
            starts |= {family: store.start(leaders[family]) for family in {c.family for c in pending} - starts.keys()}
        tasks = [(case.problem, starts.get(case.family), leading and case.family in followed) for case in pending]
        for position, outcome in parallel.completed(_solve_case, tasks, executor):
            case = pending[position]
            try:
                summary, solution = parallel.result_of(outcome)
            except parallel.WorkerLostError as error:
                summary, solution = _failure(error) | {"worker_lost": True}, None
            if leading:
                starts[case.family] = solution
            store.add(case, summary, solution)
            if callback:
                callback(case.settings | summary)
    store.write_table()
    return store.rows()


def _failure(error: Exception) -> Row:
    return {"converged": False, "status": "error", "message": str(error) or "out of memory"}


def _solve_case(problem: Problem, start: Solution | None, keep: bool) -> tuple[Row, Solution | None]:
    try:
        solution = solve_problem(problem, start)
    except (lr.InputError, MemoryError, FloatingPointError) as error:
        return _failure(error), None
    summary = {
        key: value for key, value in flattened(solution.summary(), ["fluxes", "variance_kept"]).items() if key != "mesh"
    }
    return summary, solution if keep and solution.converged else None


def _cases(path: Path, grid: Mapping[str, Any], overrides: Mapping[str, Any]) -> list[Case]:
    for key, values in grid.items():
        if isinstance(values, str) or not hasattr(values, "__len__") or not len(values):
            raise lr.InputError(f"{key} needs a list of at least one value, not {values!r}")
        if key in overrides:
            warn(f"setting {key} has no effect, as the sweep varies it", lr.IgnoredOptionWarning)
    base, cases = read_document(path), []
    for values in itertools.product(*grid.values()):
        settings = {key: value.tolist() if hasattr(value, "tolist") else value for key, value in zip(grid, values)}
        document = with_overrides(base, {**overrides, **settings})
        problem = build_problem(document, path.parent)
        mesh_file = document["mesh"].get("file")
        mesh_bytes = mesh_file and hashlib.sha256((path.parent / mesh_file).read_bytes()).hexdigest()
        sizes = [[each.get("terms"), each.get("variance_kept")] for each in document.get("random", {}).values()]
        family = digest([document["mesh"], document.get("chaos"), sizes, problem.solver.method])
        stands_alone = not mesh_file or Path(mesh_file).suffix.lower() not in _WITH_SIDE_FILES
        cases.append(Case(settings, problem, digest([document, mesh_bytes]), family, _data_read(problem), stands_alone))
    return cases


def _data_read(problem: Problem) -> str:
    """A digest of the mesh and the data as they were read, whichever files they came from."""
    mesh = problem.mesh
    arrays = {"points": mesh.p, "cells": mesh.dofs.element_dofs}
    for kind, parts in (("boundary", mesh.boundaries), ("region", mesh.subdomains)):
        arrays |= {f"{kind} {name}": part for name, part in (parts or {}).items()}
    for name, data in problem.data.items():
        assert isinstance(data, MeshData)
        arrays |= {f"{data.on} of {name}": data.values, f"p of {name}": data.mesh.p, f"t of {name}": data.mesh.t}
    return digest(
        {name: hashlib.sha256(np.asarray(each, float).tobytes()).hexdigest() for name, each in arrays.items()}
    )
