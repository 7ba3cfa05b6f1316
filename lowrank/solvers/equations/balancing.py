"""Scales that bring a pencil near to natural units, before anything is known of the solution."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

_SWEEPS = 200  # a companion form of order 10 needs about 100; most matrices need one
_BALANCED = 0.25  # the logarithm of a ratio; scales are rounded to powers of 2 anyway
# Convection unbalances the nodes on a boundary, but mending that would tilt the whole mesh.
_MOSTLY_BALANCED, _GROSS = 0.1, 7.0
_SLOW = 1e-2  # beside the rate of the feedback
_DRIFTED = 1e-20  # the rate of a nilpotent matrix falls with every sweep


def power_of_two(values: Any) -> Any:
    """Scaling by these commits no rounding error."""
    return np.exp2(np.round(np.log2(values)))


def scaled(matrix: Any, rows: np.ndarray, columns: np.ndarray) -> Any:
    if not sp.issparse(matrix):
        return matrix * rows[:, None] * columns
    entries = matrix.data * np.repeat(rows, np.diff(matrix.indptr)) * columns[matrix.indices]
    return sp.csr_array((entries, matrix.indices, matrix.indptr), matrix.shape)


def _similarity(a: Any, masses: np.ndarray) -> np.ndarray:
    """Sizes for the states that make the row sums of diag(masses)⁻¹ a equal to its column sums (Osborne, 1960)."""
    sizes, a_t = np.ones(len(masses)), a.T
    for _ in range(_SWEEPS):
        into, out = (a @ sizes) / (masses * sizes), (a_t @ (1 / (masses * sizes))) * sizes
        both = (into > 0) & (out > 0)
        imbalance = np.log(np.where(both, into, 1)) - np.log(np.where(both, out, 1))
        if np.abs(imbalance).mean() < _MOSTLY_BALANCED and np.abs(imbalance).max() < _GROSS:
            break
        sizes *= np.exp(imbalance / 3)  # a half would balance one state; when all move at once they would swing
    return sizes


def _loop_rate(a: Any, e: Any, B: np.ndarray, G: np.ndarray) -> float:
    """The rate of the shortest loop through inputs and outputs. It does not depend on the units of the states."""
    masses = e.diagonal() if e.diagonal().all() else e.sum(axis=1)
    reached, sensed, logarithm = np.abs(B).sum(axis=1) / masses, np.abs(G).sum(axis=1), 0.0
    for length in range(1, min(len(masses), _SWEEPS) + 1):
        if not (largest := reached.max()):
            break
        reached, logarithm = reached / largest, logarithm + math.log(largest)
        if gain := sensed @ reached:
            return math.exp((logarithm + math.log(gain)) / length)
        reached = a @ reached / masses
    return 0.0


def balance(A: Any, E: Any, B: np.ndarray, G: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Scales for the rows and the columns, and a typical rate ω, that give |A| + ω|E| sums near 1 (Ruiz, 2001)."""
    a, e = abs(A), abs(E)
    scales = _equilibrated(a, e)
    # Integrators have no rate of their own: the feedback gives them one.
    if G.size and scales[2] < _SLOW * (loop := _loop_rate(a, e, B, G) or float(scales[2] < _DRIFTED)):
        return _equilibrated(a + loop * e, e)
    return scales


def _equilibrated(a: Any, e: Any) -> tuple[np.ndarray, np.ndarray, float]:
    rate = 1.0
    # That iteration is slow along a chain of states, so the similarity goes first where it can.
    masses, symmetric = e.diagonal(), not (abs(a - a.T).max() or abs(e - e.T).max())
    columns = _similarity(a, masses) if masses.all() and not symmetric else np.ones(len(masses))
    rows, a_t, e_t = 1 / columns, a.T, e.T
    for _ in range(_SWEEPS):
        of_a, of_e = a @ columns, e @ columns
        if (both := (of_a > 0) & (of_e > 0)).any():
            rate = math.exp(np.mean(np.log(of_a[both]) - np.log(of_e[both])))
        sums = np.array([rows * (of_a + rate * of_e), columns * (a_t @ rows + rate * (e_t @ rows))])
        sums[sums == 0] = 1
        rows, columns = rows / np.sqrt(sums[0]), columns / np.sqrt(sums[1])
        if np.abs(np.log(sums)).max() < _BALANCED:
            break
    return power_of_two(columns if symmetric else rows), power_of_two(columns), rate
