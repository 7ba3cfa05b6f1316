"""A function of indices behind a cache and a budget."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial

import numpy as np

from lowrank import checks
from lowrank.errors import InputError
from lowrank.runtime.calls import run_users_code
from lowrank.runtime.randomness import generator
from lowrank.runtime.threads import as_task

_TASKS_PER_BATCH = 16  # an Executor does not say how many workers it has; this keeps a workstation's busy


class BudgetSpent(Exception):
    pass


class _Table:
    """Integers by key, in a few sorted runs. A dict would take longer than most functions, and six times the memory."""

    def __init__(self) -> None:
        self._runs: list[tuple[np.ndarray, np.ndarray]] = []
        self.size = 0

    def find(self, keys: np.ndarray) -> np.ndarray:
        """−1 where there is none."""
        found = np.full(len(keys), -1)
        for known, places in self._runs:
            nearest = np.minimum(known.searchsorted(keys), len(known) - 1)
            hits = np.flatnonzero(known[nearest] == keys)
            found[hits] = places[nearest[hits]]
        return found

    def add(self, keys: np.ndarray) -> np.ndarray:
        """Number these new, ascending keys."""
        places = numbers = np.arange(self.size, self.size + len(keys))
        self.size += len(keys)
        while self._runs and len(self._runs[-1][0]) < 4 * len(keys):  # so there are a dozen runs at most
            keys, places = map(np.concatenate, zip(self._runs.pop(), (keys, places)))
            order = np.argsort(keys, kind="stable")
            keys, places = keys[order], places[order]
        self._runs.append((keys, places))
        return numbers


class Sampler:
    def __init__(self, function: Callable, shape: tuple[int, ...], budget: int, executor: Executor | None) -> None:
        self._function, self.shape, self._budget, self._executor = function, shape, budget, executor
        if math.prod(shape) < 2**64:
            self._strides = np.array([math.prod(shape[k + 1 :]) for k in range(len(shape))], np.uint64)
        else:  # a random linear hash: two of ten million entries collide with a probability of about 1e-5
            self._strides = generator().integers(0, 2**64, len(shape), np.uint64) | np.uint64(1)
        self._places = _Table()
        self._values = np.empty(0, np.float32)
        self._indices, self._index_type = [np.zeros((0, len(shape)), np.uint8)], np.min_scalar_type(max(shape))

    @property
    def evaluations(self) -> int:
        return self._places.size

    @property
    def remaining(self) -> int:
        return self._budget - self.evaluations

    @property
    def values(self) -> np.ndarray:
        """Of every entry that has been evaluated, in that order."""
        return self._values[: self.evaluations]

    @property
    def dtype(self) -> np.dtype:
        return self._values.dtype

    def indices_of(self, places: np.ndarray) -> np.ndarray:
        """For places in `values`."""
        self._indices = [np.vstack(self._indices)]
        return self._indices[0][places].astype(np.int64)

    def __call__(self, indices: np.ndarray) -> np.ndarray:
        keys = np.ascontiguousarray(indices).view(np.uint64) @ self._strides
        keys, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
        places = self._places.find(keys)
        if len(new := np.flatnonzero(places < 0)):
            start, stop = self.evaluations, self.evaluations + len(new)
            if stop > self._budget:
                raise BudgetSpent
            values = self._evaluate(asked := indices[first[new]])
            dtype = np.result_type(self._values, values)
            if stop > len(self._values) or dtype != self.dtype:
                self._values = np.concatenate([self._values[:start], np.zeros(2 * stop - start, dtype)])
            self._values[start:stop], places[new] = values, self._places.add(keys[new])
            self._indices.append(asked.astype(self._index_type))
        return self._values[places[inverse]]

    def _evaluate(self, indices: np.ndarray) -> np.ndarray:
        if self._executor is None:
            batches, results = [indices], [run_users_code(self._function, indices.copy())]
        else:
            batches = np.array_split(indices, min(_TASKS_PER_BATCH, len(indices)))
            results = list(self._executor.map(partial(as_task, self._function), batches))
        for batch, result in zip(batches, results):
            if np.shape(result) not in ((len(batch),), (len(batch), 1)):
                raise InputError(
                    f"f must give one value for each of {len(batch)} rows, but gave shape {np.shape(result)}"
                )
        values = np.concatenate([np.ravel(result) for result in results])
        values = values.astype(checks.float_dtype(values.dtype), copy=False)
        if not (finite := np.isfinite(values)).all():
            raise InputError(f"f gave NaN or infinity at index {tuple(indices[finite.argmin()].tolist())}")
        return values


def uniform_indices(shape: Sequence[int], count: int, rng: np.random.Generator) -> np.ndarray:
    return rng.integers(0, shape, (count, len(shape)), np.int64)


def all_indices(shape: Sequence[int]) -> np.ndarray:
    strides = [math.prod(shape[k + 1 :]) for k in range(len(shape))]
    return np.arange(math.prod(shape), dtype=np.int64)[:, None] // strides % shape


def log_sizes(values: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(np.abs(values).astype(float))
