"""Refining a factor Z itself, where factorising an accurate X loses what a stiff A then magnifies.

Rounding leaves X slightly indefinite, and Cholesky's method spreads that error over the rough directions. Here the
leading directions are kept, and the equation is solved again for the small rest.
"""

from collections.abc import Callable

import numpy as np
import scipy.fft
import scipy.linalg

from lowrank.kernels import dense, ranges

_LEADING = 1e-6  # of the largest eigenvalue: far above the error of X, and the rest is then solved 6 digits finer


def polished(
    factor: np.ndarray, sizes: np.ndarray, rest_of: Callable[[np.ndarray], np.ndarray], width: int
) -> np.ndarray | None:
    """A factor of `width` columns. `rest_of(Z)` is X − Z Zᴴ, and `sizes` are powers of 2, one for each state.

    The columns come out equally long, so that their rounding errors average out.
    """
    values, basis = (each[..., ::-1] for each in ranges.eigh(dense.gram(dense.adjoint(factor / sizes[:, None]))))
    k = min(int(np.count_nonzero(values > _LEADING * values[0])), width)
    roots, spread = np.diag(np.sqrt(values[:k])), scipy.fft.dct(np.eye(width), type=4, norm="ortho")
    start = dense.matmul(basis[:, :k], roots @ spread[:k]) * sizes[:, None]
    rest = dense.matmul(dense.adjoint(basis), dense.matmul(rest_of(start) / sizes[:, None] / sizes, basis))
    try:
        leading = np.linalg.cholesky(rest[:k, :k] + roots**2)
    except np.linalg.LinAlgError:
        return None
    change = np.zeros((len(factor), width), factor.dtype)
    below = dense.adjoint(scipy.linalg.solve_triangular(leading, rest[:k, k:], lower=True, check_finite=False))
    change[:k, :k], change[k:, :k] = leading - roots, below
    if width > k:
        small, vectors = ranges.eigh(rest[k:, k:] - dense.gram(dense.adjoint(below)))
        change[k:, k:] = vectors[:, k - width :] * np.sqrt(np.maximum(small[k - width :], 0))
    return start + dense.matmul(dense.matmul(basis, change), spread) * sizes[:, None]
