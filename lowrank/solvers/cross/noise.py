"""The level of a function's noise, from the singular values of one sampled matrix.

Noise has full rank, and a nearly flat spectrum. Detail that needs a rank of several hundred looks the same.
"""

from collections.abc import Callable

import numpy as np

from lowrank.kernels import dense
from lowrank.solvers.cross.sampler import Sampler

# A glance, which clears most functions, and a closer look; each with the most that the singular values may fall
# from an eighth of the way to a quarter. Even noise has 1.2, rounding errors up to 2, and a kink 4 or more.
_LOOKS = (96, 4.0), (384, 2.5)
_GAP = 30  # a fall by more from a quarter to a half is a rank, and uneven noise has about 5
_TAIL = 0.6  # the share of even noise that lies beyond a quarter of its singular values


def noise_level(sampler: Sampler, draw: Callable[[int], np.ndarray]) -> float:
    """Relative to the function, or 0 if there is none to be seen. `draw` gives indices where the function matters."""
    logs = np.cumsum(np.log(sampler.shape))
    bond, level = int(np.minimum(logs, logs[-1] - logs).argmax()) + 1, 0.0
    for size, most in _LOOKS:
        if 8 * size**2 > sampler.remaining:
            break
        drawn = draw(2 * size)
        rows, columns = (_distinct(part)[:size] for part in (drawn[:, :bond], drawn[:, bond:]))
        if (size := min(len(rows), len(columns))) < _LOOKS[0][0]:
            return 0.0
        indices = np.hstack([np.repeat(rows[:size], size, axis=0), np.tile(columns[:size], (size, 1))])
        matrix = sampler(indices).reshape(size, size)
        for _ in range(2):  # noise in proportion to the function becomes even
            matrix = (matrix / np.maximum(dense.column_norms(matrix), np.finfo(matrix.dtype).tiny)).T
        values = np.linalg.svd(matrix, compute_uv=False)
        eighth, quarter, half = values[[size // 8, size // 4, size // 2]]
        if not (eighth < most * quarter and quarter < _GAP * half):
            return 0.0
        level = dense.frobenius(values[size // 4 :]) / dense.frobenius(values) / _TAIL
    return level


def _distinct(indices: np.ndarray) -> np.ndarray:
    return np.array(list(dict.fromkeys(map(tuple, indices.tolist()))), np.int64)
