"""The finished cases of a sweep, and their folder. See docs/formats.md."""

import hashlib
import json
from pathlib import Path
from typing import Any, NamedTuple

import lowrank as lr
from lowrank.runtime.files import require_writable, staged
from lowrank.runtime.notices import warn
from ocp.output.storage import load_solution, save_solution
from ocp.output.text import to_json, write_csv
from ocp.problem.statement import Problem
from ocp.solution import Solution

Row = dict[str, Any]

_VERSION = 1


class Case(NamedTuple):
    settings: Row
    problem: Problem
    name: str  # a digest of the problem's tables and its mesh file, so that an edited problem is solved afresh
    group: str  # equal for cases whose unknowns have the same shape, so that one can warm-start the others
    data_digest: str  # of all that was read from files
    name_covers_data: bool  # then a record without that digest, as release 40507bc wrote it, can be trusted


def digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()[:16]


class Store:
    """A file that cannot be written is a warning: the sweep goes on, and returns its rows all the same."""

    def __init__(self, folder: Path | None, cases: list[Case]) -> None:
        self._folder = folder
        self._cases = cases
        self._summaries: dict[str, Row] = {}
        if folder:
            require_writable(folder)
            for case in cases:
                self._read(case, folder / "cases" / f"{case.name}.json")

    def _read(self, case: Case, path: Path) -> None:
        try:
            record = json.loads(path.read_text())
            is_newer = record["version"] > _VERSION
            summary = record["summary"]
            status = summary["status"]
        except (OSError, ValueError, KeyError, TypeError):
            # A case whose record is missing or damaged is solved again.
            return
        if is_newer:
            raise lr.FileFormatError(f"{path} is of version {record['version']}, newer than {_VERSION}: upgrade")
        if record.keys() == {"version", "settings", "summary"}:
            is_current = case.name_covers_data
        else:
            is_current = record.get("data") == case.data_digest and record.get("checksum") == digest(summary)
        # So is one that ended in an error, since lack of memory, for one, may not recur.
        if is_current and status != "error":
            self._summaries[case.name] = summary

    def has(self, case: Case) -> bool:
        return case.name in self._summaries

    def solution(self, case: Case) -> Solution | None:
        """The stored solution of a case that warm-starts others, if there is one."""
        if not self._folder:
            return None
        try:
            return load_solution(self._folder / "cases" / f"{case.name}.npz")
        except (OSError, lr.FileFormatError):
            return None

    def add(self, case: Case, summary: Row, solution: Solution | None) -> None:
        self._summaries[case.name] = summary
        if not self._folder:
            return
        record = {
            "version": _VERSION,
            "settings": case.settings,
            "summary": summary,
            "data": case.data_digest,
            "checksum": digest(json.loads(to_json(summary))),  # of the summary as it will be read back
        }
        try:
            with staged(self._folder / "cases", outdates=[f"{case.name}.npz"]) as scratch:
                (scratch / f"{case.name}.json").write_text(to_json(record))
                if solution:
                    save_solution(scratch / f"{case.name}.npz", solution)
        except OSError as error:
            warn(f"could not keep a case in {self._folder / 'cases'} ({error}), so a resumed sweep repeats it")
        self.write_table()

    def rows(self) -> list[Row]:
        return [case.settings | self._summaries[case.name] for case in self._cases if self.has(case)]

    def write_table(self) -> None:
        if not self._folder:
            return
        try:
            write_csv(self._folder / "table.csv", self.rows())
        except OSError as error:
            warn(f"table.csv is out of date ({error}): close it if it is open, and repeat the sweep to renew it")
