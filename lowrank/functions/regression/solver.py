"""Model selection in `regress` for one output, whose values have a root mean square of 1.

A train, a sparse chaos, whole response surfaces and kriging compete. The least error wins, with a penalty on the
variance. They compete again in warped inputs for as long as those promise a gain.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lowrank.functions.basis import Basis
from lowrank.functions.regression.chaos import ERROR_FLOOR, sparse_chaos
from lowrank.functions.regression.design import Design
from lowrank.functions.regression.estimate import MARGIN, Estimator, Fit
from lowrank.functions.regression.kriging import kriging, kriging_sample
from lowrank.functions.regression.models import ChaosModel, Model
from lowrank.functions.regression.repeats import condensed, scatter_is_slope
from lowrank.functions.regression.runs import Runs
from lowrank.functions.regression.search import TrainSearch
from lowrank.functions.regression.second_opinion import SecondOpinion
from lowrank.functions.regression.surfaces import surfaces
from lowrank.functions.regression.warping import Warping
from lowrank.runtime.randomness import Measured
from lowrank.solvers.monitor import Monitor
from lowrank.solvers.result import Status

# A fold of the cross-validation lacks one in this many points, so its chaos is nearly as good as the whole one.
_FOLDS = 20
# Further folds are spared once this many points have been tested, which give the error to a tenth.
_ENOUGH_TESTED = 100
# Each warped fit locates the singularities better for the next. More than this many seldom gain.
_MAX_WARPS = 4
# A bound so near the rounding errors leaves warping nothing to gain.
_EXACT = 10 * ERROR_FLOOR


class Outcome(NamedTuple):
    """The best `fit`, the `bases` of its coefficients, and the status that applies if it misses rtol."""

    fit: Fit
    bases: Sequence[Basis]
    failure: Status


class _Round(NamedTuple):
    """An exact `fit` has no `warping`."""

    fit: Fit
    bases: Sequence[Basis]
    warping: Warping | None


class RegressionSolver:
    def __init__(
        self, design: Design, monitor: Monitor, max_sweeps: int, max_rank: int | None, rng: np.random.Generator
    ) -> None:
        self._design = design
        self._monitor = monitor
        self._max_sweeps = max_sweeps
        self._max_rank = max_rank
        self._rng = rng

    def run(self, values: np.ndarray) -> Outcome:
        last_sweep = self._monitor.iterations + self._max_sweeps
        best, *warped = self._rounds(values, last_sweep)
        if warped:
            rival = min(warped, key=lambda each: _order(each.fit.score, each.fit.error.upper))
            # The same runs chose its warps, so it must win by two standard errors of their root mean square.
            if rival.fit.score * (1 + math.sqrt(2 / len(values))) < best.fit.score:
                best = rival
        fit = best.fit if best.warping is None else best.fit.with_instability(best.warping.error_at_ends())
        failure: Status = "max_rank" if fit.x.rank == self._max_rank else "stagnation"
        return Outcome(fit, best.bases, "maxiter" if self._monitor.iterations == last_sweep else failure)

    def _rounds(self, values: np.ndarray, last_sweep: int) -> Iterator[_Round]:
        """Each fit chooses the warps of the next. One that loses may still locate the singularities better."""
        design = self._design
        for warps_left in range(_MAX_WARPS, -1, -1):
            fit = self._best_fit(design, values, last_sweep)
            warping = Warping(fit.x, fit.error.value, design) if fit.error.upper > _EXACT else None
            yield _Round(fit, design.bases, warping)
            variables = warping.better_variables() if warping else None
            if variables is None or not warps_left or self._monitor.iterations == last_sweep:
                return
            design = Design(design.table, variables, self._rng)

    def _best_fit(self, design: Design, values: np.ndarray, last_sweep: int) -> Fit:
        estimator = Estimator(design, self._rng)
        runs = design.runs(values)
        has_slopes = scatter_is_slope(runs.capped(design.point_sizes))
        runs, scatter = (runs, 0.0) if has_slopes else condensed(runs, design.cluster_sizes)
        search = TrainSearch(estimator, self._monitor, last_sweep, self._max_rank, self._rng)
        best = search.run(runs.capped(design.cluster_sizes))

        chaos_runs = runs.capped(design.point_sizes if has_slopes else design.cluster_sizes)
        chaos = self._chaos(chaos_runs)
        if _may_beat(chaos, runs, best):
            best = _better(best, estimator.judged(chaos, chaos_runs, self._test_errors(chaos, chaos_runs)))
        for surface in surfaces(design.powers, runs, self._max_rank):
            if _may_beat(surface, runs, best):
                best = _better(best, estimator.judged(surface, runs))
        best = self._with_kriging(best, design, runs)
        error = Measured(math.hypot(best.error.value, scatter), math.hypot(best.error.upper, scatter))
        return best._replace(error=error)

    def _with_kriging(self, best: Fit, design: Design, runs: Runs) -> Fit:
        sample = kriging_sample(runs)
        if sample is None:
            # Such runs vouch for nothing but their mean.
            spread = float(runs.values.std())
            error = Measured(max(best.error.value, spread), max(best.error.upper, MARGIN * spread))
            return best._replace(error=error)
        opinion = SecondOpinion(kriging(sample.capped(design.kriging_sizes)), sample, design.probes.whole, self._rng)
        return _better(opinion.on(best), opinion.own_fit(runs, self._max_rank))

    def _chaos(self, runs: Runs) -> ChaosModel:
        return ChaosModel(sparse_chaos(runs.bases, runs.values), self._max_rank)

    def _test_errors(self, chaos: ChaosModel, runs: Runs) -> np.ndarray | None:
        """By cross-validation: the errors at points, each for a chaos that chose its terms without that point.

        No choice of terms fits twice as many points exactly by luck, so such a chaos needs none.
        """
        count = runs.labels.max() + 1
        if chaos.chaos.noise <= ERROR_FLOOR and 2 * len(chaos.chaos.terms) <= count:
            return None
        errors: list[float] = []
        for fold in range(min(_FOLDS, count)):
            is_held = runs.labels % _FOLDS == fold
            errors.extend(runs.subset(is_held).point_errors(self._chaos(runs.subset(~is_held)).x))
            if len(errors) >= _ENOUGH_TESTED:
                break
        return np.array(errors)


def _may_beat(model: Model, runs: Runs, best: Fit) -> bool:
    """No score is below the misfit, which costs far less."""
    misfit = runs.error(model.x).value
    return _order(misfit, misfit) < _order(best.score, best.error.upper)


def _better(first: Fit, second: Fit) -> Fit:
    return min(first, second, key=lambda fit: _order(fit.score, fit.error.upper))


def _order(score: float, bound: float) -> tuple[float, float]:
    """Among fits that are exact up to rounding, the bound decides."""
    return max(score, ERROR_FLOOR), max(bound, ERROR_FLOOR)
