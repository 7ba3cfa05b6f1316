"""Dormand and Prince's explicit pair of orders 5 and 4, with every stage rounded. For an A that is a function."""

import math
from typing import Any

from scipy.integrate import RK45

from lowrank import algebra
from lowrank.algebra import Sum
from lowrank.runtime.calls import run_users_code
from lowrank.solvers.evolution.stepper import FROM_ZERO, Problem, Stepper

_STAGE_SHARE = 0.02  # of a step's error, for rounding each stage and each slope: their weights add up to about ten
_FINAL_SHARE = 0.3
_HIGHER_ORDER = 0.1  # the estimate is for the lower order, and the step takes the higher; the run alongside checks this
_LONGEST = 0.1  # of the run, so that a pulse is less easily stepped over
_CHANGE = 0.2, 5.0  # the limits of a step's change, as in SciPy


class RungeKutta(Stepper):
    def __init__(self, problem: Problem, tolerance: float) -> None:
        super().__init__(problem, tolerance)
        self._first = self._slope(0.0, self.x)
        speed, size = algebra.norm(algebra.truncate(self._first, 0.1)), algebra.norm(self.x)
        self._target, self._least = 0.0, 0.0  # a state that starts from zero is judged beside what it will be by then
        self._span = 0.01 * min(size / speed if size and speed else math.inf, problem.end)

    def _slope(self, t: float, x: Any) -> Sum:
        A, forcing = self.problem.A, self.problem.forcing
        parts = [run_users_code(A, t, x), *([] if forcing is None else [forcing(t) if callable(forcing) else forcing])]
        total = Sum.of([1.0] * len(parts), parts)
        algebra.require_compatible([x, *total.terms])
        return total

    def attempt(self, t: float) -> None:
        self.require_progress(self._span)
        span = (t - self.t) / math.ceil((t - self.t) / min(self._span, _LONGEST * self.problem.end))
        allowed = self.allowed(span)
        if self._target != t and not algebra.norm(self.problem.x0):
            slopes = (algebra.norm(self._slope(t * share, self.problem.x0)) for share in (0.3, 0.55, 0.8, 1.0))
            self._target, self._least = t, FROM_ZERO * t * max(slopes)
        try:
            x, last, error, rounding = self._stages(span, allowed)
        except FloatingPointError:
            error = math.inf
        aim = (1 - _FINAL_SHARE) * allowed
        change = min(max(0.85 * (aim / error) ** 0.2 if error > 0 else math.inf, _CHANGE[0]), _CHANGE[1])
        if not error <= aim:
            self._span = span * (change if math.isfinite(error) else _CHANGE[0])
            return
        self.t = t if span == t - self.t else self.t + span
        self.x, self._first, self.error, self.steps = x, last, self.error + error + rounding, self.steps + 1
        self._span = max(span * change, self._span if change >= 1 else 0.0)

    def _stages(self, span: float, allowed: float) -> tuple[Any, Sum, float, float]:
        """The next state, its slope, the error of the formula, and that of rounding."""
        fine, size = _STAGE_SHARE * allowed, algebra.norm(self.x)
        max_rank = self.problem.max_rank and 2 * self.problem.max_rank

        def rounded(slope: Sum) -> Any:
            return algebra.truncate(slope, fine, fine * size / span, max_rank)

        slopes = [rounded(self._first)]
        for node, weights in zip(RK45.C[1:], RK45.A[1:]):
            stage = algebra.combine([1.0, *span * weights[: len(slopes)]], [self.x, *slopes], fine, max_rank=max_rank)
            slopes.append(rounded(self._slope(self.t + node * span, stage)))
        total = Sum.of([1.0, *span * RK45.B], [self.x, *slopes])
        # The estimate needs the slope before the final rounding, which a stiff term would magnify.
        x = algebra.truncate(total, fine, max_rank=max_rank)
        slopes.append(rounded(last := self._slope(self.t + span, x)))
        size = max(size, algebra.norm(x), self._least)
        error = _HIGHER_ORDER * algebra.norm(algebra.combine(span * RK45.E, slopes, 0.1, fine * size)) / (size or 1.0)
        if algebra.rank_of(x) is None:
            return x, last, error, self.epsilon
        x, rounding = self.rounded(Sum.of([1.0], [x]), _FINAL_SHARE * allowed)
        return x, self._slope(self.t + span, x), error, rounding
