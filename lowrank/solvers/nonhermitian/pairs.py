"""Eigenpairs from a right and a left Schur basis, with their condition numbers. It sees only small matrices."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from lowrank.kernels import dense
from lowrank.solvers.nonhermitian.schur import Target, reordered, schur_values


class Pair(NamedTuple):
    """A `value`, the coordinates of its unit vectors in the `right` and `left` bases, and 1/|yᴴx| for those."""

    value: complex
    right: np.ndarray
    left: np.ndarray
    condition: float


def ordered_values(form: np.ndarray, target: Target, rtol: float, rounding: float) -> np.ndarray:
    """Those of a Schur form, most extreme first. Among ties a conjugate pair stays together, upper member first."""
    values = schur_values(form)
    ties = rtol * np.abs(values) + rounding
    if form.dtype.kind != "c":
        # Rounding can turn a double real value into a pair.
        values = np.where(np.abs(values.imag) <= ties, values.real, values)

    ordered: list[complex] = []
    remaining = list(values[np.argsort(-target.extremity(values), kind="stable")])
    while remaining:
        first = remaining.pop(0)
        tie = rtol * abs(first) + rounding
        partners = [k for k, value in enumerate(remaining) if abs(value - first.conjugate()) <= tie < abs(first.imag)]
        group = [first, remaining.pop(partners[0])] if partners else [first]
        ordered += sorted(group, key=lambda value: -value.imag)
    return np.array(ordered)


def eigenpairs(
    right: np.ndarray, left: np.ndarray, overlaps: np.ndarray, values: np.ndarray, radii: np.ndarray
) -> list[Pair]:
    """The pairs for `values`, given `right` = XᴴAX, `left` = YᴴAᴴY and `overlaps` = YᴴX.

    Values within their `radii` of each other count as one multiple value. Its vectors are orthonormal as far as it has
    independent ones, and each gets the nearest vector of the left invariant subspace as its partner.
    """
    form, schur_vectors = scipy.linalg.schur(left.astype(complex))
    pairs = []
    for k, (value, radius) in enumerate(zip(values, radii)):
        copies = np.flatnonzero(np.abs(values[:k] - value) <= radius)
        # The copies of a value take the singular vectors of one matrix.
        shift = values[copies[0]] if len(copies) else value
        shifted = right - (shift if shift.imag else shift.real) * np.eye(len(right))
        _, singular_values, rows = scipy.linalg.svd(shifted)
        is_independent = singular_values[-1 - len(copies)] <= 2 * radius
        x = rows[-1 - len(copies) if is_independent else -1].conj()

        distances = np.abs(form.diagonal().conj() - value)
        is_same = distances <= distances.min() + radius
        subspace = reordered(form, schur_vectors, is_same)[:, : np.count_nonzero(is_same)]
        coordinates = dense.adjoint(subspace) @ overlaps @ x
        cosine = dense.frobenius(coordinates)
        y = subspace @ coordinates / cosine if cosine else subspace[:, 0]
        pairs.append(Pair(complex(value), x, y, 1 / max(cosine, dense.epsilon(right.dtype))))
    return pairs
