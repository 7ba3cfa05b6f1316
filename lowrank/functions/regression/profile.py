"""How a fit depends on one input at the runs, and the singularity s that describes this profile most briefly.

The profile is expanded in the polynomials of log |t − s|, and the s of the least description length is taken. The
transformation is that of Box and Tidwell, "Transformation of the independent variables", Technometrics 4 (1962).
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from lowrank.formats.train.train import TensorTrain
from lowrank.functions.basis import Basis
from lowrank.functions.inputs import Input, Range
from lowrank.functions.regression.warped import Warped, in_variable
from lowrank.kernels import ranges

# A profile is sampled at this many runs at most, with this many polynomials more than the fit has.
_MAX_VALUES = 200
_SPARE_DEGREES = 4
# The second outermost run is at most this many times as far from s as the end of the range is. A nearer s would
# stretch the end into a hole without runs, or serve a single run.
_MAX_STRETCH = 10.0
# The search adds these to the least distance of s from the range. A greater one hardly warps.
GAPS = np.geomspace(1e-6, 10.0, 24)
# Each refinement halves the step of that grid. This many locate s to a percent of its distance.
_REFINEMENTS = 6
# A refit ends at the last degree whose coefficients are this many standard errors from zero, in the mean square. Any
# single one would be so by chance at a high rank.
_SIGNIFICANCE = 2.0


def axis_factor(x: TensorTrain, axis: int) -> np.ndarray:
    """The left singular vectors of this axis's unfolding, times their singular values."""
    core = x.orthogonalize(axis).cores[axis]
    vectors, singular_values, _ = ranges.svd(np.moveaxis(core, 1, 0).reshape(core.shape[1], -1))
    return vectors * singular_values


class Profile:
    """The functions of the `plain` input whose coefficients in `basis` are the columns of `factor`, over a fit's error.

    `t` has the plain standard values of the runs. Coefficients in polynomials that are orthonormal on the runs then
    have a standard error of about 1.
    """

    def __init__(self, plain: Range, basis: Basis, factor: np.ndarray, t: np.ndarray) -> None:
        self.plain = plain
        self.basis = basis
        self.t = np.sort(t)
        self._factor = factor
        # The order statistics at Chebyshev points keep all runs near the ends, each weighted for those it stands for.
        shares = np.sin(np.linspace(0, np.pi / 2, _MAX_VALUES)) ** 2
        rows = np.unique(np.round((len(t) - 1) * shares)).astype(int)
        self._points = self.t[rows]
        self._root_weights = np.sqrt(np.gradient(rows))[:, None]
        self._values = self._root_weights * self.at(self._points)
        self.size = min(len(factor) + _SPARE_DEGREES, len(np.unique(self._points)))

    def subset(self, is_kept: np.ndarray) -> "Profile":
        return Profile(self.plain, self.basis, self._factor, self.t[is_kept])

    def at(self, t: np.ndarray) -> np.ndarray:
        return self.basis.standard_values(in_variable(self.basis.variable, t))[:, : len(self._factor)] @ self._factor

    def distances(self, end: float) -> np.ndarray:
        """Of the runs from this end of the range, which is −1 or 1."""
        return 1 - end * self.t

    def description_length(self, variable: Input) -> float:
        """½ Σ log(1 + c²) in nats, over its coefficients c in this variable and the norms of what they leave.

        The constant and the slope are free.
        """
        q = np.linalg.qr(self._root_weights * self._polynomials(variable, self._points))[0]
        coefficients = q.T @ self._values
        rest = np.sum((self._values - q @ coefficients) ** 2, axis=0)
        return float(np.log1p(coefficients[2:] ** 2).sum() + np.log1p(rest).sum()) / 2

    def refitted(self, variable: Input, t: np.ndarray) -> np.ndarray:
        """The values at `t` of its least-squares fit at the runs, by the significant degrees in this variable."""
        design = self._root_weights * self._polynomials(variable, self._points)
        coefficients = np.linalg.qr(design)[0].T @ self._values
        size = 1 + np.flatnonzero(np.mean(coefficients**2, axis=1) > _SIGNIFICANCE**2).max(initial=0)
        return self._polynomials(variable, t)[:, :size] @ np.linalg.lstsq(design[:, :size], self._values, rcond=None)[0]

    def best_warp(self, ends: Sequence[float], is_guessed: bool) -> Warped:
        """With s beyond one of the `ends`, by a grid search that is refined around its best point."""
        least_gaps = {end: self._least_gap(end, is_guessed) for end in ends}

        def warp(place: tuple[float, float]) -> Warped:
            end, gap = place
            return Warped(self.plain, float(end * (1 + least_gaps[end] + gap)))

        def length(place: tuple[float, float]) -> float:
            return self.description_length(warp(place))

        end, gap = min(itertools.product(ends, GAPS), key=length)
        step = GAPS[1] / GAPS[0]
        for _ in range(_REFINEMENTS):
            step = math.sqrt(step)
            end, gap = min([(end, gap), (end, gap * step), (end, gap / step)], key=length)
        return warp((end, gap))

    def _least_gap(self, end: float, is_guessed: bool) -> float:
        first, second = np.unique(self.distances(end))[:2]
        # New runs may fall outside a guessed range. The result's outer piece extrapolates only as far as s.
        return max(second / (_MAX_STRETCH - 1), first if is_guessed else 0.0)

    def _polynomials(self, variable: Input, t: np.ndarray) -> np.ndarray:
        """Chebyshev's on the span of the runs, which may be a small part of the range."""
        low, high = in_variable(variable, self.t[[0, -1]])
        return chebvander((2 * in_variable(variable, t) - low - high) / (high - low), self.size - 1)
