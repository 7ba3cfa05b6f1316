"""Choosing ranks, and bases for the ranges of matrices."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from lowrank.kernels.dense import adjoint, column_norms, epsilon, frobenius, gram, lapack, matmul
from lowrank.kernels.triangular import cholesky_r_factor, gram_r_factor, qr, quick_r_factor, r_factor

_QR_FIRST_FROM_ENTRIES = 1 << 13  # on less, forming the left vectors costs the SVD less than our extra calls would
_ORTHONORMAL = 1e-6  # a basis this good spoils an error estimate in its sixth digit only


def svd(a: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The thin SVD, by the slower and safer driver where the fast one does not converge."""
    if not np.isfinite(a).all():
        raise FloatingPointError("an intermediate result overflowed or is NaN: rescale the data")
    try:
        return scipy.linalg.svd(a, full_matrices=False, check_finite=False)
    except np.linalg.LinAlgError:
        return scipy.linalg.svd(a, full_matrices=False, check_finite=False, lapack_driver="gesvd")


def eigh(upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the Hermitian matrix with this upper triangle. SciPy's wrapper would take longer than a small one does."""
    values, vectors, failed = lapack("heevd" if upper.dtype.kind == "c" else "syevd", upper.dtype)(upper)
    if failed or not np.isfinite(values).all():
        raise FloatingPointError("an intermediate result overflowed or is NaN: rescale the data")
    return values, vectors


class LeftSingular:
    """The singular values of `block` @ `weight`, and on request the projection of `block` on its leading vectors."""

    def __init__(self, block: np.ndarray, weight: np.ndarray | None = None) -> None:
        self._block, self._tall, self._r = block, None, None
        if weight is None or 2 * weight.shape[1] > len(weight):
            self._r = gram_r_factor(block)
        a = block if self._r is None else self._r
        a = a if weight is None else matmul(a, weight)
        if len(a) > 2 * a.shape[1] and a.size > _QR_FIRST_FROM_ENTRIES and self._r is None:
            self._tall, a = a, r_factor(a) if weight is None else quick_r_factor(a)
        elif a.shape[1] > 2 * len(a):
            a = r_factor(a.T).T
        self._u, self.values, self._vh = svd(a)

    def split(self, rank: int) -> tuple[np.ndarray, np.ndarray]:
        """A basis of the first `rank` vectors, orthonormal to about 1e-6, and the coordinates of `block` in it."""
        basis = self._u[:, :rank]
        if self._r is not None:
            mixing = scipy.linalg.solve_triangular(self._r, basis, check_finite=False)
            return matmul(self._block, mixing), matmul(adjoint(basis), self._r)
        if self._tall is not None:
            basis = matmul(self._tall, adjoint(self._vh[:rank]) / self.values[:rank])
            square = gram(basis)
            if np.abs(square - np.eye(rank)).max() < _ORTHONORMAL:
                inverse = scipy.linalg.inv(square + adjoint(np.triu(square, 1)), check_finite=False)
                return basis, matmul(inverse, matmul(adjoint(basis), self._block))
            basis = qr(basis)[0]
        return basis, matmul(adjoint(basis), self._block)


def independent_columns(a: np.ndarray, preferred: Sequence[bool] | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Indices and M with a = a[:, indices] @ M, each row and column to within rounding of its own size."""
    filled = a[a.any(axis=1)].astype(np.result_type(a, float))
    if not filled.size:
        return np.zeros(1, int), np.eye(1, a.shape[1])
    largest = np.abs(filled).max(axis=0)
    filled /= np.where(largest > 0, largest, 1)
    # Rows are magnified by half the digits at most, or their rounding errors would pass for independence.
    filled /= np.maximum(np.abs(filled).max(axis=1, keepdims=True), 1e-8 if preferred is None else 1)
    sizes = column_norms(filled) / (1 if preferred is None else 1 + np.array(preferred))
    filled /= np.where(sizes > 0, sizes, 1)
    sizes *= largest
    r, order = scipy.linalg.qr(filled, mode="r", pivoting=True, check_finite=False)
    rank = int(np.count_nonzero(np.abs(r.diagonal()) > 64 * epsilon(filled.dtype)))
    mixing = np.empty((rank, a.shape[1]), filled.dtype)
    mixing[:, order] = scipy.linalg.solve_triangular(r[:rank, :rank], r[:rank], check_finite=False)
    mixing[np.abs(mixing) < 8 * epsilon(filled.dtype)] = 0
    mixing *= sizes / sizes[order[:rank], None]
    mixing[:, order[:rank]] = np.eye(rank)
    by_index = np.argsort(order[:rank])
    return order[by_index], mixing[by_index].astype(a.dtype, copy=False)


def tail_norms(singular_values: np.ndarray) -> np.ndarray:
    """Entry k is the error of keeping k singular values, for k up to all of them."""
    largest = float(singular_values.max(initial=0)) or 1.0
    squares = (singular_values.astype(float) / largest) ** 2
    return largest * np.sqrt(np.append(np.cumsum(squares[::-1])[::-1], 0))


def rank_for(singular_values: np.ndarray, error: float, max_rank: int | None = None) -> int:
    """The least rank that loses at most `error`, capped at `max_rank`."""
    rank = int(np.count_nonzero(tail_norms(singular_values) > error))
    return rank if max_rank is None else min(rank, max_rank)


def project_out(basis: np.ndarray, block: np.ndarray) -> np.ndarray:
    inside = matmul(basis, matmul(adjoint(basis), block))
    return np.subtract(block, inside, out=inside)


def new_directions(basis: np.ndarray, block: np.ndarray, error: float = 0.0, limit: int | None = None) -> np.ndarray:
    """The leading orthonormal directions of `block` outside the orthonormal `basis`, down to `error`."""
    noise = 16 * epsilon(block.dtype) * frobenius(block)
    outside = project_out(basis, block)
    _, values, vh = svd(r_factor(outside))
    rank = min(rank_for(values, max(error, noise), limit), len(basis) - basis.shape[1])
    # Dividing by small singular values magnifies what the first projection left behind.
    directions = project_out(basis, matmul(outside, adjoint(vh[:rank]) / values[:rank]))
    # A direction that lost half its length in the second projection was rounding error.
    r = cholesky_r_factor(gram(directions), 4.0 * rank) if rank else None
    if r is not None and np.abs(r.diagonal()).min() > 0.5:
        return matmul(directions, lapack("trtri", r.dtype)(r)[0])
    u, values, _ = svd(directions)
    return np.ascontiguousarray(u[:, values > 0.5])
