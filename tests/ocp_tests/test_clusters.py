"""Solves keep within the memory of their workers, and a cluster that cannot serve is named."""

import contextlib
import dataclasses
import re
import subprocess
import sys
import threading
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from builders import ROOT
from distributed import Client, LocalCluster

import lowrank as lr
import ocp
from lowrank.runtime import memory
from ocp import cluster, parallel
from ocp.cli import main
from ocp.cli.workers import open_workers
from ocp.models.samples import cache, pool
from ocp.models.samples.cache import Cache

PATH = ROOT / "examples" / "random_convection.toml"
SWEEP = ["sweep", str(PATH), "--set", "mesh.cells=[2,2]", "--vary", "constants.nu=1"]


def sampled(cells=2):
    return ocp.Problem(
        mesh=ocp.rectangle([[0, 1], [0, 1]], [cells, cells]),
        random={"g": ocp.Normal(0, 0.3)},
        equation=ocp.Equation(diffusion="1 + abs(g)"),
        objective=ocp.Objective(target=1, regularization=1e-3),
        chaos_rtol=2e-2,
        solver=ocp.Solver(rtol=1e-8),
    )


def local_cluster(**keywords):
    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    keywords = {"n_workers": 1, "threads_per_worker": 1, "processes": False, "protocol": "tcp://"} | keywords
    return LocalCluster(host="127.0.0.1", dashboard_address=None, scheduler_kwargs=quiet, **keywords)


def limit_to(size, monkeypatch, spare=None):
    limit = memory.Limit(size, "this machine has", "here", lambda: size if spare is None else spare)
    for module in (memory, cluster):
        monkeypatch.setattr(module, "system_limits", lambda: [limit])


def test_a_cache_yields_to_a_shortage_from_its_last_batch(monkeypatch):
    spare = [100]
    monkeypatch.setattr(cache, "spare_bytes", lambda: spare[0])
    kept = Cache()
    for number, spare[0] in enumerate([100, 100, 100, 70, 30, 100]):
        kept.offer(number, "value", 10**8, reserve=80)
    assert [number for number in range(6) if kept.get(number)] == [0, 1, 5]


@pytest.mark.parametrize("count", [0, 2])
def test_a_solve_that_can_keep_nothing_finds_the_same_answer(count, monkeypatch):
    right = ocp.solve(sampled())
    limit_to(4e9, monkeypatch, spare=0)
    monkeypatch.setattr(cache, "_BYTES_BETWEEN_LOOKS", 0)
    monkeypatch.setattr(cache, "return_freed_memory", lambda: None)
    monkeypatch.setattr(pool, "_shard_budget", lambda *_: 1e5)  # so that the states come back in parts
    monkeypatch.setattr("ocp.accuracy.samples.BATCH_NUMBERS", 1500)
    with ThreadPoolExecutor(1) as executor:
        solution = ocp.solve(sampled(), workers=[executor] * count)
    assert solution.converged and np.allclose(solution.x, right.x, atol=1e-5)


def test_shards_on_one_machine_divide_its_memory(monkeypatch):
    limit_to(1.2e9, monkeypatch)
    budgets = []
    monkeypatch.setattr(
        pool._Recipe, "shard", lambda self, shard=pool._Recipe.shard: budgets.append(self.budget) or shard(self)
    )
    with ThreadPoolExecutor(1) as executor:
        ocp.solve(sampled(), workers=[executor] * 3)
    assert budgets == [1e8] * 3


def test_tasks_that_fit_only_alone_run_alone(monkeypatch):
    limit_to(1e9, monkeypatch)
    alone = threading.Lock()

    def task(nbytes, raises):
        if not raises and not memory.fits_in_memory(nbytes, np.uint8):
            return "gave up"
        lr.require_memory(nbytes, np.uint8, "the task", "ask for less")
        if nbytes > 1e9 / 3:
            assert alone.acquire(blocking=False)
            time.sleep(0.02)
            alone.release()
        return nbytes

    tasks = [(6e8, True), (6e8, False), (2e8, True), (6e8, True), (2e9, False), (2e9, True)]
    with ThreadPoolExecutor(3) as executor:
        outcomes = dict(parallel.completed(task, tasks, executor, lambda value: value == "gave up"))
    assert [outcomes[k].result() for k in range(5)] == [6e8, 6e8, 2e8, 6e8, "gave up"]
    with pytest.raises(MemoryError, match="needs 2 GB of memory, and this machine has 1 GB"):
        outcomes[5].result()


def test_a_task_that_loses_its_worker_beside_others_runs_again_alone():
    attempts = []

    class KillingWhenCrowded(ThreadPoolExecutor):
        def submit(self, function, *arguments):
            is_crowded = len(attempts) < 3
            attempts.append(arguments[-1])
            return super().submit(killed) if is_crowded and arguments[-1] else super().submit(function, *arguments)

    def killed():
        raise parallel.WorkerLostError

    with KillingWhenCrowded(2) as executor:
        outcomes = dict(parallel.completed(str, [(0,), (1,), (2,)], executor))
    assert [parallel.result_of(outcomes[k]) for k in range(3)] == ["0", "1", "2"] and attempts == [0, 1, 2, 1, 2]


@pytest.mark.parametrize("threads", [0, 2])
def test_a_case_of_a_sweep_that_runs_out_of_memory_unforeseen_is_tried_alone(threads, monkeypatch):
    module = sys.modules["ocp.studies.sweep"]
    attempts = []

    def solve_problem(problem, start, solve=module.solve_problem):
        attempts.append(nu := problem.constants["nu"])
        if nu == 3 or (nu == 2 and threads and attempts.count(2) == 1):
            raise MemoryError
        return solve(problem, start)

    monkeypatch.setattr(module, "solve_problem", solve_problem)
    with ThreadPoolExecutor(threads) if threads else contextlib.nullcontext() as executor:
        rows = ocp.sweep(PATH, {"constants.nu": [1, 2, 3]}, {"mesh.cells": [2, 2]}, executor=executor)
    assert [row["status"] for row in rows] == ["converged", "converged", "error"]
    assert re.fullmatch(r"out of memory, and .+ [\d.e+]+ GB", rows[2]["message"])


def test_an_allocation_that_fails_names_the_ulimit(capsys, monkeypatch):
    monkeypatch.setattr(memory, "address_space", lambda: (3e9, 4e9))
    monkeypatch.setattr(ocp, "solve", lambda *_, **__: np.empty(2**58))
    assert main(["solve", str(PATH)]) == 2
    assert re.fullmatch(r"error: out of memory \(Unable to .+\), and ulimit allows 4 GB\n", capsys.readouterr().err)


def marched(steps):
    return dataclasses.replace(sampled(4), time=ocp.Time(end=1, steps=steps))


def test_a_worker_refuses_trajectories_beyond_its_own_limit(monkeypatch):
    monkeypatch.setattr(cluster, "worker_limits", lambda: (memory.Limit(5e7, "the worker has", "it", lambda: 5e7),))
    with ThreadPoolExecutor(1) as executor, pytest.raises(MemoryError, match=r"marching .+ the worker has 0\.05 GB"):
        ocp.solve(marched(1000), workers=[executor])


@pytest.mark.parametrize("size", [1, 2, 4])
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the (steps|mesh) leave")
def test_batches_shrink_to_the_memory_and_leave_the_answer(size, monkeypatch):
    problem = dataclasses.replace(sampled(), time=ocp.Time(end=1, steps=2), mesh_estimate=False)
    right = ocp.solve(problem)
    sizes = set()

    def sums(shard, rule, *arguments, sums=pool.Shard.sums):
        sizes.add(rule.batch_size)
        return sums(shard, rule, *arguments)

    monkeypatch.setattr(pool.Shard, "sums", sums)
    monkeypatch.setattr("ocp.accuracy.samples.pass_bytes", lambda _, outcomes: outcomes * 1e9)
    limit_to(2.5e9 * size, monkeypatch)
    solution = ocp.solve(problem)
    assert sizes == {size} and solution.converged and solution.cost == pytest.approx(right.cost, rel=1e-8)
    assert solution.stochastic_error == pytest.approx(right.stochastic_error, rel=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the (steps|mesh) leave")
def test_a_small_dask_worker_solves_or_refuses_and_is_not_killed():
    problem = dataclasses.replace(
        sampled(16),
        equation=ocp.Equation(diffusion="exp(g)"),
        time=ocp.Time(end=1, steps=24),
        solver=ocp.Solver(rtol=1e-2),
        mesh_estimate=False,
    )
    with_tables = dataclasses.replace(
        problem,
        objective=ocp.Objective(target=1, regularization=1e-3, cvar=0.8),
        control=ocp.Control(actuators={"heater": "x > 0.5"}),
    )
    with local_cluster(processes=True, memory_limit="300MB") as dask, Client(dask) as client:
        before = client.nthreads()
        assert ocp.solve(problem, workers=[client.get_executor()]).converged
        with pytest.raises(MemoryError, match="the Dask worker's memory limit leaves"):
            ocp.solve(with_tables, workers=[client.get_executor()])
        assert client.nthreads() == before


@pytest.mark.slow
def test_caches_leave_room_for_the_trajectories_of_a_batch(monkeypatch):
    monkeypatch.setattr(Cache, "offer", lambda *_: None)
    monkeypatch.setattr("ocp.models.samples.batches._OTHER_WORK_BYTES", 0)

    class MeasuredError(Exception):
        pass

    def measured(shard, rule, numbers, iterate, sums=pool.Shard.sums):
        sums(shard, rule, numbers[:1], iterate)  # the first pass also builds what all share
        tracemalloc.start()
        sums(shard, rule, numbers[:1], iterate)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        raise MeasuredError(peak, shard._batches.reserve)

    monkeypatch.setattr(pool.Shard, "sums", measured)
    with pytest.raises(MeasuredError) as caught:
        ocp.solve(marched(100))
    peak, reserve = caught.value.args
    assert peak < reserve < 4 * peak


def test_a_worker_claims_the_buffers_of_the_blas_before_its_task(monkeypatch):
    calls = []
    monkeypatch.setattr(memory, "claim_blas_buffers", lambda: calls.append("buffers"))
    with ThreadPoolExecutor(1) as executor:
        list(parallel.completed(calls.append, [("task",)], executor))
    assert calls == ["buffers", "task"]


def test_a_shard_that_is_released_while_it_is_built_is_dropped():
    recipe = SimpleNamespace(shard=lambda: pool._release("token") or "shard")
    assert pool._serve("token", 0, recipe, str.upper).value == "SHARD"
    assert "token" not in pool._shards


@pytest.mark.slow
def test_the_threads_of_a_dask_worker_divide_its_limit():
    with local_cluster(processes=True, threads_per_worker=2, memory_limit="1GB") as dask, Client(dask) as client:
        executor = client.get_executor(pure=False)
        shared = [done.result() for _, done in parallel.completed(memory.allowed_bytes, [()] * 4, executor)]
        [(_, whole)] = parallel.completed(memory.allowed_bytes, [()], executor)
        assert 4e8 < whole.result() < 7.5e8 and shared == pytest.approx([whole.result() / 2] * 4, rel=0.05)
        [(_, refused)] = parallel.completed(lr.require_memory, [(10**8, float, "it", "ask for less")], executor)
        with pytest.raises(MemoryError, match="the Dask worker's memory limit leaves"):
            refused.result()


@pytest.mark.slow
def test_a_worker_that_stays_paused_ends_the_wait(capsys, monkeypatch):
    monkeypatch.setattr(cluster, "_STALL_SECONDS", 0.3)
    monkeypatch.setattr(cluster, "POLL_SECONDS", 0.1)
    with local_cluster(memory_limit="10MB") as dask:
        while dask.scheduler.running:
            time.sleep(0.05)
        assert main([*SWEEP, "--scheduler", dask.scheduler_address]) == 2
    assert "stays paused" in capsys.readouterr().err


@pytest.mark.slow
def test_an_adaptive_cluster_without_workers_starts_one():
    with local_cluster(n_workers=0, memory_limit=0) as dask:
        dask.adapt(minimum=0, maximum=1, interval="100ms")
        with open_workers(1, dask.scheduler_address) as workers:
            assert len(workers) == 1 and ocp.solve(sampled(), workers=workers).converged


WITHOUT_THE_PACKAGE = """
import asyncio, sys
sys.modules.update(lowrank=None, ocp=None, discretization=None)
from distributed import Scheduler, Worker
async def main():
    quiet = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    async with Worker(sys.argv[1], nthreads=1, **quiet) if sys.argv[1:] else Scheduler(port=0, **quiet) as server:
        print(server.address, flush=True)
        await server.finished()
asyncio.run(main())
"""


@pytest.mark.parametrize("lacking", ["scheduler", "worker"])
@pytest.mark.slow
def test_a_server_without_this_package_is_named(lacking, capsys, tmp_path):
    with contextlib.ExitStack() as stack:
        scheduler = [stack.enter_context(local_cluster(n_workers=0)).scheduler_address] if lacking == "worker" else []
        command = [sys.executable, "-c", WITHOUT_THE_PACKAGE, *scheduler]
        server = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=tmp_path))
        stack.callback(server.kill)
        address = server.stdout.readline().strip()
        assert main([*SWEEP, "--scheduler", *(scheduler or [address])]) == 2
        assert server.poll() is None
    said = capsys.readouterr().err
    assert f"the Dask {lacking} at {address} cannot import ocp" in said and "install" in said


BOTH_HDF5_PACKAGES = """
import importlib, sys
importlib.import_module(sys.argv[1])
import h5py, netCDF4
with netCDF4.Dataset(sys.argv[2] + "/a.nc", "w") as file:
    file.createDimension("x", 2)
    file.createVariable("v", "f8", ("x",))[:] = [1, 2]
with h5py.File(sys.argv[2] + "/a.nc") as file:
    print(len(file["v"].dims[0]), file["v"][1])
"""


@pytest.mark.parametrize("first", ["h5py", "netCDF4"])
@pytest.mark.slow
def test_h5py_and_netcdf4_work_in_one_process(first, tmp_path):
    command = [sys.executable, "-c", BOTH_HDF5_PACKAGES, first, tmp_path]
    assert subprocess.run(command, capture_output=True, text=True).stdout == "1 2.0\n"
