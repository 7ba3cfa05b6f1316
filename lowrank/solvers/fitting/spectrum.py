"""What the singular values of a fit say about the ranks of the data.

Noise hides the singular values below it. They are small on the samples, but can be large in a gap. Those of smooth data
fall about geometrically, so the last two that show predict the next. If that one would stand well above the noise and
is absent, the data have a low rank, and nothing is hidden.
"""

import math

import numpy as np

from lowrank.formats.train.train import TensorTrain
from lowrank.internal import adopt_train

# Noise gives an m × n unfolding singular values of up to 1/√m + 1/√n of its size, which is this share for 16 × 16.
_VISIBLE_SHARE = 0.5
# The fall is only roughly geometric, so the predicted value must be this multiple of the noise. It is not a bound.
_MARGIN = 3.0


def ends_above_noise(x: TensorTrain, noise: float) -> bool:
    """Whether the singular values do so at every bond whose rank is not full. `noise` is relative."""
    for bond, values in enumerate(_relative_values(x), 1):
        visible = values[values > _VISIBLE_SHARE * noise]
        if len(visible) == min(math.prod(x.shape[:bond]), math.prod(x.shape[bond:])):
            continue
        # A single value shows no fall.
        fall = visible[-1] / visible[-2] if len(visible) > 1 else 1.0
        if not len(visible) or fall * visible[-1] < _MARGIN * noise:
            return False
    return True


def likely_ranks(x: TensorTrain, error: float, count: int) -> list[tuple[int, ...]]:
    """The ranks above the `count` steepest falls among the singular values of all bonds, the lowest ranks first.

    The last fall is that to the relative `error`.
    """
    by_bond = _relative_values(x)
    pooled = np.sort(np.concatenate(by_bond))[::-1]
    pooled = pooled[pooled > 0]
    falls = np.append(pooled[1:], error) / pooled
    least_kept = pooled[np.argsort(falls)[:count]]
    return sorted({tuple(max(int(np.sum(values >= least)), 1) for values in by_bond) for least in least_kept})


def _relative_values(x: TensorTrain) -> list[np.ndarray]:
    """As root mean squares, which are relative as that of the data is 1."""
    scaled = adopt_train([core / math.sqrt(core.shape[1]) for core in x.cores])
    return scaled.singular_values()
