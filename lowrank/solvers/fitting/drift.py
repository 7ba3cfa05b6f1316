"""What the moves of a descent say about the error in the gaps.

The error on the samples falls in proportion to the regularisation. That in a gap falls with some lower power of it, and
is the sum of the moves still to come. So the last move, the drift, measures what the regularisation holds back.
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
    """A train, the regularisation that gave it, and its values at the fitted samples."""

    x: TensorTrain
    regularization: float
    predictions: np.ndarray


class Path:
    """The latest iterates of one descent."""

    def __init__(self) -> None:
        self._iterates: list[Iterate] = []
        self._before: Iterate | None = None
        self._drifts = (math.inf, math.inf)

    def append(self, latest: Iterate) -> None:
        """Find the last iterate from which the regularisation has fallen enough, and drop the earlier ones."""
        earlier = self._iterates
        distant = [k for k, old in enumerate(earlier) if old.regularization >= _FALL * latest.regularization]
        self._before = earlier[distant[-1]] if distant else None
        self._iterates = [*earlier[max(distant, default=0) :], latest]
        self._drifts = (self._drifts[1], self._unseen_move())

    def drift(self) -> float:
        """The greater of the last two, as the gaps stand still when they turn. At first it is infinite."""
        return max(self._drifts)

    def escapes(self, held_out: np.ndarray) -> bool:
        """Whether the move of the drift exceeds the bound that the `held_out` indices give for it."""
        if self._before is None:
            return False
        move = self._iterates[-1].x - self._before.x
        return on_all_entries(move) > sampled_error(move.entries(held_out)).upper

    def _unseen_move(self) -> float:
        """The root mean square of the move on all entries, beyond that on the samples."""
        if self._before is None:
            return math.inf
        latest = self._iterates[-1]
        everywhere = on_all_entries(latest.x - self._before.x)
        at_samples = root_mean_square(latest.predictions - self._before.predictions)
        return math.sqrt(max(everywhere**2 - at_samples**2, 0.0))


def on_all_entries(x: TensorTrain) -> float:
    """The root mean square."""
    return float(scaled_to_mean(x).norm())


def scaled_to_mean(x: TensorTrain) -> TensorTrain:
    """Divided by the root of the number of entries. Each core takes its share, as that number may overflow."""
    return adopt_train([core / math.sqrt(core.shape[1]) for core in x.cores])
