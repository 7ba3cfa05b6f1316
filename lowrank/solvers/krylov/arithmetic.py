"""The operator, the preconditioner and the truncated sums that a Krylov method works with.

Truncation makes each product inexact. Later products may be less exact than earlier ones, in inverse proportion to the
residual: Simoncini and Szyld, "Theory of inexact Krylov subspace methods and applications to scientific computing",
SIAM J. Sci. Comput. 25 (2003).
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np

from lowrank import algebra
from lowrank.algebra import Sum
from lowrank.solvers.system import System

# However far the truncation is relaxed, a work vector keeps one digit.
_MAX_RELAXED_TOLERANCE = 0.1
# The truncation errors of all steps add up in the correction, so it is kept this much finer than a work vector.
_CORRECTION_TOLERANCE_FACTOR = 0.1
# In machine epsilons. A recurrence cannot resolve a residual below the rounding error of its start.
_MIN_TARGET = 4
# In machine epsilons. A pivot this small beside the largest is the accumulated rounding error of a zero.
_ZERO_PIVOT = 64

# After each step: the estimated norm of the residual, and the correction so far.
Steps: TypeAlias = Iterator[tuple[float, Any]]


class Breakdown(ArithmeticError):
    """The recurrence cannot go on. The message says why, for the user."""


class TruncatedArithmetic:
    """The arithmetic of one restart cycle, whose residual starts at norm 1 and should fall to `target`.

    The first work vectors are truncated to `truncation_share` times the target.
    """

    def __init__(self, system: System, target: float, truncation_share: float) -> None:
        self._system = system
        self._truncation_share = truncation_share
        self._residual_norm = 1.0
        # A correction is the difference of two iterates. Two more ranks leave it some room for truncation error.
        self._max_rank = None if system.max_rank is None else 2 * system.max_rank + 2
        self.epsilon = float(np.finfo(algebra.precision_of(system.rhs)).eps)
        self.zero_pivot = _ZERO_PIVOT * self.epsilon
        self.target = max(target, _MIN_TARGET * self.epsilon)

    def relax(self, residual_norm: float) -> None:
        """Truncate more coarsely from here on, as the residual has fallen to this norm."""
        self._residual_norm = residual_norm

    def product(self, x: Any) -> Any:
        """A x, or P A x with left preconditioning. It is not truncated."""
        image = self._system.operator.apply(x)
        return self._system.measured(image) if self._system.left else image

    def precondition(self, x: Any) -> Any:
        """P x with right preconditioning, and otherwise x."""
        if self._system.left or self._system.preconditioner is None:
            return x
        return self.truncated(self._system.preconditioner.apply(x))

    def truncated(self, x: Any) -> Any:
        if isinstance(x, Sum) or algebra.rank_of(x) is not None:
            return self.combine([1.0], [x])
        return x

    def combine(self, weights: Sequence[complex], vectors: Sequence[Any], scale: float | None = None) -> Any:
        """A work vector, accurate relative to `scale` or else to its own norm."""
        _require_finite(weights)
        tolerance = self._truncation_share * min(self.target / self._residual_norm, _MAX_RELAXED_TOLERANCE)
        if scale is None:
            return algebra.combine(weights, vectors, rtol=tolerance, max_rank=self._max_rank)
        return algebra.combine(weights, vectors, rtol=0.0, atol=tolerance * scale, max_rank=self._max_rank)

    def accumulate(self, correction: Any, weights: Sequence[complex], directions: Sequence[Any]) -> Any:
        """The `correction`, which is None at first, plus the weighted directions."""
        _require_finite(weights)
        if correction is not None:
            weights = [1.0, *weights]
            directions = [correction, *directions]
        tolerance = _CORRECTION_TOLERANCE_FACTOR * self._truncation_share * self.target
        return algebra.combine(weights, directions, rtol=tolerance, max_rank=self._max_rank)


def _require_finite(weights: Sequence[complex]) -> None:
    if not all(math.isfinite(abs(weight)) for weight in weights):
        raise Breakdown("the operator or the preconditioner gave NaN or infinity")
