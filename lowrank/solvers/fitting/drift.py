"""What the moves of a descent say about the error in the gaps.

The error on the samples falls in proportion to the regularisation. That in a gap falls with some lower power of it, and
is the sum of the moves still to come. So the last move, the drift, measures what the regularisation holds back.

Noise hides the singular values below it, so their part never moves. It is a share of the held-out error on the
samples, but may be far larger in a gap. The last part that was fitted shows by how much: that is the amplification.
"""

import math
from typing import NamedTuple

import numpy as np

from lowrank.formats.train.train import TensorTrain
from lowrank.internal import adopt_train
from lowrank.solvers.fitting.held_out import root_mean_square, sampled_error

# A move is taken over this fall, which takes three steps with gaps. A single one may stand still.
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
        self._before_regularization: Iterate | None = None
        self._before_error: Iterate | None = None
        self._drifts = (math.inf, math.inf)

    def append(self, latest: Iterate) -> None:
        """Find the last iterates from which the regularisation and the error have fallen enough. Drop earlier ones."""
        earlier = self._iterates
        by_regularization = [k for k, old in enumerate(earlier) if old.regularization >= _FALL * latest.regularization]
        by_error = [k for k, old in enumerate(earlier) if old.error >= _FALL * latest.error] or [0]
        self._before_regularization = earlier[by_regularization[-1]] if by_regularization else None
        self._before_error = earlier[by_error[-1]] if earlier else None
        self._iterates = [*earlier[min(max(by_regularization, default=0), by_error[-1]) :], latest]
        self._drifts = (self._drifts[1], self._unseen_move())

    def drift(self) -> float:
        """The greater of the last two, as the gaps stand still when they turn. At first it is infinite."""
        return max(self._drifts)

    def amplification(self) -> float:
        """The ratio of the move on all entries to that on the samples, over the last fall of the held-out error."""
        if self._before_error is None:
            return 1.0
        everywhere, at_samples = self._move_since(self._before_error)
        return max(everywhere / at_samples, 1.0) if at_samples else 1.0

    def escapes(self, held_out: np.ndarray) -> bool:
        """Whether the move of the drift exceeds the bound that the `held_out` indices give for it."""
        if self._before_regularization is None:
            return False
        move = self._iterates[-1].x - self._before_regularization.x
        return on_all_entries(move) > sampled_error(move.entries(held_out)).upper

    def _unseen_move(self) -> float:
        """The root mean square of the move on all entries, beyond that on the samples."""
        if self._before_regularization is None:
            return math.inf
        everywhere, at_samples = self._move_since(self._before_regularization)
        return math.sqrt(max(everywhere**2 - at_samples**2, 0.0))

    def _move_since(self, earlier: Iterate) -> tuple[float, float]:
        """Its root mean squares on all entries and on the samples."""
        latest = self._iterates[-1]
        return on_all_entries(latest.x - earlier.x), root_mean_square(latest.predictions - earlier.predictions)


def on_all_entries(x: TensorTrain) -> float:
    """The root mean square."""
    return float(scaled_to_mean(x).norm())


def scaled_to_mean(x: TensorTrain) -> TensorTrain:
    """Divided by the root of the number of entries. Each core takes its share, as that number may overflow."""
    return adopt_train([core / math.sqrt(core.shape[1]) for core in x.cores])
