"""What the moves of a descent say about the error in the gaps.

The error on the samples falls in proportion to the regularisation. That in a gap falls with some lower power of it, and
is the sum of the moves still to come. So the last move, the drift, measures what the regularisation holds back.

Noise ends the fall of the error on the samples, and hides the singular values below it. Those are taken to be as much
larger on all entries as the move was that last lowered that error.
"""

import math
from typing import NamedTuple

import numpy as np

from lowrank.formats.train.train import TensorTrain
from lowrank.internal import adopt_train
from lowrank.kernels import dense
from lowrank.solvers.fitting.held_out import sampled_error

# A move is taken over this fall. That spans three steps or more, of which one may stand still.
_FALL = 2.9


class Iterate(NamedTuple):
    """A train, the regularisation that gave it, its held-out error, and its values at the fitted samples."""

    x: TensorTrain
    regularization: float
    error: float
    predictions: np.ndarray


class Path:
    """The latest iterates of one descent."""

    def __init__(self) -> None:
        self._iterates: list[Iterate] = []

    def append(self, latest: Iterate) -> None:
        """Drop the iterates before those from which the moves are taken."""
        self._iterates.append(latest)
        del self._iterates[: min(self._last_above("regularization") or 0, self._last_above("error") or 0)]

    def drift(self) -> float:
        """The root mean square of the move on all entries, beyond that on the samples. At first it is infinite."""
        first = self._last_above("regularization")
        if first is None:
            return math.inf
        everywhere, at_samples = self._move_since(first)
        return math.sqrt(max(everywhere**2 - at_samples**2, 0.0))

    def amplification(self) -> float:
        """The ratio of the move on all entries to that on the samples, over the last fall of the held-out error."""
        everywhere, at_samples = self._move_since(self._last_above("error") or 0)
        return max(everywhere / at_samples, 1.0) if at_samples else 1.0

    def escapes(self, held_out: np.ndarray) -> bool:
        """Whether the move of the drift exceeds the bound that the `held_out` indices give for it."""
        move = self._iterates[-1].x - self._iterates[self._last_above("regularization") or 0].x
        return _root_mean_square(move) > sampled_error(move.entries(held_out)).upper

    def _last_above(self, field: str) -> int | None:
        """The position of the last iterate from which this `field` has fallen far enough."""
        *earlier, latest = (getattr(iterate, field) for iterate in self._iterates)
        return max((k for k, value in enumerate(earlier) if value >= _FALL * latest), default=None)

    def _move_since(self, position: int) -> tuple[float, float]:
        """Its root mean squares on all entries and on the samples."""
        earlier, latest = self._iterates[position], self._iterates[-1]
        at_samples = dense.frobenius(latest.predictions - earlier.predictions) / math.sqrt(len(latest.predictions))
        return _root_mean_square(latest.x - earlier.x), at_samples


def _root_mean_square(x: TensorTrain) -> float:
    """Over all entries. Each core is scaled, as their number may overflow."""
    return float(adopt_train([core / math.sqrt(core.shape[1]) for core in x.cores]).norm())
