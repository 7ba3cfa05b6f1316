"""Simultaneous diagonalisation: one change of basis that makes several matrices diagonal, or as nearly so as it can.

The matrices come as one array with axes (matrix, row, column).
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from lowrank.kernels import dense, ranges
from lowrank.sparse import lu

# A basis of eigenvectors with a larger condition number loses too many digits to give an exact inverse.
_MAX_CONDITION = 1e6
# A Gram matrix resolves eigenvalues down to about so many roundings of its largest.
_GRAM_ROUNDINGS = 100
# Relative differences below this are rounding errors of the projections that made the matrices.
_NEGLIGIBLE = 1e-10
# A skew part of this relative size may need the true eigenvectors, although they are oblique and complex.
_MAX_IGNORED_SKEW = 0.2
# An oblique basis may inflate the off-diagonal parts by this factor. That of a shift matrix does so tenfold.
_MAX_OFF_DIAGONAL_GROWTH = 5.0


class DiagonalForm(NamedTuple):
    """`left` @ matrices[k] @ `right` has the diagonal `diagonals[k]`."""

    left: np.ndarray
    right: np.ndarray
    diagonals: np.ndarray


def exact_form(matrices: np.ndarray) -> DiagonalForm | None:
    """There is one if the matrices are diagonal, or are combinations of a pencil with well-conditioned eigenvectors."""
    size = matrices.shape[1]
    identity = np.eye(size, dtype=matrices.dtype)
    if not (matrices * (1 - identity)).any():
        return DiagonalForm(identity, identity, matrices.diagonal(0, 1, 2))
    rows = _as_unit_rows(matrices)
    # The Gram matrix shows a third dimension at less cost than the SVD.
    squares = ranges.eigh(dense.gram(rows.T))[0]
    if len(squares) > 2 and squares[-3] > _GRAM_ROUNDINGS * dense.epsilon(rows.dtype) * squares[-1]:
        return None
    _, values, basis = ranges.svd(rows)
    dimension = 2 if len(values) > 1 and values[1] > _NEGLIGIBLE * values[0] else 1
    try:
        bases = _pencil_eigenvectors(basis[:dimension], size)
    except np.linalg.LinAlgError:
        return None
    return None if bases is None else _form_in(matrices, *bases)


def approximate_form(matrices: np.ndarray, importance: np.ndarray) -> DiagonalForm:
    """In the eigenvectors of the first principal component of the matrices, weighted by their `importance`."""
    size = matrices.shape[1]
    rows = _as_unit_rows(matrices)
    # A multiple of the identity is diagonal in every basis, so it should not sway the choice.
    traceless = rows - np.outer(_traces(rows, size) / size, np.eye(size, dtype=rows.dtype))
    traceless = traceless * importance[:, None]
    traceless /= np.abs(traceless).max() or 1
    weights = ranges.eigh(dense.gram(dense.adjoint(traceless)))[1][:, -1]
    weights = weights / weights[np.abs(weights).argmax()]  # this phase keeps a mix of Hermitian matrices Hermitian
    principal = (weights.conj() @ traceless).reshape(size, size).astype(rows.dtype)
    if dense.frobenius(principal - dense.adjoint(principal)) > _MAX_IGNORED_SKEW * dense.frobenius(principal):
        right = scipy.linalg.eig(principal, check_finite=False)[1]
        if np.linalg.cond(right) < _MAX_CONDITION:
            left = np.linalg.inv(right)
            off_diagonal = (left @ traceless.reshape(matrices.shape) @ right) * (1 - np.eye(size))
            if dense.frobenius(off_diagonal) < _MAX_OFF_DIAGONAL_GROWTH * dense.frobenius(traceless):
                return _form_in(matrices, left, right)
    right = ranges.eigh(principal + dense.adjoint(principal))[1]
    return _form_in(matrices, dense.adjoint(right), right)


def _form_in(matrices: np.ndarray, left: np.ndarray, right: np.ndarray) -> DiagonalForm:
    images = dense.matmul(matrices.reshape(-1, len(right)), right).reshape(matrices.shape)
    return DiagonalForm(left, right, np.einsum("ij,kji->ki", left, images))


def _as_unit_rows(matrices: np.ndarray) -> np.ndarray:
    rows = matrices.reshape(len(matrices), -1)
    norms = dense.column_norms(rows.T)
    return rows / np.where(norms > 0, norms, 1)[:, None]


def _traces(rows: np.ndarray, size: int) -> np.ndarray:
    return rows[:, :: size + 1].sum(axis=1)


def _pencil_eigenvectors(basis: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray] | None:
    """The left and right eigenvectors of the pencil that the one or two orthonormal rows of `basis` span.

    The pencil is written as (K, M), where M is its member nearest to the identity and so likely to be invertible.
    """
    identity_coordinates = _traces(basis, size).conj()
    mass_norm = dense.frobenius(identity_coordinates)
    if not mass_norm > 0:
        return None
    mass = (identity_coordinates @ basis).reshape(size, size)
    # These are orthogonal to the coordinates of M. With one row, K is a multiple of M.
    other_coordinates = identity_coordinates[::-1].conj() * [1, -1][: len(basis)]
    stiffness = (other_coordinates @ basis).reshape(size, size) / mass_norm
    mass_is_identity = abs(mass_norm**2 - size) < _NEGLIGIBLE * size
    quotient = stiffness if mass_is_identity else lu.DenseLU(mass).solve(stiffness)
    if np.abs(quotient - dense.adjoint(quotient)).max() <= _NEGLIGIBLE * np.abs(quotient).max():
        right = scipy.linalg.eigh(quotient, driver="evd", check_finite=False)[1]
        if mass_is_identity:
            return dense.adjoint(right), right
    else:
        right = scipy.linalg.eig(quotient, check_finite=False)[1]
    left = lu.DenseLU(dense.matmul(mass, right)).inverse
    return (left, right) if dense.frobenius(left) < _MAX_CONDITION * math.sqrt(size) else None
