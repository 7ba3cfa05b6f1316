"""The loop of `regress` for one output, whose values have a root mean square of 1.

The runs are split in three. Validation runs give the noise level and choose the best sweep. Test runs then measure a
train that they had no part in, so their error is not biased by any choice. Each joins the fit once it has served.

Without noise, most of the error often lies in a corner that no test run visits. So the estimate is the misfit at all
runs together with the jackknife variance under the law. The test runs can raise it, and its upper bound.

A polynomial can match every run and be far off beyond them, above all in the tails of a law. A refit without the
outermost runs then differs from it there. That difference, the instability, counts as error too. If it is most of the
error, the search is repeated with lower degrees.

The local problems bound the tails by a ridge on the norm under independent inputs. Correlated columns have far more
probability where several inputs are large at once, and there a product of polynomials is huge. So before the degrees
are lowered, the same ridge is tried at anchors in those tails.
"""

import math
from typing import NamedTuple

import numpy as np

from lowrank import algebra
from lowrank.formats.train.train import TensorTrain
from lowrank.functions.regression.bayesian import BayesianALS, tail_ridge
from lowrank.functions.regression.jackknife import jackknife
from lowrank.functions.regression.probes import Probes, ProbeSets
from lowrank.functions.regression.repeats import condensed
from lowrank.functions.regression.runs import Runs, predictions
from lowrank.functions.regression.start import compressed, sparse_chaos
from lowrank.internal import adopt_train
from lowrank.runtime.randomness import Measured
from lowrank.solvers.alternating.sweep import sweep
from lowrank.solvers.fitting.environments import BasisAxis, SampledEnvironments
from lowrank.solvers.fitting.held_out import held_count, sampled_error
from lowrank.solvers.monitor import Monitor, Trend
from lowrank.solvers.result import Status

# The normal equations reach no smaller error than this, in double precision.
_ERROR_FLOOR = 1e-12
# The search chooses the ranks and degrees without either set of held-out points, so each has at most this share,
_MAX_HELD_SHARE = 0.125
# or these few, below which their error says nothing.
_MIN_HELD = 3
# The search ends after this many sweeps that do not bring the validation error below this share of its last record.
_PATIENCE = 8
_MIN_PROGRESS = 0.95
# The start keeps the singular values above this share of its own error, and so loses little of its accuracy.
_START_TRUNCATION = 0.2
# A sweep costs up to the fourth power of the rank. The start has at most this one, and the sweeps may add to it.
_MAX_START_RANK = 16
# Sweeps after the validation runs have joined, and after the test runs have. The latter are few, so that the result
# stays near the train that was measured.
_SWEEPS_BEFORE_TEST = 3
_SWEEPS_AFTER_TEST = 2
# A refit takes this many sweeps to forget the outermost runs.
_SWEEPS_TO_FORGET = 3
# The instability and the jackknife often rest on a few runs, and have no standard error. A tolerance must leave this
# margin for them.
_MARGIN = 4.0
# Lower degrees are tried while the instability is above this many times the validation error,
_MAX_INSTABILITY = 2.0
# with this share of the polynomials each time, down to the cubics.
_SHRINKAGE = 0.7
_MIN_SIZE = 4


class Fit(NamedTuple):
    """The coefficients, their error with the `instability` in it, and the status that applies if that misses rtol."""

    x: TensorTrain
    error: Measured
    instability: float
    test_error: float
    test_count: int
    failure: Status


class _Trial(NamedTuple):
    """A fit, its validation error, the number of polynomials that an input may have, and the anchors that it needs."""

    x: TensorTrain
    noise: float
    size: int
    anchors: Probes | None


class RegressionSolver:
    def __init__(
        self, probes: ProbeSets, monitor: Monitor, max_sweeps: int, max_rank: int | None, rng: np.random.Generator
    ) -> None:
        self._probes = probes
        self._monitor = monitor
        self._max_sweeps = max_sweeps
        self._max_rank = max_rank
        self._rng = rng

    def run(self, runs: Runs) -> Fit:
        runs, scatter = condensed(runs)
        count = _held_count(int(runs.labels.max()) + 1)
        is_test = runs.labels < count
        is_fitted = runs.labels >= 2 * count
        last_sweep = self._monitor.iterations + self._max_sweeps
        x, noise, size, anchors = self._stable_search(runs.subset(~is_test), is_fitted[~is_test], last_sweep)
        runs = runs.capped(size)
        test_errors = runs.subset(is_test).point_errors(x)
        tested = sampled_error(test_errors)
        last_noise = _noise(noise, x, runs)
        x = self._refitted(x, noise, runs, anchors, _SWEEPS_AFTER_TEST)
        # Beyond the runs of an unbounded input the linearisation fails, and only the refit speaks.
        fitted = _anchored(runs, anchors, last_noise)
        misfit, deviation = jackknife(x, last_noise, fitted, self._probes.within, self._rng)
        instability = self._instability(x, noise, runs, anchors)
        estimate = max(math.hypot(misfit, deviation), _plainly_shown(test_errors))
        bound = max(math.hypot(misfit, _MARGIN * deviation), tested.upper)
        error = Measured(math.hypot(estimate, instability, scatter), math.hypot(bound, _MARGIN * instability, scatter))
        failure: Status = "max_rank" if x.rank == self._max_rank else "stagnation"
        if self._monitor.iterations == last_sweep:
            failure = "maxiter"
        return Fit(x, error, instability, tested.value, count, failure)

    def _stable_search(self, runs: Runs, is_fitted: np.ndarray, last_sweep: int) -> _Trial:
        """The best of the fits to all these runs, by their validation error and their instability."""
        size = max(basis.shape[1] for basis in runs.bases)
        choices = [None] if self._probes.anchors is None else [None, self._probes.anchors]
        trials = []
        while True:
            runs = runs.capped(size)
            found, noise = self._search(runs.subset(is_fitted), runs.subset(~is_fitted), last_sweep)
            for anchors in choices:
                x = self._refitted(found, noise, runs, anchors, _SWEEPS_BEFORE_TEST)
                instability = self._instability(x, noise, runs, anchors)
                # Anchors may pull the fit off the runs, which the validation has not seen.
                error = noise if anchors is None else _noise(noise, x, runs)
                trials.append((math.hypot(error, instability), _Trial(x, noise, size, anchors)))
                is_stable = instability <= _MAX_INSTABILITY * max(noise, _ERROR_FLOOR)
                if is_stable:
                    break
            size = int(_SHRINKAGE * max(x.shape))
            if is_stable or size < _MIN_SIZE or self._monitor.iterations == last_sweep:
                return min(trials, key=lambda trial: trial[0])[1]

    def _instability(self, x: TensorTrain, noise: float, runs: Runs, anchors: Probes | None) -> float:
        refit = self._refitted(x, noise, runs.inner(), anchors, _SWEEPS_TO_FORGET)
        bases, weights = self._probes.whole
        return math.sqrt(weights @ (predictions(x, bases) - predictions(refit, bases)) ** 2)

    def _search(self, fitted: Runs, validation: Runs, last_sweep: int) -> tuple[TensorTrain, float]:
        """The iterate with the least validation error, and that error. Ranks and degrees grow as it falls."""
        chaos = sparse_chaos(fitted.bases, fitted.values)
        start_rank = min(self._max_rank or _MAX_START_RANK, _MAX_START_RANK)
        best = adopt_train(compressed(chaos, _START_TRUNCATION * max(chaos.noise, _ERROR_FLOOR), start_rank))
        least_error = validation.error(best).value
        als = self._als(best, fitted, chaos.noise)
        progress = Trend(_PATIENCE, _MIN_PROGRESS)
        while self._monitor.iterations < last_sweep:
            sweep(als, 0.0, update_first=True)
            x = als.environments.to_train()
            error = validation.error(x).value
            self._monitor.iterations += 1
            self._monitor.record(error, x.rank, estimated=True)
            if error < least_error:
                best = x
                least_error = error
            if progress.stalled(error) or error <= _ERROR_FLOOR:
                break
            als.set_noise(_noise(least_error, x, fitted))
        return best, least_error

    def _refitted(self, x: TensorTrain, error: float, runs: Runs, anchors: Probes | None, sweeps: int) -> TensorTrain:
        """No held-out runs watch these sweeps, so the ranks may not grow, and those still on trial are dropped."""
        noise = _noise(error, x, runs)
        als = self._als(x, _anchored(runs, anchors, noise), noise)
        als.max_ranks = [max(rank, 1) for rank in algebra.truncate(x, als.regularization).ranks[1:-1]]
        for _ in range(sweeps):
            sweep(als, 0.0, update_first=True)
        return als.environments.to_train()

    def _als(self, x: TensorTrain, runs: Runs, noise: float) -> BayesianALS:
        axes = [BasisAxis(basis, size) for basis, size in zip(runs.bases, x.shape)]
        environments = SampledEnvironments(axes, x.cores, runs.values.dtype)
        als = BayesianALS(environments, runs.values, self._max_rank, self._rng)
        als.anchor_count = len(runs.values) - runs.run_count
        als.set_noise(max(noise, _ERROR_FLOOR))
        return als


def _held_count(distinct: int) -> int:
    """The number of points for the validation, and again for the test."""
    return min(held_count(distinct), max(int(_MAX_HELD_SHARE * distinct), _MIN_HELD))


def _plainly_shown(residuals: np.ndarray) -> float:
    """Their root mean square, less one standard error. That leaves nothing of a single run that chance made large."""
    squares = residuals**2
    return math.sqrt(max(squares.mean() - squares.std(ddof=1) / math.sqrt(len(squares)), 0.0))


def _anchored(runs: Runs, anchors: Probes | None, noise: float) -> Runs:
    return runs if anchors is None else runs.anchored(anchors, tail_ridge(noise, runs.values))


def _noise(validation_error: float, x: TensorTrain, fitted: Runs) -> float:
    """The few validation runs may by chance show less than the fitted ones do, and too little noise overfits."""
    return max(validation_error, fitted.error(x).value, _ERROR_FLOOR)
