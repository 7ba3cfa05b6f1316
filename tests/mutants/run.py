"""Breaks the code that keeps our promises, one way at a time, in a copy. Each break must fail a test.

Each AREA.toml in this folder has tables [[mutant]] with a `file`, a text `old` that occurs once in it, the text `new`
that replaces it, and the pytest paths or node ids of the `tests` that should notice.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path
from typing import NamedTuple

FOLDER = Path(__file__).parent
ROOT = FOLDER.parents[1]
AREAS = sorted(path.stem for path in FOLDER.glob("*.toml"))
# A mutant may loop forever. That is no failed test, so it is reported as missed.
TIME_LIMIT_SECONDS = 600


class Mutant(NamedTuple):
    file: str
    old: str
    new: str
    tests: list[str]


def mutants_of(area):
    tables = tomllib.loads((FOLDER / f"{area}.toml").read_text(encoding="utf-8"))["mutant"]
    return [Mutant(**table) for table in tables]


def run_tests(copy, tests, write_bytecode):
    environment = os.environ | {
        "PYTHONPATH": str(copy),
        "OPENBLAS_NUM_THREADS": "1",
        "PYTHONDONTWRITEBYTECODE": "" if write_bytecode else "1",
    }
    command = [sys.executable, "-m", "pytest", "-x", "-q", "--tb=no", "--color=no", "-rfE", *tests]
    return subprocess.run(
        command, cwd=copy, env=environment, capture_output=True, text=True, timeout=TIME_LIMIT_SECONDS
    )


def why_missed(copy, mutant):
    """None if one of the mutant's tests fails. Otherwise what happened instead."""
    path = copy / mutant.file
    source = path.read_text(encoding="utf-8")
    if source.count(mutant.old) != 1:
        return f"the old text occurs {source.count(mutant.old)} times"
    original = path.rename(path.with_suffix(".original"))
    path.write_text(source.replace(mutant.old, mutant.new), encoding="utf-8")
    try:
        # Bytecode is matched by size and whole seconds, so that of one mutant could be taken for the next.
        outcome = run_tests(copy, mutant.tests, write_bytecode=False)
    except subprocess.TimeoutExpired:
        return "the tests did not end"
    finally:
        original.replace(path)
    if outcome.returncode == 0:
        return "the tests pass"
    # A test's node id has "::". A file that cannot be imported is listed without.
    if re.search(r"^(FAILED|ERROR) \S+::", outcome.stdout, re.MULTILINE):
        return None
    return "the tests could not run"


def count_missed(copy, mutants):
    tests = sorted({test for mutant in mutants for test in mutant.tests})
    unchanged = run_tests(copy, tests, write_bytecode=True)
    if unchanged.returncode != 0:
        print(f"MISSED  {len(mutants)} mutants, whose tests fail without them:\n{unchanged.stdout}{unchanged.stderr}")
        return len(mutants)
    missed = 0
    for mutant in mutants:
        reason = why_missed(copy, mutant)
        if reason is None:
            print(f"noticed {mutant.file} {mutant.old!r}", flush=True)
        else:
            print(f"MISSED  {mutant.file} {mutant.old!r}: {reason}", flush=True)
            missed += 1
    return missed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("areas", nargs="*", metavar="AREA", help=f"any of {', '.join(AREAS)}; all by default")
    parser.add_argument("-k", default="", metavar="TEXT", help="only the mutants with TEXT in their file or old text")
    arguments = parser.parse_args()
    for area in set(arguments.areas) - set(AREAS):
        parser.error(f"there is no {area}.toml")
    total = 0
    missed = 0
    with tempfile.TemporaryDirectory() as folder:
        ignored = shutil.ignore_patterns(".*", "__pycache__", "build", "out")
        copy = shutil.copytree(ROOT, Path(folder, "copy"), ignore=ignored)
        for area in arguments.areas or AREAS:
            chosen = [each for each in mutants_of(area) if arguments.k in each.file or arguments.k in each.old]
            if chosen:
                total += len(chosen)
                missed += count_missed(copy, chosen)
    print(f"{total - missed} of {total} mutants were noticed")
    return 0 if total and not missed else 1


if __name__ == "__main__":
    sys.exit(main())
