"""The Bartels–Stewart algorithm: reduce both sides to Schur form, substitute, and transform back.

Bartels and Stewart, "Solution of the matrix equation AX + XB = C", Comm. ACM, 1972. The substitution is the recursive
one of Jonsson and Kågström, "Recursive blocked algorithms for solving triangular systems", ACM TOMS, 2002.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from lowrank.kernels import dense
from lowrank.operators.factor import Factor
from lowrank.solvers.equations.balancing import power_of_two

# LAPACK's trsyl takes one entry at a time, so it gets only blocks of this size. Matrix products do the rest.
_BLOCK = 48


class SchurForm(NamedTuple):
    """`left` (A − s·E) `right` = `triangle` − s·I. The `triangle` is None if it is the diagonal of the `values`."""

    left: np.ndarray
    triangle: np.ndarray | None
    right: np.ndarray
    values: np.ndarray

    @property
    def is_stable(self) -> bool:
        return bool((self.values.real < 0).all())


def balancing_scales(matrix: np.ndarray) -> np.ndarray:
    return dense.lapack("gebal", matrix.dtype)(matrix, scale=1, permute=0)[3]


def diagonal_form(A: np.ndarray, E: np.ndarray) -> SchurForm | None:
    """Of a Hermitian pencil. None unless E is positive definite."""
    try:
        values, vectors = scipy.linalg.eigh(A, E, check_finite=False)
    except np.linalg.LinAlgError:
        return None
    return SchurForm(dense.adjoint(vectors), None, vectors, values)


def triangular_form(F: np.ndarray, inverse_mass: Factor, sizes: np.ndarray | None) -> SchurForm:
    """From F = E⁻¹A. It is accurate in the norm in which the states have these `sizes`, by default balanced ones."""
    sizes = balancing_scales(F) if sizes is None else power_of_two(sizes)
    triangle, vectors = scipy.linalg.schur(F / sizes[:, None] * sizes, check_finite=False)
    values = triangle.diagonal().astype(complex)
    # A real Schur form holds a pair of complex eigenvalues in a block of order 2 with equal diagonal entries.
    for k in np.flatnonzero(triangle.diagonal(-1)):
        imaginary = np.sqrt(abs(triangle[k + 1, k])) * np.sqrt(abs(triangle[k, k + 1]))
        values[k : k + 2] += [1j * imaginary, -1j * imaginary]
    left = inverse_mass.T.times(vectors.conj() / sizes[:, None]).T
    return SchurForm(left, triangle, vectors * sizes[:, None], values)


def solve(first: SchurForm, second: SchurForm, constant: np.ndarray) -> np.ndarray:
    """X with A₁ X E₂ᴴ + E₁ X A₂ᴴ + constant = 0. If both forms are the same object, the constant must be Hermitian."""
    y = -dense.matmul(dense.matmul(first.left, constant), dense.adjoint(second.left))
    if first.triangle is None and second.triangle is None:
        y /= first.values[:, None] + second.values
    elif first is second:
        _substitute_hermitian(_triangle(first), y)
    else:
        _substitute(_triangle(first), _triangle(second), y)
    return dense.matmul(dense.matmul(first.right, y), dense.adjoint(second.right))


def _triangle(form: SchurForm) -> np.ndarray:
    return np.diag(form.values) if form.triangle is None else form.triangle


def _middle(triangle: np.ndarray) -> int:
    """Where to halve it without splitting a block of order 2."""
    half = len(triangle) // 2
    return half + 1 if triangle[half, half - 1] else half


def _substitute(s: np.ndarray, t: np.ndarray, y: np.ndarray) -> None:
    """Overwrite C by Y with S Y + Y Tᴴ = C, by halving the longer side."""
    if max(y.shape) <= _BLOCK:
        solution, scale, _ = dense.lapack("trsyl", y.dtype)(s, t, y, tranb="C")
        y[:] = solution / scale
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


def _substitute_hermitian(s: np.ndarray, y: np.ndarray) -> None:
    """The same for T = S and a Hermitian C, where one block beside the diagonal gives the other."""
    if len(y) <= _BLOCK:
        _substitute(s, s, y)
        return
    k = _middle(s)
    _substitute_hermitian(s[k:, k:], y[k:, k:])
    y[:k, k:] -= dense.matmul(s[:k, k:], y[k:, k:])
    _substitute(s[:k, :k], s[k:, k:], y[:k, k:])
    y[k:, :k] = dense.adjoint(y[:k, k:])
    coupling = dense.matmul(s[:k, k:], y[k:, :k])
    y[:k, :k] -= coupling + dense.adjoint(coupling)
    _substitute_hermitian(s[:k, :k], y[:k, :k])
