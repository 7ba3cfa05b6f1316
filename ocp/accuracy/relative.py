"""How errors in the quantities of interest are made relative."""

import math
from typing import NamedTuple

import numpy as np

import lowrank as lr
from discretization.internal import SOLVE_ROUNDING as SOLVE_ROUNDING
from ocp.objective.cost import Quantities

# A relative error above this is warned of, as the true one may then be a tenth.
LARGE_ERROR = 0.05
# A mean that is zero has no relative error. It is measured against at least this share of the standard deviation.
_MIN_MEAN = 0.1
# Relative errors stop here, so that they are finite for a quantity that is zero.
_MAX_RELATIVE_ERROR = 1e6
# A sum of squares below this share of ‖E y‖² has lost digits to cancellation.
_CANCELLATION = 1e-12


class Errors(NamedTuple):
    """Absolute errors in the cost, in the mean (its L² norm) and in the variance."""

    cost: float
    mean: float
    variance: float

    def relative_to(self, quantities: Quantities) -> float:
        """The largest of the three relative errors, which is what the stochastic error and the mesh's mean."""
        return float(np.max(self.each_relative_to(quantities)))

    def each_relative_to(self, quantities: Quantities) -> "Errors":
        mean = lr.norm(quantities.mean)
        rounding = np.square(SOLVE_ROUNDING * mean)
        sizes = Errors(
            cost=max(quantities.cost, rounding),
            mean=max(mean, _MIN_MEAN * math.sqrt(quantities.variance)),
            variance=max(quantities.variance, rounding),
        )
        return Errors(*(error and error / max(size, error / _MAX_RELATIVE_ERROR) for error, size in zip(self, sizes)))


def rounded(estimate: float) -> float:
    """Further digits of an estimate are noise."""
    return float(f"{estimate:.3g}")


def in_words(error: float) -> str:
    """A large relative error in per cent, and a small one as a tolerance is written."""
    if not error < 1:
        return "100% or more"
    return f"about {error:.0%}" if error > LARGE_ERROR else f"about {error:.2g}"


def above_rounding(quantities: Quantities, regularization: float) -> np.ndarray:
    """The variance, the cost and μ‖u‖², each no smaller than its rounding error. The algebraic error is theirs."""
    rounding = _CANCELLATION * np.square(lr.norm(quantities.mean))
    cost = quantities.cost + rounding
    of_control = regularization * quantities.control_norm_squared if quantities.cost > rounding else 0.0
    return np.array([quantities.variance + rounding, cost, of_control + _CANCELLATION * cost])


def relative_change(first: Quantities, second: Quantities, regularization: float) -> float:
    """The largest in the variance, the cost and ‖u‖²."""
    before = above_rounding(first, regularization)
    after = above_rounding(second, regularization)
    with np.errstate(all="ignore"):
        return float(np.nan_to_num(np.abs(after - before) / np.maximum(after, before)).max())
