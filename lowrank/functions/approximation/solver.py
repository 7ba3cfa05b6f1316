"""The loop of `approximate`: sweep through the worst of a pool of points until the pool is met, then test afresh.

The pool steers the sweeps, so it cannot judge them. A test that fails joins it.
"""

import contextlib
import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from lowrank.functions.approximation.axis import Accuracy
from lowrank.functions.approximation.estimator import (
    Errors,
    Points,
    box_points,
    corners,
    plain_points,
    points_to_meet,
    searching_points,
)
from lowrank.functions.approximation.greedy_cross import GreedyCross, Interpolant
from lowrank.functions.approximation.pieces import Piecewise
from lowrank.functions.approximation.simulator import Simulator
from lowrank.functions.approximation.suspects import faulty_slabs, suspect_boxes
from lowrank.functions.function import TensorFunction
from lowrank.functions.inputs import Input
from lowrank.runtime.randomness import Measured, generator
from lowrank.solvers.cross.black_box import BudgetSpent
from lowrank.solvers.monitor import Monitor
from lowrank.solvers.result import Result, Status

# A sweep raises each rank by one at most, and the default budget ends a run long before this rank.
_DEFAULT_MAXITER = 1000
# The pool keeps this many points that no sweep has gone through, or this share of all evaluations.
_MIN_POOL = 10
_POOL_SHARE = 0.03
# Each sweep mends the worst point, so the old ones flatter the result, and more so with each sweep. After sweep k,
# k new points join the pool, up to this many.
_MAX_TOP_UP = 8
# More would cost time in each sweep, and find no worse points.
_MAX_POOL = 1500
# A test has this many points for each digit of rtol, and at least this share of the evaluations before it.
_TEST_POINTS_PER_DIGIT = 10
_MIN_TEST_POINTS = 40
_TEST_SHARE = 0.15
_MAX_TEST_POINTS = 20_000
# A test grows to this many points if it meets a large error anywhere, if f has a kink, or if f has looked constant.
_WARY_TEST_POINTS = 1500
# A half-space with 1 % of a cube in six dimensions holds about a tenth of its corners, and these meet it 9 times in 10.
_CORNER_PAIRS = 10
# Beside a tilted jump a twentieth or more of the slabs of several widths is faulty. With this many points for each
# width, three widths miss that about 1 time in 100.
_SLAB_POINTS = 32
# The worst known points are sought among this many of the latest, which takes about as long as drawing a test.
_MAX_KNOWN_POINTS = 10_000
# The share of the budget that is kept for the test of an approximation that has not converged.
_RESERVED_SHARE = 0.15
# The error to aim at, over rtol. It leaves room for the confidence margin of a small test.
_GOAL = 0.5
# Of each axis's share of the goal: the step that a sweep mends, and the error of a fibre, which must not cause one.
_STEP_SHARE = 1.0
_FIBRE_SHARE = 0.3
# Far from the goal, steps and fibres are held to these shares of the present error, so that a run that is cut short has
# spent its evaluations evenly.
_EARLY_STEP_SHARE = 0.03
_EARLY_FIBRE_SHARE = 1e-3
# Interpolation amplifies noise, so no goal is nearer to it than this factor for each axis.
_NOISE_MARGIN = 10
# A fibre with this many times the error that it was held to has run out of floating-point numbers.
_MAX_FIBRE_EXCESS = 100
# The run ends once max_rank has left most of the error in this many sweeps.
_MAX_BLOCKED_SWEEPS = 3
# Quantiles reach a probability of 3e-7 at least. With a larger error beyond that, f grows as the density's root falls.
_MAX_TAIL_ERROR = 1e-3

_UNCONFIRMED = "the budget is too small to confirm the error at {:,} points: raise max_evaluations"
_SHORT_TAIL = "the law of input {} gives quantiles only far enough for an error of {:.0e}: raise rtol, or truncate it"
_HEAVY_TAIL = "too much of f lies in the far tails of input {}, and it may have no finite variance: truncate that law"


class _Pool:
    """Points with their values, and whether a sweep has gone through each. It `is_stale` until points follow that."""

    def __init__(self, points: Points, values: np.ndarray) -> None:
        self.points = points
        self.values = values
        self.is_used = np.zeros(len(values), bool)
        self.is_stale = False

    def extend(self, points: Points, values: np.ndarray) -> None:
        self.is_stale = False
        newest = slice(-max(_MAX_POOL, len(values)), None)
        self.points = self.points.joined(points).take(newest)
        self.values = np.concatenate([self.values, values])[newest]
        self.is_used = np.concatenate([self.is_used, np.zeros(len(values), bool)])[newest]

    def use(self, row: np.intp) -> None:
        self.is_used[row] = True
        self.is_stale = True

    def errors(self, g: Interpolant) -> Errors:
        return Errors.of(g, self.points, self.values)

    def estimate(self, errors: Errors) -> Measured:
        """A used point was the worst of its time, and has been mended. It counts as the worst of the present ones."""
        relative = errors.relative.copy()
        relative[self.is_used] = relative.max(axis=0) if not self.is_used.all() else 1.0
        return errors._replace(relative=relative).measured()


class Approximation:
    """One run. `best` and `estimate` are valid at any time, for an interruption."""

    def __init__(
        self, f: Simulator, variables: Sequence[Input], monitor: Monitor, max_rank: int | None, seed: int, tests: int
    ) -> None:
        self._f = f
        self._variables = variables
        self._monitor = monitor
        self._rng = generator(seed)
        self._cross = GreedyCross(f, variables, max_rank)
        self._budget = f.limit
        digits = -math.log10(max(monitor.rtol, f.epsilon))
        self._test_count = max(tests, _MIN_TEST_POINTS, round(_TEST_POINTS_PER_DIGIT * digits))
        self._goal = _GOAL * monitor.rtol
        self._advice: str | None = None
        self._earlier: deque[Interpolant] = deque(maxlen=4)
        self.test_points = 0
        self.best: Interpolant | None = None
        self.estimate = Measured(math.inf, math.inf)

    def run(self) -> Result:
        f = self._f
        points = plain_points(self._variables, min(_MIN_POOL, (self._budget + 1) // 2), self._rng)
        pool = _Pool(points, f(points.x))
        self.best = self._constant(pool.values[0] + (pool.values - pool.values[0]).mean(axis=0))
        self.estimate = pool.errors(self.best).measured()
        f.limit -= min(math.ceil(_RESERVED_SHARE * self._budget), _MAX_TEST_POINTS, self._budget - f.evaluations)
        try:
            status = self._refine(pool, self._constant(0 * pool.values[0]))
        except BudgetSpent:
            status = "budget"
        # The best may be within rtol after all, as the sweeps aim lower.
        tail_error = max(axis.tail_error for axis in self._cross.axes)
        if status not in ("converged", "divergence") and max(self.estimate.value, tail_error) <= self._monitor.rtol:
            with contextlib.suppress(BudgetSpent):
                status = "converged" if self._passes(self.best, pool) else status
        if status == "divergence":
            # No sample can measure what lies beyond the reach of floating point.
            self.estimate = Measured(math.inf, math.inf)
        elif status != "converged":
            self._close(self.best, pool)
            self.estimate = Measured(max(self.estimate.value, tail_error), max(self.estimate.upper, tail_error))
        bound = self.estimate.upper if status == "converged" else math.inf
        return self._monitor.concluded(self.function(), self._reported_error(), bound, status, self._advice)

    def interrupted(self, cause: BaseException) -> Result | None:
        """The best so far, if f has answered at all."""
        if self.best is None:
            return None
        advice = f"it was interrupted by {type(cause).__name__}"
        return self._monitor.concluded(self.function(), self._reported_error(), math.inf, "interrupted", advice)

    def _reported_error(self) -> float:
        """The pool is small and has lost its worst points, so without a test its upper bound is the fair figure."""
        return self.estimate.value if self.test_points else self.estimate.upper

    def function(self) -> TensorFunction:
        assert self.best is not None
        return self.best.function(self._f.output_shape or ())

    def _constant(self, values: np.ndarray) -> Interpolant:
        factors = [Piecewise(axis.functions.pieces, [np.ones((1, 1))]) for axis in self._cross.axes]
        return Interpolant(factors, [np.ones((1, 1, 1))] * len(factors), values[None])

    def _refine(self, pool: _Pool, g: Interpolant) -> Status:
        monitor = self._monitor
        axes = self._cross.axes
        axis_share = 1 / math.sqrt(len(axes))
        # Falls when no single step is above its share, and yet their sum is too large.
        strictness = 1.0
        fibre_error = math.inf
        blocked_sweeps = 0
        has_failed_test = False
        while True:
            errors, error = self._review(pool, g)
            tail_error, position = max((axis.tail_error, position) for position, axis in enumerate(axes))
            if tail_error > _MAX_TAIL_ERROR:
                self._advice = _HEAVY_TAIL.format(position)
                return "divergence"
            noise = max(self._f.epsilon / _NOISE_MARGIN, *(axis.noise for axis in axes))
            floor = _NOISE_MARGIN * noise / axis_share
            goal = max(self._goal, floor, tail_error)
            if error <= goal and not has_failed_test:
                if tail_error > max(monitor.rtol, floor):
                    self._advice = _SHORT_TAIL.format(position, tail_error)
                    return "stagnation"
                if floor > monitor.rtol:
                    return self._stagnation(noise)
                if self._passes(g, pool):
                    return "converged"
                has_failed_test = True
                continue
            if monitor.exhausted(_DEFAULT_MAXITER):
                self._advice = "the limit of sweeps was reached: raise maxiter or rtol"
                return "maxiter"

            share = strictness * axis_share
            wanted = share * max(_FIBRE_SHARE * goal, _EARLY_FIBRE_SHARE * min(error, 1.0))
            is_final = _FIBRE_SHARE * goal >= _EARLY_FIBRE_SHARE * error
            if wanted < fibre_error * (0.9 if is_final else 0.1):
                fibre_error = wanted
                for axis in axes:
                    axis.sharpen(Accuracy(fibre_error, errors.norms))
                g = self._cross.interpolant() or g
                continue

            if g.hidden_error > max(goal, error / 2) and g.hidden_error > _MAX_FIBRE_EXCESS * fibre_error:
                self._advice = "f has a jump or a singularity that floating point cannot locate so closely: raise rtol"
                return "stagnation"

            row, output = np.unravel_index(errors.relative.argmax(), errors.relative.shape)
            worst = errors.relative[row, output]
            unit = errors.norms[output] / math.sqrt(min(pool.points.weights[row], 1.0))
            threshold = unit * share * max(_STEP_SHARE * goal, _EARLY_STEP_SHARE * min(worst, 1.0))
            progress = self._cross.sweep(
                pool.points.x[row], int(output), threshold, Accuracy(fibre_error, errors.norms)
            )
            pool.use(row)
            monitor.iterations += 1
            has_failed_test = False
            if progress.has_grown:
                self._earlier.append(g)
            g = self._cross.interpolant() or g
            blocked_sweeps += progress.blocked_error > unit * worst / 2
            if blocked_sweeps == _MAX_BLOCKED_SWEEPS:
                return "max_rank"
            if not progress.has_grown:
                strictness /= 2
                if threshold < unit * noise or strictness < 1e-4:
                    return "max_rank" if progress.blocked_error else self._stagnation(noise)

    def _stagnation(self, noise: float) -> Status:
        if noise > self._f.epsilon:
            self._advice = f"f has noise of about {noise:.0e} of its size: raise rtol well above that, or use regress"
        else:
            self._advice = "stagnation: rtol may be below the rounding errors of f"
        return "stagnation"

    def _review(self, pool: _Pool, g: Interpolant) -> tuple[Errors, float]:
        """Top up the pool, and keep the better of `g` and the best so far. Returns the errors of `g` and their norm."""
        assert self.best is not None
        f = self._f
        wanted = min(max(_MIN_POOL, int(_POOL_SHARE * f.evaluations)), _MAX_POOL // 2)
        missing = wanted - int(np.count_nonzero(~pool.is_used))
        count = min(max(missing, min(self._monitor.iterations, _MAX_TOP_UP)), f.limit - f.evaluations)
        if count > 0 and (missing > 0 or pool.is_stale):
            points = self._test_points(g, count)
            pool.extend(points, f(points.x))
        errors = pool.errors(g)
        estimate = pool.estimate(errors)
        rival = estimate if self.best is g else pool.estimate(pool.errors(self.best))
        if estimate.value <= rival.value:
            self.best = g
        self.estimate = min(estimate, rival)
        self.test_points = 0
        self._monitor.record(estimate.value, g.rank, estimated=True)
        return errors, errors.measured().value

    def _test_points(self, g: Interpolant, count: int, is_wary: bool = False) -> Points:
        boxes = suspect_boxes(self._variables, g, *self._f.latest(_MAX_KNOWN_POINTS), self._rng) if is_wary else None
        # The last sweep may have changed little, so the change over a few counts too.
        earlier = [*self._earlier][:1] + [*self._earlier][-1:]
        return searching_points(self._variables, g, earlier, count, self._rng, boxes)

    def _affordable_test(self) -> int:
        evaluations = self._f.evaluations
        wanted = max(self._test_count, min(int(_TEST_SHARE * evaluations), _MAX_TEST_POINTS))
        return min(wanted, self._budget - evaluations)

    def _passes(self, g: Interpolant, pool: _Pool) -> bool:
        """Test `g` at fresh points, in batches that double, and stop early once it is likely to fail."""
        rtol = self._monitor.rtol
        count = self._affordable_test()
        if count < self._test_count:
            self._advice = _UNCONFIRMED.format(self._test_count)
            raise BudgetSpent
        # A test that is large from the start gets no further points.
        points = self._test_points(g, count, is_wary=count > _WARY_TEST_POINTS / 2)
        size = _MIN_POOL
        while True:
            tested = points.take(slice(size))
            values = self._f(tested.x, limit=self._budget)
            errors = Errors.of(g, tested, values)
            measured = errors.measured()
            if size == count and measured.upper <= rtol:
                further = self._further_points(g, tested, pool, errors.norms)
                if further:
                    points = points.joined(self._test_points(g, further, is_wary=True))
            if measured.value > rtol or size == len(points.x):
                break
            size = min(2 * size, count if size < count else len(points.x))
        if measured.upper > rtol:
            pool.extend(tested, values)
            if g is self.best:
                self.estimate = measured
            return False
        in_slabs = self._slab_error(g, pool, self._budget - self._f.evaluations)
        if in_slabs is None:
            self._advice = "the budget is too small to confirm the error beside a kink: raise max_evaluations"
            raise BudgetSpent
        if in_slabs > rtol:
            if g is self.best:
                self.estimate = Measured(in_slabs, in_slabs)
            return False
        self._accept(g, measured, size)
        return True

    def _slab_error(self, g: Interpolant, pool: _Pool, allowance: int) -> float | None:
        """The greatest part of the error within one of the `faulty_slabs`, or None if that takes too many points.

        The points of a slab that exceeds rtol join the pool.
        """
        f = self._f
        slabs = faulty_slabs(self._variables, g, *f.latest(_MAX_KNOWN_POINTS), self._monitor.rtol)
        if _SLAB_POINTS * len(slabs) > allowance:
            return None
        greatest = 0.0
        for slab in slabs:
            points = box_points(self._variables, slab, _SLAB_POINTS, self._rng)
            values = f(points.x, limit=self._budget)
            relative = g.relative_errors(points.t, values)
            error = math.sqrt((points.weights @ relative**2).max() / _SLAB_POINTS)
            if error > self._monitor.rtol:
                # The pool's error is a mean over all its points.
                pool.extend(points._replace(weights=points.weights * len(pool.values) / _SLAB_POINTS), values)
            greatest = max(greatest, error)
        return greatest

    def _further_points(self, g: Interpolant, tested: Points, pool: _Pool, norms: np.ndarray) -> int:
        """What a test needs beyond those `tested`, going by the largest error there and at some corners."""
        f = self._f
        pairs = min(_CORNER_PAIRS, (self._budget - f.evaluations) // 2)
        points = tested.joined(pool.points).joined(corners(self._variables, pairs, self._rng))
        values = f(points.x, limit=self._budget)
        remaining = self._budget - f.evaluations
        if any(factor.kinks for factor in g.factors):
            needed = _WARY_TEST_POINTS
        else:
            errors = np.abs(g(points.t) - values).max(axis=0) / np.maximum(norms, np.finfo(float).tiny)
            needed = min(int(points_to_meet(float(errors.max()), self._monitor.rtol)), _WARY_TEST_POINTS)
        further = max(needed - len(tested.x), 0)
        if further > remaining:
            self._advice = _UNCONFIRMED.format(needed)
            raise BudgetSpent
        if (values == values[0]).all(axis=0).any():
            return max(further, min(_WARY_TEST_POINTS - len(tested.x), remaining))
        return further

    def _close(self, g: Interpolant, pool: _Pool) -> None:
        """Measure an approximation that has not passed. With fewer points than the pool, the pool's estimate stays."""
        least = max(min(_MIN_POOL, len(pool.values)), 2)
        # The slabs may take half of what is left.
        in_slabs = self._slab_error(g, pool, (self._budget - self._f.evaluations) // 2) or 0.0
        count = self._affordable_test()
        if count >= least:
            points = self._test_points(g, count, is_wary=True)
            self._accept(g, Errors.of(g, points, self._f(points.x, limit=self._budget)).measured(), count)
        self.estimate = Measured(max(self.estimate.value, in_slabs), max(self.estimate.upper, in_slabs))

    def _accept(self, g: Interpolant, measured: Measured, count: int) -> None:
        self.best = g
        self.estimate = measured
        self.test_points = count
        self._monitor.record(measured.value, g.rank, estimated=True)
