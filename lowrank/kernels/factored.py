"""Norm and truncation of a matrix given as left @ right.T.

With left = Q R and right = P S, the matrix has the norm and the singular values of the small R Sᵀ.
"""

import math

import numpy as np

from lowrank.kernels import dense, ranges, triangular
from lowrank.runtime.randomness import generator

# So many Gaussian probes understate a norm by the factor _SAFETY with probability below 1e-7.
_MIN_PROBES = 24
_SAFETY = 3.0
# The range finder's share of the tolerance. Errors add in squares, so the final truncation keeps 98 % of it.
_RANGE_SHARE = 0.2
# With a basis wider than this fraction of the rank, QR factorisations of the factors cost no more.
_MAX_BASIS_PER_RANK = 0.5
# Each pass adds a third to the basis. Geometric growth keeps the passes few, and this rate overshoots little.
_GROWTH_DIVISOR = 3
# If so many evenly spread rows are all nonzero, too few others are zero to repay a search.
_ROWS_TO_INSPECT = 16
# Each entry of either factor has been rounded once.
_NOISE_IN_EPSILONS = 2


def _without_zero_rows(a: np.ndarray) -> np.ndarray:
    sample = a[:: len(a) // _ROWS_TO_INSPECT + 1]
    if sample.any(axis=1).all():
        return a
    return a[a.any(axis=1)]


def norm(left: np.ndarray, right: np.ndarray) -> float:
    """The Frobenius norm, with no loss of digits beyond the cancellation between columns."""
    left = _without_zero_rows(left)
    right = _without_zero_rows(right)
    if left.shape[1] >= min(len(left), len(right)):
        return dense.frobenius(dense.matmul(left, right.T))
    return dense.frobenius(dense.matmul(triangular.r_factor(left), triangular.r_factor(right).T))


def _rounding_noise(left: np.ndarray, right: np.ndarray) -> float:
    """The size of the rounding error in left @ right.T, which cancellation can make large beside the product."""
    term_norms = dense.column_norms(left) * dense.column_norms(right)
    return _NOISE_IN_EPSILONS * dense.epsilon(left.dtype) * dense.frobenius(term_norms)


def truncate(
    left: np.ndarray, right: np.ndarray, rtol: float, atol: float, max_rank: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Factors of the truncated SVD. The longer factor's Q is never formed: the result is projected from the right."""
    if len(left) < len(right):
        right, left = truncate(right, left, rtol, atol, max_rank)
        return left, right
    if left.size == 0 or right.size == 0:
        return left[:, :0], right[:, :0]
    # In both branches the matrix is left @ mixing @ Qᵀ, and `small` has the Gram matrix of left @ mixing.
    right_qr = triangular.HouseholderQR(right)
    if left.shape[1] > len(right):
        # The rank exceeds the number of columns, so multiplying out first makes the long factor narrower.
        noise = _rounding_noise(left, right_qr.r)
        left = dense.matmul(left, right_qr.r.T)
        mixing = np.eye(len(right), dtype=left.dtype)
        small = triangular.quick_r_factor(left)
    else:
        left_r = triangular.quick_r_factor(left)
        noise = _rounding_noise(left_r, right_qr.r)
        mixing = right_qr.r.T
        small = dense.matmul(left_r, mixing)
    _, values, vh = ranges.svd(small)
    rank = ranges.rank_for(values, max(atol, rtol * dense.frobenius(values), noise), max_rank)
    kept = vh[:rank]
    return dense.matmul(left, dense.matmul(mixing, dense.adjoint(kept))), right_qr.q_times(kept.T)


def sketched_truncate(
    left: np.ndarray, right: np.ndarray, rtol: float, atol: float, max_rank: int | None, expected_rank: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """`truncate` through the adaptive randomised range finder, or None once the rank is too high for that to pay.

    Halko, Martinsson and Tropp, "Finding structure with randomness", SIAM Review 53, 2011. Each block of fresh probes
    first estimates the error of the basis so far, and then extends it.
    """
    rng = generator()
    max_basis_size = _MAX_BASIS_PER_RANK * min(left.shape[1], len(left), len(right))
    basis = np.empty((len(left), 0), left.dtype)
    probe_count = expected_rank + _MIN_PROBES
    least_norm = 0.0
    while basis.shape[1] + probe_count <= max_basis_size:
        probes = dense.gaussian(rng, (len(right), probe_count), left.dtype) / math.sqrt(probe_count)
        sample = dense.matmul(left, dense.matmul(right.T, probes))
        if least_norm == 0:
            least_norm = dense.frobenius(sample) / _SAFETY
        error_bound = _SAFETY * dense.frobenius(ranges.project_out(basis, sample))
        if error_bound <= _RANGE_SHARE * max(atol, rtol * least_norm):
            coefficients = dense.matmul(right, dense.matmul(left.T, basis.conj()))
            tolerance = max(atol, rtol * dense.frobenius(coefficients))
            remaining = tolerance * math.sqrt(1 - (error_bound / tolerance) ** 2) if error_bound < tolerance else 0.0
            return truncate(basis, coefficients, 0.0, remaining, max_rank)
        directions = ranges.new_directions(basis, sample)
        if directions.size == 0:  # what is missing is rounding noise, which the tolerance is below
            return None
        basis = np.hstack([basis, directions])
        probe_count = max(_MIN_PROBES, basis.shape[1] // _GROWTH_DIVISOR)
    return None
