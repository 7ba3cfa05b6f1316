import subprocess
import sys

import pytest

import lowrank as lr
from lowrank.runtime import memory


def run(script, *arguments):
    done = subprocess.run([sys.executable, "-c", script, *map(str, arguments)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/", {"memory.max": 10**8}),
        ("0::/slurm/job/step", {"slurm/job/memory.max": 10**8, "slurm/job/step/memory.max": "max"}),
        ("5:cpu:/a\n4:memory:/a/b", {"memory/a/b/memory.limit_in_bytes": 10**8, "memory/memory.limit_in_bytes": 2**62}),
        ("4:memory:/as/the/host/sees/it", {"memory/memory.limit_in_bytes": 10**8}),
    ],
)
def test_the_check_ahead_sees_cgroups(membership, files, tmp_path, monkeypatch):
    for name, content in (files | {"cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(memory, "_PROC", tmp_path)
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    lr.require_memory(10**7, float, "less", "")
    with pytest.raises(MemoryError, match=r"more needs 0.16 GB .* control group allows 0.1 GB: ask for less"):
        lr.require_memory(2 * 10**7, float, "more", "ask for less")


UNDER_ULIMIT = """
import resource, sys, lowrank as lr
lr.require_memory(10**8, float, "", "")
resource.setrlimit(getattr(resource, sys.argv[1]), (7 * 10**8,) * 2)
try:
    lr.require_memory(10**8, float, "", "")
except MemoryError as error:
    print(error)
"""


@pytest.mark.parametrize("kind", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_the_check_ahead_sees_a_ulimit_that_was_set_later(kind):
    assert "ulimit leaves" in run(UNDER_ULIMIT, kind)


LARGEST_BLOCK_OF_THE_IMPORT = """
import tracemalloc, numpy, scipy.linalg, scipy.sparse.linalg, skfem
tracemalloc.start()
import lowrank, ocp
kept, peak = tracemalloc.get_traced_memory()
print(peak - kept)
"""


def test_importing_frees_no_block_that_would_move_the_allocators_threshold():
    assert int(run(LARGEST_BLOCK_OF_THE_IMPORT)) < 5e6
