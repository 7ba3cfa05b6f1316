"""The samples of one solve, here or spread over workers.

A request names everything that its answer depends on. What a worker holds is only a cache, so a worker that is lost, or
one that gets another's request, builds the share again.
"""

import operator
import socket
import time
import uuid
from collections.abc import Sequence
from concurrent.futures import Executor, wait
from functools import reduce
from typing import Any

import lowrank as lr
from lowrank.runtime.memory import expect_large_temporaries, fits_in_memory
from lowrank.runtime.threads import as_task
from ocp.models.galerkin.system import Setting
from ocp.models.samples.rules import Rule
from ocp.models.samples.shard import Share
from ocp.parallel import result_of
from ocp.problem.statement import Problem

_BUDGET, _OF_THE_MACHINE = 2.4e9, 4  # bytes of factors on one machine, and at most this part of its memory
_ABANDONED = 3600  # seconds after which a share whose solve never said goodbye is dropped
_shares: dict[tuple[str, int], tuple[Share, float]] = {}


def budget(least: float = 0.0) -> float:
    size = max(_BUDGET, least)
    while not fits_in_memory(int(_OF_THE_MACHINE * size), "u1"):
        size /= 2
    return size


def _serve(key: tuple[str, int], recipe: tuple[Problem, float, str, int] | None, name: str, *arguments: Any) -> Any:
    """In a worker. None asks for the recipe."""
    if key not in _shares:
        if recipe is None:
            return None
        for old in [old for old, (_, used) in list(_shares.items()) if time.monotonic() - used > _ABANDONED]:
            _shares.pop(old, None)
        expect_large_temporaries()
        problem, least, host, count = recipe
        _shares[key] = Share(Setting(problem), budget(least) / (count if host == socket.gethostname() else 1)), 0.0
    share = _shares[key][0]
    _shares[key] = share, time.monotonic()
    return getattr(share, name)(*arguments)


def _release(token: str) -> None:
    for key in [key for key in list(_shares) if key[0] == token]:
        _shares.pop(key, None)


class Team:
    """`own` serves alone if there are no `workers`. `least` is the memory that the solve asks for, for its factors."""

    def __init__(self, setting: Setting, workers: Sequence[Executor], least: float) -> None:
        if not all(isinstance(each, Executor) for each in workers):
            raise lr.InputError("workers must be a list of concurrent.futures.Executor, one for each process")
        self.budget, self._workers, self._token = budget(least), workers, uuid.uuid4().hex
        self.own = Share(setting, 0 if workers else self.budget, warn=True)
        self._recipe = setting.problem, least, socket.gethostname(), len(workers)
        self._started: set[int] = set()

    def _answers(self, name: str, rule: Rule, count: int, *arguments: Any) -> list[dict]:
        if not self._workers:
            return [getattr(self.own, name)(rule, range(count), *arguments)]

        def submit(k: int, recipe: Any) -> Any:
            numbers = range(k, count, len(self._workers))
            return self._workers[k].submit(as_task, _serve, (self._token, k), recipe, name, rule, numbers, *arguments)

        busy = range(min(count, len(self._workers)))
        futures = [submit(k, None if k in self._started else self._recipe) for k in busy]
        self._started.update(busy)
        return [
            result_of(submit(k, self._recipe)) if (own := result_of(f)) is None else own for k, f in enumerate(futures)
        ]

    def total(self, name: str, rule: Rule, count: int, *arguments: Any) -> dict[str, Any]:
        """The sum of a method of `Share` over the first `count` batches."""
        answers = self._answers(name, rule, count, *arguments)
        return {key: reduce(operator.add, (each[key] for each in answers)) for key in answers[0]}

    def survey(self, rule: Rule, count: int, coupled: bool) -> dict[str, Any]:
        """Of the first batch. The other workers prepare their own first one meanwhile."""
        return self._answers("survey", rule, min(count, len(self._workers) or 1), coupled)[0]

    def gathered(self, name: str, rule: Rule, count: int, *arguments: Any) -> list[Any]:
        """Its results, in the order of the batches."""
        found = reduce(operator.or_, self._answers(name, rule, count, *arguments))
        return [found.pop(number) for number in range(count)]

    def release(self) -> None:
        wait([self._workers[k].submit(_release, self._token) for k in self._started], timeout=5)
