"""The eigenproblem at one core: orthonormal bases of the right and left invariant subspaces of some extreme values.

Unlike eigenvectors, such Schur bases are well conditioned at a defective value, and real for a real operator. A small
problem goes to LAPACK. A larger one goes to the block Arnoldi method for each side, or to the block Davidson method
with one search space for both sides, which can be preconditioned and gives values of second order.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import scipy.linalg

from lowrank.kernels import dense, ranges, triangular

Which = Literal["LR", "SR", "LM"]
Map = Callable[[np.ndarray], np.ndarray]

# The values of the current subspace are favoured by this fraction of its residual. That is enough to choose among
# equally extreme values, which would else take turns from core to core.
_BIAS = 0.01
# Values that differ by so many roundings of the matrix count as equal.
_TIE_ROUNDINGS = 8
# The search space restarts at this many times the number of values. Its Schur form then costs about as much as a step.
_BASIS_PER_VALUE = 14


class SchurBases(NamedTuple):
    """Orthonormal columns that span a `right` and a `left` invariant subspace, of the same values."""

    right: np.ndarray
    left: np.ndarray


@dataclass(frozen=True)
class Target:
    """The `count` values that are most extreme in the sense of `which`. One more is taken to complete a real pair."""

    which: Which
    count: int

    def extremity(self, values: np.ndarray) -> np.ndarray:
        """The larger, the more a value is wanted."""
        if self.which == "LM":
            return np.abs(values)
        return values.real if self.which == "LR" else -values.real

    def outward(self, projected: np.ndarray) -> np.ndarray:
        """A matrix of norm 1 that commutes with `projected`, and whose addition makes all its values more extreme."""
        if self.which == "LM" and projected.any():
            return projected / dense.frobenius(projected)
        identity = np.eye(len(projected), dtype=projected.dtype)
        return -identity if self.which == "SR" else identity


def schur_values(form: np.ndarray) -> np.ndarray:
    """The eigenvalues in the order of a Schur form's diagonal. LAPACK's 2 × 2 blocks have equal diagonal entries."""
    values = form.diagonal().astype(complex)
    for row in np.flatnonzero(form.diagonal(-1)):
        imaginary = np.sqrt(abs(form[row, row + 1])) * np.sqrt(abs(form[row + 1, row]))
        values[row : row + 2] += 1j * imaginary, -1j * imaginary
    return values


def reordered(form: np.ndarray, vectors: np.ndarray, is_first: np.ndarray) -> np.ndarray:
    """The Schur vectors, once the chosen values lead. LAPACK leaves in place those that are too close to swap."""
    return dense.lapack("trsen", form.dtype)(is_first, form, vectors, job="N")[1]


def extreme_bases(matrix: np.ndarray, current: np.ndarray, residual: float, target: Target) -> SchurBases:
    """For a dense matrix. Ties go to the orthonormal columns `current`, whose residual norm is `residual`."""
    projected = dense.adjoint(current) @ matrix @ current
    bias = _BIAS * min(residual, dense.frobenius(projected))
    bias += _TIE_ROUNDINGS * dense.epsilon(matrix.dtype) * float(np.abs(matrix).max() or 1)
    bases, gap = _split(matrix, target)
    if gap > bias:
        return bases

    def favouring(basis: np.ndarray) -> SchurBases:
        # As in Wielandt's deflation, this moves the values of an invariant subspace, and leaves it invariant.
        outward = target.outward(dense.adjoint(basis) @ matrix @ basis)
        return _split(matrix + bias * (basis @ outward @ dense.adjoint(basis)), target)[0]

    # Favouring a right subspace disturbs the left one by the bias. Favouring that in turn leaves the bias squared.
    right, left = favouring(current)
    return SchurBases(right, favouring(left).left)


def _split(matrix: np.ndarray, target: Target) -> tuple[SchurBases, float]:
    """The bases of the target's values, and by how much those are more extreme than the rest."""
    form, vectors = scipy.linalg.schur(matrix, check_finite=False)
    extremity = target.extremity(schur_values(form))
    is_chosen = np.zeros(len(form), bool)
    is_chosen[np.argsort(-extremity, kind="stable")[: target.count]] = True
    for row in np.flatnonzero(form.diagonal(-1)):
        is_chosen[row : row + 2] = is_chosen[row : row + 2].any()
    count = np.count_nonzero(is_chosen)
    # Leading Schur vectors span a right invariant subspace, and trailing ones a left one.
    bases = SchurBases(reordered(form, vectors, is_chosen)[:, :count], reordered(form, vectors, ~is_chosen)[:, -count:])
    return bases, float(extremity[is_chosen].min() - extremity[~is_chosen].max(initial=-np.inf))


def dense_bases(matrix: np.ndarray, start: SchurBases, target: Target) -> SchurBases:
    """The exact bases, by LAPACK."""
    current = triangular.qr(start.right)[0]
    residual = dense.frobenius(_outside(current, matrix @ current))
    return extreme_bases(matrix, current, residual, target)


def sorted_schur(matrix: np.ndarray, target: Target) -> tuple[np.ndarray, np.ndarray]:
    """The Schur form with the most extreme values first, and its vectors."""
    form, vectors = scipy.linalg.schur(matrix, check_finite=False)
    for count in range(1, len(form)):
        extremity = target.extremity(schur_values(form))
        is_first = extremity >= np.sort(extremity)[-count]
        form, vectors = dense.lapack("trsen", form.dtype)(is_first, form, vectors, job="N")[:2]
    return form, vectors


def arnoldi(apply: Map, start: np.ndarray, target: Target, steps: int) -> np.ndarray:
    """The extreme right Schur vectors in the block Krylov space of the columns `start`, after so many `steps`."""
    block = triangular.qr(start)[0]
    width = block.shape[1]
    basis = np.empty((len(start), width * (steps + 1)), start.dtype, order="F")
    images = np.empty_like(basis)
    size = 0
    for step in range(steps + 1):
        new = slice(size, size + block.shape[1])
        size = new.stop
        basis[:, new] = block
        images[:, new] = apply(block)
        if step == steps:
            break
        block = _new_directions(basis[:, :size], images[:, new])
        if not block.size:
            break

    projected = dense.matmul(dense.adjoint(basis[:, :size]), images[:, :size])
    current = np.eye(size, width, dtype=start.dtype)
    residual = dense.frobenius(projected[width:, :width])
    return dense.matmul(basis[:, :size], extreme_bases(projected, current, residual, target).right)


def davidson(
    apply: Map,
    apply_adjoint: Map,
    preconditioners: tuple[Map, Map] | None,
    start: SchurBases,
    target: Target,
    *,
    tolerance: float,
    reduction: float,
    steps: int,
) -> SchurBases:
    """Improve `start` until the residual is within `tolerance` or has fallen by `reduction`. The maps take columns."""
    basis = triangular.qr(np.hstack(start))[0]
    images = apply(basis)
    # These are coordinates in the basis.
    identity = np.eye(basis.shape[1], dtype=basis.dtype)
    current = identity[:, : start.right.shape[1]]
    previous = SchurBases(current, current)
    residual = dense.frobenius(_outside(basis[:, : current.shape[1]], images[:, : current.shape[1]]))
    best = start
    best_residual = np.inf

    for step in range(steps + 1):
        ritz = extreme_bases(dense.matmul(dense.adjoint(basis), images), current, residual, target)
        bases = SchurBases(dense.matmul(basis, ritz.right), dense.matmul(basis, ritz.left))
        residuals = [
            _outside(bases.right, dense.matmul(images, ritz.right)),
            _outside(bases.left, apply_adjoint(bases.left)),
        ]
        norm = max(map(dense.frobenius, residuals))
        residual = min(residual, norm)
        if step == 0:
            goal = max(tolerance, reduction * norm)
        # A Ritz value can stray outside the spectrum for a step or two. Its large residual gives it away.
        if step <= 1 or norm < best_residual:
            best = bases
            best_residual = norm
        if step == steps or (step > 0 and norm <= goal):
            break

        if preconditioners:
            # The plain residuals stay, as an extreme value may lie far from the preconditioner's shift.
            residuals += [precondition(each) for precondition, each in zip(preconditioners, residuals)]
        if basis.shape[1] > _BASIS_PER_VALUE * target.count:
            # The last step's bases stand in for the recurrence that a restart breaks, as in LOBPCG.
            kept = triangular.qr(np.hstack([*ritz, *(_padded(each, basis.shape[1]) for each in previous)]))[0]
            basis = dense.matmul(basis, kept)
            images = dense.matmul(images, kept)
            ritz = SchurBases(dense.adjoint(kept) @ ritz.right, dense.adjoint(kept) @ ritz.left)

        directions = _new_directions(basis, np.hstack(residuals))
        if not directions.size:
            break
        basis = np.hstack([basis, directions])
        images = np.hstack([images, apply(directions)])
        previous = ritz
        current = _padded(ritz.right, basis.shape[1])
    return best


def _new_directions(basis: np.ndarray, block: np.ndarray) -> np.ndarray:
    """Orthonormal columns that extend `basis` to hold `block`, whose columns count alike whatever their norms."""
    return ranges.new_directions(basis, block / np.maximum(dense.column_norms(block), np.finfo(block.dtype).tiny))


def _outside(basis: np.ndarray, block: np.ndarray) -> np.ndarray:
    return block - dense.matmul(basis, dense.matmul(dense.adjoint(basis), block))


def _padded(coordinates: np.ndarray, rows: int) -> np.ndarray:
    return np.vstack([coordinates, np.zeros((rows - len(coordinates), coordinates.shape[1]), coordinates.dtype)])
