"""The loop of `regress` for one output, whose values have a root mean square of 1.

The runs are split in three. Validation runs give the noise level, and choose between the sparse chaos and the sweeps
that start from it. Test runs then measure a fit that they had no part in, so no choice biases their error. Each set
joins the fit once it has served. At the end, a response surface takes its place if it has a lower estimate.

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
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lowrank.formats.train.train import TensorTrain
from lowrank.functions.regression.chaos import ERROR_FLOOR, Chaos, compressed, sparse_chaos
from lowrank.functions.regression.jackknife import jackknife
from lowrank.functions.regression.models import ChaosModel, Model, TrainModel, bayesian_als, noise_level
from lowrank.functions.regression.probes import ProbeSets
from lowrank.functions.regression.repeats import condensed
from lowrank.functions.regression.runs import Runs, predictions
from lowrank.functions.regression.surfaces import surfaces
from lowrank.internal import adopt_train
from lowrank.runtime.randomness import Measured
from lowrank.solvers.alternating.sweep import sweep
from lowrank.solvers.fitting.held_out import held_count, sampled_error
from lowrank.solvers.monitor import Monitor, Trend
from lowrank.solvers.result import Status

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
    """The coefficients, and their error with the `instability` in it."""

    x: TensorTrain
    error: Measured
    instability: float
    test_error: float
    test_count: int


class _Trial(NamedTuple):
    """A fit with its validation error and its instability, and the number of polynomials that an input may have."""

    model: Model
    error: float
    instability: float
    size: int

    @property
    def is_stable(self) -> bool:
        return self.instability <= _MAX_INSTABILITY * max(self.error, ERROR_FLOOR)


class RegressionSolver:
    """`powers` are each input's `low_powers`."""

    def __init__(
        self,
        probes: ProbeSets,
        powers: Sequence[np.ndarray],
        monitor: Monitor,
        max_sweeps: int,
        max_rank: int | None,
        rng: np.random.Generator,
    ) -> None:
        self._probes = probes
        self._powers = powers
        self._monitor = monitor
        self._max_sweeps = max_sweeps
        self._max_rank = max_rank
        self._rng = rng

    def run(self, runs: Runs) -> tuple[Fit, Status]:
        """The fit with the least estimated error, and the status that applies if it misses rtol."""
        runs, scatter = condensed(runs)
        last_sweep = self._monitor.iterations + self._max_sweeps
        best = self._searched(runs, last_sweep)
        for surface in surfaces(self._powers, runs, self._max_rank):
            # No estimate is below the misfit, which costs far less.
            if max(runs.error(surface.x).value, ERROR_FLOOR) < best.error.value:
                best = min(best, self._judged(surface, runs), key=lambda fit: fit.error.value)
        error = Measured(math.hypot(best.error.value, scatter), math.hypot(best.error.upper, scatter))
        failure: Status = "max_rank" if best.x.rank == self._max_rank else "stagnation"
        return best._replace(error=error), "maxiter" if self._monitor.iterations == last_sweep else failure

    def _searched(self, runs: Runs, last_sweep: int) -> Fit:
        count = _held_count(int(runs.labels.max()) + 1)
        is_test = runs.labels < count
        is_fitted = runs.labels >= 2 * count
        trial = self._stable_search(runs.subset(~is_test), is_fitted[~is_test], last_sweep)
        runs = runs.capped(trial.size)
        test_errors = runs.subset(is_test).point_errors(trial.model.x)
        model = trial.model.refitted(runs, _SWEEPS_AFTER_TEST)
        # The test came before the last fit. What that gains at the other runs is taken to hold at new ones too.
        others = runs.subset(~is_test)
        gain = max(others.error(trial.model.x).value - others.error(model.x).value, 0.0)
        return self._judged(model, runs, test_errors, gain)

    def _judged(self, model: Model, runs: Runs, test_errors: np.ndarray | None = None, gain: float = 0.0) -> Fit:
        """Without `test_errors`, each point is left out in turn. That is fair only to a model that chose nothing."""
        # Beyond the runs of an unbounded input a train's linearisation fails, and only the refit speaks.
        probes = self._probes.within if isinstance(model, TrainModel) else self._probes.whole
        misfit, deviation, left_out = jackknife(model.linearised(runs), probes, self._rng)
        test_errors = left_out if test_errors is None else test_errors
        tested = sampled_error(test_errors)
        instability = self._instability(model, runs)
        estimate = max(math.hypot(misfit, deviation), _plainly_shown(test_errors) - gain)
        bound = max(math.hypot(misfit, _MARGIN * deviation), tested.upper)
        error = Measured(math.hypot(estimate, instability), math.hypot(bound, _MARGIN * instability))
        return Fit(model.x, error, instability, tested.value, len(test_errors))

    def _stable_search(self, runs: Runs, is_fitted: np.ndarray, last_sweep: int) -> _Trial:
        """The best of the fits to all these runs, by their validation error and their instability."""
        size = max(basis.shape[1] for basis in runs.bases)
        trials: list[_Trial] = []
        while True:
            latest = list(self._trials(runs.capped(size), is_fitted, size, last_sweep))
            trials += latest
            # The anchored train comes last, and speaks for the free one if their errors are equal.
            closest = min(reversed(latest), key=lambda trial: trial.error)
            size = int(_SHRINKAGE * max(closest.model.x.shape))
            if closest.is_stable or size < _MIN_SIZE or self._monitor.iterations == last_sweep:
                return min(trials, key=lambda trial: math.hypot(trial.error, trial.instability))

    def _trials(self, runs: Runs, is_fitted: np.ndarray, size: int, last_sweep: int) -> Iterator[_Trial]:
        """The sparse chaos, the train that the sweeps make of it, and that train with anchors if it is unstable."""
        fitted = runs.subset(is_fitted)
        validation = runs.subset(~is_fitted)
        chaos = ChaosModel(sparse_chaos(fitted.bases, fitted.values), self._max_rank)
        model: Model = chaos.refitted(runs, _SWEEPS_BEFORE_TEST)
        yield _Trial(model, validation.error(chaos.x).value, self._instability(model, runs), size)
        x, error = self._search(chaos.chaos, fitted, validation, last_sweep)
        model = TrainModel(x, error, None, self._rng).refitted(runs, _SWEEPS_BEFORE_TEST)
        trial = _Trial(model, error, self._instability(model, runs), size)
        yield trial
        if self._probes.anchors is not None and not trial.is_stable:
            model = TrainModel(x, error, self._probes.anchors, self._rng).refitted(runs, _SWEEPS_BEFORE_TEST)
            # Anchors may pull the fit off the runs, which the validation has not seen.
            yield _Trial(model, noise_level(error, model.x, runs), self._instability(model, runs), size)

    def _instability(self, model: Model, runs: Runs) -> float:
        refit = model.refitted(runs.inner(), _SWEEPS_TO_FORGET)
        bases, weights = self._probes.whole
        return math.sqrt(weights @ (predictions(model.x, bases) - predictions(refit.x, bases)) ** 2)

    def _search(self, chaos: Chaos, fitted: Runs, validation: Runs, last_sweep: int) -> tuple[TensorTrain, float]:
        """The iterate with the least validation error, and that error. Ranks and degrees grow as it falls."""
        start_rank = min(self._max_rank or _MAX_START_RANK, _MAX_START_RANK)
        best = adopt_train(compressed(chaos, _START_TRUNCATION * max(chaos.noise, ERROR_FLOOR), start_rank))
        # The start does not compete, as the sweeps of a refit could not keep it.
        start_error = validation.error(best).value
        least_error = math.inf
        als = bayesian_als(best, fitted, chaos.noise, self._max_rank, self._rng)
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
            if progress.stalled(error) or error <= ERROR_FLOOR:
                break
            als.set_noise(noise_level(min(start_error, least_error), x, fitted))
        return best, validation.error(best).value


def _held_count(distinct: int) -> int:
    """The number of points for the validation, and again for the test."""
    return min(held_count(distinct), max(int(_MAX_HELD_SHARE * distinct), _MIN_HELD))


def _plainly_shown(residuals: np.ndarray) -> float:
    """Their root mean square, less one standard error. That leaves nothing of a single run that chance made large."""
    squares = residuals**2
    return math.sqrt(max(squares.mean() - squares.std(ddof=1) / math.sqrt(len(squares)), 0.0))
