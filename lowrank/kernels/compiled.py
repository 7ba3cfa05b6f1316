"""numba loops, which `accelerator` loads and runs. Each writes into an array that it is given.

All are serial, which keeps numba's thread pool from competing with the BLAS.
"""

from collections.abc import Callable

import numba
import numpy as np

if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
    raise ImportError("these loops are of no use in plain Python")

_STRIP = 32  # columns solved together: four cache lines of a row


def _compile(function: Callable) -> Callable:
    try:
        return numba.njit(cache=True, nogil=True, error_model="numpy")(function)
    except RuntimeError:  # no writable place for the cache
        return numba.njit(nogil=True, error_model="numpy")(function)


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


@_compile
def factorize_lanes(columns: tuple, rows: tuple, factors: np.ndarray, pivots: np.ndarray, growth: np.ndarray) -> None:
    """L D U of many matrices at once, in place, a row at a time. `pivots` begins as the diagonals, and ends as 1/D.

    `columns` and `rows` both list the entries of the strict lower triangle. A row of `factors` has one such entry for
    each matrix, and then its mirror image for each. It ends with U first. `growth` sums what each pivot has lost.
    """
    (column_starts, row_of), (row_starts, column_of, entry_of), (size, lanes) = columns, rows, pivots.shape
    work, scales = np.zeros((size, 2 * lanes)), np.empty(2 * lanes)
    for i in range(size):
        for place in range(row_starts[i], row_starts[i + 1]):
            source, target = factors[entry_of[place]], work[column_of[place]]
            for s in range(2 * lanes):
                target[s] = source[s]
        for place in range(row_starts[i], row_starts[i + 1]):
            k, own = column_of[place], entry_of[place]
            for s in range(2 * lanes):
                scales[s] = work[k, s]
            for s in range(lanes):
                factors[own, s] = scales[lanes + s] * pivots[k, s]
            for s in range(lanes):
                factors[own, lanes + s] = scales[s] * pivots[k, s]
            for s in range(lanes):
                loss = scales[s] * factors[own, s]
                pivots[i, s] -= loss
                growth[i, s] += abs(loss)
            for entry in range(column_starts[k], own):
                j = row_of[entry]
                for s in range(2 * lanes):
                    work[j, s] -= factors[entry, s] * scales[s]
        for s in range(lanes):
            pivots[i, s] = 1 / pivots[i, s]


@_compile
def solve_lanes(columns: tuple, factors: np.ndarray, pivots: np.ndarray, transposed: bool, x: np.ndarray) -> None:
    (starts, row_of), (size, lanes) = columns, pivots.shape
    own, first, second = np.empty(lanes), np.uint64(0 if transposed else lanes), np.uint64(lanes if transposed else 0)
    for k in range(size):
        for s in range(lanes):
            own[s] = x[k, s]
        for entry in range(starts[k], starts[k + 1]):
            j = row_of[entry]
            for s in range(lanes):
                x[j, s] -= factors[entry, first + np.uint64(s)] * own[s]
    for k in range(size - 1, -1, -1):
        for s in range(lanes):
            own[s] = x[k, s] * pivots[k, s]
        for entry in range(starts[k], starts[k + 1]):
            j = row_of[entry]
            for s in range(lanes):
                own[s] -= factors[entry, second + np.uint64(s)] * x[j, s]
        for s in range(lanes):
            x[k, s] = own[s]
