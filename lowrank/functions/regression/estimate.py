"""The error of a regression in predicting new runs.

Without noise, most of the error often lies in a corner that no test run visits. So the estimate is the misfit at all
runs together with the jackknife variance under the law. The test runs can raise it, and its upper bound.

A polynomial can match every run and be far off beyond them, above all in the tails of a law. A refit without the
outermost runs then differs from it there. That difference, the instability, counts as error too.
"""

import math
from typing import NamedTuple

import numpy as np

from lowrank.formats.train.train import TensorTrain
from lowrank.functions.regression.design import Design
from lowrank.functions.regression.jackknife import jackknife
from lowrank.functions.regression.levels import error_between_levels
from lowrank.functions.regression.linearisation import Linearisation
from lowrank.functions.regression.models import Model
from lowrank.functions.regression.runs import Runs, predictions
from lowrank.runtime.randomness import Measured
from lowrank.solvers.fitting.held_out import sampled_error

# A refit takes this many sweeps to forget the outermost runs.
_SWEEPS_TO_FORGET = 3
# The instability and the jackknife often rest on a few runs, and have no standard error. A tolerance must leave this
# margin for them.
MARGIN = 4.0
# Noise is most of each fit's error, so a comparison turns on the small rest. There the variance counts twice, as in
# Mallows's Cp, and once more as the fits chose their terms by the same runs.
_VARIANCE_WEIGHT = 3
# The fits have different test runs, whose luck must not decide. So a test counts only beyond this many standard errors.
_SCORE_ERRORS = 2


class Fit(NamedTuple):
    """The coefficients, and their error with the `instability` in it. Fits are compared by their `score`.

    Kriging has no `linearisation`, and its posterior covers the error `between_levels`.
    """

    x: TensorTrain
    error: Measured
    instability: float
    test_error: float
    test_count: int
    score: float
    between_levels: float = 0.0
    linearisation: Linearisation | None = None

    def with_instability(self, instability: Measured) -> "Fit":
        """With at least this one. Another refit sees much the same error, so the two do not add up."""
        error = Measured(max(self.error.value, instability.value), max(self.error.upper, instability.upper))
        return self._replace(error=error, instability=max(self.instability, instability.value))


class Estimator:
    """For fits to the runs of one `design`."""

    def __init__(self, design: Design, rng: np.random.Generator) -> None:
        self.probes = design.probes
        self._design = design
        # Without `inputs`, new runs are taken to keep to the levels of these.
        self._levels = [] if design.table.is_guessed else design.table.levels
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
        estimate = max(math.hypot(misfit, deviation), own_misfit, plainly_shown(test_errors) - gain)
        bound = max(math.hypot(misfit, MARGIN * deviation), own_misfit, tested.upper)
        between = error_between_levels(model.x, self._levels)
        error = Measured(
            math.hypot(estimate, instability, between.value), math.hypot(bound, MARGIN * instability, between.upper)
        )
        penalised = math.sqrt(misfit**2 + _VARIANCE_WEIGHT * deviation**2)
        score = math.hypot(max(penalised, own_misfit, plainly_shown(test_errors, _SCORE_ERRORS) - gain), instability)
        return Fit(model.x, error, instability, tested.value, len(test_errors), score, between.value, linearisation)

    def instability(self, model: Model, runs: Runs) -> float:
        bases, weights = self.probes.whole
        refit = model.refitted(self._design.inner(runs), _SWEEPS_TO_FORGET)
        return math.sqrt(weights @ (predictions(model.x, bases) - predictions(refit.x, bases)) ** 2)


def plainly_shown(residuals: np.ndarray, errors: int = 1) -> float:
    """Their root mean square, less so many standard errors. One leaves nothing of a single run that is large."""
    squares = residuals**2
    return math.sqrt(max(squares.mean() - errors * squares.std(ddof=1) / math.sqrt(len(squares)), 0.0))
