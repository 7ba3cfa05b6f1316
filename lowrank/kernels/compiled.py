"""numba loops, which `accelerator` loads and runs. Each writes into an array that it is given.

All are serial, which keeps numba's thread pool from competing with the BLAS.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
    raise ImportError("these loops are of no use in plain Python")

_STRIP = 32  # columns solved together: four cache lines of a row


def _compile(function: Callable, **options: Any) -> Callable:
    try:
        return numba.njit(cache=True, nogil=True, **options)(function)
    except RuntimeError:  # no writable place for the cache
        return numba.njit(nogil=True, **options)(function)


def _fused(function: Callable) -> Callable:
    """With fused multiply-adds, and infinity for a zero pivot."""
    return _compile(function, fastmath={"contract"}, error_model="numpy")


@_compile
def add_csr_product(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, x: np.ndarray, out: np.ndarray
) -> None:
    for row in range(len(starts) - 1):
        target = out[row]
        for entry in range(starts[row], starts[row + 1]):
            value, source = values[entry], x[columns[entry]]
            for k in range(len(target)):
                target[k] += value * source[k]


@_compile
def add_csc_product(starts: np.ndarray, rows: np.ndarray, values: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    for column in range(len(starts) - 1):
        source = x[column]
        for entry in range(starts[column], starts[column + 1]):
            value, target = values[entry], out[rows[entry]]
            for k in range(len(source)):
                target[k] += value * source[k]


@_compile
def times_transposed_csr(
    x: np.ndarray, starts: np.ndarray, columns: np.ndarray, values: np.ndarray, out: np.ndarray
) -> None:
    for i in range(len(x)):
        source, target = x[i], out[i]
        for row in range(len(target)):
            total = x.dtype.type(0)
            for entry in range(starts[row], starts[row + 1]):
                total += values[entry] * source[columns[entry]]
            target[row] = total


@_compile
def add_to_columns(out: np.ndarray, columns: np.ndarray, block: np.ndarray) -> None:
    for i in range(len(out)):
        source, target = block[i], out[i]
        for k in range(len(columns)):
            target[columns[k]] += source[k]


@_compile
def _substitute(triangle: tuple, forward: bool, by_columns: bool, x: np.ndarray) -> None:
    starts, indices, values, inverse_diagonal = triangle
    size = len(x)
    for step in range(size):
        i = step if forward else size - 1 - step
        own = x[i]
        if by_columns:
            for k in range(len(own)):
                own[k] *= inverse_diagonal[i]
            for entry in range(starts[i], starts[i + 1]):
                if indices[entry] != i:
                    value, other = values[entry], x[indices[entry]]
                    for k in range(len(own)):
                        other[k] -= value * own[k]
        else:
            for entry in range(starts[i], starts[i + 1]):
                if indices[entry] != i:
                    value, other = values[entry], x[indices[entry]]
                    for k in range(len(own)):
                        own[k] -= value * other[k]
            for k in range(len(own)):
                own[k] *= inverse_diagonal[i]


@_compile
def solve_triangles(
    first: tuple,
    second: tuple,
    by_columns: bool,
    order_in: np.ndarray,
    order_out: np.ndarray,
    b: np.ndarray,
    out: np.ndarray,
) -> None:
    """A forward and a backward substitution, each entry of the factors serving a strip of right-hand sides."""
    size, count = b.shape
    strips = max(count // (2 * _STRIP), 1)
    for strip in range(strips):
        start, stop = strip * count // strips, (strip + 1) * count // strips
        x = np.empty((size, stop - start), b.dtype)
        for i in range(size):
            for k in range(stop - start):
                x[order_in[i], k] = b[i, start + k]
        _substitute(first, True, by_columns, x)
        _substitute(second, False, by_columns, x)
        for i in range(size):
            for k in range(stop - start):
                out[i, start + k] = x[order_out[i], k]


@_fused
def factorize_lanes(columns: tuple, rows: tuple, factors: np.ndarray, pivots: np.ndarray, growth: np.ndarray) -> None:
    """L D⁻¹ U of many matrices at once, in place. `pivots` begins as the diagonals, and ends as 1/D.

    `columns` and `rows` both list the entries of the strict lower triangle. A row of `factors` has one such entry for
    each matrix, and then its mirror image for each. `growth` sums what each pivot has lost.
    """
    (starts, row_of), (row_starts, column_of, entry_of), (size, lanes) = columns, rows, pivots.shape
    entry_in_column, scales = np.zeros(size, np.uint32), np.empty((3, 2 * lanes))
    for i in range(size):
        for entry in range(starts[i], starts[i + 1]):
            entry_in_column[row_of[entry]] = entry
        place = np.int64(row_starts[i])
        while place < row_starts[i + 1]:
            k, first = np.int64(column_of[place]), np.uint64(entry_of[place])
            length, count = np.uint64(starts[k + 1]) - first, 1
            # Three columns with the same rows pass over this one together, since memory limits the speed.
            if place + 2 < row_starts[i + 1] and row_of[starts[k]] == k + 1 and row_of[starts[k + 1]] == k + 2:
                count = 3 if column_of[place + 2] == k + 2 and starts[k + 3] - entry_of[place + 2] == length else 1
            for t in range(count):
                own = entry_of[place + t]
                for s in range(lanes):
                    scales[t, s] = factors[own, lanes + s] * pivots[k + t, s]
                for s in range(lanes):
                    scales[t, lanes + s] = factors[own, s] * pivots[k + t, s]
                for s in range(lanes):
                    loss = scales[t, s] * factors[own, s]
                    pivots[i, s] -= loss
                    growth[i, s] += abs(loss)
            if count == 3:
                second, third = np.uint64(entry_of[place + 1]), np.uint64(entry_of[place + 2])
                for q in range(np.uint64(1), length):
                    j, a, b, c = entry_in_column[row_of[first + q]], first + q, second + q, third + q
                    for s in range(2 * lanes):
                        factors[j, s] -= (
                            factors[a, s] * scales[0, s] + factors[b, s] * scales[1, s] + factors[c, s] * scales[2, s]
                        )
            else:
                for q in range(np.uint64(1), length):
                    j = entry_in_column[row_of[first + q]]
                    for s in range(2 * lanes):
                        factors[j, s] -= factors[first + q, s] * scales[0, s]
            place += count
        for s in range(lanes):
            pivots[i, s] = 1 / pivots[i, s]


@_fused
def solve_lanes(columns: tuple, forward: tuple, pivots: np.ndarray, backward: tuple, x: np.ndarray) -> None:
    """Each triangle is an array, and the column at which its lanes begin."""
    (starts, row_of), (size, lanes), (lower, first), (upper, second) = columns, pivots.shape, forward, backward
    own = np.empty(lanes)
    for k in range(size):
        for s in range(lanes):
            own[s] = x[k, s] * pivots[k, s]
        for entry in range(starts[k], starts[k + 1]):
            j = row_of[entry]
            for s in range(lanes):
                x[j, s] -= lower[entry, np.uint64(first) + np.uint64(s)] * own[s]
    for k in range(size - 1, -1, -1):
        for s in range(lanes):
            own[s] = x[k, s]
        for entry in range(starts[k], starts[k + 1]):
            j = row_of[entry]
            for s in range(lanes):
                own[s] -= upper[entry, np.uint64(second) + np.uint64(s)] * x[j, s]
        for s in range(lanes):
            x[k, s] = own[s] * pivots[k, s]
