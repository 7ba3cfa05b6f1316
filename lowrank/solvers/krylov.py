"""The outer loop of the Krylov methods.

A method is a generator that solves A d = r from zero with truncated arithmetic, and yields its own estimate of the
residual with the correction so far. This loop trusts no estimate: it adds the correction, measures the true residual,
tightens the truncation by the gap that it finds, and starts the method again.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from lowrank import algebra
from lowrank.algebra import Sum
from lowrank.operators.base import Operator
from lowrank.runtime.randomness import Measured
from lowrank.solvers.monitor import Monitor, Trend
from lowrank.solvers.result import Result
from lowrank.solvers.system import System, compress

_DEFAULT_MAXITER = 10_000  # unpreconditioned methods may need thousands of steps; stagnation ends a hopeless run sooner
_FIRST_RESTART, _LONGEST_RESTART = 30, 240  # PETSc's default, doubled thrice at most, since a cycle costs its square
_FIRST_CHECKPOINT = 64  # a true residual costs a few steps, so it is measured after 64, 128, 256, ... of them
_DRIFT = 10  # a true residual this far above the recurrence's ends a cycle
_DIVERGED = 1e10  # BiCGStab recovers from peaks, but not from one that leaves it six digits
_AIM = 0.7  # of rtol, which leaves the rest for truncating the iterate
_TRUNCATION_LOSS = 1.3  # what that truncation may add to a cycle's residual; times _AIM it stays below 1
_FINEST = 1e-8  # of the aim; with the usual aims, a finer truncation only keeps rounding errors


class Breakdown(ArithmeticError):
    pass


class Cycle:
    """The operator and the truncated arithmetic of one run of a method, whose residual starts at norm 1."""

    def __init__(self, system: System, aim: float, slack: float) -> None:
        self._system, self.aim, self._slack = system, aim, slack
        self._max_rank = system.max_rank and 2 * system.max_rank + 2  # a correction is the difference of two iterates
        self.estimate = 1.0
        self.epsilon = float(np.finfo(algebra.precision_of(system.rhs)).eps)
        self.negligible = 64 * self.epsilon  # a pivot this small beside the largest is a few dozen roundings of zero

    @property
    def tolerance(self) -> float:
        """Later directions carry less of the answer, so they may be rounded more coarsely, but keep a digit."""
        return self._slack * min(self.aim / self.estimate, 0.1)

    def product(self, x: Any) -> Any:
        image = self._system.operator.apply(x)
        return self._system.measured(image) if self._system.left else image

    def precondition(self, x: Any) -> Any:
        preconditioner: Operator | None = None if self._system.left else self._system.preconditioner
        return self.rounded(preconditioner.apply(x)) if preconditioner else x

    def rounded(self, x: Any) -> Any:
        return self.combine([1.0], [x]) if isinstance(x, Sum) or algebra.rank_of(x) is not None else x

    def combine(self, weights: Sequence[complex], vectors: Sequence[Any], scale: float | None = None) -> Any:
        """A work vector, accurate relative to `scale` or else to its own norm."""
        if not all(math.isfinite(abs(weight)) for weight in weights):
            raise Breakdown("the operator or the preconditioner gave NaN or infinity")
        if scale is None:
            return algebra.combine(weights, vectors, self.tolerance, max_rank=self._max_rank)
        return algebra.combine(weights, vectors, 0.0, self.tolerance * scale, self._max_rank)

    def accumulate(self, correction: Any, weights: Sequence[complex], directions: Sequence[Any]) -> Any:
        if not all(math.isfinite(abs(weight)) for weight in weights):
            raise Breakdown("the operator or the preconditioner gave NaN or infinity")
        if correction is not None:
            weights, directions = [1.0, *weights], [correction, *directions]
        # Ten times finer than a work vector, as the errors of all steps add up here.
        return algebra.combine(weights, directions, 0.1 * self._slack * self.aim, max_rank=self._max_rank)


Method = Callable[[Cycle, Any], Iterator[tuple[float, Any]]]


class _Iteration:
    def __init__(self, method: Method, system: System, monitor: Monitor) -> None:
        self._method, self._system, self._monitor = method, system, monitor
        self.breakdown = ""
        self.diverged = False

    def measure(self, x: Any) -> Measured:
        self.residual = self._system.residual(x)
        return Measured(algebra.norm(self.residual) / self._system.rhs_norm)

    def run_cycle(self, x: Any, start: float, cycle: Cycle, length: float) -> tuple[Any, float]:
        """`x` with the cycle's correction added, and the relative residual that the method expects of it."""
        monitor, size = self._monitor, start * self._system.rhs_norm
        residual = cycle.combine([1 / size], [self.residual])
        del self.residual
        total, expected, checkpoint, self.breakdown = x, start, _FIRST_CHECKPOINT, ""
        if not algebra.norm(residual) > 0:  # it held nothing but rounding error
            return total, expected
        try:
            for count, (estimate, correction) in enumerate(self._method(cycle, residual), 1):
                self.diverged = not estimate < _DIVERGED
                if self.diverged:
                    break
                total, expected = Sum.of([1.0, size], [x, correction]), start * estimate
                monitor.iterations += 1
                monitor.record(expected, _largest_rank(correction), estimated=True)
                if estimate <= cycle.aim or count >= length or monitor.exhausted(_DEFAULT_MAXITER):
                    break
                cycle.estimate = estimate
                if count == checkpoint:  # a long recurrence may have drifted from the truth
                    checkpoint *= 2
                    if self._check(total) > _DRIFT * expected:
                        break
        except (Breakdown, FloatingPointError) as error:
            self.breakdown = str(error)
        return total, expected

    def _check(self, total: Any) -> float:
        x = algebra.truncate(total, 0.0, max_rank=self._system.max_rank)
        residual = self._system.relative_residual(x)
        self._monitor.offer(x, residual)
        return residual


def _largest_rank(x: Any) -> int | None:
    return algebra.rank_of(x.terms[-1] if isinstance(x, Sum) else x)


def iterate(method: Method, system: System, x: Any, monitor: Monitor, restart: float | None) -> Result:
    """Run `method` from `x`, or from zero, for `restart` steps at a time. None starts at 30 and grows if need be."""
    # Four cycles let a restart length reach its limit, and the truncation tighten, before we give up.
    iteration, progress = _Iteration(method, system, monitor), Trend(patience=4, factor=0.99)
    if x is None:
        x, residual = system.zero(), 1.0
        iteration.residual = system.measured_rhs
    else:
        residual = iteration.measure(x).value
    monitor.offer(x, residual)
    progress.stalled(residual)
    # First guesses at the truncations of work vectors and of the iterate, as shares of the aim. Each cycle corrects
    # them.
    slack, tightness, length = 0.1, 0.3, restart or _FIRST_RESTART
    while not monitor.converged:
        if monitor.exhausted(_DEFAULT_MAXITER):
            return monitor.result("maxiter")
        if iteration.diverged or not math.isfinite(residual):
            return monitor.result("divergence")
        cycle = Cycle(system, _AIM * monitor.rtol / residual, slack)
        cycle.aim = max(cycle.aim, 4 * cycle.epsilon)
        total, expected = iteration.run_cycle(x, residual, cycle, length)
        goal, before = max(_TRUNCATION_LOSS * expected, monitor.rtol), residual
        x, (residual, _), used = compress(total, iteration.measure, goal, tightness * min(goal, 1), system.max_rank)
        del total
        monitor.offer(x, residual)
        if goal:
            tightness = max(used / min(goal, 1), _FINEST)
        if residual > goal:  # close twice the gap, but do not overreact to one bad cycle
            slack = max(slack * max(0.5 * goal / residual, 1e-3), _FINEST)
        if restart is None and residual > 0.2 * before:  # at this pace, eight digits take a dozen cycles
            length = min(2 * length, _LONGEST_RESTART)
        if iteration.breakdown and not residual < 0.5 * before:  # after real progress, a restart may get past it
            return monitor.result("breakdown", iteration.breakdown)
        if progress.stalled(residual):
            capped = system.max_rank is not None and algebra.rank_of(x) == system.max_rank
            return monitor.result("max_rank" if capped else "stagnation")
    return monitor.result()
