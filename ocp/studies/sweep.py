"""A grid of settings, solved into one table that survives interruptions."""

import hashlib
import itertools
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import numpy as np

import lowrank as lr
from discretization import MeshData, Table
from lowrank.runtime.notices import warn
from ocp import parallel
from ocp.output.series import without_series
from ocp.output.text import flattened
from ocp.problem.document import read_document, with_overrides
from ocp.problem.file import build_problem
from ocp.problem.statement import Problem
from ocp.solution import Solution
from ocp.solve import solve_problem
from ocp.studies.store import Case, Row, Store, digest

# A mesh in one of these formats may be spread over further files.
_WITH_SIDE_FILES = (".xdmf", ".xmf", ".node", ".ele", ".inp", ".pvtu", ".pvtp", ".pvti", ".pvtr", ".pvts")

# A problem, its warm start, and whether its solution is needed afterwards.
_Task = tuple[Problem, Solution | None, bool]


def sweep(
    path: str | os.PathLike,
    grid: Mapping[str, Sequence[object] | np.ndarray],
    overrides: Mapping[str, object] | None = None,
    *,
    out: str | os.PathLike | None = None,
    executor: Executor | None = None,
    callback: Callable[[Row], object] | None = None,
) -> list[Row]:
    """Solve a problem file for every combination of some settings.

    Parameters
    ----------
    path : str or path-like
        The problem file.
    grid : mapping
        For each dotted key, such as ``"objective.risk_aversion"``, a list of values.
    overrides : mapping, optional
        Settings for all cases, as in `load_problem`.
    out : str or path-like, optional
        A folder for ``table.csv`` and the finished cases. A later call with it solves only the missing ones.
    executor : concurrent.futures.Executor, optional
        A worker pool that solves the cases. By default they are solved in this process.
    callback : callable, optional
        It receives each row as its case is finished.

    Returns
    -------
    list of dict
        A row for each combination, with the last key varying fastest. It holds the settings and the summary of the
        solution. A case that fails has ``converged`` false, and its ``message`` says why. In time, a series is given
        by its ``end``, ``min`` and ``max``.

    Raises
    ------
    lowrank.InputError
        If the file or a combination of settings is invalid. Nothing is solved then.

    Notes
    -----
    Among cases whose unknowns have the same shape, the first warm-starts all the others, whatever the executor. So the
    table does not depend on the order of the work. With ``mesh.rtol`` each case has its own mesh, and starts afresh,
    as does a case in time.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import ocp
    >>> text = '''
    ... mesh = { rectangle = [[0, 1], [0, 1]], cells = [2, 2] }
    ... equation = { reaction = 1, source = 1 }
    ... boundary.default.neumann = 0
    ... '''
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "problem.toml")
    ...     _ = path.write_text(text)
    ...     rows = ocp.sweep(path, {"equation.reaction": [1, 2, 4]})
    >>> [round(row["mean_integral"], 3) for row in rows]
    [1.0, 0.5, 0.25]
    """
    cases = _cases(Path(path), grid, overrides or {})
    store = Store(None if out is None else Path(out), cases)
    first_of_group: dict[str, Case] = {}
    for case in cases:
        first_of_group.setdefault(case.group, case)
    others = [case for case in cases if first_of_group[case.group] is not case]
    groups_with_others = {case.group for case in others}

    def finish(case: Case, summary: Row, solution: Solution | None) -> None:
        store.add(case, summary, solution)
        if callback:
            callback(case.settings | summary)

    warm_starts: dict[str, Solution | None] = {}
    pending = [case for case in first_of_group.values() if not store.has(case)]
    tasks: list[_Task] = [(case.problem, None, case.group in groups_with_others) for case in pending]
    for position, summary, solution in _solve_all(tasks, executor):
        warm_starts[pending[position].group] = solution
        finish(pending[position], summary, solution)

    pending = [case for case in others if not store.has(case)]
    for group in {case.group for case in pending} - warm_starts.keys():
        warm_starts[group] = store.solution(first_of_group[group])
    tasks = [(case.problem, warm_starts[case.group], False) for case in pending]
    for position, summary, solution in _solve_all(tasks, executor):
        finish(pending[position], summary, solution)

    store.write_table()
    return store.rows()


def _solve_all(tasks: list[_Task], executor: Executor | None) -> Iterator[tuple[int, Row, Solution | None]]:
    """The position, the summary and any kept solution of each task, as it ends."""
    for position, outcome in parallel.completed(_solve_case, tasks, executor, lambda case: not case[0]["converged"]):
        try:
            summary, solution = parallel.result_of(outcome)
        except parallel.WorkerLostError as error:
            summary = _failure(error) | {"worker_lost": True}
            solution = None
        except MemoryError as error:  # the case must raise it, so that it is tried again alone
            summary, solution = _failure(error), None
        yield position, summary, solution


def _failure(error: Exception) -> Row:
    return {"converged": False, "status": "error", "message": str(error)}


def _solve_case(problem: Problem, start: Solution | None, keep: bool) -> tuple[Row, Solution | None]:
    try:
        solution = solve_problem(problem, start)
    except (lr.InputError, FloatingPointError) as error:
        return _failure(error), None
    summary = solution.summary() if solution.times is None else without_series(solution.summary())
    summary = flattened(summary, ["fluxes", "variance_kept", "outputs", "limits"])
    summary["cells"] = summary.pop("mesh")["cells"]
    return summary, solution if keep and solution.converged else None


def _cases(path: Path, grid: Mapping[str, Any], overrides: Mapping[str, Any]) -> list[Case]:
    for key, values in grid.items():
        if isinstance(values, str) or not hasattr(values, "__len__") or not len(values):
            raise lr.InputError(f"{key} needs a list of at least one value, not {values!r}")
        if key in overrides:
            warn(f"setting {key} has no effect, as the sweep varies it", lr.IgnoredOptionWarning)
    base = read_document(path)
    cases = []
    for values in itertools.product(*grid.values()):
        settings = {key: value.tolist() if hasattr(value, "tolist") else value for key, value in zip(grid, values)}
        cases.append(_case(with_overrides(base, {**overrides, **settings}), settings, path.parent))
    return cases


def _case(document: dict[str, Any], settings: Row, folder: Path) -> Case:
    problem = build_problem(document, folder)
    mesh_file = document["mesh"].get("file")
    mesh_digest = hashlib.sha256((folder / mesh_file).read_bytes()).hexdigest() if mesh_file else None
    field_sizes = [[each.get("terms"), each.get("variance_kept")] for each in document.get("random", {}).values()]
    name = digest([document, mesh_digest])
    shape = digest([document["mesh"], document.get("chaos"), field_sizes, problem.solver.method])
    return Case(
        settings=settings,
        problem=problem,
        name=name,
        # A case that refines its mesh ends on one of its own, and one in time takes no warm start.
        group=name if problem.mesh_rtol or problem.time else shape,
        data_digest=_data_digest(problem),
        name_covers_data=not mesh_file or Path(mesh_file).suffix.lower() not in _WITH_SIDE_FILES,
    )


def _data_digest(problem: Problem) -> str:
    """A digest of the mesh and the data as they were read, whichever files they came from."""
    mesh = problem.mesh
    arrays = {"points": mesh.p, "cells": mesh.dofs.element_dofs}
    for kind, parts in (("boundary", mesh.boundaries), ("region", mesh.subdomains)):
        arrays |= {f"{kind} {name}": part for name, part in (parts or {}).items()}
    for name, data in problem.data.items():
        if isinstance(data, Table):
            arrays |= {f"times of {name}": data.times, f"values of {name}": data.values}
            continue
        assert isinstance(data, MeshData)
        arrays |= {f"{data.on} of {name}": data.values, f"p of {name}": data.mesh.p, f"t of {name}": data.mesh.t}
    return digest(
        {name: hashlib.sha256(np.asarray(each, float).tobytes()).hexdigest() for name, each in arrays.items()}
    )
