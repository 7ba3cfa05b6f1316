"""The natural size of each state and of each equation, read from a solution.

A user's units are arbitrary, so a norm in them may not see a state on which an output depends. These sizes change with
the units, which makes an error that is measured against them the same in all units.
"""

import numpy as np

from lowrank.solvers.equations.pencil import Pencil

SMALL_SYSTEM = 48  # states; a factor of full rank then costs nothing, so none of it is dropped
TINY = 1e-140  # its square does not underflow
_CANCELLED = 1e-5  # a state this far below its neighbours may be zero by symmetry, and then has no correct digits
_FADED = 1e-12  # a field that decays across a mesh is followed so far down: beyond ten decades of units, and no more


def row_squares(block: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", block.conj(), block).real


def noticeable(pencil: Pencil, sizes: np.ndarray) -> np.ndarray:
    """For each state, the size at which it would rival the other terms in one of its equations."""
    weights = 1 / np.maximum(pencil.links @ sizes, TINY)
    return 1 / np.maximum(weights @ pencil.links, TINY)


class Units:
    """From `lengths`, those of the factor's rows, and the `gain` K that goes with it.

    `states` are the lengths, raised where they are too small to be known. `of_A`, `of_E` and `of_B` bound the rows of
    (A − K Gᴴ) Z, E Z and [B, K] before cancellation, so rounding errors are in proportion to them.
    """

    def __init__(self, pencil: Pencil, lengths: np.ndarray, gain: np.ndarray) -> None:
        states = np.maximum(np.maximum(lengths, _CANCELLED * noticeable(pencil, lengths)), TINY)
        if pencil.size > SMALL_SYSTEM and states.min() < _FADED * states.max():
            groups = pencil.groups
            largest = np.zeros(groups.max() + 1)
            np.maximum.at(largest, groups, states)
            states = np.maximum(states, (_FADED * largest * (np.bincount(groups) > SMALL_SYSTEM))[groups])
        self.states, self._pencil, self._raised = states, pencil, states - lengths
        self.of_A = pencil.abs_A @ states + np.abs(gain) @ (states @ np.abs(pencil.G))
        self.of_E = pencil.abs_E @ states
        self.of_B = np.sqrt(row_squares(pencil.B) + row_squares(gain))

    @property
    def equations(self) -> np.ndarray:
        """Dividing the equations by these spreads their rounding errors evenly."""
        return np.maximum(np.sqrt(self.of_B**2 + 2 * self.of_A * self.of_E), TINY)

    def terms(self, a_squares: np.ndarray, e_squares: np.ndarray) -> np.ndarray:
        """The size of the terms on the diagonal of the equation, given the squared rows of A Z and E Z."""
        unknown = (self._pencil.abs_A @ self._raised) * (self._pencil.abs_E @ self._raised)
        return np.maximum(self.of_B**2 + 2 * (np.sqrt(a_squares) * np.sqrt(e_squares) + unknown), TINY**2)
