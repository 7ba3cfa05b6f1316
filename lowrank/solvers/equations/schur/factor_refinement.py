"""Refinement of a factor Z itself, where factorising an accurate X loses digits that a stiff A then magnifies.

Rounding leaves X slightly indefinite, and Cholesky's method spreads that error over the rough directions. Here the
leading directions are kept, the equation is solved again for the small rest, and a block Cholesky step adds it.
"""

from collections.abc import Callable

import numpy as np
import scipy.fft
import scipy.linalg

from lowrank.kernels import dense, ranges

# Eigenvalues above this share of the largest lie far above the error of X. The rest is then solved 6 digits finer.
_LEADING = 1e-6


def refined_factor(
    factor: np.ndarray, sizes: np.ndarray, remainder: Callable[[np.ndarray], np.ndarray], width: int
) -> np.ndarray | None:
    """A better factor of `width` columns. `remainder(Z)` is X − Z Zᴴ, and `sizes` are powers of 2, one for each state.

    The columns come out equally long, so that their rounding errors average out. None means that X is too indefinite.
    """
    if not factor.size:
        return None
    values, basis = ranges.eigh(dense.gram(dense.adjoint(factor / sizes[:, None])))
    values = values[::-1]
    basis = basis[:, ::-1]
    k = min(int(np.count_nonzero(values > _LEADING * values[0])), width)
    roots = np.diag(np.sqrt(values[:k]))
    mixing = scipy.fft.dct(np.eye(width), type=4, norm="ortho")
    leading = dense.matmul(basis[:, :k], roots @ mixing[:k]) * sizes[:, None]

    # In the basis of eigenvectors, X is diag(roots², 0) + rest.
    rest = dense.matmul(dense.adjoint(basis), dense.matmul(remainder(leading) / sizes[:, None] / sizes, basis))
    try:
        corner = np.linalg.cholesky(rest[:k, :k] + roots**2)
    except np.linalg.LinAlgError:
        return None
    below = dense.adjoint(scipy.linalg.solve_triangular(corner, rest[:k, k:], lower=True, check_finite=False))
    change = np.zeros((len(factor), width), factor.dtype)
    change[:k, :k] = corner - roots
    change[k:, :k] = below
    if width > k:
        small_values, vectors = ranges.eigh(rest[k:, k:] - dense.gram(dense.adjoint(below)))
        change[k:, k:] = vectors[:, k - width :] * np.sqrt(np.maximum(small_values[k - width :], 0))
    return leading + dense.matmul(dense.matmul(basis, change), mixing) * sizes[:, None]
