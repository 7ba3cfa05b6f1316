"""Input warping: polynomials in log |t − s| in place of those in t, for a singularity s just beyond an input's range.

Polynomials converge slowly beside a singularity, and leave their error in a sliver that few runs visit. Logarithms and
powers of the distance to s are entire functions of the warped variable. Box and Tidwell, "Transformation of the
independent variables", Technometrics 4 (1962).

A first fit shows how the function depends on each input at the runs. The s is taken that gives this the least
description length: the fewest digits of coefficients above the fit's error.
"""

import itertools
import math

import numpy as np

from lowrank.formats.train.train import TensorTrain
from lowrank.functions.basis import Basis
from lowrank.functions.inputs import Input, Range
from lowrank.functions.regression.design import Design
from lowrank.kernels import ranges

# The distances of s from the range of t that are tried. A greater one hardly warps, and runs cannot show a smaller one.
_GAPS = np.geomspace(1e-6, 10.0, 24)
# Each refinement halves the step of that grid. This many locate s to a percent of its distance.
_REFINEMENTS = 6
# The search looks at this many values of the input at most, and at this many polynomials more than the fit has.
_MAX_VALUES = 200
_SPARE_DEGREES = 4
# On fewer levels s could take the place of the last degree, which tells the error between them.
_MIN_LEVELS = 8
# An input is warped if that saves this many nats, as a parameter does that is two standard errors from zero.
_MIN_GAIN = 2.0
# A further fit costs as much as the first, so some input must save this share of its length.
_MIN_GAIN_SHARE = 0.1


class Warped(Input):
    """The standard variable of a range, mapped to [−1, 1] again by the logarithm of its distance to `singularity`."""

    is_affine = False

    def __init__(self, plain: Range, singularity: float) -> None:
        super().__init__(plain.given, plain.support)
        self.plain = plain
        self.singularity = singularity
        self.gap = abs(singularity) - 1
        # The logarithm of the distance to the singularity changes by this much for each unit of the warped variable.
        self._rate = math.log((singularity - 1) / (singularity + 1)) / 2

    def warp(self, t: np.ndarray) -> np.ndarray:
        """Rounding may put a run beyond the range, and even beyond the singularity."""
        return np.log((self.singularity - np.clip(t, -1, 1)) / (self.singularity + 1)) / self._rate - 1

    def _unwarp(self, u: np.ndarray) -> np.ndarray:
        return -1 - (self.singularity + 1) * np.expm1(self._rate * (u + 1))

    def standard(self, x: np.ndarray) -> np.ndarray:
        return self.warp(self.plain.standard(x))

    def physical(self, t: np.ndarray) -> np.ndarray:
        return self.plain.physical(self._unwarp(t))

    def density(self, t: np.ndarray) -> np.ndarray:
        return -self._rate * (self.singularity + 1) * np.exp(self._rate * (t + 1)) / 2

    def probability(self, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        return (self._unwarp(stop) - self._unwarp(start)) / 2

    def quantile(self, probability: np.ndarray) -> np.ndarray:
        return self.warp(2 * probability - 1)


def warped_inputs(x: TensorTrain, error: float, design: Design) -> list[Input] | None:
    """The variables for a further fit, after the fit `x` with this `error`. None if they promise too little."""
    table = design.table
    variables = [basis.variable for basis in design.bases]
    is_promising = False
    for axis, (basis, column) in enumerate(zip(design.bases, table.columns)):
        plain = basis.variable.plain if isinstance(basis.variable, Warped) else basis.variable
        if not isinstance(plain, Range) or table.levels[axis] < _MIN_LEVELS:
            continue
        profile = _Profile(basis, axis_factor(x, axis) / error, column)
        ends = np.array(plain.ends)
        if table.is_guessed:
            # New runs may fall outside a guessed range, and must not pass the singularity. So its margins count twice.
            ends += ends - plain.standard(np.array([column.min(), column.max()]))
        best = _best_warp(plain, ends, profile)
        length = profile.length(basis.variable)
        gain = length - profile.length(best)
        if gain > _MIN_GAIN:
            variables[axis] = best
            is_promising |= gain > _MIN_GAIN_SHARE * length
    return variables if is_promising else None


def axis_factor(x: TensorTrain, axis: int) -> np.ndarray:
    """The left singular vectors of this axis's unfolding, times their singular values."""
    core = x.orthogonalize(axis).cores[axis]
    vectors, singular_values, _ = ranges.svd(np.moveaxis(core, 1, 0).reshape(core.shape[1], -1))
    return vectors * singular_values


class _Profile:
    """The functions of one input whose coefficients are the columns of `factor`, at its values in the runs."""

    def __init__(self, basis: Basis, factor: np.ndarray, column: np.ndarray) -> None:
        # The ends tell most, so they keep all their runs. Each value is weighted for those that it stands for.
        shares = np.sin(np.linspace(0, np.pi / 2, _MAX_VALUES)) ** 2
        ranks = np.unique(np.round((len(column) - 1) * shares)).astype(int)
        self._points = np.sort(column)[ranks]
        self._root_weights = np.sqrt(np.gradient(ranks))[:, None]
        self._values = self._root_weights * (basis.values(self._points)[:, : len(factor)] @ factor)
        self._degree = len(factor) - 1 + _SPARE_DEGREES

    def length(self, variable: Input) -> float:
        """The nats that give their coefficients in this variable to within 1. The constant and the slope are free."""
        polynomials = np.polynomial.chebyshev.chebvander(variable.standard(self._points), self._degree)
        q = np.linalg.qr(self._root_weights * polynomials)[0]
        coefficients = q.T @ self._values
        rest = np.sum((self._values - q @ coefficients) ** 2, axis=0)
        return float(np.log1p(coefficients[2:] ** 2).sum() + np.log1p(rest).sum()) / 2


def _best_warp(plain: Range, ends: np.ndarray, profile: _Profile) -> Warped:
    """With s beyond one of the `ends`, by a grid search that is refined around its best point."""

    def warp(place: tuple[float, float]) -> Warped:
        end, gap = place
        return Warped(plain, float(end + math.copysign(gap, end)))

    def length(place: tuple[float, float]) -> float:
        return profile.length(warp(place))

    end, gap = min(itertools.product(ends, _GAPS), key=length)
    step = _GAPS[1] / _GAPS[0]
    for _ in range(_REFINEMENTS):
        step = math.sqrt(step)
        end, gap = min([(end, gap), (end, gap * step), (end, gap / step)], key=length)
    return warp((end, gap))
