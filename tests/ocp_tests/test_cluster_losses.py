"""A solve on Dask outlives its workers, leaves nothing in them, and names a scheduler that is lost."""

import contextlib
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from builders import ROOT
from distributed import Client
from test_clusters import local_cluster

import ocp
from ocp import cluster
from ocp.cli.workers import open_workers

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:the steps leave")]


@pytest.fixture(autouse=True)
def _small_batches_and_quick_looks(monkeypatch):
    monkeypatch.setattr("ocp.accuracy.samples._BATCH_LIMITS", (16, 16))
    monkeypatch.setattr(cluster, "POLL_SECONDS", 0.2)


def in_time(**keywords):
    return ocp.Problem(
        mesh=ocp.rectangle([[0, 1], [0, 1]], [2, 2]),
        random={"g": ocp.Normal(0, 0.3), "w": ocp.Uniform()},
        equation=ocp.Equation(diffusion="0.1 * (1 + sin(g)^2)", source="1 + 0.3 * w * t"),
        time=ocp.Time(end=1, steps=3),
        **keywords,
    )


BOUNDED = in_time(
    objective=ocp.Objective(target="x * t", regularization=1e-2, risk_aversion=1), control=ocp.Control(lower=-1)
)
LIMITED = in_time(
    outputs={"level": ocp.Output(mean="all")},
    limits={"level": ocp.Limit(upper=0.3, cvar=0.8)},
    objective=ocp.Objective(regularization=1),
    control=ocp.Control(actuators={"cooler": "x > 0.5"}, upper=0),
)


def assert_same(solution, serial):
    assert solution.method == "collocation" and solution.cost == pytest.approx(serial.cost, rel=1e-8)
    for name, right in serial.trajectories.items():
        assert np.allclose(solution.trajectories[name].mean, right.mean, atol=1e-7)
        assert np.allclose(solution.trajectories[name].std, right.std, atol=1e-7)


def shards_in(client):
    def count():
        return sum(map(len, sys.modules["ocp.models.samples.pool"]._shards.values()))

    return client.run(count)


def test_problems_in_time_are_solved_as_in_one_process_and_leave_no_shard():
    with local_cluster(n_workers=2, processes=True) as dask, Client(dask) as client:
        pinned = [client.get_executor(workers=[each]) for each in client.nthreads()]
        for problem, workers in [(BOUNDED, pinned), (LIMITED, pinned), (BOUNDED, [client.get_executor()] * 2)]:
            held = []
            solution = ocp.solve(problem, workers=workers, callback=lambda _, held=held: held.append(shards_in(client)))
            assert_same(solution, ocp.solve(problem))
            assert workers is not pinned or list(held[-1].values()) == [1, 1]
            assert list(shards_in(client).values()) == [0, 0]
        check = ocp.verify(BOUNDED, solution, 16, executor=client.get_executor())
        assert check.cost.sampled == pytest.approx(ocp.verify(BOUNDED, solution, 16).cost.sampled, rel=1e-10)


def test_a_solve_that_loses_its_last_worker_says_so_and_goes_on_with_a_new_one(monkeypatch):
    monkeypatch.setattr(cluster, "_STALL_SECONDS", 0.3)
    said = []
    with local_cluster() as dask, open_workers(1, dask.scheduler_address) as workers:

        def lose_the_worker(step):
            if step.iteration == 2:
                dask.scale(0)
                while dask.scheduler.workers:
                    time.sleep(0.05)

        monkeypatch.setattr(cluster, "warn", lambda message: said.append(message) or dask.scale(1))
        deadline = threading.Timer(60, dask.close)  # a stranded task would wait for ever
        deadline.start()
        try:
            solution = ocp.solve(BOUNDED, workers=workers, callback=lose_the_worker)
        finally:
            deadline.cancel()
    assert_same(solution, ocp.solve(BOUNDED))
    assert len(said) == 1 and "has no worker left" in said[0]


def test_the_tasks_of_a_lost_worker_keep_to_one_successor():
    with local_cluster(n_workers=3) as dask, Client(dask) as client:
        lost, successor, other = client.nthreads()
        executor = client.get_executor(workers=[lost], allow_other_workers=True)
        assert cluster.following(executor, other) is executor
        client.retire_workers([lost])
        executor = cluster.following(executor, successor)
        futures = [cluster.submit(executor, lambda: cluster.this_worker().address) for _ in range(2)]
        assert [future.result() for future in futures] == [successor] * 2


def test_a_paused_worker_that_no_task_waits_for_is_not_blamed(monkeypatch):
    monkeypatch.setattr(cluster, "_STALL_SECONDS", 0)
    with local_cluster(memory_limit="10MB") as dask, Client(dask) as client:
        while dask.scheduler.running:
            time.sleep(0.05)
        watch = cluster.Watch(client)
        watch.look()
        waiting = [client.submit(int, workers=["absent"], pure=False)]
        with pytest.warns(UserWarning, match="has no worker left"):
            while not dask.scheduler.unrunnable:
                time.sleep(0.05)
            watch.look()
        waiting.append(client.submit(int, pure=False))
        while len(dask.scheduler.tasks) < 2:
            time.sleep(0.05)
        with pytest.raises(MemoryError, match="stays paused"):
            watch.look()


SCHEDULER = """
import asyncio, os, sys
from distributed import Scheduler, Worker
async def main():
    quiet = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    async with Scheduler(port=0, **quiet) as scheduler, Worker(scheduler.address, nthreads=1, **quiet):
        print(scheduler.address, flush=True)
        while "ocp" not in scheduler.task_prefixes:
            await asyncio.sleep(0.01)
        if sys.argv[1] == "running":
            os._exit(1)
        scheduler.handlers["gather"] = lambda **_: os._exit(1)
        await scheduler.finished()
asyncio.run(main())
"""


@pytest.mark.parametrize("moment", ["running", "fetching"])
@pytest.mark.parametrize("command", [["solve"], ["sweep", "--vary", "objective.risk_aversion=0,1"]])
def test_a_lost_scheduler_is_named_in_one_line(command, moment):
    with contextlib.ExitStack() as stack:

        def start(*arguments):
            pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
            process = stack.enter_context(subprocess.Popen([sys.executable, *arguments], **pipes))
            stack.callback(process.kill)
            return process

        server = start("-c", SCHEDULER, moment)
        address = server.stdout.readline().strip()
        path = ROOT / "examples" / "lognormal_field.toml"
        driver = start("-m", "ocp", command[0], path, *command[1:], "--scheduler", address)
        said = driver.communicate(timeout=90)[1]
    assert driver.returncode == 3
    assert said.startswith(f"error: the Dask scheduler at {address} was lost") and said.count("\n") == 1
