"""The loops of a multigrid cycle. A matrix is its CSR arrays, with unsigned and sorted indices.

Rows come in blocks of one size. `splits` has, for each row, the entries at which its diagonal block begins and ends.
"""

import numpy as np

from lowrank.sparse.compiled.jit import fused, inlined, uncounted
from lowrank.sparse.compiled.rows import add_row


@uncounted
def write_product(matrix: tuple, x: np.ndarray, sign: float, b: np.ndarray, out: np.ndarray) -> None:
    """out = b + sign·matrix·x. A `b` of one row serves all, and `out` may be `b`."""
    starts, columns, values = matrix
    step = 1 if len(b) > 1 else 0
    for row in range(len(out)):
        add_row(columns, values, starts[row], starts[row + 1], x, sign, b, step * row, out, row)


@inlined
def _invert(block: np.ndarray, inverse: np.ndarray) -> None:
    """By Gauss–Jordan elimination with partial pivoting, which overwrites the block."""
    size = len(block)
    for i in range(size):
        for j in range(size):
            inverse[i, j] = 1.0 if i == j else 0.0
    for k in range(size):
        best = k
        for i in range(k + 1, size):
            best = i if abs(block[i, k]) > abs(block[best, k]) else best
        scale = 1 / block[best, k]
        for j in range(size):
            block[best, j], block[k, j] = block[k, j], block[best, j] * scale
            inverse[best, j], inverse[k, j] = inverse[k, j], inverse[best, j] * scale
        for i in range(size):
            weight = block[i, k] if i != k else 0.0
            for j in range(size):
                block[i, j] -= weight * block[k, j]
                inverse[i, j] -= weight * inverse[k, j]


@fused
def incomplete_pivots(matrix: tuple, splits: np.ndarray, inverses: np.ndarray) -> None:
    """D⁻¹ for the factorisation (D + L) D⁻¹ (D + U), which has the matrix's own diagonal blocks."""
    starts, columns, values = matrix
    count, size, _ = inverses.shape
    pivots = np.zeros(inverses.shape)
    strip = np.empty((size, size))
    for row in range(count * size):
        block_start = row - row % size
        splits[row, 0] = starts[row]
        splits[row, 1] = starts[row]
        for entry in range(starts[row], starts[row + 1]):
            if columns[entry] < block_start:
                splits[row, 0] += 1
            if columns[entry] < block_start + size:
                splits[row, 1] += 1
        for entry in range(splits[row, 0], splits[row, 1]):
            pivots[row // size, row % size, columns[entry] % size] = values[entry]
    updated_by = np.full(count, -1)
    for j in range(count):
        _invert(pivots[j], inverses[j])
        for row in range(j * size, (j + 1) * size):
            for entry in range(splits[row, 1], starts[row + 1]):
                i = np.int64(columns[entry]) // size
                if updated_by[i] != j:
                    updated_by[i] = j
                    strip[:] = 0
                    for k in range(size):  # strip = D⁻¹ U, for the block (j, i)
                        for upper in range(splits[j * size + k, 1], starts[j * size + k + 1]):
                            column = np.int64(columns[upper]) - i * size
                            if column >= 0 and column < size:
                                for r in range(size):
                                    strip[r, column] += inverses[j, r, k] * values[upper]
                    for r in range(size):
                        for lower in range(starts[i * size + r], splits[i * size + r, 0]):
                            k = np.int64(columns[lower]) - j * size
                            if k >= 0 and k < size:
                                for column in range(size):
                                    pivots[i, r, column] -= values[lower] * strip[k, column]


@uncounted
def relax(matrix: tuple, splits: np.ndarray, inverses: tuple, work: tuple, b: np.ndarray, x: np.ndarray) -> None:
    """Solve with that factorisation. `x` may be `b`.

    `inverses` has their column numbers and entries, flattened. `work` has the rows of one block, and a row of zeros.
    """
    starts, columns, values = matrix
    within, entries = inverses
    total, zero = work
    size = len(total)
    for top in range(0, len(x), size):
        for row in range(top, top + size):
            add_row(columns, values, starts[row], splits[row, 0], x, -1.0, b, row, total, row - top)
        for row in range(top, top + size):
            add_row(within, entries, row * size, (row + 1) * size, total, 1.0, zero, 0, x, row)
    for top in range(len(x) - size, -1, -size):
        for row in range(top, top + size):
            add_row(columns, values, splits[row, 1], starts[row + 1], x, 1.0, zero, 0, total, row - top)
        for row in range(top, top + size):
            add_row(within, entries, row * size, (row + 1) * size, total, -1.0, x, row, x, row)
