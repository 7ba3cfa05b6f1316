"""What counts as the stochastic error."""

import math
from typing import NamedTuple

_LEAST_MEAN = 0.1  # of the standard deviation: a mean that is zero has no relative error
_ROUNDING = 1e-9  # of the state: a fluctuation below this is what a sparse solve leaves


class Moments(NamedTuple):
    """The cost, the norm of the mean and the variance, or their errors."""

    cost: float
    mean: float
    variance: float

    def largest_share_of(self, values: "Moments") -> float:
        rounding = (_ROUNDING * values.mean) ** 2
        sizes = (
            max(values.cost, rounding),
            max(values.mean, _LEAST_MEAN * math.sqrt(values.variance)),
            max(values.variance, rounding),
        )
        return float(max(error / max(size, error * 1e-6) if error else 0.0 for error, size in zip(self, sizes)))
