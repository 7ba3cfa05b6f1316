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
        # SuperLU does not sort a line, so entries may be stored on both sides of the diagonal one.
        sides = ((np.int64(starts[i]), np.int64(places[i])), (np.int64(places[i]) + 1, np.int64(starts[i + 1])))
        for first, last in sides:
            if first < last and not by_columns:
                add_row(indices, values, first, last, x, -1.0, x, i, x, i)
        for k in range(x.shape[1]):
            x[i, k] *= inverses[i]
        for first, last in sides:
            if first < last and by_columns:
                spread_row(indices, values, first, last, x, -1.0, i, x)


@compiled
def count_fill(starts: np.ndarray, neighbours: np.ndarray, counts: np.ndarray) -> None:
    """The entries below the diagonal in each column of a graph's Cholesky factor, by its elimination tree."""
    parents = np.full(len(counts), -1)
    marks = np.full(len(counts), -1)  # the last row whose subtree held each column
    for row in range(len(counts)):
        for entry in range(starts[row], starts[row + 1]):
            column = np.int64(neighbours[entry])
            while column < row and marks[column] != row:
                marks[column] = row
                counts[column] += 1
                if parents[column] < 0:
                    parents[column] = row
                column = parents[column]
