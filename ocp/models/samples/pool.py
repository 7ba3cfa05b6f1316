"""The shards of one solve: a single one in this process, or one in each worker.

A shard is only a cache, so a worker that is lost, or that gets another's request, builds it again.
"""

import contextlib
import operator
import time
import uuid
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, wait
from functools import reduce
from typing import Any, NamedTuple

import lowrank as lr
from lowrank.runtime.memory import allowed_bytes, expect_large_temporaries, this_machine
from lowrank.runtime.notices import collected
from ocp import cluster
from ocp.models.samples.rules import Rule
from ocp.models.samples.shard import Shard
from ocp.parallel import result_of, spread
from ocp.setting import Setting
from ocp.transient.shard import MarchingShard

# The bytes of factors that one machine keeps. More would only spare samples that the Hessian does not use.
_USUAL_BUDGET = 2.4e9
# The memory must hold so many times the budget, which leaves room for the states and for other programs.
_MEMORY_PER_BUDGET = 4
# A worker drops a shard that was neither used nor released for so many seconds: its solve has died.
_IDLE_SECONDS = 3600
# A solve that is done does not wait longer for a busy or lost worker to release its shard.
_RELEASE_SECONDS = 5
# An answer holds at most a state and an adjoint for each outcome, and sending it may copy them.
_ANSWER_BYTES_PER_UNKNOWN = 32


def _machine_budget(wanted: float) -> float:
    """The bytes for the factors on one machine: the usual or the `wanted` amount."""
    return max(_USUAL_BUDGET, wanted)


def _shard_budget(wanted: float, crowd: Counter[str]) -> float:
    """The bytes for this task's factors, as far as its memory allows. The shards on a machine divide its budget."""
    return min(_machine_budget(wanted) / max(crowd[this_machine()], 1), allowed_bytes() / _MEMORY_PER_BUDGET)


class _Recipe(NamedTuple):
    """All that a worker needs to build a shard."""

    setting: Callable[[], Setting]
    rtol: float
    budget: float

    def shard(self) -> Shard:
        expect_large_temporaries()
        with collected():  # the driver has built the same, and given its warnings
            return _new_shard(self.setting(), self.rtol, self.budget)


def _new_shard(setting: Setting, rtol: float, budget: float, warn: bool = False) -> Shard:
    return (MarchingShard if setting.problem.time else Shard)(setting, rtol, budget, warn)


class _Answer(NamedTuple):
    value: Any
    dask_worker: str | None


# In a worker, by the token of a solve: its shards by their numbers, and the time of their last use.
_shards: dict[str, dict[int, Shard]] = {}
_last_used: dict[str, float] = {}


def _serve(token: str, number: int, recipe: _Recipe | None, method: Callable, *arguments: Any) -> _Answer | None:
    """In a worker. It returns None if it needs the recipe."""
    _last_used[token] = time.monotonic()
    # Taken before a shard is built, so that a release in the meantime drops that one too.
    shards = _shards.setdefault(token, {})
    if number not in shards:
        if recipe is None:
            return None
        for other, last_used in list(_last_used.items()):
            if time.monotonic() - last_used > _IDLE_SECONDS:
                _release(other)
        shards[number] = recipe.shard()
    worker = cluster.this_worker()
    return _Answer(method(shards[number], *arguments), worker and worker.address)


def _release(token: str) -> None:
    _shards.pop(token, None)
    _last_used.pop(token, None)


class WorkerPool:
    """Calls a method of `Shard` on the first batches of a rule. The `local` shard serves if there are no `workers`."""

    def __init__(self, setting: Setting, rtol: float, workers: Sequence[Executor], wanted_bytes: float) -> None:
        if not isinstance(workers, Sequence) or not all(isinstance(worker, Executor) for worker in workers):
            raise lr.InputError(
                "workers must be a list of concurrent.futures.Executor, one for each process. For a Dask client that "
                "is [client.get_executor(workers=[each], allow_other_workers=True) for each in client.nthreads()]"
            )
        self.rtol = rtol
        self.local = _new_shard(setting, rtol, 0 if workers else _shard_budget(wanted_bytes, Counter()), warn=True)
        self.shard_count = len(workers) or 1
        self._workers = list(workers)
        self._token = uuid.uuid4().hex
        self._wanted_bytes = wanted_bytes
        self._size = setting.space.size
        # The number of shards that share each limit on memory, by its owner.
        self._crowd = Counter[str]()
        with contextlib.ExitStack() as stack:
            stack.enter_context(cluster.ready(workers))
            everyone = range(len(workers))
            for owners in self._on_workers(cluster.memory_owners, dict.fromkeys(everyone, ())):
                self._crowd.update(owners)
            budgets = self._on_workers(_shard_budget, dict.fromkeys(everyone, (wanted_bytes, self._crowd)))
            allowed = self._on_workers(allowed_bytes, dict.fromkeys(everyone, ()))
            self._cluster = stack.pop_all()
        #: The memory that the smallest shard may have.
        self.least_bytes: float = min(allowed, default=allowed_bytes())
        self._recipes = [_Recipe(setting.recipe(), rtol, each) for each in budgets]
        self._has_recipe: set[int] = set()

    @property
    def budget(self) -> float:
        """The bytes of factors, of the first batches, that can be expected to stay in memory."""
        if not self._workers:
            return self.local.room_for_factors()
        rooms = self._ask(Shard.room_for_factors, dict.fromkeys(range(self.shard_count), ()))
        # Batches are dealt out evenly, so the smallest worker decides.
        return min(_machine_budget(self._wanted_bytes), self.shard_count * min(rooms))

    def total(self, method: Callable, rule: Rule, batches: int, *arguments: Any) -> Any:
        """The sum of the shards' answers."""
        return reduce(operator.add, self._answers(method, rule, range(batches), *arguments))

    def by_batch(self, method: Callable, rule: Rule, batches: int, *arguments: Any) -> list[Any]:
        """For a method that answers with a dict over its batches: the values, in the order of the batches."""
        at_once = batches
        if self._workers:  # a worker need not have room for all of its answers
            least_budget = min(recipe.budget for recipe in self._recipes)
            fitting = int(least_budget // (_ANSWER_BYTES_PER_UNKNOWN * self._size * rule.batch_size))
            at_once = self.shard_count * max(fitting, 1)
        answers: dict[int, Any] = {}
        for start in range(0, batches, at_once):
            numbers = range(start, min(start + at_once, batches))
            answers |= reduce(operator.or_, self._answers(method, rule, numbers, *arguments))
        return [answers.pop(number) for number in range(batches)]

    def release(self) -> None:
        """It raises nothing, as it also follows an error. A worker that cannot be reached holds nothing."""
        used = [self._workers[shard] for shard in self._has_recipe]
        futures = []
        for worker in used:
            if cluster.client_of(worker) is None:
                with contextlib.suppress(RuntimeError):
                    futures.append(worker.submit(_release, self._token))
        # Dask may have run a shard's tasks on any of its workers.
        for client in set(map(cluster.client_of, self._workers)) - {None}:
            if client.status == "running":
                futures.append(cluster.start_on_each_worker(client, _release, self._token))
        wait(futures, timeout=_RELEASE_SECONDS)
        self._cluster.close()

    def _on_workers(self, function: Callable, tasks: dict[int, tuple]) -> list[Any]:
        """The results of the `tasks`, in their order. Their keys are the numbers of the shards."""
        workers = [self._workers[shard] for shard in tasks]
        outcomes = spread(function, list(tasks.values()), workers, self._crowd)
        results = {position: result_of(outcome) for position, outcome in outcomes}
        return [results[position] for position in range(len(tasks))]

    def _answers(self, method: Callable, rule: Rule, numbers: range, *arguments: Any) -> list[Any]:
        """The `numbers` of the batches start at a multiple of the number of shards."""
        if not self._workers:
            return [method(self.local, rule, numbers, *arguments)]
        shards = range(min(len(numbers), self.shard_count))
        return self._ask(method, {shard: (rule, numbers[shard :: self.shard_count], *arguments) for shard in shards})

    def _ask(self, method: Callable, arguments: dict[int, tuple]) -> list[Any]:
        """The answer of each shard that has `arguments`, in their order."""
        answers: dict[int, Any] = {}
        while len(answers) < len(arguments):
            tasks = {}
            for shard in sorted(arguments.keys() - answers.keys()):
                recipe = None if shard in self._has_recipe else self._recipes[shard]
                tasks[shard] = (self._token, shard, recipe, method, *arguments[shard])
            self._has_recipe.update(tasks)
            for shard, answer in zip(tasks, self._on_workers(_serve, tasks)):
                if answer is None:
                    self._has_recipe.remove(shard)
                else:
                    answers[shard] = answer.value
                    self._workers[shard] = cluster.following(self._workers[shard], answer.dask_worker)
        return [answers[shard] for shard in arguments]
