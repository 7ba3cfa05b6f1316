"""The natural size of each state and of each equation, read from a solution.

A user's units are arbitrary, so a norm in them may not see a state on which an output depends. These sizes change with
the units. An error that is measured against them is therefore the same in all units.
"""

import numpy as np

from lowrank.solvers.equations.constants import EQUILIBRATION_SWEEPS, SMALL_SYSTEM, TINY
from lowrank.solvers.equations.pencil import Pencil

# A state this far below its neighbours may be zero by symmetry, and then has no correct digits.
_CANCELLED = 1e-5
# A field that decays across a mesh is resolved so far below its peak. That still covers ten decades of units.
_DECAYED = 1e-12


def row_squares(block: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", block.conj(), block).real


def row_norms(block: np.ndarray) -> np.ndarray:
    return np.sqrt(row_squares(block))


def row_and_column_sizes(X: np.ndarray) -> list[np.ndarray]:
    """Such that X, divided by both, has entries of about 1 on average."""
    entries = np.abs(X)
    columns = np.ones(X.shape[1])
    for _ in range(EQUILIBRATION_SWEEPS):
        rows = np.maximum(entries @ (1 / columns) / len(columns), TINY)
        columns = np.maximum((1 / rows) @ entries / len(rows), TINY)
    ratio = np.sqrt(rows.max()) / np.sqrt(columns.max())
    return [np.maximum(rows / ratio, TINY), np.maximum(columns * ratio, TINY)]


def neighbour_sizes(pencil: Pencil, sizes: np.ndarray) -> np.ndarray:
    """For each state, the size at which it would rival the other terms in one of its equations."""
    weights = 1 / np.maximum(pencil.couplings @ sizes, TINY)
    return 1 / np.maximum(weights @ pencil.couplings, TINY)


def state_sizes(pencil: Pencil, norms: np.ndarray) -> np.ndarray:
    """The `norms` of the rows of a factor, raised where they are too small to be known."""
    states = np.maximum(np.maximum(norms, _CANCELLED * neighbour_sizes(pencil, norms)), TINY)
    if not pencil.is_small and states.min() < _DECAYED * states.max():
        states = np.maximum(states, _DECAYED * _peaks_of_fields(pencil, states))
    return states


class Magnitudes:
    """From the `norms` of the rows of a factor Z, and the `gain` K that goes with it.

    `states` are the `state_sizes`. `a_rows`, `e_rows` and `constant_rows` bound the rows of (A − K Gᴴ) Z, E Z and
    [B, K] before cancellation, so rounding errors are in proportion to them.
    """

    def __init__(self, pencil: Pencil, norms: np.ndarray, gain: np.ndarray) -> None:
        states = state_sizes(pencil, norms)
        self.states = states
        self.a_rows = pencil.abs_A @ states + np.abs(gain) @ (states @ np.abs(pencil.G))
        self.e_rows = pencil.abs_E @ states
        self.constant_rows = np.sqrt(row_squares(pencil.B) + row_squares(gain))
        self._pencil = pencil
        self._raised_by = states - norms

    @property
    def equations(self) -> np.ndarray:
        """Dividing the equations by these spreads their rounding errors evenly."""
        return np.maximum(np.sqrt(self.constant_rows**2 + 2 * self.a_rows * self.e_rows), TINY)

    def diagonal_terms(self, a_norms: np.ndarray, e_norms: np.ndarray) -> np.ndarray:
        """The size of the terms on the diagonal of the equation, given the norms of the rows of A Z and E Z."""
        unknown = (self._pencil.abs_A @ self._raised_by) * (self._pencil.abs_E @ self._raised_by)
        return np.maximum(self.constant_rows**2 + 2 * (a_norms * e_norms + unknown), TINY**2)


def _peaks_of_fields(pencil: Pencil, states: np.ndarray) -> np.ndarray:
    """For each state, the largest in its component. It is zero where the component is too small to be a mesh."""
    labels = pencil.components
    peaks = np.zeros(labels.max() + 1)
    np.maximum.at(peaks, labels, states)
    peaks[np.bincount(labels) <= SMALL_SYSTEM] = 0
    return peaks[labels]
