"""The noise floor of a function, from the singular values of one random submatrix of an unfolding.

Noise has full rank and a nearly flat spectrum (the quarter-circle law), so its level can be read from the tail. Detail
that needs a rank of several hundred looks the same.
"""

from typing import NamedTuple

import numpy as np

from lowrank.kernels import dense
from lowrank.solvers.cross.black_box import BlackBox, distinct_rows
from lowrank.solvers.cross.proposals import Proposal


class _FlatnessTest(NamedTuple):
    """The `size` of the submatrix, and the most that its singular values may fall from number size/8 to size/4."""

    size: int
    max_decay: float


# A cheap test clears most functions, and a larger one confirms. The decay is 1.2 for noise of even size, up to 2 for
# rounding errors, and 4 or more for a kink.
_TESTS = (_FlatnessTest(96, 4.0), _FlatnessTest(384, 2.5))
# A greater fall from number size/4 to size/2 marks a finite rank. Noise of uneven size falls by about 5.
_MAX_TAIL_DECAY = 30


def noise_level(f: BlackBox, proposal: Proposal, rng: np.random.Generator) -> float:
    """Relative to f where the `proposal` draws, or 0 if no noise is seen."""
    level = 0.0
    for test in _TESTS:
        if test.size**2 > f.allowance:
            break
        matrix = _submatrix(f, proposal, test.size, rng)
        if matrix is None:
            return 0.0
        size = len(matrix)
        values = np.linalg.svd(_equilibrated(matrix), compute_uv=False)
        eighth, quarter, half = values[[size // 8, size // 4, size // 2]]
        if eighth >= test.max_decay * quarter or quarter >= _MAX_TAIL_DECAY * half:
            return 0.0
        # By the quarter-circle law, 0.61 of the norm of noise lies beyond the first quarter of its singular values.
        level = dense.frobenius(values[size // 4 :]) / dense.frobenius(values) / 0.61
    return level


def _submatrix(f: BlackBox, proposal: Proposal, size: int, rng: np.random.Generator) -> np.ndarray | None:
    """Of the most nearly square unfolding. None if the draws have too few distinct rows or columns for any test."""
    log_rows = np.cumsum(np.log(f.shape))
    bond = int(np.minimum(log_rows, log_rows[-1] - log_rows).argmax()) + 1
    # Twice as many, as some draws repeat.
    indices = proposal.draw(2 * size, rng).indices
    rows = distinct_rows(indices[:, :bond])
    columns = distinct_rows(indices[:, bond:])
    size = min(size, len(rows), len(columns))
    if size < _TESTS[0].size:
        return None
    pairs = np.hstack([np.repeat(rows[:size], size, axis=0), np.tile(columns[:size], (size, 1))])
    return f(pairs).reshape(size, size)


def _equilibrated(matrix: np.ndarray) -> np.ndarray:
    """With columns and then rows of norm 1, which makes noise in proportion to the function even."""
    tiny = np.finfo(matrix.dtype).tiny
    matrix = matrix / np.maximum(dense.column_norms(matrix), tiny)
    return matrix / np.maximum(dense.column_norms(matrix.T), tiny)[:, None]
