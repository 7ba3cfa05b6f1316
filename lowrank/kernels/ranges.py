"""Choosing ranks, and bases for the ranges of matrices."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from lowrank.kernels.dense import adjoint, column_norms, epsilon, frobenius, gaussian, gram, lapack, matmul
from lowrank.kernels.triangular import cholesky_r_factor, gram_r_factor, qr, quick_r_factor, r_factor

# From about this ratio of the sides on, a QR factorisation and the SVD of its R cost less than one SVD.
_MIN_ASPECT_FOR_QR = 2
# On fewer entries, forming the left singular vectors costs the SVD less than our extra calls would.
_MIN_ENTRIES_FOR_QR = 1 << 13
# A basis this near to orthonormal spoils an error estimate in its sixth digit only.
_ORTHONORMALITY_TOLERANCE = 1e-6

# Small rows are magnified by half the digits at most, or their rounding errors would pass for independence.
_MIN_ROW_SCALE = 1e-8
# A pivot this small, among columns of length 1, is the rounding error of a few dozen reflections.
_PIVOT_NOISE_IN_EPSILONS = 64
# A coefficient this small is the rounding error of the back substitution. As an exact zero it keeps a core sparse.
_COEFFICIENT_NOISE_IN_EPSILONS = 8
# A preferred column counts as this many times as long, so that pivoting takes it first among equals.
_PREFERENCE = 2.0

# So many probes at once keep the BLAS busy. If half of them find nothing new, next to nothing is left.
_RANGE_PROBES = 32

# A projection leaves a few roundings from each of its two products, relative to what it was applied to.
_PROJECTION_NOISE_IN_EPSILONS = 16
# Kahan's test in reorthogonalisation: a unit vector that a second projection shortens to this was rounding error.
_MIN_LENGTH_AFTER_PROJECTION = 0.5
# Lengths between that and 1 give a condition number of 2. LAPACK estimates it in the 1-norm, which may be larger by
# the number of columns. Twice that leaves room for the estimate's own error.
_MAX_CONDITION_PER_COLUMN = 4.0

_OVERFLOW = "an intermediate result overflowed or is NaN: rescale the data"


def svd(a: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The thin SVD, by the slower and safer driver where divide and conquer does not converge."""
    if not np.isfinite(a).all():
        raise FloatingPointError(_OVERFLOW)
    try:
        return scipy.linalg.svd(a, full_matrices=False, check_finite=False)
    except np.linalg.LinAlgError:
        return scipy.linalg.svd(a, full_matrices=False, check_finite=False, lapack_driver="gesvd")


def eigh(upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the Hermitian matrix with this upper triangle. SciPy's wrapper would take longer than a small one does."""
    values, vectors, failed = lapack("heevd" if upper.dtype.kind == "c" else "syevd", upper.dtype)(upper)
    if failed or not np.isfinite(values).all():
        raise FloatingPointError(_OVERFLOW)
    return values, vectors


class LeftSingular:
    """The singular values of `block` @ `weight`, and on request the projection of `block` on its leading vectors.

    A matrix far from square is first reduced to its triangular factor, as in Chan's R-SVD. The left singular vectors of
    a tall one are then formed only for the rank that is kept.
    """

    def __init__(self, block: np.ndarray, weight: np.ndarray | None = None) -> None:
        self._block = block
        # A weight with at most half as many columns as rows shrinks the block, and is better applied first.
        weight_is_narrow = weight is not None and 2 * weight.shape[1] <= len(weight)
        self._block_r = None if weight_is_narrow else gram_r_factor(block)
        matrix = block if self._block_r is None else self._block_r
        if weight is not None:
            matrix = matmul(matrix, weight)

        rows, columns = matrix.shape
        self._tall_product = None
        if self._block_r is None and rows > _MIN_ASPECT_FOR_QR * columns and matrix.size > _MIN_ENTRIES_FOR_QR:
            self._tall_product = matrix
            # Without a weight, the Gram matrix has just been tried.
            matrix = r_factor(matrix) if weight is None else quick_r_factor(matrix)
        elif columns > _MIN_ASPECT_FOR_QR * rows:
            matrix = r_factor(matrix.T).T
        self._u, self.values, self._vh = svd(matrix)

    def split(self, rank: int) -> tuple[np.ndarray, np.ndarray]:
        """A basis of the first `rank` vectors, orthonormal to about 1e-6, and the coordinates of `block` in it."""
        u = self._u[:, :rank]
        if self._block_r is not None:
            # With block = Q R, the basis is Q U = block R⁻¹ U.
            mixing = scipy.linalg.solve_triangular(self._block_r, u, check_finite=False)
            return matmul(self._block, mixing), matmul(adjoint(u), self._block_r)
        if self._tall_product is None:
            return u, matmul(adjoint(u), self._block)
        # U = A V Σ⁻¹, which loses orthogonality in proportion to the condition number.
        basis = matmul(self._tall_product, adjoint(self._vh[:rank]) / self.values[:rank])
        upper = gram(basis)
        if np.abs(upper - np.eye(rank)).max() < _ORTHONORMALITY_TOLERANCE:
            # The normal equations keep the projection exact, though the basis is not quite orthonormal.
            inverse_gram = scipy.linalg.inv(upper + adjoint(np.triu(upper, 1)), check_finite=False)
            return basis, matmul(inverse_gram, matmul(adjoint(basis), self._block))
        basis, _ = qr(basis)
        return basis, matmul(adjoint(basis), self._block)


def independent_columns(a: np.ndarray, preferred: Sequence[bool] | None = None) -> tuple[np.ndarray, np.ndarray]:
    """An interpolative decomposition by pivoted QR: ascending indices, and M with a = a[:, indices] @ M.

    Rows and columns are equilibrated first, so that it holds in each to within rounding of its own size. A zero matrix
    keeps its first column. If columns are marked as `preferred`, only columns are scaled, and those are taken first.
    """
    scaled = a[a.any(axis=1)].astype(np.result_type(a, float))
    if scaled.size == 0:
        return np.zeros(1, int), np.eye(1, a.shape[1])
    largest = np.abs(scaled).max(axis=0)
    scaled /= np.where(largest > 0, largest, 1)
    if preferred is None:
        scaled /= np.maximum(np.abs(scaled).max(axis=1, keepdims=True), _MIN_ROW_SCALE)
        lengths = column_norms(scaled)
    else:
        lengths = column_norms(scaled) / np.where(preferred, _PREFERENCE, 1.0)
    scaled /= np.where(lengths > 0, lengths, 1)
    column_scales = lengths * largest

    r, order = scipy.linalg.qr(scaled, mode="r", pivoting=True, check_finite=False)
    rank = int(np.count_nonzero(np.abs(r.diagonal()) > _PIVOT_NOISE_IN_EPSILONS * epsilon(scaled.dtype)))
    chosen = order[:rank]
    mixing = np.empty((rank, a.shape[1]), scaled.dtype)
    mixing[:, order] = scipy.linalg.solve_triangular(r[:rank, :rank], r[:rank], check_finite=False)
    mixing[np.abs(mixing) < _COEFFICIENT_NOISE_IN_EPSILONS * epsilon(scaled.dtype)] = 0
    rows, columns = mixing.nonzero()
    with np.errstate(over="ignore", invalid="ignore"):
        mixing[rows, columns] *= column_scales[columns] / column_scales[chosen[rows]]
    # A column whose coefficients overflow or underflow has to stand for itself.
    sizes = np.abs(mixing[rows, columns])
    limits = np.finfo(np.result_type(a, np.float32))
    is_in_range = (limits.tiny <= sizes) & (sizes <= limits.max)
    if not is_in_range.all():
        kept = np.setdiff1d(columns[~is_in_range], chosen)
        chosen = np.append(chosen, kept)
        mixing = np.pad(mixing, ((0, len(kept)), (0, 0)))
    mixing[:, chosen] = np.eye(len(chosen))
    ascending = np.argsort(chosen)
    return chosen[ascending], mixing[ascending].astype(a.dtype, copy=False)


def tail_norms(singular_values: np.ndarray) -> np.ndarray:
    """Entry k is the error of keeping k singular values, for k up to all of them."""
    unit = float(singular_values.max(initial=0)) or 1.0  # so that no square overflows
    squares = (singular_values.astype(float) / unit) ** 2
    return unit * np.sqrt(np.append(np.cumsum(squares[::-1])[::-1], 0))


def rank_for(singular_values: np.ndarray, error: float, max_rank: int | None = None) -> int:
    """The least rank that loses at most `error`, capped at `max_rank`."""
    rank = int(np.count_nonzero(tail_norms(singular_values) > error))
    return rank if max_rank is None else min(rank, max_rank)


def project_out(basis: np.ndarray, block: np.ndarray) -> np.ndarray:
    """`block` without its part in the span of the orthonormal `basis`: one pass of block Gram–Schmidt."""
    inside = matmul(basis, matmul(adjoint(basis), block))
    return np.subtract(block, inside, out=inside)


def new_directions(basis: np.ndarray, block: np.ndarray, error: float = 0.0, limit: int | None = None) -> np.ndarray:
    """The leading orthonormal directions of `block` outside the orthonormal `basis`, down to `error`.

    This is block Gram–Schmidt with reorthogonalisation, and an SVD between the two passes that drops dependent columns.
    """
    noise = _PROJECTION_NOISE_IN_EPSILONS * epsilon(block.dtype) * frobenius(block)
    outside = project_out(basis, block)
    _, values, vh = svd(r_factor(outside))
    free_dimensions = len(basis) - basis.shape[1]
    rank = min(rank_for(values, max(error, noise), limit), free_dimensions)
    # Dividing by small singular values magnifies what the first pass left behind.
    directions = project_out(basis, matmul(outside, adjoint(vh[:rank]) / values[:rank]))
    # As a rule they are still nearly orthonormal, and Cholesky QR is enough.
    r = cholesky_r_factor(gram(directions), _MAX_CONDITION_PER_COLUMN * rank) if rank > 0 else None
    if r is not None and np.abs(r.diagonal()).min() > _MIN_LENGTH_AFTER_PROJECTION:
        inverse_r, _ = lapack("trtri", r.dtype)(r)
        return matmul(directions, inverse_r)
    u, lengths, _ = svd(directions)
    return np.ascontiguousarray(u[:, lengths > _MIN_LENGTH_AFTER_PROJECTION])


def sampled_range(basis: np.ndarray, matrix: np.ndarray, error: float, rng: np.random.Generator) -> np.ndarray:
    """Orthonormal directions that the orthonormal `basis` lacks to hold the `matrix` to about `error`.

    This is the adaptive range finder of Halko, Martinsson and Tropp, SIAM Rev. 53 (2011).
    """
    known = basis.shape[1]
    added = _RANGE_PROBES
    while added > _RANGE_PROBES // 2 and basis.shape[1] < len(basis):
        probes = gaussian(rng, (matrix.shape[1], _RANGE_PROBES), basis.dtype) / _RANGE_PROBES**0.5
        directions = new_directions(basis, matmul(matrix, probes), error)
        added = directions.shape[1]
        basis = np.hstack([basis, directions])
    return basis[:, known:]
