"""The error of a regression in predicting new runs.

Without noise, most of the error often lies in a corner that no test run visits. So the estimate is the misfit at all
runs together with the jackknife variance under the law. The test runs can raise it, and its upper bound.

A polynomial can match every run and be far off beyond them, above all in the tails of a law. A refit without the
outermost runs then differs from it there. That difference, the instability, counts as error too.

Kriging has the posterior's deviation in place of the jackknife's. Its refit perturbs the prior instead of the runs.
"""

import math
from typing import NamedTuple

import numpy as np

from lowrank.formats.train.train import TensorTrain
from lowrank.functions.regression.chaos import Chaos, compressed, pruned
from lowrank.functions.regression.jackknife import jackknife
from lowrank.functions.regression.kriging import Posterior
from lowrank.functions.regression.models import Model
from lowrank.functions.regression.probes import ProbeSets
from lowrank.functions.regression.runs import Runs, predictions
from lowrank.internal import adopt_train
from lowrank.runtime.randomness import Measured
from lowrank.solvers.fitting.held_out import sampled_error

# A refit takes this many sweeps to forget the outermost runs.
_SWEEPS_TO_FORGET = 3
# The instability and the jackknife often rest on a few runs, and have no standard error. A tolerance must leave this
# margin for them.
_MARGIN = 4.0
# Noise is most of each fit's error, so a comparison turns on the small rest. There the variance counts twice, as in
# Mallows's Cp, and once more as the fits chose their terms by the same runs.
_VARIANCE_WEIGHT = 3
# The fits have different test runs, whose luck must not decide. So a test counts only beyond this many standard errors.
_SCORE_ERRORS = 2
# Kriging's train drops the terms and singular values below this share of its deviation, which hardly adds to that.
_TRUNCATION_SHARE = 0.01
# Kriging fits its mean, its rate and its ratio of noise to signal to the very runs that test it.
_PRIOR_PARAMETERS = 3


class Fit(NamedTuple):
    """The coefficients, and their error with the `instability` in it. Fits are compared by their `score`.

    If an input has few levels, only kriging's error `covers_between_levels`.
    """

    x: TensorTrain
    error: Measured
    instability: float
    test_error: float
    test_count: int
    score: float
    covers_between_levels: bool = False


class Estimator:
    def __init__(self, probes: ProbeSets, rng: np.random.Generator) -> None:
        self.probes = probes
        self._rng = rng

    def judged(self, model: Model, runs: Runs, test_errors: np.ndarray | None = None, gain: float = 0.0) -> Fit:
        """Without `test_errors`, each point is left out in turn. That is fair only to a model that chose nothing.

        The model has improved by the `gain` since its test.
        """
        linearisation = model.linearised(runs)
        # Beyond the runs of an unbounded input an inexact linearisation fails, and only the refit speaks.
        probes = self.probes.whole if linearisation.is_exact else self.probes.within
        misfit, deviation, left_out = jackknife(linearisation, probes, self._rng)
        test_errors = left_out if test_errors is None else test_errors
        tested = sampled_error(test_errors)
        instability = self.instability(model, runs)
        # The jackknife has the misfit after its step, and weighs that step by the law, which may hardly visit a run.
        own_misfit = runs.error(model.x).value
        estimate = max(math.hypot(misfit, deviation), own_misfit, _plainly_shown(test_errors) - gain)
        bound = max(math.hypot(misfit, _MARGIN * deviation), own_misfit, tested.upper)
        error = Measured(math.hypot(estimate, instability), math.hypot(bound, _MARGIN * instability))
        penalised = math.sqrt(misfit**2 + _VARIANCE_WEIGHT * deviation**2)
        score = math.hypot(max(penalised, own_misfit, _plainly_shown(test_errors, _SCORE_ERRORS) - gain), instability)
        return Fit(model.x, error, instability, tested.value, len(test_errors), score)

    def kriged(self, posterior: Posterior, runs: Runs, max_rank: int | None) -> Fit:
        """The way from the posterior's mean to a train of at most this rank counts as error too."""
        bases, weights = self.probes.whole
        means, variances = posterior.moments(bases, self._rng)
        left_out = posterior.left_out()
        # Akaike's final prediction error, which matters for a short table.
        inflation = math.sqrt((len(left_out) + _PRIOR_PARAMETERS) / (len(left_out) - _PRIOR_PARAMETERS))
        noise = inflation * posterior.chaos.noise
        deviation = inflation * math.sqrt(weights @ variances)
        tested = sampled_error(inflation * left_out)
        shown = _plainly_shown(inflation * left_out)

        def train_and_distance(chaos: Chaos, rank: int | None) -> tuple[TensorTrain, float]:
            threshold = _TRUNCATION_SHARE * deviation
            x = adopt_train(compressed(pruned(chaos, threshold), threshold, rank or len(chaos.terms)))
            return x, math.sqrt(weights @ (predictions(x, bases) - means) ** 2)

        x, truncation = train_and_distance(posterior.chaos, max_rank)
        instability = train_and_distance(posterior.perturbed(), None)[1]
        misfit = runs.error(x)

        def error(multiple: float, test_error: float, least: float) -> float:
            of_posterior = max(math.hypot(noise, multiple * deviation, multiple * instability), test_error)
            return max(math.hypot(of_posterior, truncation), least)

        measured = Measured(error(1, shown, misfit.value), error(_MARGIN, tested.upper, misfit.upper))
        # Unlike a misfit, the noise has not lost one variance to the fit.
        weight = _VARIANCE_WEIGHT - 1
        everywhere = error(math.sqrt(weight), shown, misfit.value)
        at_runs = error(0, math.sqrt(noise**2 + weight * max(tested.value**2 - noise**2, 0.0)), misfit.value)
        # Between clumps of runs the rivals see only part of their error. A fair score lies between these two.
        score = math.sqrt(everywhere * at_runs)
        return Fit(x, measured, instability, tested.value, len(left_out), score, covers_between_levels=True)

    def contested(self, fit: Fit, kriged: Fit) -> Fit:
        """If kriging predicts the runs better, they cannot rule out its posterior, and the bound must reach that."""
        if kriged.test_error >= fit.error.value:
            return fit
        expected = math.hypot(self._distance(fit.x, kriged.x), kriged.error.value)
        error = Measured(max(fit.error.value, expected / _MARGIN), max(fit.error.upper, expected))
        return fit._replace(error=error, instability=max(fit.instability, expected / _MARGIN))

    def instability(self, model: Model, runs: Runs) -> float:
        return self._distance(model.x, model.refitted(runs.inner(), _SWEEPS_TO_FORGET).x)

    def _distance(self, first: TensorTrain, second: TensorTrain) -> float:
        bases, weights = self.probes.whole
        return math.sqrt(weights @ (predictions(first, bases) - predictions(second, bases)) ** 2)


def _plainly_shown(residuals: np.ndarray, errors: int = 1) -> float:
    """Their root mean square, less so many standard errors. One leaves nothing of a single run that is large."""
    squares = residuals**2
    return math.sqrt(max(squares.mean() - errors * squares.std(ddof=1) / math.sqrt(len(squares)), 0.0))
