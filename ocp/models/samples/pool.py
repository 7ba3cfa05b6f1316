"""The shards of one solve: a single one in this process, or one in each worker.

A shard is only a cache, so a worker that is lost, or that gets another's request, builds it again.
"""

import contextlib
import operator
import socket
import time
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future, wait
from functools import reduce
from typing import Any, NamedTuple

import skfem

import lowrank as lr
from lowrank.runtime.memory import expect_large_temporaries, fits_in_memory
from lowrank.runtime.threads import as_task
from ocp.models.samples.rules import Rule
from ocp.models.samples.shard import Shard
from ocp.parallel import result_of
from ocp.problem.statement import Problem
from ocp.setting import Setting, inputs_of

# The bytes of factors that one machine keeps. More would only spare samples that the Hessian does not use.
_USUAL_BUDGET = 2.4e9
# The memory must hold so many times the budget, which leaves room for the states and for other programs.
_MEMORY_PER_BUDGET = 4
# A worker drops a shard that was neither used nor released for so many seconds: its solve has died.
_IDLE_SECONDS = 3600
# A solve that is done does not wait longer for a busy or lost worker to release its shard.
_RELEASE_SECONDS = 5


def budget(wanted: float) -> float:
    """The bytes for factors on this machine: the usual or the `wanted` amount, as far as memory allows."""
    size = max(_USUAL_BUDGET, wanted)
    while not fits_in_memory(int(_MEMORY_PER_BUDGET * size), "u1"):
        size /= 2
    return size


class _Recipe(NamedTuple):
    """All that a worker needs to build a shard. The `workers` on the solve's own `host` share one budget."""

    problem: Problem
    refined_mesh: skfem.Mesh | None
    rtol: float
    wanted_bytes: float
    host: str
    workers: int

    def shard(self) -> Shard:
        expect_large_temporaries()
        sharing = self.workers if self.host == socket.gethostname() else 1
        setting = Setting(self.problem, inputs_of(self.problem, self.refined_mesh))
        return Shard(setting, self.rtol, budget(self.wanted_bytes) / sharing)


# In a worker: each shard and the time of its last use, by the token of its solve and its number.
_shards: dict[tuple[str, int], tuple[Shard, float]] = {}


def _serve(key: tuple[str, int], recipe: _Recipe | None, method: Callable, *arguments: Any) -> Any:
    """In a worker. It returns None if it needs the recipe."""
    if key in _shards:
        shard = _shards[key][0]
    elif recipe is None:
        return None
    else:
        for other, (_, last_used) in list(_shards.items()):
            if time.monotonic() - last_used > _IDLE_SECONDS:
                _shards.pop(other, None)
        shard = recipe.shard()
    _shards[key] = shard, time.monotonic()
    return method(shard, *arguments)


def _release(token: str) -> None:
    for key in list(_shards):
        if key[0] == token:
            _shards.pop(key, None)


class WorkerPool:
    """Calls a method of `Shard` on the first batches of a rule. The `local` shard serves if there are no `workers`."""

    def __init__(self, setting: Setting, rtol: float, workers: Sequence[Executor], wanted_bytes: float) -> None:
        if not all(isinstance(worker, Executor) for worker in workers):
            raise lr.InputError("workers must be a list of concurrent.futures.Executor, one for each process")
        self.rtol = rtol
        self.budget = budget(wanted_bytes)
        self.local = Shard(setting, rtol, 0 if workers else self.budget, warn=True)
        self.shard_count = len(workers) or 1
        self._workers = workers
        self._token = uuid.uuid4().hex
        refined_mesh = setting.space.mesh if setting.problem.mesh_rtol else None
        self._recipe = _Recipe(setting.problem, refined_mesh, rtol, wanted_bytes, socket.gethostname(), len(workers))
        self._has_recipe: set[int] = set()

    def total(self, method: Callable, rule: Rule, batches: int, *arguments: Any) -> Any:
        """The sum of the shards' answers."""
        return reduce(operator.add, self._answers(method, rule, batches, *arguments))

    def by_batch(self, method: Callable, rule: Rule, batches: int, *arguments: Any) -> list[Any]:
        """For a method that answers with a dict over its batches: the values, in the order of the batches."""
        answers = reduce(operator.or_, self._answers(method, rule, batches, *arguments))
        return [answers.pop(number) for number in range(batches)]

    def release(self) -> None:
        futures = []
        for shard in self._has_recipe:
            with contextlib.suppress(RuntimeError):  # a worker that is shut down holds nothing
                futures.append(self._workers[shard].submit(_release, self._token))
        wait(futures, timeout=_RELEASE_SECONDS)

    def _answers(self, method: Callable, rule: Rule, batches: int, *arguments: Any) -> list[Any]:
        if not self._workers:
            return [method(self.local, rule, range(batches), *arguments)]

        def submit(shard: int, recipe: _Recipe | None) -> Future:
            numbers = range(shard, batches, self.shard_count)
            key = self._token, shard
            return self._workers[shard].submit(as_task, _serve, key, recipe, method, rule, numbers, *arguments)

        shards = range(min(batches, self.shard_count))
        futures = [submit(shard, None if shard in self._has_recipe else self._recipe) for shard in shards]
        self._has_recipe.update(shards)
        answers = []
        for shard, future in enumerate(futures):
            answer = result_of(future)
            answers.append(result_of(submit(shard, self._recipe)) if answer is None else answer)
        return answers
