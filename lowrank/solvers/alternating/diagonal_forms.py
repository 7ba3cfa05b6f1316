"""One change of basis that brings several matrices to diagonal form, or as near to it as it can."""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from lowrank.kernels import dense, ranges
from lowrank.sparse import lu

_WORST_CONDITION = 1e6  # of a basis of eigenvectors; one that is worse is no longer an exact inverse
_DRIFT = 0.2  # a skew part this large may need the true eigenvectors, although they are oblique and complex
_MOST_OFF_DIAGONAL = 5.0  # an oblique basis inflates the other matrices a little, and that of a shift tenfold


class DiagonalForm(NamedTuple):
    """into @ matrices[k] @ back has the diagonal `diagonals[k]`."""

    into: np.ndarray
    back: np.ndarray
    diagonals: np.ndarray


def _form(matrices: np.ndarray, into: np.ndarray, back: np.ndarray) -> DiagonalForm:
    images = dense.matmul(matrices.reshape(-1, len(back)), back).reshape(matrices.shape)
    return DiagonalForm(into, back, np.einsum("ij,kji->ki", into, images))


def _unit_rows(matrices: np.ndarray) -> np.ndarray:
    flat = matrices.reshape(len(matrices), -1)
    lengths = dense.column_norms(flat.T)
    return flat / np.where(lengths > 0, lengths, 1)[:, None]


def exact_form(matrices: np.ndarray) -> DiagonalForm | None:
    """There is one if the matrices are diagonal, or span two dimensions at most."""
    size, identity = matrices.shape[1], np.eye(matrices.shape[1], dtype=matrices.dtype)
    if not (matrices * (1 - identity)).any():
        return DiagonalForm(identity, identity, matrices.diagonal(0, 1, 2))
    flat = _unit_rows(matrices)
    squares = ranges.eigh(dense.gram(flat.T))[0]
    if len(squares) > 2 and squares[-3] > 100 * dense.epsilon(flat.dtype) * squares[-1]:  # cheaper than the SVD
        return None
    _, values, span = ranges.svd(flat)
    bases = _pencil_bases(span[: 1 + (len(values) > 1 and values[1] > 1e-10 * values[0])], size)
    return bases and _form(matrices, *bases)


def rough_form(matrices: np.ndarray, importance: np.ndarray) -> DiagonalForm:
    """In the eigenvectors of the combination that is most of all of them, once multiples of the identity are out."""
    size, flat = matrices.shape[1], _unit_rows(matrices)
    traceless = (flat - np.outer(flat[:, :: size + 1].mean(axis=1), np.eye(size, dtype=flat.dtype))) * importance[
        :, None
    ]
    traceless /= np.abs(traceless).max() or 1
    mix = ranges.eigh(dense.gram(dense.adjoint(traceless)))[1][:, -1]
    main = ((mix / mix[np.abs(mix).argmax()]).conj() @ traceless).reshape(size, size).astype(flat.dtype)
    if dense.frobenius(main - dense.adjoint(main)) > _DRIFT * dense.frobenius(main):
        back = scipy.linalg.eig(main, check_finite=False)[1]
        if np.linalg.cond(back) < _WORST_CONDITION:
            rest = (into := np.linalg.inv(back)) @ traceless.reshape(matrices.shape) @ back * (1 - np.eye(size))
            if dense.frobenius(rest) < _MOST_OFF_DIAGONAL * dense.frobenius(traceless):
                return _form(matrices, into, back)
    back = ranges.eigh(main + dense.adjoint(main))[1]
    return _form(matrices, dense.adjoint(back), back)


def _pencil_bases(span: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Bases that diagonalise two orthonormal matrices together, unless they are badly conditioned."""
    overlap = span[:, :: size + 1].sum(axis=1).conj()
    if not (length := dense.frobenius(overlap)) > 0:
        return None
    near_identity = (overlap @ span).reshape(size, size)
    other = (overlap[::-1].conj() * [1, -1][: len(span)] @ span).reshape(size, size) / length
    try:
        plain = abs(length**2 - size) < 1e-10 * size  # the identity itself lies in the span
        ratio = other if plain else lu.DenseLU(near_identity).solve(other)
        if np.abs(ratio - dense.adjoint(ratio)).max() <= 1e-10 * np.abs(ratio).max():
            back = scipy.linalg.eigh(ratio, driver="evd", check_finite=False)[1]
            if plain:
                return dense.adjoint(back), back
        else:
            back = scipy.linalg.eig(ratio, check_finite=False)[1]
        into = lu.DenseLU(dense.matmul(near_identity, back)).inverse
    except np.linalg.LinAlgError:
        return None
    return (into, back) if dense.frobenius(into) < _WORST_CONDITION * math.sqrt(size) else None
