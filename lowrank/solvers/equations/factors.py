"""Factors of a solution whose small rows keep their digits. A list holds Z for Z Zᴴ, or Z₁ and Z₂ for Z₁ Z₂ᴴ."""

from collections.abc import Sequence

import numpy as np

from lowrank.kernels import dense, ranges, triangular
from lowrank.solvers.equations.balancing import power_of_two
from lowrank.solvers.equations.constants import EPSILON, TINY
from lowrank.solvers.equations.magnitudes import row_norms


def semidefinite_factor(X: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Z with X = Z Zᴴ, by Cholesky's method with pivoting, in units where the states have these `sizes`."""
    sizes = power_of_two(sizes)
    triangle, order, rank, _ = dense.lapack("pstrf", X.dtype)(X / sizes[:, None] / sizes, tol=EPSILON, lower=True)
    factor = np.empty((len(X), rank), X.dtype)
    factor[order - 1] = np.tril(triangle)[:, :rank]
    return factor * sizes[:, None]


def general_factors(X: np.ndarray, sizes: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Z₁ and Z₂ with X = Z₁ Z₂ᴴ, by an SVD in units where the rows and the columns have these `sizes`."""
    rows, columns = (power_of_two(size) for size in sizes)
    u, values, vh = ranges.svd(X / rows[:, None] / columns)
    roots = np.sqrt(values[values > EPSILON * values[0]])
    rank = len(roots)
    return [u[:, :rank] * roots * rows[:, None], dense.adjoint(vh[:rank]) * roots * columns[:, None]]


def ordered(factors: Sequence[np.ndarray], sizes: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Factors of the same product, whose columns are its singular vectors once the rows are divided by `sizes`."""
    if not factors[0].size:
        return list(factors)
    if len(factors) == 1:
        factor = factors[0]
        if factor.shape[1] > len(factor):
            factor = dense.adjoint(triangular.HouseholderQR(dense.adjoint(factor)).r)
        # The Gram matrix blurs only the order of the last columns: any unitary mixing keeps Z Zᴴ.
        _, vectors = ranges.eigh(dense.gram(factor / sizes[0][:, None]))
        return [dense.matmul(factor, vectors[:, ::-1])]
    left, right = (triangular.HouseholderQR(factor / size[:, None]) for factor, size in zip(factors, sizes))
    u, values, vh = ranges.svd(dense.matmul(left.r, dense.adjoint(right.r)))
    roots = np.sqrt(values[values > 0])
    rank = len(roots)
    return [
        left.q_times(u[:, :rank] * roots) * sizes[0][:, None],
        right.q_times(dense.adjoint(vh[:rank]) * roots) * sizes[1][:, None],
    ]


def truncation_errors(factors: Sequence[np.ndarray], sizes: Sequence[np.ndarray]) -> np.ndarray:
    """Entry k bounds the change in any Xᵢⱼ / (sᵢ sⱼ), for the `sizes` s, if only k columns are kept."""
    worst = []
    for factor, size in zip(factors, sizes):
        squares_from_last = np.abs(factor[:, ::-1] / size[:, None]) ** 2
        tails = np.cumsum(squares_from_last, axis=1, out=squares_from_last)
        worst.append(np.sqrt(tails.max(axis=0)[::-1]))
    return np.append(worst[0] * worst[-1], 0)


def compressed(factors: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Without the columns that change no row by more than rounding does."""
    sizes = [np.maximum(row_norms(factor), TINY) for factor in factors]
    factors = ordered(factors, sizes)
    rank = np.count_nonzero(truncation_errors(factors, sizes) > dense.epsilon(factors[0].dtype))
    return [np.ascontiguousarray(factor[:, :rank]) for factor in factors]
