"""A sparse polynomial chaos, found by stepwise regression, and its compression to a train.

The sweeps find a coupling of two axes only by way of the axes between them. This search does not depend on their order.
It is orthogonal matching pursuit in batches, on candidates that grow from the terms chosen so far.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lowrank.kernels import ranges

# The normal equations reach no smaller error than this, in double precision.
ERROR_FLOOR = 1e-12
# The sweeps add the many small terms more cheaply than this search.
_MAX_TERMS = 200
# With fewer samples for each term, the residual no longer tells a true term from chance. But a short table, such as a
# factorial design, may still add a few terms to its plane.
_SAMPLES_PER_TERM = 3
# The search starts from a whole quadratic or plane, if that leaves this many samples to measure the noise.
_MIN_SPARE = 2
# Beyond this many terms it must leave half of them, or the elimination could not tell which terms matter.
_MAX_FIRST_TERMS = 30
# A round adds at most this share of the terms so far, or the few below, as their scores hold only one at a time.
_GROWTH = 0.5
_MIN_BATCH = 4
# Growth alone reaches the most terms in 10 rounds. The others replace terms.
_MAX_ROUNDS = 20
# Products of up to this many pairs of linear terms are extended even if they are not chosen. That finds xyz alone.
_MAX_PAIRS = 200
# A term stays if it lowers the sum of squares by this many noise variances: Akaike's 2, doubled as terms were selected.
_MIN_GAIN = 4.0
# This share of its diagonal keeps the Gram matrix of dependent terms, such as those of two equal inputs, definite.
_RIDGE = 1e-11


class Chaos(NamedTuple):
    """`terms` has a row of degrees for each coefficient. `noise` estimates the deviation of what they leave out."""

    terms: np.ndarray
    coefficients: np.ndarray
    noise: float

    def at(self, bases: Sequence[np.ndarray]) -> np.ndarray:
        return self.coefficients @ term_values(bases, self.terms)


def sparse_chaos(bases: Sequence[np.ndarray], values: np.ndarray, start: np.ndarray | None = None) -> Chaos:
    """`bases` has the values of each axis's polynomials, with a row for each sample. `start` has the first terms."""
    plane_and_batch = min(len(bases) + 1 + _MIN_BATCH, len(values) - _MIN_SPARE)
    limit = min(_MAX_TERMS, max(len(values) // _SAMPLES_PER_TERM, plane_and_batch))
    chaos, residuals = _fitted(bases, values, _first_terms(bases, len(values)) if start is None else start)
    for _ in range(_MAX_ROUNDS):
        count = min(max(_MIN_BATCH, int(_GROWTH * len(chaos.terms))), limit - len(chaos.terms))
        if count <= 0 or chaos.noise <= ERROR_FLOOR:
            break
        additions = _best_candidates(bases, chaos, residuals, count)
        if not len(additions):
            break
        chaos, residuals = _fitted(bases, values, np.vstack([chaos.terms, additions]))
    return chaos


def pruned(chaos: Chaos, tolerance: float) -> Chaos:
    """Without its smallest terms, whose norm together is within the `tolerance`. The first term stays."""
    order = np.argsort(np.abs(chaos.coefficients))
    is_kept = np.ones(len(order), bool)
    is_kept[order] = np.sqrt(np.cumsum(chaos.coefficients[order] ** 2)) > tolerance
    is_kept[0] = True
    return chaos._replace(terms=chaos.terms[is_kept], coefficients=chaos.coefficients[is_kept])


def compressed(chaos: Chaos, threshold: float, max_rank: int) -> list[np.ndarray]:
    """The cores of the coefficients, by TT-SVD on the nonzero columns of each unfolding."""
    terms = chaos.terms
    weights = chaos.coefficients[:, None]
    cores = []
    for _ in range(terms.shape[1]):
        degrees = terms[:, 0]
        terms, columns = np.unique(terms[:, 1:], axis=0, return_inverse=True)
        core = np.zeros((weights.shape[1], degrees.max() + 1, len(terms)), weights.dtype)
        core[:, degrees, columns.ravel()] = weights.T
        if terms.shape[1]:
            unfolding = core.reshape(-1, len(terms))
            vectors, singular_values, _ = ranges.svd(unfolding)
            basis = vectors[:, : np.clip(np.count_nonzero(singular_values > threshold), 1, max_rank)]
            weights = unfolding.T @ basis.conj()
            core = basis.reshape(*core.shape[:2], -1)
        cores.append(core)
    return cores


def _first_terms(bases: Sequence[np.ndarray], count: int) -> np.ndarray:
    """All terms up to the total degree 2, 1 or 0, as far as `count` samples allow.

    Among few samples, no single one of several equal effects stands out from the others.
    """
    most = min(count - _MIN_SPARE, max(_MAX_FIRST_TERMS, count // 2), _MAX_TERMS)
    degree = next((degree for degree in (2, 1) if math.comb(len(bases) + degree, degree) <= most), 0)
    return total_degree_terms([basis.shape[1] for basis in bases], degree)


def total_degree_terms(sizes: Sequence[int], degree: int) -> np.ndarray:
    """A row of degrees for each term, as far as the axes' `sizes` allow. The constant comes first."""
    choices = itertools.combinations_with_replacement(range(len(sizes) + 1), degree)
    terms = np.array([np.bincount(np.array(choice, int), minlength=len(sizes) + 1)[1:] for choice in choices])
    return terms[(terms < sizes).all(axis=1)]


def term_values(bases: Sequence[np.ndarray], terms: np.ndarray) -> np.ndarray:
    """A row for each term, with its values at the samples."""
    design = np.ones((len(terms), len(bases[0])))
    for basis, degrees in zip(bases, terms.T):
        design[degrees > 0] *= basis.T[degrees[degrees > 0]]
    return design


def ridged_gram(design: np.ndarray) -> np.ndarray:
    """It is definite even if a term is zero at all samples, as a product is if the inputs move one at a time."""
    return design @ design.T + np.diag(rounding_ridges(design))


def rounding_ridges(design: np.ndarray) -> np.ndarray:
    """For each row of the `design`, what its Gram matrix needs on the diagonal against rounding errors."""
    return _RIDGE * np.maximum(np.einsum("ij,ij->i", design, design), design.shape[1])


def least_squares(design: np.ndarray, inverse: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients and the residuals, given the `inverse` of the ridged Gram matrix."""
    coefficients = inverse @ (design @ values)
    # Iterative refinement removes the bias of the ridge, which further terms would otherwise fit.
    coefficients += inverse @ (design @ (values - coefficients @ design))
    return coefficients, values - coefficients @ design


def _fitted(bases: Sequence[np.ndarray], values: np.ndarray, terms: np.ndarray) -> tuple[Chaos, np.ndarray]:
    """Least squares and its residuals, after backward elimination of the terms that others have made needless."""
    design = term_values(bases, terms)
    gram = ridged_gram(design)
    kept = np.arange(len(terms))
    while True:
        inverse = np.linalg.inv(gram[np.ix_(kept, kept)])
        coefficients, residuals = least_squares(design[kept], inverse, values)
        noise = float(np.linalg.norm(residuals)) / math.sqrt(len(values) - len(kept))
        gains = np.abs(coefficients) ** 2 / inverse.diagonal()
        # The constant comes first, and always stays.
        gains[0] = np.inf
        if gains.min() >= _MIN_GAIN * max(noise, ERROR_FLOOR) ** 2:
            return Chaos(terms[kept], coefficients, noise), residuals
        kept = np.delete(kept, gains.argmin())


def _best_candidates(bases: Sequence[np.ndarray], chaos: Chaos, residuals: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` new terms, each a parent times a polynomial of one more axis, that stand out from chance."""
    parents = _parents(chaos.terms, bases)
    design = term_values(bases, parents)
    weighted = design * residuals
    squares = design**2
    scored = {}
    for axis, basis in enumerate(bases):
        gains = np.abs(weighted @ basis) ** 2 / np.maximum(squares @ basis**2, np.finfo(float).tiny)
        # The risk inflation criterion, for the number of candidates that are as simple as this one.
        rivals = np.outer(np.prod(1.0 + parents * len(bases), axis=1), 1 + np.arange(basis.shape[1]) ** 2 * len(bases))
        scores = gains / (2 * np.log(1 + rivals))
        scores[parents[:, axis] > 0] = 0
        for parent, degree in np.argwhere(scores > chaos.noise**2):
            scored[(*parents[parent, :axis], degree, *parents[parent, axis + 1 :])] = scores[parent, degree]
    new = scored.keys() - set(map(tuple, chaos.terms))
    return np.array(sorted(new, key=scored.__getitem__, reverse=True)[:count])


def _parents(terms: np.ndarray, bases: Sequence[np.ndarray]) -> np.ndarray:
    """The terms, each also without one of its axes, and the simplest terms of all."""
    linear = np.eye(len(bases), dtype=int)[[basis.shape[1] > 1 for basis in bases]]
    pairs = [first + second for first, second in itertools.islice(itertools.combinations(linear, 2), _MAX_PAIRS)]
    reduced = [terms[terms[:, axis] > 0] * (np.arange(len(bases)) != axis) for axis in range(len(bases))]
    return np.unique(np.vstack([terms, linear, *pairs, *reduced]), axis=0)
