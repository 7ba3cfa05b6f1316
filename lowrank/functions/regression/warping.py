"""Input warping: the choice of a singularity s for each input, and the error that this choice leaves.

A first fit shows how the function depends on an input at the runs. That profile is expanded in the polynomials of
log |t − s|, and the s with the least description length is taken. The transformation is that of Box and Tidwell,
"Transformation of the independent variables", Technometrics 4 (1962).

Runs cannot tell a singularity at the very end of a range from one a little further out, and the other estimates take s
as known. So the profile is also refitted without its outermost runs, with an s that the remaining ones choose.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from lowrank.formats.train.train import TensorTrain
from lowrank.functions.basis import Basis
from lowrank.functions.inputs import Input, Range
from lowrank.functions.regression.design import Design
from lowrank.functions.regression.estimate import MARGIN
from lowrank.functions.regression.warped import Warped, in_variable
from lowrank.kernels import dense, ranges
from lowrank.runtime.randomness import Measured

# On fewer levels s could take the place of the last degree, which tells the error between them.
_MIN_LEVELS = 20
# The second outermost run is at most this many times as far from s as the end of the range is. A nearer s would
# stretch the end into a hole without runs, or serve a single run.
_MAX_STRETCH = 10.0
# The distances of s beyond that limit that are tried. A greater one hardly warps.
_GAPS = np.geomspace(1e-6, 10.0, 24)
# Each refinement halves the step of that grid. This many locate s to a percent of its distance.
_REFINEMENTS = 6
# A profile has this many values of the input at most, and this many polynomials more than the fit has.
_MAX_VALUES = 200
_SPARE_DEGREES = 4
# An input is warped if that saves this many nats: twice what Akaike's criterion asks of a further parameter.
_MIN_GAIN = 2.0
# A further fit costs as much as the first, so some input must save this share of its length.
_MIN_GAIN_SHARE = 0.1
# The refit lacks the runs within this many times the outermost one's distance from the end.
_OUTER_REACH = 3.0
# It ends at the last degree whose coefficients are this many standard errors from zero.
_SIGNIFICANCE = 2.0


class Warping:
    """What a fit `x` with this `error` shows of singularities in the inputs of its `design`."""

    def __init__(self, x: TensorTrain, error: float, design: Design) -> None:
        table = design.table
        self._error = error
        self._variables = [basis.variable for basis in design.bases]
        self._choices = {}
        for axis, (basis, column) in enumerate(zip(design.bases, table.columns)):
            plain = basis.variable.plain if isinstance(basis.variable, Warped) else basis.variable
            if isinstance(plain, Range) and table.levels[axis] >= _MIN_LEVELS:
                profile = _Profile(basis, axis_factor(x, axis) / error, np.sort(plain.standard(column)))
                self._choices[axis] = _Choice(plain, profile, table.is_guessed)

    def better_variables(self) -> list[Input] | None:
        """For a further fit. None if they promise too little."""
        if not any(choice.is_promising for choice in self._choices.values()):
            return None
        return [self._choices[k].variable if k in self._choices else each for k, each in enumerate(self._variables)]

    def instability(self) -> Measured:
        """The error beyond the runs that are nearest to each singularity, from the change that the refits make."""
        change = self._error * math.hypot(*(choice.change_by_refit() for choice in self._choices.values()))
        # The error of a root grows as that distance, so Richardson's rule gives it. The bound relies on no such rate.
        return Measured(change / (_OUTER_REACH - 1), MARGIN * change)


def axis_factor(x: TensorTrain, axis: int) -> np.ndarray:
    """The left singular vectors of this axis's unfolding, times their singular values."""
    core = x.orthogonalize(axis).cores[axis]
    vectors, singular_values, _ = ranges.svd(np.moveaxis(core, 1, 0).reshape(core.shape[1], -1))
    return vectors * singular_values


class _Profile:
    """The functions of one input whose coefficients in `basis` are the columns of `factor`, over the fit's error.

    `t` has the plain standard values of the runs, in order. Coefficients in polynomials that are orthonormal on the
    runs then have a standard error of about 1.
    """

    def __init__(self, basis: Basis, factor: np.ndarray, t: np.ndarray) -> None:
        self.basis = basis
        self.t = t
        self._factor = factor
        # The order statistics at Chebyshev points keep all runs near the ends, each weighted for those it stands for.
        shares = np.sin(np.linspace(0, np.pi / 2, _MAX_VALUES)) ** 2
        rows = np.unique(np.round((len(t) - 1) * shares)).astype(int)
        self._points = t[rows]
        self._root_weights = np.sqrt(np.gradient(rows))[:, None]
        self._values = self._root_weights * self._at(self._points)
        self._degree = min(len(factor) + _SPARE_DEGREES, len(np.unique(self._points))) - 1

    def subset(self, is_kept: np.ndarray) -> "_Profile":
        return _Profile(self.basis, self._factor, self.t[is_kept])

    def length(self, variable: Input) -> float:
        """½ Σ log(1 + c²) over its coefficients c in this variable, in nats. The constant and the slope are free."""
        q = np.linalg.qr(self._polynomials(variable))[0]
        coefficients = q.T @ self._values
        rest = np.sum((self._values - q @ coefficients) ** 2, axis=0)
        return float(np.log1p(coefficients[2:] ** 2).sum() + np.log1p(rest).sum()) / 2

    def extrapolation_error(self, variable: Warped) -> float:
        """Beyond its runs, towards the singularity, of the fit at them by the significant degrees in this variable.

        A high degree may diverge there, which says nothing of the profile. So a constant is taken if that does better.
        """
        polynomials = self._polynomials(variable)
        coefficients = np.linalg.qr(polynomials)[0].T @ self._values
        degree = np.flatnonzero(np.mean(coefficients**2, axis=1) > _SIGNIFICANCE**2).max(initial=0)
        refit = np.linalg.lstsq(polynomials[:, : degree + 1], self._values, rcond=None)[0]
        end, last = (1.0, self.t[-1:]) if variable.singularity > 0 else (-1.0, self.t[:1])
        start, stop = sorted([end, variable.warp(last)[0]])
        nodes, weights = variable.recurrence(start, stop, self._degree + 1).gauss_rule()
        root_weights = np.sqrt(variable.probability(start, stop) * weights)[:, None]
        exact = self._at(variable.unwarp(nodes))
        guesses = [chebvander(nodes, degree) @ refit, self._at(last)]
        return min(dense.frobenius(root_weights * (guess - exact)) for guess in guesses)

    def _at(self, t: np.ndarray) -> np.ndarray:
        return self.basis.standard_values(in_variable(self.basis.variable, t))[:, : len(self._factor)] @ self._factor

    def _polynomials(self, variable: Input) -> np.ndarray:
        return self._root_weights * chebvander(in_variable(variable, self._points), self._degree)


class _Choice:
    """The `variable` for one input: its best warp, if that gains enough over the present one."""

    def __init__(self, plain: Range, profile: _Profile, is_guessed: bool) -> None:
        self._plain = plain
        self._profile = profile
        self._is_guessed = is_guessed
        present = profile.basis.variable
        best = self._best_warp(profile, ends=(-1.0, 1.0))
        length = profile.length(present)
        gain = length - profile.length(best)
        self.variable = best if gain > _MIN_GAIN else present
        self.is_promising = gain > max(_MIN_GAIN, _MIN_GAIN_SHARE * length)

    def change_by_refit(self) -> float:
        """Over the fit's error."""
        if not isinstance(self.variable, Warped):
            return 0.0
        end = math.copysign(1, self.variable.singularity)
        # A warp may also just suit a smooth profile. A singularity at the very end then explains less than none does.
        at_end = Warped(self._plain, end * (1 + _GAPS[0]))
        if self._profile.length(at_end) > self._profile.length(self._plain):
            return 0.0
        distances = _distances(self._profile.t, end)
        is_inner = distances > _OUTER_REACH * distances.min()
        # Runs that all stay far from the end leave nothing to refit, and have had their warning.
        if len(np.unique(distances[is_inner])) < _MIN_LEVELS / 2:
            return 0.0
        inner = self._profile.subset(is_inner)
        return inner.extrapolation_error(min(self.variable, self._best_warp(inner, ends=(end,)), key=inner.length))

    def _best_warp(self, profile: _Profile, ends: Sequence[float]) -> Warped:
        """With s beyond one of the `ends`, by a grid search that is refined around its best point."""
        least_gaps = {end: self._least_gap(profile, end) for end in ends}

        def warp(place: tuple[float, float]) -> Warped:
            end, gap = place
            return Warped(self._plain, float(end * (1 + least_gaps[end] + gap)))

        def length(place: tuple[float, float]) -> float:
            return profile.length(warp(place))

        end, gap = min(itertools.product(ends, _GAPS), key=length)
        step = _GAPS[1] / _GAPS[0]
        for _ in range(_REFINEMENTS):
            step = math.sqrt(step)
            end, gap = min([(end, gap), (end, gap * step), (end, gap / step)], key=length)
        return warp((end, gap))

    def _least_gap(self, profile: _Profile, end: float) -> float:
        first, second = np.unique(_distances(profile.t, end))[:2]
        # New runs may fall outside a guessed range. The result's outer piece extrapolates only as far as s.
        return max(second / (_MAX_STRETCH - 1), first if self._is_guessed else 0.0)


def _distances(t: np.ndarray, end: float) -> np.ndarray:
    return np.maximum(1 - end * t, 0.0)
