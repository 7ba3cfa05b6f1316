"""What kriging's posterior says of the error of its own mean, and of that of another fit.

Under the posterior, a fit has the squared error ‖fit − mean‖² + variance. That sees holes and tails without runs. But
the prior knows nothing of a sparse or low-rank function, and is far too wide for what a good fit leaves of one. So that
error is scaled by the greatest share of the prior's deviation that the fit's residuals allow. They are judged by their
restricted likelihood, with the fit's linearisation as the trend: Patterson and Thompson, "Recovery of inter-block
information when block sizes are unequal", Biometrika 58 (1971). Residuals that cannot tell leave the whole error.
"""

import math

import numpy as np

from lowrank.functions.regression.chaos import ERROR_FLOOR, compressed, pruned
from lowrank.functions.regression.estimate import MARGIN, Fit, plainly_shown
from lowrank.functions.regression.kriging import PRIOR_PARAMETERS, Posterior
from lowrank.functions.regression.linearisation import fitted_directions
from lowrank.functions.regression.probes import Probes
from lowrank.functions.regression.runs import Runs, predictions
from lowrank.internal import adopt_train
from lowrank.kernels import ranges
from lowrank.runtime.randomness import Measured
from lowrank.solvers.fitting.held_out import root_mean_square, sampled_error

# Kriging's train drops the terms and singular values below this share of its deviation, which hardly adds to that.
_TRUNCATION_SHARE = 0.01
# The shares of the prior's deviation and of kriging's noise that are tried, down to rounding errors.
_SHARES = np.geomspace(1.0, 1e-15, 121)
# A share is ruled out if the logarithm of its likelihood is this far below the greatest: three standard errors.
_MAX_DEFICIT = 4.5


class SecondOpinion:
    """`sample` has the runs of the `posterior`, with all their polynomials."""

    def __init__(self, posterior: Posterior, sample: Runs, probes: Probes, rng: np.random.Generator) -> None:
        self._posterior = posterior
        self._sample = sample
        self._probes = probes
        count = len(sample.values)
        # Akaike's final prediction error, which matters for a short table.
        self._inflation = math.sqrt((count + PRIOR_PARAMETERS) / (count - PRIOR_PARAMETERS))
        self._means, variances = posterior.moments(probes.bases, rng)
        self._variances = self._inflation**2 * variances

    def own_fit(self, runs: Runs, max_rank: int | None) -> Fit:
        """The posterior's mean as a train. Its error is at least that in leaving out each run, and its misfit."""
        posterior = self._posterior
        deviation = math.sqrt(self._probes.weights @ self._variances)
        threshold = _TRUNCATION_SHARE * deviation
        chaos = pruned(posterior.chaos, threshold)
        x = adopt_train(compressed(chaos, threshold, max_rank or len(chaos.terms)))
        truncation = self._distance(predictions(x, self._probes.bases))

        noise = self._inflation * posterior.chaos.noise
        instability = self._distance(posterior.perturbed().at(self._probes.bases))
        uncertainty = math.hypot(deviation, instability)
        left_out = self._inflation * posterior.left_out()
        tested = sampled_error(left_out)
        misfit = runs.error(x)
        estimate = math.hypot(max(math.hypot(noise, uncertainty), plainly_shown(left_out)), truncation)
        bound = math.hypot(max(math.hypot(noise, MARGIN * uncertainty), tested.upper), truncation)
        error = Measured(max(estimate, misfit.value), max(bound, misfit.upper))
        return Fit(x, error, instability, tested.value, len(np.unique(self._sample.labels)), score=error.value)

    def on(self, fit: Fit) -> Fit:
        """Another fit, with at least the error and the score that the posterior gives it."""
        assert fit.linearisation is not None
        trend = fitted_directions(fit.linearisation, self._sample.bases)
        residuals = self._sample.residuals(fit.x)
        share, noise = allowed_share(self._posterior, residuals, trend)
        expected = self._expected_error(predictions(fit.x, self._probes.bases))
        unseen = share * expected
        estimate = math.hypot(noise, unseen)
        # Residuals flatter the terms that they chose, so the bound scales them up to the error in the test.
        optimism = max(fit.test_error / max(root_mean_square(residuals), ERROR_FLOOR), 1.0)
        bound = math.hypot(noise, MARGIN * min(optimism * unseen, expected))
        error = Measured(max(fit.error.value, estimate), max(fit.error.upper, bound))
        instability = unseen if estimate > fit.error.value else fit.instability
        return fit._replace(error=error, instability=instability, score=max(fit.score, estimate))

    def _expected_error(self, values: np.ndarray) -> float:
        """Of these values at the probes. In far tails the posterior grows without bound, which no run bears out.

        So the function is taken to differ from its mean at the runs by at most its range there.
        """
        seen = self._sample.values
        limits = np.abs(values - seen.mean()) + np.ptp(seen)
        return math.sqrt(self._probes.weights @ np.minimum((values - self._means) ** 2 + self._variances, limits**2))

    def _distance(self, values: np.ndarray) -> float:
        """From the posterior's mean, for values at the probes."""
        return math.sqrt(self._probes.weights @ (values - self._means) ** 2)


def allowed_share(posterior: Posterior, residuals: np.ndarray, trend: np.ndarray) -> tuple[float, float]:
    """The greatest share of the prior's deviation that is not ruled out, and the likeliest noise that goes with it.

    Only the part of the `residuals` beyond the orthonormal columns of `trend` counts.
    """
    if len(residuals) == trend.shape[1]:
        return 1.0, posterior.chaos.noise
    contrasts = np.linalg.qr(trend, mode="complete")[0][:, trend.shape[1] :].T
    vectors, deviations, _ = ranges.svd(contrasts @ posterior.prior_root())
    residuals = contrasts @ residuals
    parts = residuals @ vectors
    spare = len(residuals) - len(parts)
    rest = np.sum((residuals - vectors @ parts) ** 2) if spare else 0.0

    # What kriging explains is no noise, so no greater noise than kriging's is tried.
    noises = _SHARES * posterior.chaos.noise
    of_rest = rest / noises**2 + spare * np.log(noises**2)
    likelihoods = np.empty((len(_SHARES), len(noises)))
    for row, share in enumerate(_SHARES):
        variances = (share * deviations) ** 2 + noises[:, None] ** 2
        likelihoods[row] = -(np.sum(parts**2 / variances + np.log(variances), axis=1) + of_rest) / 2
    # Kriging's noise may be its lack of fit, which belongs to the prior. So at least the same share of it remains.
    prior_shares, noise_shares = _SHARES[:, None], _SHARES
    likelihoods[noise_shares < prior_shares] = -np.inf
    greatest = np.argmax(likelihoods.max(axis=1) >= likelihoods.max() - _MAX_DEFICIT)
    return float(_SHARES[greatest]), float(noises[likelihoods[greatest].argmax()])
