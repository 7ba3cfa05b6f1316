"""The many nearly empty factors of the second axis, handled together.

One at a time, SciPy's overhead for slicing and multiplying them exceeds the arithmetic.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from lowrank.kernels import dense
from lowrank.operators.factor import Factor
from lowrank.sparse import spmm

_BATCH_ROWS = 4096  # enough to hide the overhead, while a batch's products stay in cache


class _Batch(NamedTuple):
    """The filled rows of some factors, one under the other. `scatter` adds them back into their places."""

    members: list[tuple[int, slice]]
    gather: sp.csr_array
    scatter: sp.csc_array


class Stack:
    """`entries` are (factor, row, column, value) of the sparse factors. The others are applied as they are."""

    def __init__(self, numbers: dict[Factor, int], entries: Sequence[np.ndarray], shape: tuple[int, int]) -> None:
        self._numbers, self._entries, self.shape = numbers, entries, shape
        self._plans: dict[tuple[int, ...], list[_Batch]] = {}
        self.is_sparse = all(sp.issparse(factor.matrix) for factor in numbers)

    @classmethod
    def of(cls, factors: Iterable[Factor], size: int) -> "Stack":
        numbers = {factor: k for k, factor in enumerate(dict.fromkeys(factors))}
        parts = [(np.zeros(0, np.int32),) * 3 + (np.zeros(0, np.float32),)]
        for factor, number in numbers.items():
            if sp.issparse(factor.matrix):
                entries = factor.matrix.tocoo()
                parts.append((np.full(entries.nnz, number, np.int32), entries.row, entries.col, entries.data))
        return cls(numbers, [np.concatenate(arrays) for arrays in zip(*parts)], (size, size))

    def reach(self, columns: np.ndarray) -> np.ndarray:
        """The columns, and the rows in which they have entries."""
        inside = np.zeros(self.shape[1], bool)
        inside[columns] = True
        inside[self._entries[1][inside[self._entries[2]]]] = True
        return np.flatnonzero(inside)

    def restricted(self, rows: np.ndarray, columns: np.ndarray) -> "Stack":
        places = np.full((2, self.shape[0]), -1, np.int32)
        places[0, rows], places[1, columns] = np.arange(len(rows)), np.arange(len(columns))
        number, row, column, value = self._entries
        entries = number, places[0, row], places[1, column], value
        kept = (entries[1] >= 0) & (entries[2] >= 0)
        return Stack(self._numbers, [array[kept] for array in entries], (len(rows), len(columns)))

    @cached_property
    def T(self) -> "Stack":
        number, row, column, value = self._entries
        return Stack(self._numbers, [number, column, row, value], (self.shape[1], self.shape[0]))

    @cached_property
    def _filled(self) -> tuple[sp.csr_array, np.ndarray, list[int]]:
        number, row, column, value = self._entries
        keys, places = np.unique(number.astype(np.int64) * self.shape[0] + row, return_inverse=True)
        starts = np.searchsorted(keys, np.arange(len(self._numbers) + 1) * self.shape[0]).tolist()
        return sp.csr_array((value, (places, column)), (len(keys), self.shape[1])), keys % max(self.shape[0], 1), starts

    def batches(self, factors: Sequence[Factor]) -> list[_Batch]:
        numbers = tuple(self._numbers[factor] for factor in factors)
        if numbers not in self._plans:
            matrix, rows, starts = self._filled
            self._plans[numbers], members, chosen, count = [], [], [], 0
            for position, number in enumerate(numbers):
                if size := starts[number + 1] - starts[number]:
                    members.append((position, slice(count, count + size)))
                    chosen.append(np.arange(starts[number], starts[number + 1]))
                    count += size
                if count >= _BATCH_ROWS or (count and position == len(numbers) - 1):
                    picked = np.concatenate(chosen)
                    ones = np.ones(count, matrix.dtype)
                    scatter = sp.csc_array((ones, rows[picked], np.arange(count + 1)), (self.shape[0], count))
                    self._plans[numbers].append(_Batch(members, matrix[picked], scatter))
                    members, chosen, count = [], [], 0
        return self._plans[numbers]

    def add_products(
        self, factors: Sequence[Factor], x: np.ndarray, smalls: Sequence[np.ndarray], out: np.ndarray
    ) -> None:
        """out += Σ factors[t] @ x @ smalls[t].T."""
        for members, gather, scatter in self.batches(factors):
            rows = spmm.product(gather, x)
            products = [dense.matmul(rows[span], smalls[t].T) for t, span in members]
            spmm.product(scatter, products[0] if len(products) == 1 else np.vstack(products), add_to=out)
        for factor, small in zip(factors, smalls):
            if not sp.issparse(factor.matrix):
                factor.times(dense.matmul(x, small.T), add_to=out)

    def sandwiches(
        self, factors: Sequence[Factor], x: np.ndarray, probes: np.ndarray
    ) -> Iterator[tuple[int, np.ndarray]]:
        """t and (factors[t] @ x).T @ probes, for each t where that may be nonzero."""
        for members, gather, scatter in self.T.batches(factors):
            images = spmm.product(gather, probes)
            for t, span in members:
                yield t, dense.matmul(x[scatter.indices[span]].T, images[span])
        for t, factor in enumerate(factors):
            if not sp.issparse(factor.matrix):
                yield t, dense.matmul(factor.times(x).T, probes)

    def factor(self, factor: Factor) -> Factor:
        if not sp.issparse(factor.matrix):
            return factor
        row, column, value = (array[self._entries[0] == self._numbers[factor]] for array in self._entries[1:])
        return Factor(sp.csr_array((value, (row, column)), self.shape))
