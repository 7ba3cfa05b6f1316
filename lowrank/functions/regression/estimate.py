"""The error of a regression in predicting new runs.

Without noise, most of the error often lies in a corner that no test run visits. So the estimate is the misfit at all
runs together with the jackknife variance under the law. The test runs can raise it, and its upper bound.

A polynomial can match every run and be far off beyond them, above all in the tails of a law. A refit without the
outermost runs then differs from it there. That difference, the instability, counts as error too.

Kriging has the posterior's deviation in place of the jackknife's. Its refit perturbs the prior instead of the runs.
Where another fit wins, kriging gives a second opinion on the places without runs.
"""

import math
from typing import NamedTuple

import numpy as np

from lowrank.formats.train.train import TensorTrain
from lowrank.functions.regression.chaos import ERROR_FLOOR, compressed, pruned
from lowrank.functions.regression.jackknife import jackknife
from lowrank.functions.regression.kriging import PRIOR_PARAMETERS, Posterior
from lowrank.functions.regression.models import Model
from lowrank.functions.regression.probes import ProbeSets
from lowrank.functions.regression.runs import Runs, predictions
from lowrank.internal import adopt_train
from lowrank.runtime.randomness import Measured
from lowrank.solvers.fitting.held_out import root_mean_square, sampled_error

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
# The median of a normal variable's modulus, in deviations.
_NORMAL_MEDIAN = 0.6745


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
        inflation = math.sqrt((len(left_out) + PRIOR_PARAMETERS) / (len(left_out) - PRIOR_PARAMETERS))
        noise = inflation * posterior.chaos.noise
        deviation = inflation * math.sqrt(weights @ variances)
        tested = sampled_error(inflation * left_out)
        shown = _plainly_shown(inflation * left_out)

        threshold = _TRUNCATION_SHARE * deviation
        chaos = pruned(posterior.chaos, threshold)
        x = adopt_train(compressed(chaos, threshold, max_rank or len(chaos.terms)))
        truncation = math.sqrt(weights @ (predictions(x, bases) - means) ** 2)
        instability = math.sqrt(weights @ (posterior.perturbed().at(bases) - means) ** 2)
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
        point_count = len(np.unique(posterior.runs.labels))
        return Fit(x, measured, instability, tested.value, point_count, score, covers_between_levels=True)

    def amplified(self, fit: Fit, kriged: Fit, posterior: Posterior, runs: Runs) -> Fit:
        """With at least its lack of fit, times the factor by which its difference from kriging grows beyond the runs.

        That difference is a sample of what the runs leave open, in holes and in tails. Kriging may interpolate, so at
        the runs it counts as at least kriging's typical error when they are left out.
        """
        # A kriging that predicts nothing, as in the joint tails of correlated columns, shows only its own faults.
        if kriged.error.value >= runs.values.std():
            return fit
        misfit = runs.error(fit.x).value
        difference = root_mean_square(runs.residuals(fit.x) - runs.residuals(kriged.x))
        # The median passes over the outermost runs, whose errors are already those of a tail.
        left_out = float(np.median(np.abs(posterior.left_out()))) / _NORMAL_MEDIAN
        at_runs = max(difference, left_out, misfit, ERROR_FLOOR)
        amplification = self._distance(fit.x, kriged.x) / at_runs
        # The jackknife has seen to the noise. But a lack of fit may hide in that, so the bound takes the whole misfit.
        beyond = amplification * math.sqrt(max(misfit**2 - posterior.chaos.noise**2, 0.0))
        error = Measured(max(fit.error.value, beyond), max(fit.error.upper, _MARGIN * beyond, amplification * misfit))
        return fit._replace(error=error, instability=max(fit.instability, beyond))

    def instability(self, model: Model, runs: Runs) -> float:
        return self._distance(model.x, model.refitted(runs.inner(), _SWEEPS_TO_FORGET).x)

    def _distance(self, first: TensorTrain, second: TensorTrain) -> float:
        bases, weights = self.probes.whole
        return math.sqrt(weights @ (predictions(first, bases) - predictions(second, bases)) ** 2)


def _plainly_shown(residuals: np.ndarray, errors: int = 1) -> float:
    """Their root mean square, less so many standard errors. One leaves nothing of a single run that is large."""
    squares = residuals**2
    return math.sqrt(max(squares.mean() - errors * squares.std(ddof=1) / math.sqrt(len(squares)), 0.0))
