"""The relative Frobenius error of a train against a function, from fresh samples.

The estimate is multiple importance sampling with the balance heuristic: Veach and Guibas, "Optimally combining sampling
techniques for Monte Carlo rendering", SIGGRAPH (1995). One proposal is always uniform. An error that no sample meets
goes unseen, so the entries that were evaluated for other reasons are checked too. They give a lower bound.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from lowrank import algebra
from lowrank.formats.train.reshaping import orthogonalised
from lowrank.formats.train.train import TensorTrain
from lowrank.kernels import dense
from lowrank.runtime.randomness import sampled_norm
from lowrank.solvers.cross.black_box import BlackBox, log_abs
from lowrank.solvers.cross.modes import Mode
from lowrank.solvers.cross.proposals import Product, Proposal, TemperedTrain, Uniform
from lowrank.solvers.cross.tt_cross import BATCH_SHARE, OVERSAMPLING

# An error in the sum counts only as far as it exceeds this many standard errors, which chance seldom does.
_SUM_STANDARD_ERRORS = 3
# Known entries go unchecked if their norm is below this share of the allowed error, as even gross errors would pass.
_NEGLIGIBLE_KNOWN_SHARE = 1e-3
# Checking all known entries would take longer than the sweeps. So this many are taken at even intervals,
_KNOWN_SPACED = 60_000
# and this many of the largest.
_KNOWN_LARGEST = 15_000
# A sweep's change serves only as a proposal, so it is truncated to this relative error.
_CHANGE_RTOL = 0.3
# Samples can miss an error in a rare combination of a few axes, which the fibres of another sweep would meet. So this
# share of the last sweep's change is assumed to remain. It is a safeguard from experience, and has no derivation.
_UNSEEN_SHARE = 0.003
# That is waived for an error within this many machine epsilons for each axis: the function then has exactly this rank.
_ROUNDING_EPSILONS = 100
# The logarithms of ratios are capped at this, so that their squares and sums stay finite.
_MAX_LOG_RATIO = 100


class ErrorEstimate(NamedTuple):
    """The relative `error`, its upper confidence `bound`, and the indices of the `worst` entries that were met.

    `sum_error` is the part of the relative error in the sum of the entries that chance cannot explain.
    """

    error: float
    bound: float
    worst: np.ndarray
    sum_error: float = 0.0


def sampled_error(
    x: TensorTrain, f: BlackBox, mixture: Sequence[tuple[Proposal, int]], rng: np.random.Generator, with_sum: bool
) -> ErrorEstimate:
    """From so many draws of each proposal in the `mixture`."""
    indices = np.vstack([proposal.draw(count, rng).indices for proposal, count in mixture])
    log_densities = [math.log(count) + proposal.log_conditionals(indices).sum(axis=1) for proposal, count in mixture]
    log_weights = -logsumexp(log_densities, axis=0)
    values = f(indices)
    errors = x.entries(indices) - values

    squares = _relative_terms(2 * log_abs(errors) + log_weights, 2 * log_abs(values) + log_weights)
    norm = sampled_norm(squares)
    worst = np.argsort(-squares)[: _worst_count(x)]
    if not with_sum:
        return ErrorEstimate(norm.value, norm.upper, indices[worst])

    terms = np.sign(errors.real) * _relative_terms(log_abs(errors) + log_weights, log_abs(values) + log_weights)
    sum_error = max(abs(terms.sum()) - _SUM_STANDARD_ERRORS * dense.frobenius(terms), 0.0)
    worst = np.union1d(worst, np.abs(terms).argmax())
    return ErrorEstimate(norm.value, norm.upper, indices[worst], sum_error)


def _worst_count(x: TensorTrain) -> int:
    """How many of the largest errors to report. Each costs the next sweep a column at every bond."""
    return max(int(BATCH_SHARE * x.rank), OVERSAMPLING)


def _relative_terms(log_terms: np.ndarray, log_reference: np.ndarray) -> np.ndarray:
    """The terms over the sum of the reference, or over their own sum if that is zero."""
    if log_terms.max() == -np.inf:
        return np.zeros(len(log_terms))
    log_total = logsumexp(log_reference if log_reference.max() > -np.inf else log_terms)
    return np.exp(np.minimum(log_terms - log_total, _MAX_LOG_RATIO))


def _norm_ratio(x: TensorTrain, y: TensorTrain) -> float:
    """‖x‖ / ‖y‖, where either may be beyond the range of a float."""
    x_cores, x_exponent = orthogonalised(x.cores, 0)
    y_cores, y_exponent = orthogonalised(y.cores, 0)
    ratio = dense.frobenius(x_cores[0]) / (dense.frobenius(y_cores[0]) or 1)
    return math.ldexp(ratio, min(x_exponent - y_exponent, _MAX_LOG_RATIO))


class ErrorEstimator:
    """Each estimate takes about `count` fresh samples. If those meet `rtol`, the known entries are checked too."""

    def __init__(self, f: BlackBox, count: int, rtol: float, rng: np.random.Generator) -> None:
        self._f = f
        self._count = count
        self._rtol = rtol
        self._rng = rng
        self._initial_evaluations = f.evaluations

    def uniform(self, x: TensorTrain) -> ErrorEstimate:
        """For a function that uniform samples represent."""
        estimate = sampled_error(x, self._f, [(Uniform(self._f.shape), self._count)], self._rng, with_sum=False)
        if estimate.bound > self._rtol:
            return estimate
        return self._with_known_entries(x, estimate)

    def concentrated(
        self,
        x: TensorTrain,
        interpolant: TensorTrain,
        previous: TensorTrain | None,
        modes: Sequence[Mode],
        with_sum: bool,
    ) -> ErrorEstimate:
        """For a concentrated function. `x` is the truncated `interpolant` of a sweep that started from `previous`."""
        change = interpolant if previous is None else algebra.truncate(interpolant - previous, _CHANGE_RTOL)
        # What error remains tends to lie just beyond the last change.
        proposals: list[Proposal] = [Uniform(self._f.shape), TemperedTrain(x), TemperedTrain(change)]
        if with_sum:
            proposals.append(TemperedTrain(x, squared=False))
        estimate = sampled_error(x, self._f, self._mixture(proposals, modes), self._rng, with_sum)
        unseen_error = _UNSEEN_SHARE * _norm_ratio(change, interpolant)
        rounding_error = _ROUNDING_EPSILONS * dense.epsilon(x.dtype) * x.ndim
        # The known entries can only raise the error, so they matter only if this sweep could be the last.
        could_be_last = unseen_error <= self._rtol or estimate.error <= rounding_error
        if could_be_last and estimate.bound <= self._rtol:
            self._evaluate_neighbours(x)
            estimate = self._with_known_entries(x, estimate)

        # The error of the truncation is known exactly, wherever it lies.
        truncation_error = _norm_ratio(interpolant - x, interpolant)
        error = max(estimate.error, truncation_error)
        bound = math.hypot(estimate.bound, truncation_error)
        if error > rounding_error:
            bound = max(bound, unseen_error)
        return estimate._replace(error=error, bound=bound)

    def _mixture(self, proposals: list[Proposal], modes: Sequence[Mode]) -> list[tuple[Proposal, int]]:
        """Equal shares for the proposals, and one more that the models of the modes divide among them."""
        models = [Product(mode.fibres(power)) for mode in modes for power in (1, 2)]
        shares = len(proposals) + 1 if models else len(proposals)
        count = max(self._count // shares, 2)
        mixture = [(proposal, count) for proposal in proposals]
        return mixture + [(model, max(count // len(models), 1)) for model in models]

    def _evaluate_neighbours(self, x: TensorTrain) -> None:
        """Make entries next to the support of `x` known, as it may end a step too early. About one axis moves."""
        indices = TemperedTrain(x).draw(self._count, self._rng).indices
        step_probability = 1 / (2 * x.ndim + 1)
        probabilities = [step_probability, 1 - 2 * step_probability, step_probability]
        steps = self._rng.choice([-1, 0, 1], indices.shape, p=probabilities)
        self._f(np.clip(indices + steps, 0, np.subtract(x.shape, 1)))

    def _with_known_entries(self, x: TensorTrain, estimate: ErrorEstimate) -> ErrorEstimate:
        """Raise the estimate to the error on known entries alone, if that is greater."""
        values = self._f.values
        known_norm = dense.frobenius(values)
        norm = max(x.norm(), known_norm) or 1.0
        if known_norm < _NEGLIGIBLE_KNOWN_SHARE * self._rtol * norm:
            return estimate
        positions = self._positions_to_check()
        indices = self._f.indices_of(positions)
        errors = np.abs(x.entries(indices) - values[positions])
        error = dense.frobenius(errors) / norm
        if error <= estimate.error:
            return estimate
        bound = math.sqrt(error**2 + estimate.bound**2 - estimate.error**2)
        worst = indices[np.argsort(-errors)[: _worst_count(x)]]
        return ErrorEstimate(error, bound, worst, estimate.sum_error)

    def _positions_to_check(self) -> np.ndarray:
        total = self._f.evaluations
        initial = np.arange(self._initial_evaluations)
        # These are this estimate's own samples and their neighbours.
        latest = np.arange(max(total - 2 * self._count, 0), total)
        spaced = np.arange(0, total, total // _KNOWN_SPACED + 1)
        largest = np.argpartition(-np.abs(self._f.values), min(_KNOWN_LARGEST, total - 1))[:_KNOWN_LARGEST]
        return np.unique(np.concatenate([initial, latest, spaced, largest]))
