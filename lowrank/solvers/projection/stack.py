"""The factors Gₜ of the second axis, stacked so that one sparse product serves many of them.

They are many and nearly empty. One at a time, SciPy's overhead for slicing and multiplying them exceeds the arithmetic.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from lowrank.kernels import dense
from lowrank.operators.factor import Factor
from lowrank.sparse import spmm

# Enough to hide the overhead, while the products of a batch stay in cache.
_BATCH_ROWS = 4096


class _Entries(NamedTuple):
    """The entries of all sparse factors in coordinate form, each with the number of its factor."""

    number: np.ndarray
    row: np.ndarray
    column: np.ndarray
    value: np.ndarray

    def where(self, mask: np.ndarray) -> "_Entries":
        return _Entries(*(array[mask] for array in self))


class _NonzeroRows(NamedTuple):
    """The nonzero rows of all factors, one under the other."""

    matrix: sp.csr_array
    original_rows: np.ndarray
    starts: list[int]  # of each factor's rows, with the end of the last


class _Batch(NamedTuple):
    """`gather` has the nonzero rows of some factors. `scatter` adds such rows back into their places."""

    members: list[tuple[int, slice]]  # the term, and its rows in `gather`
    gather: sp.csr_array
    scatter: sp.csc_array


class FactorStack:
    """Factors of one shape. The sparse ones are stacked, and the others are applied as they are."""

    def __init__(self, numbers: dict[Factor, int], entries: _Entries, shape: tuple[int, int]) -> None:
        self._numbers = numbers
        self._entries = entries
        self._batches: dict[tuple[int, ...], list[_Batch]] = {}
        self.shape = shape
        self.is_sparse = all(sp.issparse(factor.matrix) for factor in numbers)

    @classmethod
    def of(cls, factors: Iterable[Factor], size: int) -> "FactorStack":
        numbers = {factor: number for number, factor in enumerate(dict.fromkeys(factors))}
        no_indices = np.zeros(0, np.int32)
        parts = [_Entries(no_indices, no_indices, no_indices, np.zeros(0, np.float32))]
        for factor, number in numbers.items():
            if sp.issparse(factor.matrix):
                coo = factor.matrix.tocoo()
                parts.append(_Entries(np.full(coo.nnz, number, np.int32), coo.row, coo.col, coo.data))
        return cls(numbers, _Entries(*map(np.concatenate, zip(*parts))), (size, size))

    @cached_property
    def T(self) -> "FactorStack":
        transposed = self._entries._replace(row=self._entries.column, column=self._entries.row)
        return FactorStack(self._numbers, transposed, (self.shape[1], self.shape[0]))

    def reach(self, columns: np.ndarray) -> np.ndarray:
        """The columns, and the rows in which they have entries."""
        is_reached = np.zeros(self.shape[1], bool)
        is_reached[columns] = True
        rows = self._entries.row[is_reached[self._entries.column]]
        is_reached[rows] = True
        return np.flatnonzero(is_reached)

    def restricted(self, rows: np.ndarray, columns: np.ndarray) -> "FactorStack":
        """The submatrices with these rows and columns. All factors must be sparse."""
        renumbered = self._entries._replace(
            row=_places(rows, self.shape[0])[self._entries.row],
            column=_places(columns, self.shape[1])[self._entries.column],
        )
        is_inside = (renumbered.row >= 0) & (renumbered.column >= 0)
        return FactorStack(self._numbers, renumbered.where(is_inside), (len(rows), len(columns)))

    def factor(self, factor: Factor) -> Factor:
        """One of the factors, as restricted as the stack is."""
        if not sp.issparse(factor.matrix):
            return factor
        own = self._entries.where(self._entries.number == self._numbers[factor])
        return Factor(sp.csr_array((own.value, (own.row, own.column)), self.shape))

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

    def probed(self, factors: Sequence[Factor], x: np.ndarray, probes: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """t and (factors[t] @ x).T @ probes, for each t where that may be nonzero."""
        for members, gather, scatter in self.T.batches(factors):
            images = spmm.product(gather, probes)
            for t, span in members:
                yield t, dense.matmul(x[scatter.indices[span]].T, images[span])
        for t, factor in enumerate(factors):
            if not sp.issparse(factor.matrix):
                yield t, dense.matmul(factor.times(x).T, probes)

    @cached_property
    def _nonzero_rows(self) -> _NonzeroRows:
        entries = self._entries
        height, width = self.shape
        stacked_rows, places = np.unique(entries.number.astype(np.int64) * height + entries.row, return_inverse=True)
        matrix = sp.csr_array((entries.value, (places, entries.column)), (len(stacked_rows), width))
        starts = np.searchsorted(stacked_rows, np.arange(len(self._numbers) + 1) * height)
        return _NonzeroRows(matrix, stacked_rows % max(height, 1), starts.tolist())

    def batches(self, factors: Sequence[Factor]) -> list[_Batch]:
        numbers = tuple(self._numbers[factor] for factor in factors)
        if numbers not in self._batches:
            self._batches[numbers] = list(self._split_into_batches(numbers))
        return self._batches[numbers]

    def _split_into_batches(self, numbers: Sequence[int]) -> Iterator[_Batch]:
        starts = self._nonzero_rows.starts
        members: list[tuple[int, slice]] = []
        rows: list[np.ndarray] = []
        count = 0
        for t, number in enumerate(numbers):
            own_rows = np.arange(starts[number], starts[number + 1])
            if len(own_rows) > 0:
                members.append((t, slice(count, count + len(own_rows))))
                rows.append(own_rows)
                count += len(own_rows)
            if count >= _BATCH_ROWS:
                yield self._batch(members, np.concatenate(rows))
                members = []
                rows = []
                count = 0
        if members:
            yield self._batch(members, np.concatenate(rows))

    def _batch(self, members: list[tuple[int, slice]], rows: np.ndarray) -> _Batch:
        matrix, original_rows, _ = self._nonzero_rows
        ones = np.ones(len(rows), matrix.dtype)
        scatter = sp.csc_array((ones, original_rows[rows], np.arange(len(rows) + 1)), (self.shape[0], len(rows)))
        return _Batch(members, matrix[rows], scatter)


def _places(chosen: np.ndarray, size: int) -> np.ndarray:
    """For each index below `size`, its place among the `chosen`, or -1."""
    places = np.full(size, -1, np.int32)
    places[chosen] = np.arange(len(chosen))
    return places
