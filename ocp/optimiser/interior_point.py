"""Predictor–corrector steps for the bounds: Mehrotra, SIOPT 2 (1992).

With v the control's values and w those of −E[p]/μ, a solution has v − w + H(λ_upper − λ_lower) = 0, and each
multiplier is zero or has no slack. Linearised, that is an affine control law, so a step is an ordinary solve; its
predictor and corrector share a factorisation.
"""

from collections.abc import Callable

import numpy as np

from ocp.controls.bounds import Bounds
from ocp.controls.functions import ControlLaw

Solve = Callable[[ControlLaw, bool], np.ndarray]  # the flag says whether it counts as a step

_SIGNS = np.array([-1.0, 1.0])[:, None, None]  # arrays over bounds hold the lower one first
_TO_BOUNDARY = 0.995  # the customary share of the longest step, which keeps every slack positive


class InteriorPoint:
    def __init__(self, bounds: Bounds, control: np.ndarray, size: float, solve: Solve) -> None:
        self._bounds, self._first_size = bounds, size
        values = np.clip(bounds.values(control), -size, size)
        ends = np.array([bounds.lower, np.maximum(bounds.upper, bounds.lower + 1e-9 * size)])
        # The start must lie well inside: a point near a bound allows only short steps.
        margin = np.minimum(0.3 * size, (ends[1] - ends[0]) / 2)
        self._values = np.clip(values, ends[0] + margin, ends[1] - margin) * bounds.controlled
        self._present = np.isfinite(ends) & (bounds.controlled > 0)
        self._slacks = np.where(self._present, _SIGNS * (ends - self._values), 1.0)
        fixed = bounds.fixed_law(bounds.coefficients(self._values))
        # Multipliers that start below the first miss would keep every step short.
        miss = np.abs(bounds.values(solve(fixed, False)) - self._values).max()
        self._multipliers = self._present * (miss + size) * margin / self._slacks
        self._closing = self._multipliers > self._slacks

    @property
    def complementarity(self) -> float:
        """The mean of multiplier·slack, relative to the square of the control's size."""
        size = max(np.abs(self._values).max(), 1e-6 * self._first_size)
        return float((self._multipliers * self._slacks).sum() / self._present.sum() / size**2)

    @property
    def active(self) -> np.ndarray:
        """Where the slack falls faster than its multiplier: El-Bakry, Tapia and Zhang, SIAM Review 36 (1994).

        Their sizes would not tell, since a multiplier grows as 1/μ.
        """
        lower, upper = self._closing & self._present
        stronger = np.sign(self._multipliers[1] - self._multipliers[0])
        return np.where(lower & upper, stronger, upper * 1 - lower).astype(np.int8)

    def advance(self, solve: Solve) -> None:
        products = self._multipliers * self._slacks
        _, slacks, multipliers, length = self._direction(solve, np.zeros(products.shape), counts=False)
        predicted = (self._multipliers + length * multipliers) * (self._slacks + length * slacks)
        centre = (predicted.sum() / products.sum()) ** 3 * products.sum() / self._present.sum()
        values, slacks, multipliers, length = self._direction(
            solve, centre - length * slacks * multipliers, counts=True
        )
        self._closing = slacks * self._multipliers < multipliers * self._slacks
        self._values += length * values
        self._slacks += length * slacks
        self._multipliers += length * multipliers

    def _direction(
        self, solve: Solve, goal: np.ndarray, counts: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """The Newton step towards multiplier·slack = goal, and the share of it that stays inside."""
        ratios, pushes = self._multipliers / self._slacks, self._present * goal / self._slacks
        bounds, space, metric = self._bounds, self._bounds.space, self._bounds.metric
        response = np.linalg.inv(np.eye(space.local_size) + metric * ratios.sum(axis=0)[:, None, :])
        response *= self._bounds.controlled[..., None]
        balance = self._values[..., None] + metric @ (_SIGNS * pushes).sum(axis=0)[..., None]
        offset = bounds.coefficients(self._values - (response @ balance)[..., 0])
        wanted = solve(
            ControlLaw(space.block_diagonal(bounds.from_values @ response @ bounds.to_values), offset), counts
        )
        # Taken from the law instead, the step would lose the small slacks to rounding.
        values = (response @ (bounds.values(wanted)[..., None] - balance))[..., 0]
        slacks = -_SIGNS * values * self._present
        multipliers = pushes - ratios * slacks - self._multipliers
        shrinking = np.concatenate([slacks / self._slacks, multipliers / np.where(self._present, self._multipliers, 1)])
        return values, slacks, multipliers, _TO_BOUNDARY / max(-shrinking.min(), _TO_BOUNDARY)
