"""Matrices of rank 1 to 3 that are known on a band, which ties distant rows together only through a chain of others."""

import numpy as np

import lowrank as lr

RTOL = 1e-8
# The narrowest bands can end in a local minimum. The fit must then say so.
LEAST_SOLVED = 0.9


def outcome(seed):
    rng = np.random.default_rng([3, seed])
    size, rank = rng.integers(30, 120), rng.integers(1, 4)
    width = rng.integers(3 * rank + 1, max(3 * rank + 2, size // 4))
    matrix = rng.standard_normal((size, rank)) @ rng.standard_normal((rank, size))
    i, j = np.indices(matrix.shape)
    result = lr.fit(np.where(abs(i - j) <= width, matrix, np.nan), rtol=RTOL, check=False)
    error = np.linalg.norm(result.x.to_dense() - matrix) / np.linalg.norm(matrix)
    line = f"size {size}, rank {rank}, width {width}, residual {result.residual:.1e}, error {error:.1e}"
    if not result.converged:
        return "missed", line
    return "wrong" if error > 3 * RTOL else "solved", line
