"""Mehrotra's predictor–corrector method for the bounds.

Mehrotra, On the implementation of a primal-dual interior point method, SIOPT 2 (1992).

Let v be the control's values, w those of −Bᵀ E[p]/μ, and H the metric of the bounds. The optimum has
v − w + H (λ_upper − λ_lower) = 0, and each multiplier λ is zero or has no slack. Linearised, this is an affine control
law, so a step is an ordinary solve. Its predictor and its corrector have the same matrix.

Arrays over the bounds have a first axis of two: lower and upper.
"""

from typing import NamedTuple

import numpy as np

from ocp.controls.bounds import Bounds
from ocp.controls.law import ControlLaw

_SIGNS = np.array([-1.0, 1.0])[:, None, None]
# The customary share of the longest step, which keeps every slack positive.
_FRACTION_TO_BOUNDARY = 0.995
# The start keeps this share of the control's size from each bound, as a point near one allows only short steps.
_START_MARGIN = 0.3
# Equal bounds are opened by this share of the control's size, so that there is an interior.
_MIN_WIDTH = 1e-9
# A control that tends to zero is measured against this share of its first size.
_MIN_SIZE = 1e-6


class _Direction(NamedTuple):
    """A Newton direction, and the `length` of it that stays inside."""

    values: np.ndarray
    slacks: np.ndarray
    multipliers: np.ndarray
    length: float


class InteriorPoint:
    """The caller solves under each law, and hands back its w. `size` is that of a typical value of the control."""

    def __init__(self, bounds: Bounds, control: np.ndarray, size: float) -> None:
        self._bounds = bounds
        self._first_size = size
        ends = np.array([bounds.lower, np.maximum(bounds.upper, bounds.lower + _MIN_WIDTH * size)])
        self._is_bound = np.isfinite(ends) & (bounds.support > 0)
        self._margin = np.minimum(_START_MARGIN * size, (ends[1] - ends[0]) / 2)
        values = np.clip(bounds.values(control), -size, size)
        self._values = np.clip(values, ends[0] + self._margin, ends[1] - self._margin) * bounds.support
        self._slacks = np.where(self._is_bound, _SIGNS * (ends - self._values), 1.0)

    def starting_law(self) -> ControlLaw:
        return ControlLaw.constant(self._bounds.coefficients(self._values))

    def start(self, unconstrained: np.ndarray) -> None:
        """Choose multipliers above the first dual residual. Smaller ones would keep every step short."""
        residual = np.abs(self._bounds.values(unconstrained) - self._values).max()
        self._multipliers = self._is_bound * (residual + self._first_size) * self._margin / self._slacks
        self._seems_active = self._multipliers > self._slacks

    @property
    def complementarity(self) -> float:
        """The mean of multiplier·slack, relative to the square of the control's size."""
        size = max(np.abs(self._values).max(), _MIN_SIZE * self._first_size)
        return float((self._multipliers * self._slacks).sum() / self._is_bound.sum() / size**2)

    @property
    def active(self) -> np.ndarray:
        """The bounds whose slack falls faster than their multiplier.

        These are Tapia's indicators: El-Bakry, Tapia and Zhang, SIAM Review 36 (1994). The sizes of the two would not
        tell, since a multiplier grows as 1/μ.
        """
        at_lower, at_upper = self._seems_active & self._is_bound
        stronger = np.sign(self._multipliers[1] - self._multipliers[0])
        return np.select([at_lower & at_upper, at_upper, at_lower], [stronger, 1, -1], 0).astype(np.int8)

    def predictor_law(self) -> ControlLaw:
        return self._law(np.zeros(self._slacks.shape))

    def corrector_law(self, predicted: np.ndarray) -> ControlLaw:
        affine = self._direction(predicted)
        before = (self._multipliers * self._slacks).sum()
        multipliers = self._multipliers + affine.length * affine.multipliers
        slacks = self._slacks + affine.length * affine.slacks
        centring = ((multipliers * slacks).sum() / before) ** 3  # Mehrotra's rule
        # Unlike Mehrotra, damp his second-order term by the length of the predictor, in case that is short.
        second_order = affine.length * affine.slacks * affine.multipliers
        return self._law(centring * before / self._is_bound.sum() - second_order)

    def step(self, corrected: np.ndarray) -> None:
        direction = self._direction(corrected)
        self._seems_active = direction.slacks * self._multipliers < direction.multipliers * self._slacks
        self._values += direction.length * direction.values
        self._slacks += direction.length * direction.slacks
        self._multipliers += direction.length * direction.multipliers

    def _law(self, products: np.ndarray) -> ControlLaw:
        """That of the Newton step towards multiplier·slack = `products`: Δv = response·(w − balance)."""
        bounds = self._bounds
        self._ratios = self._multipliers / self._slacks
        self._barrier = self._is_bound * products / self._slacks
        barrier_hessian = bounds.metric * self._ratios.sum(axis=0)[:, None, :]
        self._response = np.linalg.inv(np.eye(bounds.space.local_size) + barrier_hessian) * bounds.support[..., None]
        self._balance = self._values[..., None] + bounds.metric @ (_SIGNS * self._barrier).sum(axis=0)[..., None]

        gain = bounds.space.block_diagonal(bounds.from_values @ self._response @ bounds.to_values)
        offset = bounds.coefficients(self._values - (self._response @ self._balance)[..., 0])
        return ControlLaw(gain, offset)

    def _direction(self, unconstrained: np.ndarray) -> _Direction:
        """From the w of the last law. Taken from that law itself, the step would lose the small slacks to rounding."""
        values = (self._response @ (self._bounds.values(unconstrained)[..., None] - self._balance))[..., 0]
        slacks = -_SIGNS * values * self._is_bound
        multipliers = self._barrier - self._ratios * slacks - self._multipliers
        steepest_fall = max(
            -(slacks / self._slacks).min(), -(multipliers / np.where(self._is_bound, self._multipliers, 1)).min()
        )
        length = _FRACTION_TO_BOUNDARY / max(steepest_fall, _FRACTION_TO_BOUNDARY)
        return _Direction(values, slacks, multipliers, length)
