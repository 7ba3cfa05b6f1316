"""A function of indices behind a cache and a budget."""

import math
from collections.abc import Callable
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
