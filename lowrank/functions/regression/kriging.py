"""Kriging in the orthonormal polynomials: a dense chaos, whose coefficients have a normal prior that the runs choose.

The term of the degrees α has the variance s² exp(−α·w), as the coefficients of an analytic function fall geometrically.
The rates w, the scale s and the noise maximise the evidence. This Gaussian process is solved for its coefficients, as
its kernel would square the condition number: Rasmussen and Williams, "Gaussian processes for machine learning" (2006),
sections 2.1 and 5.4.

No term is selected and no run is held out, so a short table is used in full. The posterior's variance grows in a hole
between the runs, which leaving out one of them would not show.
"""

import math
from collections.abc import Sequence

import numpy as np

from lowrank.functions.regression.chaos import ERROR_FLOOR, Chaos, term_values
from lowrank.functions.regression.runs import Runs
from lowrank.kernels import ranges

# The terms beyond those that the runs determine carry the variance between the runs.
_TERMS_PER_RUN = 4
# An SVD of so many terms and runs takes a third of a second. Longer tables are thinned, and are the train's business.
_MAX_TERMS = 600
_MAX_RUNS = 2000
# Runs that agree to so many digits are copies, perhaps stored in single precision.
_COPY_DIGITS = 5
# The mean, a common rate and the ratio of noise to signal are fitted to the very runs that test the result.
PRIOR_PARAMETERS = 3
# The search starts from coefficients that halve with each degree.
_FIRST_RATE = 2 * math.log(2)
# The deviation of the logarithms of the rates under their own prior. Without one, a short table would drop inputs.
_RATE_SPREAD = 0.5
# Fisher's scoring is a local model, so a step at most doubles or halves a rate.
_MAX_CHANGE = math.log(2)
# Each step costs an SVD. This many allow a factor of 256.
_MAX_STEPS = 8
# A step is taken if it should add this much to the logarithm of the evidence for each run: 1 % of the error.
_MIN_GAIN = 0.01
# The noise's variance over that of the leading direction, from rounding errors to nothing but noise.
_NOISE_RATIOS = np.geomspace(1e-30, 1e2, 200)
# A perturbed refit keeps this share of the rates and the terms. It then moves by about the error near a singularity.
_PERTURBATION = 0.7
# Where a single direction is uncertain, this many draws give its deviation to a tenth.
_DRAWS = 64


class Posterior:
    """For the given `rates`, at the scale and the noise of the greatest `evidence`, which is a logarithm."""

    def __init__(self, runs: Runs, rates: np.ndarray, max_terms: int = _MAX_TERMS) -> None:
        count = len(runs.values)
        sizes = [basis.shape[1] for basis in runs.bases]
        self.runs = runs
        self.rates = rates
        self._terms = _likeliest_terms(sizes, rates, min(_TERMS_PER_RUN * count, max_terms))
        self._deviations = np.exp(-(self._terms @ rates) / 2)
        design = term_values(runs.bases, self._terms).T * self._deviations
        self._left, singular_values, self._right = ranges.svd(design)
        self._singular_values = singular_values
        # The prior has a mean of zero, and an offset must not count as signal.
        values = runs.values - runs.values.mean()
        self._parts = values @ self._left
        spare = count - len(singular_values)
        self._rest = values - self._left @ self._parts if spare else np.zeros(count)
        # A leverage near 1 would amplify the rounding errors of a single projection.
        self._rest -= self._left @ (self._rest @ self._left)

        ridges = _NOISE_RATIOS * singular_values[0] ** 2
        variances = singular_values**2 + ridges[:, None]
        scales = (np.sum(self._parts**2 / variances, axis=1) + self._rest @ self._rest / ridges) / count
        evidences = -(count * np.log(scales) + np.log(variances).sum(axis=1) + spare * np.log(ridges)) / 2
        best = evidences.argmax()
        self.evidence = evidences[best] - np.sum(_spread(rates) ** 2) / 2
        self._scale = scales[best]
        self._unresolved = ridges[best] / variances[best]
        self._whitened = (self._parts * singular_values / variances[best]) @ self._right

        coefficients = self._deviations * self._whitened
        coefficients[0] += runs.values.mean()
        self.chaos = Chaos(self._terms, coefficients, math.sqrt(self._scale * ridges[best]))

    def perturbed(self) -> Chaos:
        """A refit with slower rates and fewer terms. The posterior's variance takes both for granted.

        Near a singularity the coefficients fall ever more slowly, and the terms beyond the last one still matter.
        """
        return Posterior(self.runs, _PERTURBATION * self.rates, math.ceil(_PERTURBATION * len(self._terms))).chaos

    def prior_root(self) -> np.ndarray:
        """R, such that the function's values at the runs have the covariance R Rᵀ under the prior."""
        return self._left * (math.sqrt(self._scale) * self._singular_values)

    def left_out(self) -> np.ndarray:
        """The residual at each run of a fit without it."""
        left = self._left
        freedoms = left**2 @ self._unresolved
        if left.shape[0] > left.shape[1]:
            freedoms += np.maximum(1 - np.sum(left**2, axis=1), np.finfo(float).eps)
        return (left @ (self._unresolved * self._parts) + self._rest) / freedoms

    def moments(self, bases: Sequence[np.ndarray], rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of the function at each point of the `bases`."""
        white = rng.standard_normal((_DRAWS, len(self._terms)))
        draws = white - (white @ self._right.T * (1 - np.sqrt(self._unresolved))) @ self._right
        design = term_values(bases, self._terms)
        variances = self._scale * np.mean((draws * self._deviations @ design) ** 2, axis=0)
        return self.chaos.coefficients @ design, variances

    def scoring_step(self) -> tuple[np.ndarray, float]:
        """A step of Fisher's scoring for the logarithms of the rates, and the gain in evidence that it expects."""
        resolution = (self._right.T * (1 - self._unresolved)) @ self._right
        # The derivatives of the logarithms of the prior's variances, by those of the scale and of the rates.
        slopes = np.column_stack([np.ones(len(self._terms)), -self._terms * self.rates])
        gradient = (self._whitened**2 / self._scale - resolution.diagonal()) @ slopes / 2
        information = slopes.T @ resolution**2 @ slopes / 2
        count = len(self.rates)
        gradient[1:] -= _spread(self.rates) / _RATE_SPREAD
        information[1:, 1:] += (np.eye(count) - 1 / count) / _RATE_SPREAD**2
        step = np.linalg.lstsq(information, gradient, rcond=None)[0]
        return step[1:] / max(np.abs(step[1:]).max() / _MAX_CHANGE, 1.0), step @ gradient / 2


def kriging_sample(runs: Runs) -> Runs | None:
    """The runs that kriging takes. None if they are too few to fit its prior, or all have one value."""
    table = np.column_stack([*(basis[:, 1] for basis in runs.bases), runs.values]).round(_COPY_DIGITS)
    points = np.unique(table[:, :-1], axis=0, return_inverse=True)[1].ravel()
    firsts = np.unique(table, axis=0, return_index=True)[1]
    # Copies would pass for evidence that there is no noise, unless other runs at their point differ.
    is_kept = np.bincount(points[firsts])[points] > 1
    is_kept[firsts] = True
    runs = runs.subset(is_kept)
    # Each point or cluster gives a run in turn. The labels are in a random order.
    runs = runs.subset(np.lexsort((runs.labels, runs.places()))[:_MAX_RUNS])
    return runs if len(runs.values) > PRIOR_PARAMETERS and runs.values.std() > ERROR_FLOOR else None


def kriging(runs: Runs) -> Posterior:
    """At the rates of the greatest evidence."""
    best = Posterior(runs, np.full(len(runs.bases), _FIRST_RATE))
    step, gain = best.scoring_step()
    for _ in range(_MAX_STEPS):
        if gain < _MIN_GAIN * len(runs.values):
            break
        latest = Posterior(runs, best.rates * np.exp(step))
        if latest.evidence > best.evidence:
            best = latest
            step, gain = best.scoring_step()
        else:
            step, gain = step / 2, gain / 4
    return best


def _spread(rates: np.ndarray) -> np.ndarray:
    return (np.log(rates) - np.log(rates).mean()) / _RATE_SPREAD


def _likeliest_terms(sizes: Sequence[int], rates: np.ndarray, count: int) -> np.ndarray:
    """A row of degrees for each of the terms with the least α·w. The constant comes first."""
    terms = np.zeros((1, 0), int)
    costs = np.zeros(1)
    for size, rate in zip(sizes, rates):
        sums = np.add.outer(costs, rate * np.arange(size)).ravel()
        kept = np.argsort(sums, kind="stable")[:count]
        terms = np.column_stack([terms[kept // size], kept % size])
        costs = sums[kept]
    return terms
