"""Diagonal scales that bring a pencil near to natural units, before anything is known of the solution.

The states are balanced by a similarity (Osborne, "On pre-conditioning of matrices", J. ACM, 1960). Rows and columns are
then equilibrated (Ruiz, "A scaling algorithm to equilibrate both rows and columns norms in matrices", 2001).
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

# A companion form of order 10 needs about 100 sweeps. Most matrices need one.
_MAX_SWEEPS = 200
# The logarithm of a ratio of sums. Scales are rounded to powers of 2, so closer agreement would be lost.
_EQUILIBRATED = 0.25
# The same for the similarity, on average and at worst. Convection unbalances the nodes on a boundary, and removing that
# would grade the scales across the whole mesh. But the mean alone would miss a small filter beside a large mesh.
_MEAN_IMBALANCE = 0.1
_MAX_IMBALANCE = 7.0
# An exponent of 1/2 would balance one state alone. When all move at once it makes them oscillate.
_SIMILARITY_DAMPING = 1 / 3


class Scales(NamedTuple):
    """With these scales for its `rows` and `columns`, |A| + `rate`·|E| has sums near 1."""

    rows: np.ndarray
    columns: np.ndarray
    rate: float


def power_of_two(values: Any) -> Any:
    """The nearest powers of 2, since scaling by them commits no rounding error."""
    return np.exp2(np.round(np.log2(values)))


def scaled(matrix: Any, rows: np.ndarray, columns: np.ndarray) -> Any:
    """diag(rows) · matrix · diag(columns)."""
    if not sp.issparse(matrix):
        return matrix * rows[:, None] * columns
    matrix = sp.csr_array(matrix)
    entries = matrix.data * np.repeat(rows, np.diff(matrix.indptr)) * columns[matrix.indices]
    return sp.csr_array((entries, matrix.indices, matrix.indptr), matrix.shape)


def balance(A: Any, E: Any, B: np.ndarray, G: np.ndarray) -> Scales:
    """For the matrices of a `Pencil`."""
    a, e = abs(A), abs(E)
    scales = _equilibrate(a, e)
    if not G.size:
        return scales
    # A pencil that is slower than its feedback, as integrators are, takes its units from the feedback.
    feedback_rate = _feedback_rate(a, e, B, G)
    if scales.rate < feedback_rate:
        return _equilibrate(a + feedback_rate * e, e)
    return scales


def _equilibrate(a: Any, e: Any) -> Scales:
    """Ruiz's iteration on a + rate·e, where the rate is the geometric mean of the ratios of their row sums."""
    a_transposed, e_transposed = a.T, e.T
    symmetric = not (abs(a - a_transposed).max() or abs(e - e_transposed).max())
    masses = e.diagonal()
    # Equilibration is slow along a chain of states, so the similarity goes first where it can.
    columns = _similarity(a, masses) if masses.all() and not symmetric else np.ones(len(masses))
    rows = 1 / columns
    rate = 1.0
    for _ in range(_MAX_SWEEPS):
        a_sums, e_sums = a @ columns, e @ columns
        filled = (a_sums > 0) & (e_sums > 0)
        if filled.any():
            rate = math.exp(np.mean(np.log(a_sums[filled]) - np.log(e_sums[filled])))
        row_sums = rows * (a_sums + rate * e_sums)
        column_sums = columns * (a_transposed @ rows + rate * (e_transposed @ rows))
        sums = np.array([row_sums, column_sums])
        sums[sums == 0] = 1
        rows = rows / np.sqrt(sums[0])
        columns = columns / np.sqrt(sums[1])
        if np.abs(np.log(sums)).max() < _EQUILIBRATED:
            break
    return Scales(power_of_two(columns if symmetric else rows), power_of_two(columns), rate)


def _similarity(a: Any, masses: np.ndarray) -> np.ndarray:
    """Sizes for the states that make the row sums of diag(masses)⁻¹ a equal to its column sums."""
    sizes = np.ones(len(masses))
    transposed = a.T
    for _ in range(_MAX_SWEEPS):
        row_sums = (a @ sizes) / (masses * sizes)
        column_sums = (transposed @ (1 / (masses * sizes))) * sizes
        filled = (row_sums > 0) & (column_sums > 0)
        imbalance = np.log(np.where(filled, row_sums, 1)) - np.log(np.where(filled, column_sums, 1))
        if np.abs(imbalance).mean() < _MEAN_IMBALANCE and np.abs(imbalance).max() < _MAX_IMBALANCE:
            break
        sizes *= np.exp(_SIMILARITY_DAMPING * imbalance)
    return sizes


def _feedback_rate(a: Any, e: Any, B: np.ndarray, G: np.ndarray) -> float:
    """The k-th root of the first nonzero Markov parameter |G|ᵀ aᵏ⁻¹ |B|, which no units of the states change."""
    masses = e.diagonal() if e.diagonal().all() else e.sum(axis=1)
    reached = np.abs(B).sum(axis=1) / masses
    sensed = np.abs(G).sum(axis=1)
    logarithm = 0.0
    for length in range(1, min(len(masses), _MAX_SWEEPS) + 1):
        largest = reached.max()
        if not largest:
            break
        reached = reached / largest
        logarithm += math.log(largest)
        markov = sensed @ reached
        if markov:
            return math.exp((logarithm + math.log(markov)) / length)
        reached = a @ reached / masses
    return 0.0
