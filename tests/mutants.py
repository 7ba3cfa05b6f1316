"""Breaks the code that keeps our promises, one way at a time, in a copy. Each break must fail a test.

Usage: mutants.py [PART_OF_A_PATH]
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
LOWRANK, OCP = "lowrank_tests", "ocp_tests"
# A file, its text, what replaces that, and the tests that should notice.
MUTANTS = [
    ("lowrank/solvers/monitor.py", "residual if bound is None else bound", "residual", LOWRANK),
    ("lowrank/solvers/monitor.py", "_best_bound <= self.rtol", "_best_bound <= 2 * self.rtol", LOWRANK),
    ("lowrank/solvers/monitor.py", "upper <= max(self._best_bound, self.rtol)", "True", LOWRANK),
    ("lowrank/runtime/randomness.py", "_STANDARD_ERRORS = 4.0", "_STANDARD_ERRORS = 1.0", LOWRANK),
    ("lowrank/kernels/factored.py", "_RANGE_SHARE = 0.2", "_RANGE_SHARE = 20", LOWRANK),
    ("lowrank/kernels/triangular.py", "_GRAM_CONDITION = 3e4", "_GRAM_CONDITION = 3e12", LOWRANK),
    ("lowrank/sparse/lu.py", "self._pivots.copy()", "self._pivots", LOWRANK),
    ("ocp/optimisation/confirmation.py", "or not _is_doubtful(discrete, answer)", "or True", OCP),
    ("lowrank/sparse/lu.py", "** (2 / 3)", "** -2", LOWRANK),
    ("lowrank/formats/train/sketching.py", "_RANGE_SHARE = 0.3", "_RANGE_SHARE = 6", LOWRANK),
    ("lowrank/formats/train/sketching.py", "_GAP = 1000.0", "_GAP = 0.0", LOWRANK),
    ("lowrank/formats/train/rounding.py", "self._left / math.sqrt(self._bonds)", "self._left", LOWRANK),
    ("lowrank/formats/block.py", "atol / math.sqrt(len(sums))", "atol", LOWRANK),
    ("lowrank/operators/dependence.py", "if _holds(factor, recipe, noise)", "", LOWRANK),
    ("lowrank/solvers/projection/solver.py", "best.support), *measured)", "best.support), residual)", LOWRANK),
    ("lowrank/solvers/projection/sketch.py", "strata, certain=certain", "strata", LOWRANK),
    ("lowrank/solvers/alternating/residual.py", "norms**2 / _REPLICATES", "norms**2 / _REPLICATES**2", LOWRANK),
    (
        "lowrank/solvers/krylov.py",
        "        monitor.offer(x, residual)\n        if goal",
        "        monitor.offer(x, expected)\n        if goal",
        LOWRANK,
    ),
    ("lowrank/storage.py", "archive.zip.testzip()", "None", LOWRANK),
    ("lowrank/runtime/files.py", "shutil.move(target, source)", "pass", OCP),
    ("ocp/optimisation/solve.py", "if residual > rtol:", "if False:", OCP),
    ("ocp/uncertainty/solve.py", "if check and not solution.converged", "if False", OCP),
    ("ocp/optimisation/driver.py", "rtol=rtol / excess", "rtol=rtol", OCP),
    ("ocp/optimisation/paper.py", "shared if shared.converged else own", "own", OCP),
    ("ocp/studies/store.py", 'and status != "error"', "", OCP),
    ("ocp/studies/verify.py", "posed != stored or not", "posed != stored and not", OCP),
    ("ocp/cli/folder.py", 'folder = folder / "unconverged"', "pass", OCP),
]


def fails(copy, tests):
    environment = os.environ | {"PYTHONPATH": str(copy), "OPENBLAS_NUM_THREADS": "1", "PYTHONDONTWRITEBYTECODE": "1"}
    command = [sys.executable, "-m", "pytest", "-x", "-n2", f"tests/{tests}"]
    return subprocess.run(command, cwd=copy, env=environment, capture_output=True).returncode != 0


def is_noticed(copy, path, old, new, tests):
    source = (copy / path).read_text()
    assert source.count(old) == 1, f"{path} has {old!r} {source.count(old)} times"
    (copy / path).write_text(source.replace(old, new))
    noticed = fails(copy, tests)
    (copy / path).write_text(source)
    return noticed


def main(part=""):
    with tempfile.TemporaryDirectory() as folder:
        copy = shutil.copytree(ROOT, Path(folder, "copy"), ignore=shutil.ignore_patterns(".*", "__pycache__"))
        assert not any(fails(copy, tests) for tests in (LOWRANK, OCP)), "the tests fail as they are"
        missed = 0
        for mutant in (mutant for mutant in MUTANTS if part in mutant[0]):
            missed += not (noticed := is_noticed(copy, *mutant))
            print("noticed" if noticed else "MISSED ", mutant[0], repr(mutant[1]), flush=True)
    return missed


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
