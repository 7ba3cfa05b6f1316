"""Sparse products with blocks of columns. They add their terms in SciPy's order, and so give its bits."""

import numpy as np

from lowrank.sparse.compiled.jit import compiled, uncounted
from lowrank.sparse.compiled.rows import add_row, spread_row


@uncounted
def add_csr_product(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, x: np.ndarray, out: np.ndarray, step: int
) -> None:
    """out[::step] += matrix @ x."""
    for row in range(len(starts) - 1):
        add_row(columns, values, starts[row], starts[row + 1], x, 1.0, out, step * row, out, step * row)


@uncounted
def add_csc_product(
    starts: np.ndarray, rows: np.ndarray, values: np.ndarray, x: np.ndarray, out: np.ndarray, step: int
) -> None:
    """out += matrix @ x[::step]."""
    for column in range(len(starts) - 1):
        spread_row(rows, values, starts[column], starts[column + 1], x, 1.0, step * column, out)


@compiled
def times_transposed_csr(
    x: np.ndarray, starts: np.ndarray, columns: np.ndarray, values: np.ndarray, out: np.ndarray
) -> None:
    """out = x @ matrix.T."""
    for i in range(len(x)):
        source = x[i]
        target = out[i]
        for row in range(len(target)):
            total = x.dtype.type(0)
            for entry in range(starts[row], starts[row + 1]):
                total += values[entry] * source[columns[entry]]
            target[row] = total


@compiled
def add_to_columns(out: np.ndarray, columns: np.ndarray, block: np.ndarray) -> None:
    """out[:, columns] += block."""
    for i in range(len(out)):
        source = block[i]
        target = out[i]
        for k in range(len(columns)):
            target[columns[k]] += source[k]


@uncounted
def place_rows(block: np.ndarray, places: np.ndarray, scales: np.ndarray, shift: float, out: np.ndarray) -> None:
    """The first columns of out[places] = block·scales + shift."""
    for i in range(len(block)):
        for k in range(len(scales)):
            out[places[i], k] = block[i, k] * scales[k] + shift
