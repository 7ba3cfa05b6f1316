"""Limits that tasks share, the memory that is free under them, and SuperLU under a limit on address space."""

import math
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from builders import output_of

import lowrank as lr
from lowrank.runtime import memory
from lowrank.sparse import lu


@pytest.mark.parametrize(
    "files",
    [
        {
            "cgroup": "0::/",
            "memory.max": 4 * 10**8,
            "memory.current": 3 * 10**8,
            "memory.stat": "inactive_file 60000000",
        },
        {
            "cgroup": "4:memory:/job/step",
            "memory/job/memory.limit_in_bytes": 4 * 10**8,
            "memory/job/memory.usage_in_bytes": 3 * 10**8,
            "memory/job/memory.stat": "inactive_file 0\ntotal_inactive_file 60000000",
        },
    ],
)
def test_tasks_divide_a_cgroup_and_what_is_free_in_it(files, tmp_path, monkeypatch):
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(memory, "_PROC", tmp_path)
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    group = min(memory.system_limits())
    share = memory.Share({group.owner: 4, "another machine": 100})
    with memory.within(share):
        assert (memory.allowed_bytes(), memory.spare_bytes()) == (1e8, 4e7)
        assert not memory.fits_in_memory(10**8, float) and not share.was_too_small
        with pytest.raises(MemoryError, match=r"each of 4 tasks this job's control group allows 0.1 GB"):
            lr.require_memory(2 * 10**7, float, "more", "ask for less")
    assert share.was_too_small and memory.allowed_bytes() == 4e8


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no control groups")
def test_containers_share_their_machine_and_not_their_groups(tmp_path, monkeypatch):
    (tmp_path / "sys/kernel/random").mkdir(parents=True)
    (tmp_path / "sys/kernel/random/boot_id").write_text("one kernel\n")
    (tmp_path / "self").mkdir()
    (tmp_path / "self/cgroup").write_text("0::/\n")
    monkeypatch.setattr(memory, "_PROC", tmp_path / "self")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path / "mount")

    def owners(container, host):
        (tmp_path / "mount").mkdir()
        (tmp_path / "mount/memory.max").write_text("400000000\n")
        monkeypatch.setattr(memory.platform, "node", lambda: host)
        machine, group, *_ = (limit.owner for limit in memory.system_limits())
        (tmp_path / "mount").rename(tmp_path / container)
        return machine, group

    machines, groups = zip(owners("first", "a"), owners("second", "a"), owners("third", "b"))
    assert (len(set(machines)), len(set(groups))) == (1, 3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
@pytest.mark.parametrize("pivoting", [False, True])
def test_factors_that_gave_up_their_reservation_solve_alike(dtype, pivoting, monkeypatch):
    monkeypatch.setattr(lu, "address_space", lambda: (1e6, 1e9))
    rng = np.random.default_rng(0)
    values = rng.random((40, 40)) + (1j * rng.random((40, 40)) if dtype is np.complex128 else 0)
    A = ((rng.random((40, 40)) < 0.1) * values + 5 * np.eye(40))[rng.permutation(40) if pivoting else slice(None)]
    factors = lu.SparseLU(sp.csr_array(A.astype(dtype)), pivoting, rng.permutation(40))
    assert isinstance(factors._factors.value, lu._CopiedFactors)
    b = rng.random((40, 3)).astype(dtype)
    for matrix, transposed in ((A, False), (A.T, True)):
        x = factors.solve(b, transposed)
        assert x.dtype == dtype and np.allclose(matrix @ x, b, atol=1000 * np.finfo(dtype).eps, rtol=0)


MANY_FACTORS = """
import resource, numpy as np, scipy.sparse as sp, lowrank as lr
A = sp.csr_array(np.ones((24, 24)) + 24 * np.eye(24))
values = np.outer(A.data, np.ones(200))
first = lr.BatchLU(A, values)
used = int(open("/proc/self/statm").read().split()[0]) * 4096
resource.setrlimit(resource.RLIMIT_AS, (used + 200 * 2**20,) * 2)
batches = [lr.BatchLU(A, k * values, reuse=first) for k in range(1, 21)]  # each reserves 80 MB, and fills 1.4
print(batches[-1].solve(np.ones((24, 200))).mean())
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.slow
def test_factors_that_fit_under_a_ulimit_are_not_refused_for_their_reservations():
    assert math.isclose(float(output_of(MANY_FACTORS)), 1 / (48 * 20))
