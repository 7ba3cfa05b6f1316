"""Sparse triangular factors: their size, and solves with many columns."""

import numpy as np

from lowrank.sparse.compiled.jit import compiled, uncounted
from lowrank.sparse.compiled.rows import add_row, spread_row


@uncounted
def solve_triangle(triangle: tuple, forward: bool, by_columns: bool, x: np.ndarray) -> None:
    """In place. `triangle` has compressed lines, and for each the place and the inverse of its diagonal entry."""
    starts, indices, values, places, inverses = triangle
    for step in range(len(x)):
        i = step if forward else len(x) - 1 - step
        for part in range(4):  # gather on both sides of the diagonal, and divide; or divide, and spread
            first, last = (starts[i], places[i]) if part % 2 == 0 else (places[i] + 1, starts[i + 1])
            if part == 2:
                for k in range(x.shape[1]):
                    x[i, k] *= inverses[i]
            if first < last and part < 2 and not by_columns:
                add_row(indices, values, first, last, x, -1.0, x, i, x, i)
            elif first < last and part >= 2 and by_columns:
                spread_row(indices, values, first, last, x, -1.0, i, x)


@compiled
def count_fill(starts: np.ndarray, neighbours: np.ndarray, counts: np.ndarray) -> None:
    """The entries below the diagonal in each column of a graph's Cholesky factor, by its elimination tree."""
    parents, marks = np.full(len(counts), -1), np.full(len(counts), -1)
    for row in range(len(counts)):
        for entry in range(starts[row], starts[row + 1]):
            column = np.int64(neighbours[entry])
            while column < row and marks[column] != row:
                marks[column] = row
                counts[column] += 1
                if parents[column] < 0:
                    parents[column] = row
                column = parents[column]
