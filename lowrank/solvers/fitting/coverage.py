"""The part of a tensor that the samples cover. Only that is fitted, so the cost does not depend on the rest."""

import math

import numpy as np

from lowrank.formats.train.train import TensorTrain
from lowrank.internal import adopt_train
from lowrank.runtime.memory import require_memory
from lowrank.runtime.randomness import Measured
from lowrank.solvers.fitting.drift import scaled_to_mean

# A message lists this many of an axis's missing index values.
_LISTED = 5
# A trend may steepen, and a new slice may be the furthest from the mean. The bound leaves this factor for that.
_MARGIN = 2.0


class Coverage:
    """`indices` and `shape` are those of the subtensor on the index values that some sample has.

    An axis with only one such value is left out, as no rank could grow across it.
    """

    def __init__(self, indices: np.ndarray, shape: tuple[int, ...]) -> None:
        self._full_shape = shape
        self._seen = [np.unique(column) for column in indices.T]
        self._axes = [axis for axis, seen in enumerate(self._seen) if len(seen) > 1]
        # A sweep needs a bond.
        if len(self._axes) < 2:
            self._axes = list(range(len(shape)))
        self.is_whole = tuple(map(len, self._seen)) == shape
        self.shape = tuple(len(self._seen[axis]) for axis in self._axes)
        self.indices = np.column_stack([self._seen[axis].searchsorted(indices[:, axis]) for axis in self._axes])

    def expanded(self, x: TensorTrain, dtype: np.dtype) -> TensorTrain:
        """In the full shape. An index value that no sample has gets the mean of the other slices."""
        fitted = dict(zip(self._axes, x.cores))
        cores = []
        rank = 1
        for axis, (size, seen) in enumerate(zip(self._full_shape, self._seen)):
            known = fitted.get(axis, np.eye(rank)[:, None])
            rank = known.shape[2]
            require_memory(len(known) * size * rank, dtype, f"the core for axis {axis}", "check shape")
            core = np.repeat(known.mean(axis=1, keepdims=True).astype(dtype), size, axis=1)
            core[:, seen] = known
            cores.append(core)
        return adopt_train(cores)

    def unseen_error(self, x: TensorTrain) -> Measured:
        """What the guessed slices add to the error on all entries, for a fit to values with a root mean square of 1.

        They are likely to be like the other slices. But they may continue a trend: if that is linear, they are on
        average size/seen times as far from the mean as the furthest one that was seen.
        """
        likely = 0.0
        worst = 0.0
        for axis, (size, seen) in enumerate(zip(self._full_shape, self._seen)):
            unseen = size - len(seen)
            if unseen:
                # A single slice says nothing of the others.
                squares = _left_out_squares(x, self._axes.index(axis)) if len(seen) > 1 else np.ones(1)
                likely += unseen / size * squares.mean()
                worst += unseen / size * (_MARGIN * size / len(seen)) ** 2 * squares.max()
        return Measured(math.sqrt(likely), math.sqrt(worst))

    def describe_unseen(self) -> str:
        """The index values that no sample has, or the empty string."""
        phrases = []
        for axis, (size, seen) in enumerate(zip(self._full_shape, self._seen)):
            listed = np.setdiff1d(np.arange(min(len(seen) + _LISTED, size)), seen)[:_LISTED]
            unlisted = size - len(seen) - len(listed)
            if len(listed):
                more = f" and {unlisted:,} more" if unlisted else ""
                phrases.append(f"index {', '.join(map(str, listed))}{more} on axis {axis}")
        return " or ".join(phrases)


def _left_out_squares(x: TensorTrain, axis: int) -> np.ndarray:
    """For each slice along this axis, the mean square of its difference from the mean of the others."""
    core = scaled_to_mean(x).orthogonalize(axis).cores[axis]
    size = core.shape[1]
    differences = (core - core.mean(axis=1, keepdims=True)) * size / (size - 1)
    return size * np.sum(np.abs(differences) ** 2, axis=(0, 2))
