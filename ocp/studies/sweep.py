"""A grid of settings, solved into one table that survives interruptions."""

import csv
import hashlib
import itertools
import json
import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any, NamedTuple

import lowrank as lr
from ocp.optimisation.solution import Solution
from ocp.optimisation.solve import solve
from ocp.output.staging import require_writable, staged, to_json
from ocp.output.storage import load_solution, save_solution
from ocp.problem.document import read_document, with_overrides
from ocp.problem.file import build_problem
from ocp.problem.statement import Problem
from ocp.studies import parallel

Row = dict[str, Any]

_VERSION = 1


class _Case(NamedTuple):
    settings: Row
    problem: Problem
    name: str  # follows from all that the problem depends on, so that an edited problem is solved afresh
    family: str  # equal for cases whose unknowns have the same shape


def sweep(
    path: str | os.PathLike,
    grid: Mapping[str, Sequence[Any]],
    overrides: Mapping[str, Any] | None = None,
    *,
    out: str | os.PathLike | None = None,
    executor: Executor | None = None,
    callback: Callable[[Row], Any] | None = None,
) -> list[Row]:
    """Solve a problem file for every combination in `grid`, which maps dotted keys to lists of values.

    Each row holds the settings and the summary; a case that fails has `converged` false and says why. With `out`,
    finished cases are kept there beside table.csv, and a later call solves only the missing ones. The first case of
    each shape warm-starts the others, whatever the executor, so the table does not depend on the order of work.
    """
    cases = _cases(Path(path), grid, overrides or {})
    store = _Store(None if out is None else Path(out), cases)
    leaders = {case.family: case for case in reversed(cases)}
    followed = {case.family for case in cases if leaders[case.family] is not case}
    starts: dict[str, Solution | None] = {}
    for leading in (True, False):
        pending = [case for case in cases if (leaders[case.family] is case) == leading and not store.has(case)]
        if not leading:
            starts |= {family: store.start(leaders[family]) for family in {c.family for c in pending} - starts.keys()}
        tasks = [(case.problem, starts.get(case.family), leading and case.family in followed) for case in pending]
        for position, (summary, solution) in parallel.completed(_solve_case, tasks, executor):
            case = pending[position]
            if leading:
                starts[case.family] = solution
            store.add(case, summary, solution)
            if callback:
                callback(case.settings | summary)
    store.write_table()
    return store.rows()


def _solve_case(problem: Problem, start: Solution | None, keep: bool) -> tuple[Row, Solution | None]:
    try:
        solution = solve(problem, start=start, check=False)
    except (lr.InputError, MemoryError, FloatingPointError) as error:
        return {"converged": False, "status": "error", "message": str(error)}, None
    summary = {key: value for key, value in solution.summary().items() if key != "mesh"}
    return summary, solution if keep and solution.converged else None


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()[:16]


def _cases(path: Path, grid: Mapping[str, Sequence[Any]], overrides: Mapping[str, Any]) -> list[_Case]:
    for key, values in grid.items():
        if isinstance(values, str) or not hasattr(values, "__len__") or not len(values):
            raise lr.InputError(f"{key} needs a list of at least one value, not {values!r}")
    base, cases = read_document(path), []
    for values in itertools.product(*grid.values()):
        settings = {key: value.tolist() if hasattr(value, "tolist") else value for key, value in zip(grid, values)}
        document = with_overrides(base, {**overrides, **settings})
        problem = build_problem(document, path.parent)
        mesh_file = document["mesh"].get("file")
        mesh_bytes = mesh_file and hashlib.sha256((path.parent / mesh_file).read_bytes()).hexdigest()
        sizes = [[each.get("terms"), each.get("variance_kept")] for each in document.get("random", {}).values()]
        family = _digest([document["mesh"], document.get("chaos"), sizes, problem.solver.method])
        cases.append(_Case(settings, problem, _digest([document, mesh_bytes]), family))
    return cases


class _Store:
    def __init__(self, folder: Path | None, cases: list[_Case]) -> None:
        self._folder, self._cases = folder, cases
        self._summaries: dict[str, Row] = {}
        if folder:
            require_writable(folder)
            for case in cases:
                self._read(case, folder / "cases" / f"{case.name}.json")

    def _read(self, case: _Case, path: Path) -> None:
        try:
            record = json.loads(path.read_text())
            version, summary = record["version"], record["summary"]
        except (OSError, ValueError, KeyError, TypeError):  # missing or damaged: it is solved again
            return
        if version > _VERSION:
            raise lr.FileFormatError(f"{path} is of version {version}, newer than {_VERSION}: upgrade")
        if summary["status"] != "error":  # lack of memory, for one, may not recur
            self._summaries[case.name] = summary

    def has(self, case: _Case) -> bool:
        return case.name in self._summaries

    def start(self, case: _Case) -> Solution | None:
        try:
            return load_solution(self._folder / "cases" / f"{case.name}.npz") if self._folder else None
        except (OSError, lr.FileFormatError):
            return None

    def add(self, case: _Case, summary: Row, solution: Solution | None) -> None:
        self._summaries[case.name] = summary
        if self._folder:
            with staged(self._folder / "cases") as scratch:
                record = {"version": _VERSION, "settings": case.settings, "summary": summary}
                (scratch / f"{case.name}.json").write_text(to_json(record))
                if solution:
                    save_solution(scratch / f"{case.name}.npz", solution)
            self.write_table()

    def rows(self) -> list[Row]:
        return [case.settings | self._summaries[case.name] for case in self._cases if self.has(case)]

    def write_table(self) -> None:
        if self._folder:
            rows = self.rows()
            with (
                staged(self._folder) as scratch,
                open(scratch / "table.csv", "w", newline="", encoding="utf-8") as file,
            ):
                writer = csv.DictWriter(file, list(dict.fromkeys(key for row in rows for key in row)))
                writer.writeheader()
                writer.writerows(rows)
