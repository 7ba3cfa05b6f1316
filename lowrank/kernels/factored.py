"""Norm and truncation of a matrix given as left @ right.T."""

import math

import numpy as np

from lowrank.kernels import dense, ranges, triangular
from lowrank.runtime.randomness import generator

# So many Gaussian probes understate a norm by this factor with probability below 1e-7.
_SKETCH_BLOCK, _SKETCH_SAFETY = 24, 3.0
_RANGE_SHARE = 0.2  # of the tolerance; errors add in squares, so the final truncation keeps 98 % of it


def _filled_rows(a: np.ndarray) -> np.ndarray:
    """Without the rows of zeros. A glance at 16 rows saves the search where there are none to speak of."""
    return a if a[:: len(a) // 16 + 1].any(axis=1).all() else a[a.any(axis=1)]


def norm(left: np.ndarray, right: np.ndarray) -> float:
    """The Frobenius norm, with no loss of digits beyond the cancellation between columns."""
    left, right = _filled_rows(left), _filled_rows(right)
    if left.shape[1] >= min(len(left), len(right)):
        return dense.frobenius(dense.matmul(left, right.T))
    return dense.frobenius(dense.matmul(triangular.r_factor(left), triangular.r_factor(right).T))


def _rounding_noise(left: np.ndarray, right: np.ndarray) -> float:
    return 2 * dense.epsilon(left.dtype) * dense.frobenius(dense.column_norms(left) * dense.column_norms(right))


def truncate(
    left: np.ndarray, right: np.ndarray, rtol: float, atol: float, max_rank: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Factors of the truncated SVD. The longer side's Q is never formed."""
    if len(left) < len(right):
        right, left = truncate(right, left, rtol, atol, max_rank)
        return left, right
    if left.size == 0 or right.size == 0:
        return left[:, :0], right[:, :0]
    short = triangular.HouseholderQR(right)
    if left.shape[1] > len(right):
        noise = _rounding_noise(left, short.r)
        left, mixing = dense.matmul(left, short.r.T), np.eye(len(right), dtype=left.dtype)
        core = triangular.quick_r_factor(left)
    else:
        long_r, mixing = triangular.quick_r_factor(left), short.r.T
        noise = _rounding_noise(long_r, short.r)
        core = dense.matmul(long_r, mixing)
    _, values, vh = ranges.svd(core)
    kept = vh[: ranges.rank_for(values, max(atol, rtol * dense.frobenius(values), noise), max_rank)]
    return dense.matmul(left, dense.matmul(mixing, dense.adjoint(kept))), short.q_times(kept.T)


def sketched_truncate(
    left: np.ndarray, right: np.ndarray, rtol: float, atol: float, max_rank: int | None, expected_rank: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """`truncate` through an adaptive random range finder, or None once the rank is too high for that to pay.

    Halko, Martinsson and Tropp, SIAM Review 53 (2011).
    """
    rng = generator()
    basis = np.empty((len(left), 0), left.dtype)
    width, size = expected_rank + _SKETCH_BLOCK, 0.0
    while basis.shape[1] + width <= min(left.shape[1], len(left), len(right)) // 2:  # wider, a QR costs no more
        probes = dense.gaussian(rng, (len(right), width), left.dtype) / math.sqrt(width)
        sample = dense.matmul(left, dense.matmul(right.T, probes))
        size = size or dense.frobenius(sample) / _SKETCH_SAFETY
        missed = _SKETCH_SAFETY * dense.frobenius(ranges.project_out(basis, sample))
        if missed <= _RANGE_SHARE * max(atol, rtol * size):
            coefficients = dense.matmul(right, dense.matmul(left.T, basis.conj()))
            allowed = max(atol, rtol * dense.frobenius(coefficients))
            remaining = allowed * math.sqrt(max(1 - (missed / allowed) ** 2, 0)) if allowed else 0.0
            return truncate(basis, coefficients, 0.0, remaining, max_rank)
        directions = ranges.new_directions(basis, sample)
        if not directions.size:
            break
        basis = np.hstack([basis, directions])
        width = max(_SKETCH_BLOCK, basis.shape[1] // 3)  # geometric growth keeps the passes few
    return None
