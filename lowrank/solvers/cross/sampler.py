"""A function of indices behind a cache and a budget."""

import math
from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from lowrank import checks
from lowrank.errors import InputError
from lowrank.runtime.randomness import generator

_TASKS_PER_BATCH = 16


class BudgetSpent(Exception):
    pass


def _with_one_thread(function: Callable, indices: np.ndarray) -> np.ndarray:
    with threadpool_limits(1):
        return function(indices)


class Sampler:
    def __init__(self, function: Callable, shape: tuple[int, ...], budget: int, executor: Executor | None) -> None:
        self._function, self._budget, self._executor = function, budget, executor
        if math.prod(shape) < 2**64:
            self._strides = np.array([math.prod(shape[k + 1 :]) for k in range(len(shape))], np.uint64)
        else:  # a random linear hash: two of ten million entries collide with a probability of about 1e-5
            self._strides = generator().integers(0, 2**64, len(shape), np.uint64) | np.uint64(1)
        self._places: dict[int, int] = {}
        self._values = np.empty(0, np.float32)
        self._indices, self._index_type = [np.zeros((0, len(shape)), np.uint8)], np.min_scalar_type(max(shape))

    @property
    def evaluations(self) -> int:
        return len(self._places)

    @property
    def dtype(self) -> np.dtype:
        return self._values.dtype

    def known(self) -> tuple[np.ndarray, np.ndarray]:
        """Every index that has been evaluated, and its value."""
        return np.vstack(self._indices), self._values[: self.evaluations]

    def __call__(self, indices: np.ndarray) -> np.ndarray:
        keys, first, inverse = np.unique(
            indices.view(np.uint64) @ self._strides, return_index=True, return_inverse=True
        )
        places = np.array([self._places.get(key, -1) for key in keys.tolist()])
        if len(new := np.flatnonzero(places < 0)):
            start, stop = self.evaluations, self.evaluations + len(new)
            if stop > self._budget:
                raise BudgetSpent
            values = self._evaluate(indices[first[new]])
            dtype = np.result_type(self._values, values)
            if stop > len(self._values) or dtype != self.dtype:
                self._values = np.concatenate([self._values[:start], np.zeros(2 * stop - start, dtype)])
            self._values[start:stop], places[new] = values, range(start, stop)
            self._indices.append(indices[first[new]].astype(self._index_type))
            self._places.update(zip(keys[new].tolist(), range(start, stop)))
        return self._values[places[inverse]]

    def _evaluate(self, indices: np.ndarray) -> np.ndarray:
        if self._executor is None:
            batches, results = [indices], [self._function(indices.copy())]
        else:
            batches = np.array_split(indices, min(_TASKS_PER_BATCH, len(indices)))
            with threadpool_limits(1):  # tasks in threads of this process would otherwise restore each other's limits
                results = list(self._executor.map(partial(_with_one_thread, self._function), batches))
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
