"""Many matrices of one pattern, side by side."""

import numpy as np

from lowrank.sparse.compiled.jit import fused


@fused
def factorize_lanes(columns: tuple, rows: tuple, factors: np.ndarray, pivots: np.ndarray, growth: np.ndarray) -> None:
    """L D⁻¹ U of many matrices at once, in place. `pivots` begins as the diagonals, and ends as 1/D.

    `columns` and `rows` both list the entries of the strict lower triangle. A row of `factors` has one such entry for
    each matrix, and then its mirror image for each. `growth` sums the sizes of each pivot's updates.
    """
    starts, row_of = columns
    row_starts, column_of, entry_of = rows
    size, lanes = pivots.shape
    entry_in_column = np.zeros(size, np.uint32)
    scales = np.empty((3, 2 * lanes))
    for i in range(size):
        for entry in range(starts[i], starts[i + 1]):
            entry_in_column[row_of[entry]] = entry
        place = np.int64(row_starts[i])
        while place < row_starts[i + 1]:
            k = np.int64(column_of[place])  # an earlier column, which updates column i
            first = np.uint64(entry_of[place])
            length = np.uint64(starts[k + 1]) - first
            count = 1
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
                    update = scales[t, s] * factors[own, s]
                    pivots[i, s] -= update
                    growth[i, s] += abs(update)
            if count == 3:
                second, third = np.uint64(entry_of[place + 1]), np.uint64(entry_of[place + 2])
                for q in range(np.uint64(1), length):
                    j = entry_in_column[row_of[first + q]]
                    a, b, c = first + q, second + q, third + q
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


@fused
def solve_lanes(columns: tuple, forward: tuple, pivots: np.ndarray, backward: tuple, x: np.ndarray) -> None:
    """Each triangle is an array, and the column at which its lanes begin."""
    starts, row_of = columns
    size, lanes = pivots.shape
    lower, first = forward
    upper, second = backward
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
