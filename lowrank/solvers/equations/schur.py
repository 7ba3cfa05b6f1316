"""Dense linear and quadratic matrix equations, by Schur forms."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from lowrank.kernels import dense
from lowrank.solvers.equations.balancing import power_of_two

_BLOCK = 48  # LAPACK's trsyl takes one entry at a time, so it gets only blocks of this size


class Reduced(NamedTuple):
    """`left` (A − s·E) `right` = `triangle` − s·I. The `triangle` is None if it is the diagonal of the `values`."""

    left: np.ndarray
    triangle: np.ndarray | None
    right: np.ndarray
    values: np.ndarray


def _balancing(matrix: np.ndarray) -> np.ndarray:
    return dense.lapack("gebal", matrix.dtype)(matrix, scale=1, permute=0)[3]


def diagonalised(A: np.ndarray, E: np.ndarray) -> Reduced | None:
    """For a Hermitian pencil. None unless E is positive definite."""
    try:
        values, vectors = scipy.linalg.eigh(A, E, check_finite=False)
    except np.linalg.LinAlgError:
        return None
    return Reduced(dense.adjoint(vectors), None, vectors, values)


def triangularised(F: np.ndarray, inverse_mass: Any, sizes: np.ndarray | None) -> Reduced:
    """From F = E⁻¹A. It is accurate in the norm in which the states have these `sizes`, by default balanced ones."""
    sizes = _balancing(F) if sizes is None else power_of_two(sizes)
    triangle, vectors = scipy.linalg.schur(F / sizes[:, None] * sizes, check_finite=False)
    values = triangle.diagonal().astype(complex)
    for k in np.flatnonzero(triangle.diagonal(-1)):
        values[k : k + 2] += np.sqrt(abs(triangle[k + 1, k])) * np.sqrt(abs(triangle[k, k + 1])) * np.array([1j, -1j])
    return Reduced(inverse_mass.T.times(vectors.conj() / sizes[:, None]).T, triangle, vectors * sizes[:, None], values)


def solve_linear(first: Reduced, second: Reduced, constant: np.ndarray) -> np.ndarray:
    """X with A₁ X E₂ᴴ + E₁ X A₂ᴴ + constant = 0."""
    y = -dense.matmul(dense.matmul(first.left, constant), dense.adjoint(second.left))
    if first.triangle is None and second.triangle is None:
        y /= first.values[:, None] + second.values
    else:
        s, t = (np.diag(each.values) if each.triangle is None else each.triangle for each in (first, second))
        _substitute(s, t, y, first is second)
    return dense.matmul(dense.matmul(first.right, y), dense.adjoint(second.right))


def _middle(triangle: np.ndarray) -> int:
    half = len(triangle) // 2
    return half + bool(triangle[half, half - 1])  # not through a block of order 2


def _substitute(s: np.ndarray, t: np.ndarray, y: np.ndarray, hermitian: bool = False) -> None:
    """Overwrite C by Y with S Y + Y Tᴴ = C, by halving: Jonsson and Kågström, ACM TOMS 28 (2002)."""
    if max(y.shape) <= _BLOCK:
        solution, scale, _ = dense.lapack("trsyl", y.dtype)(s, t, y, tranb="C")
        y[:] = solution / scale
    elif hermitian:
        k = _middle(s)
        _substitute(s[k:, k:], s[k:, k:], y[k:, k:], True)
        y[:k, k:] -= dense.matmul(s[:k, k:], y[k:, k:])
        _substitute(s[:k, :k], s[k:, k:], y[:k, k:])
        y[k:, :k] = dense.adjoint(y[:k, k:])
        coupling = dense.matmul(s[:k, k:], y[k:, :k])
        y[:k, :k] -= coupling + dense.adjoint(coupling)
        _substitute(s[:k, :k], s[:k, :k], y[:k, :k], True)
    elif len(s) >= len(t):
        k = _middle(s)
        _substitute(s[k:, k:], t, y[k:])
        y[:k] -= dense.matmul(s[:k, k:], y[k:])
        _substitute(s[:k, :k], t, y[:k])
    else:
        k = _middle(t)
        _substitute(s, t[k:, k:], y[:, k:])
        y[:, :k] -= dense.matmul(y[:, k:], dense.adjoint(t[:k, k:]))
        _substitute(s, t[:k, :k], y[:, :k])


def solve_quadratic(F: np.ndarray, B: np.ndarray, G: np.ndarray, sizes: np.ndarray | None = None) -> np.ndarray | None:
    """The stabilising X with F X + X Fᴴ − X G Gᴴ X + B Bᴴ = 0, or None: Laub, IEEE TAC 24 (1979)."""
    n = len(F)
    hamiltonian = np.block([[dense.adjoint(F), -G @ dense.adjoint(G)], [-B @ dense.adjoint(B), -F]])
    if sizes is None:
        both = _balancing(hamiltonian - np.diag(hamiltonian.diagonal()))
        sizes = np.sqrt(both[n:]) / np.sqrt(both[:n])
    sizes = power_of_two(sizes)
    both = np.concatenate([1 / sizes, sizes])
    try:
        _, vectors, stable = scipy.linalg.schur(hamiltonian / both[:, None] * both, sort="lhp", check_finite=False)
        X = np.linalg.solve(vectors[:n, :n].T, vectors[n:, :n].T).T * sizes[:, None] * sizes
    except np.linalg.LinAlgError:
        return None
    return (X + dense.adjoint(X)) / 2 if stable == n and np.isfinite(X).all() else None
