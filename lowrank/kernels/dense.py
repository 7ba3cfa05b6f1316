"""Dense kernels.

NumPy and SciPy each bring a BLAS with its own threads, and a loop that alternates between them runs slower on two
cores than on one. We need SciPy's LAPACK, so products in hot loops go through SciPy's BLAS too: `matmul`, not `@`.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import scipy.linalg

_QR_PANEL = 32
_QR_BLOCK_ENTRIES = 1 << 20


@cache
def _blas(name: str, dtype: np.dtype) -> Any:
    return scipy.linalg.get_blas_funcs(name, dtype=dtype)


@cache
def _lapack(name: str, dtype: np.dtype) -> Any:
    return scipy.linalg.get_lapack_funcs(name, dtype=dtype)


def epsilon(dtype: np.dtype) -> float:
    return float(np.finfo(dtype).eps)


def _column_major(a: np.ndarray) -> tuple[np.ndarray, int]:
    """`a` or its transpose, whichever BLAS reads without reordering, and 1 if it is the transpose."""
    if a.flags.f_contiguous or (not a.flags.c_contiguous and a.strides[0] < a.strides[1]):
        return a, 0
    return a.T, 1


def matmul(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a @ b for two matrices, in C order."""
    if a.shape[0] * a.shape[1] * b.shape[1] < 32768:  # too small for either BLAS to start a thread
        return a @ b
    first, transpose_first = _column_major(b.T)
    second, transpose_second = _column_major(a.T)
    gemm = _blas("gemm", np.result_type(a, b))
    return gemm(1.0, first, second, trans_a=transpose_first, trans_b=transpose_second).T


def adjoint(a: np.ndarray) -> np.ndarray:
    return a.conj().T


def vdot(a: np.ndarray, b: np.ndarray) -> complex:
    if a.size == 0:
        return 0.0
    dtype = np.result_type(a, b)
    return _blas("dotc" if dtype.kind == "c" else "dot", dtype)(a.ravel(), b.ravel())


def frobenius(a: np.ndarray) -> float:
    """The Frobenius norm, even where its square overflows or underflows."""
    flat = a.ravel(order="K")
    if flat.dtype.char in "dD" and 1e-280 < (square := vdot(flat, flat).real) < 1e280:
        return math.sqrt(square)
    return float(_blas("nrm2", flat.dtype)(flat)) if flat.size else 0.0


def column_norms(a: np.ndarray) -> np.ndarray:
    largest = np.abs(a).max(axis=0, initial=0)
    return largest * np.sqrt((np.abs(a / np.where(largest > 0, largest, 1)) ** 2).sum(axis=0))


def add_scaled(out: np.ndarray, weight: complex, array: np.ndarray) -> None:
    """out += weight·array with no temporary, for a C-ordered `out`."""
    if out.size:
        _blas("axpy", out.dtype)(array.ravel(), out.reshape(-1), a=weight)


def weighted_sum(weights: Sequence[complex], arrays: Sequence[np.ndarray]) -> np.ndarray:
    total = np.empty(arrays[0].shape, np.result_type(*{array.dtype for array in arrays}, *weights))
    np.multiply(arrays[0], weights[0], out=total, dtype=total.dtype)
    for weight, array in zip(weights[1:], arrays[1:]):
        add_scaled(total, weight, array)
    return total


def svd(a: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The thin SVD, by the slower and safer driver where the fast one does not converge."""
    if not np.isfinite(a).all():
        raise FloatingPointError("an intermediate result overflowed or is NaN: rescale the data")
    try:
        return scipy.linalg.svd(a, full_matrices=False, check_finite=False)
    except np.linalg.LinAlgError:
        return scipy.linalg.svd(a, full_matrices=False, check_finite=False, lapack_driver="gesvd")


class HouseholderQR:
    """A thin QR factorisation whose Q stays in the form of reflectors."""

    def __init__(self, a: np.ndarray) -> None:
        self._width = min(a.shape)
        self._reflectors = np.array(a, order="F")
        if self._width:
            geqrt = _lapack("geqrt", a.dtype)
            self._reflectors, self._t, _ = geqrt(min(_QR_PANEL, self._width), self._reflectors, overwrite_a=True)
        self.r = np.triu(self._reflectors[: self._width])

    def q_times(self, small: np.ndarray) -> np.ndarray:
        padded = np.zeros((len(self._reflectors), small.shape[1]), self.r.dtype, order="F")
        padded[: self._width] = small
        if not small.size:
            return padded
        gemqrt = _lapack("gemqrt", padded.dtype)
        return gemqrt(self._reflectors[:, : self._width], self._t, padded, overwrite_c=True)[0]


def qr(a: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    factored = HouseholderQR(a)
    return factored.q_times(np.eye(min(a.shape))), factored.r


def r_factor(a: np.ndarray) -> np.ndarray:
    """R of a QR factorisation, from blocks of rows that stay in cache. Q is never formed."""
    rows = max(8 * a.shape[1], _QR_BLOCK_ENTRIES // max(a.shape[1], 1))
    r = HouseholderQR(a[:rows]).r
    for start in range(rows, len(a), rows):
        block = np.array(a[start : start + rows], order="F")
        r = _lapack("tpqrt", a.dtype)(0, min(_QR_PANEL, len(r)), r, block, overwrite_a=True, overwrite_b=True)[0]
    return r


def gram(a: np.ndarray) -> np.ndarray:
    """The upper triangle of aᴴa."""
    if a.dtype.kind == "c":
        return np.triu(matmul(adjoint(a), a))
    stored, transposed = _column_major(a)
    return _blas("syrk", a.dtype)(1.0, stored, trans=1 - transposed)


def cholesky_r_factor(a: np.ndarray, max_condition: float) -> np.ndarray | None:
    """R from the Gram matrix, or None unless `a`, with unit columns, is conditioned well enough for that.

    The singular values of R, and of R times any matrix, then have a relative error of about eps·max_condition².
    """
    square = gram(a)
    lengths = np.sqrt(square.diagonal().real)
    safe = math.sqrt(np.finfo(a.dtype).tiny) / epsilon(a.dtype)
    if not (lengths.min() > safe and lengths.max() < 1 / safe):
        return None
    r, failed = _lapack("potrf", a.dtype)(square / lengths / lengths[:, None], overwrite_a=True)
    if failed or _lapack("trcon", a.dtype)(r)[0] * max_condition < 1:
        return None
    return r * lengths


def quick_r_factor(a: np.ndarray) -> np.ndarray:
    """R by the faster way that keeps its singular values accurate enough to choose a rank."""
    if a.dtype.char in "dD" and a.size > 1 << 15 and len(a) > 4 * a.shape[1]:
        # A few rows show whether the Gram matrix of all of them is worth a try.
        step = len(a) // (4 * a.shape[1] + 64)
        promising = step < 8 or cholesky_r_factor(a[::step], 3e3) is not None
        if promising and (r := cholesky_r_factor(a, 1e3)) is not None:
            return r
    return r_factor(a)


class LeftSingular:
    """The singular values of a matrix, and its leading left singular vectors on request."""

    def __init__(self, a: np.ndarray) -> None:
        self._tall = a if len(a) > 2 * a.shape[1] and a.size > 1 << 13 else None
        if self._tall is not None:
            a = quick_r_factor(a)
        elif a.shape[1] > 2 * len(a):
            a = r_factor(a.T).T
        self._u, self.values, self._vh = svd(a)

    def split(self, rank: int, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A basis of the first `rank` vectors, orthonormal to about 1e-6, and the exact projection of `block` on it."""
        if self._tall is None:
            basis = self._u[:, :rank]
        else:
            basis = matmul(self._tall, adjoint(self._vh[:rank]) / self.values[:rank])
            square = gram(basis)
            if np.abs(square - np.eye(rank)).max() < 1e-6:
                inverse = scipy.linalg.inv(square + adjoint(np.triu(square, 1)), check_finite=False)
                return basis, matmul(inverse, matmul(adjoint(basis), block))
            basis = qr(basis)[0]
        return basis, matmul(adjoint(basis), block)


def independent_columns(a: np.ndarray, preferred: Sequence[bool] | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Indices and M with a = a[:, indices] @ M, each row and column to within rounding of its own size."""
    filled = a[a.any(axis=1)].astype(np.result_type(a, float))
    if not filled.size:
        return np.zeros(1, int), np.eye(1, a.shape[1])
    largest = np.abs(filled).max(axis=0)
    filled /= np.where(largest > 0, largest, 1)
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
    return block - matmul(basis, matmul(adjoint(basis), block))


def new_directions(basis: np.ndarray, block: np.ndarray, error: float = 0.0, limit: int | None = None) -> np.ndarray:
    """The leading orthonormal directions of `block` outside the orthonormal `basis`, down to `error`."""
    noise = 16 * epsilon(block.dtype) * frobenius(block)
    outside = project_out(basis, block)
    _, values, vh = svd(r_factor(outside))
    rank = min(rank_for(values, max(error, noise), limit), len(basis) - basis.shape[1])
    # Dividing by small singular values magnifies what the first projection left behind.
    directions = project_out(basis, matmul(outside, adjoint(vh[:rank]) / values[:rank]))
    r = cholesky_r_factor(directions, 4.0 * rank) if rank else None
    if r is not None and np.abs(r.diagonal()).min() > 0.5:
        return matmul(directions, _lapack("trtri", r.dtype)(r)[0])
    u, values, _ = svd(directions)
    return np.ascontiguousarray(u[:, values > 0.5])


def gaussian(rng: np.random.Generator, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Real standard normal numbers in the precision of `dtype`."""
    return rng.standard_normal(shape, dtype=np.finfo(dtype).dtype)
