"""How far the entries in the gaps have still to move, judged by how far they moved in the last sweeps.

Take a direction that is a times larger on all entries than on the samples. The samples hold a share 1/a² of its energy,
so a sweep of ALS removes about that share of the error along it. An iteration with the contraction factor q that moves
by d in k steps had an error of at most d / (1 − qᵏ) before them. Here q = 1 − 1/a², with the a of the move itself.

A gap that follows the samples has a ≈ 1, and the estimate is the move. A gap that the sweeps have left behind moves
little as well, but far more than the samples do, and the estimate is large.
"""

import math
from typing import NamedTuple

from lowrank.formats.train.train import TensorTrain
from lowrank.internal import adopt_train
from lowrank.runtime.randomness import Measured
from lowrank.solvers.fitting.held_out import Samples, sampled_error

# The move is taken over this fall of the held-out error. For smooth data that spans about one rank.
REFINEMENT = 10.0
# A move mixes fast directions with slow ones, so it understates the a of the slowest. This is a margin, not a bound.
_SAFETY = 2.0


class _Iterate(NamedTuple):
    x: TensorTrain
    error: float
    sweep: int


class Path:
    """The iterates of one descent. It begins at zero, whose relative error is 1."""

    def __init__(self, start: TensorTrain, held_out: Samples) -> None:
        self._held_out = held_out
        self._iterates = [_Iterate(0 * start, 1.0, 0)]

    def append(self, x: TensorTrain, error: float) -> None:
        """Drop the iterates before the last one with a much larger held-out error, which the drift refers to."""
        iterates = self._iterates
        first = max((k for k, old in enumerate(iterates) if old.error >= REFINEMENT * error), default=0)
        self._iterates = [*iterates[first:], _Iterate(x, error, iterates[-1].sweep + 1)]

    def drift(self) -> float:
        """The estimate of the latest iterate's root mean square error on all entries."""
        earlier = self._iterates[0]
        everywhere, held_out = self._move_since(earlier)
        if everywhere <= held_out.value:
            return _SAFETY * everywhere
        sweeps = self._iterates[-1].sweep - earlier.sweep
        removed_share = -math.expm1(sweeps * math.log1p(-((held_out.value / everywhere) ** 2)))
        return _SAFETY * everywhere / removed_share if removed_share else math.inf

    def escapes_held_out(self) -> bool:
        """Whether the last move, or that of the drift, exceeds the bound that the held-out samples give for it."""
        moves = (self._move_since(earlier) for earlier in (self._iterates[-2], self._iterates[0]))
        return any(everywhere > held_out.upper for everywhere, held_out in moves)

    def _move_since(self, earlier: _Iterate) -> tuple[float, Measured]:
        move = self._iterates[-1].x - earlier.x
        return root_mean_square(move), sampled_error(move.entries(self._held_out.indices))


def root_mean_square(x: TensorTrain) -> float:
    """Over all entries. Each core is scaled, as their number may overflow."""
    return float(adopt_train([core / math.sqrt(core.shape[1]) for core in x.cores]).norm())
