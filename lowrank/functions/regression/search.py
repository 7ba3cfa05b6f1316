"""The search for a train in a regression: sweeps from a sparse chaos, in which ranks and degrees grow.

The runs are split in three. Validation runs give the noise level and choose the best sweep. Test runs then measure a
train that they had no part in, so no choice biases their error. Each set joins the fit once it has served.

If the instability is most of the error, the search is repeated with lower degrees.

The local problems bound the tails by a ridge on the norm under independent inputs. Correlated columns have far more
probability where several inputs are large at once, and there a product of polynomials is huge. So before the degrees
are lowered, the same ridge is tried at anchors in those tails.
"""

import math
from typing import NamedTuple

import numpy as np

from lowrank.formats.train.train import TensorTrain
from lowrank.functions.regression.chaos import ERROR_FLOOR, compressed, sparse_chaos
from lowrank.functions.regression.estimate import Estimator, Fit
from lowrank.functions.regression.models import TrainModel, bayesian_als, noise_level
from lowrank.functions.regression.runs import Runs
from lowrank.internal import adopt_train
from lowrank.solvers.alternating.sweep import sweep
from lowrank.solvers.fitting.held_out import held_count
from lowrank.solvers.monitor import Monitor, Trend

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
# Lower degrees are tried while the instability is above this many times the validation error,
_MAX_INSTABILITY = 2.0
# with this share of the polynomials each time, down to the cubics.
_SHRINKAGE = 0.7
_MIN_SIZE = 4


class _Trial(NamedTuple):
    """A train with its validation error and instability together, and the most polynomials that an input may have."""

    model: TrainModel
    error: float
    size: int


class TrainSearch:
    def __init__(
        self, estimator: Estimator, monitor: Monitor, last_sweep: int, max_rank: int | None, rng: np.random.Generator
    ) -> None:
        self._estimator = estimator
        self._monitor = monitor
        self._last_sweep = last_sweep
        self._max_rank = max_rank
        self._rng = rng

    @property
    def _is_exhausted(self) -> bool:
        return self._monitor.iterations == self._last_sweep

    def run(self, runs: Runs) -> Fit:
        count = _held_count(int(runs.labels.max()) + 1)
        is_test = runs.labels < count
        is_fitted = runs.labels >= 2 * count
        trial = self._best_trial(runs.subset(~is_test), is_fitted[~is_test])
        runs = runs.capped(trial.size)
        test_errors = runs.subset(is_test).point_errors(trial.model.x)
        model = trial.model.refitted(runs, _SWEEPS_AFTER_TEST)
        # The test came before the last fit. What that gains at the other runs is taken to hold at new ones too.
        others = runs.subset(~is_test)
        gain = max(others.error(trial.model.x).value - others.error(model.x).value, 0.0)
        return self._estimator.judged(model, runs, test_errors, gain)

    def _best_trial(self, runs: Runs, is_fitted: np.ndarray) -> _Trial:
        """Of fits to all these runs: without and with anchors, at ever lower degrees, until one is stable."""
        size = max(basis.shape[1] for basis in runs.bases)
        choices = [None] if self._estimator.probes.anchors is None else [None, self._estimator.probes.anchors]
        trials = []
        while True:
            runs = runs.capped(size)
            x, noise = self._best_sweep(runs.subset(is_fitted), runs.subset(~is_fitted))
            for anchors in choices:
                model = TrainModel(x, noise, anchors, self._rng).refitted(runs, _SWEEPS_BEFORE_TEST)
                instability = self._estimator.instability(model, runs)
                # Anchors may pull the fit off the runs, which the validation has not seen.
                error = noise if anchors is None else noise_level(noise, model.x, runs)
                trials.append(_Trial(model, math.hypot(error, instability), size))
                is_stable = instability <= _MAX_INSTABILITY * max(noise, ERROR_FLOOR)
                if is_stable:
                    break
            size = int(_SHRINKAGE * max(model.x.shape))
            if is_stable or size < _MIN_SIZE or self._is_exhausted:
                return min(trials, key=lambda trial: trial.error)

    def _best_sweep(self, fitted: Runs, validation: Runs) -> tuple[TensorTrain, float]:
        """The iterate with the least validation error, and that error. Ranks and degrees grow as it falls."""
        chaos = sparse_chaos(fitted.bases, fitted.values)
        start_rank = min(self._max_rank or _MAX_START_RANK, _MAX_START_RANK)
        best = adopt_train(compressed(chaos, _START_TRUNCATION * max(chaos.noise, ERROR_FLOOR), start_rank))
        # The start does not compete, as the sweeps of a refit could not keep it.
        start_error = validation.error(best).value
        least_error = math.inf
        als = bayesian_als(best, fitted, chaos.noise, self._max_rank, self._rng)
        progress = Trend(_PATIENCE, _MIN_PROGRESS)
        while not self._is_exhausted:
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
