"""Verified evidence that a pencil, or a closed loop A − K Gᴴ, is not stable.

A Ritz value is no evidence, nor is a computed eigenvalue: those of a stable matrix that is far from normal, or badly
scaled, stray to the right. We ask for a point s with Re s ≥ 0 at which changing each entry by its own rounding error
makes A − s·E singular. That does not depend on the units. The point is sought by two-sided Rayleigh quotient iteration
(Parlett, "The Rayleigh quotient iteration and some generalizations for nonnormal matrices", Math. Comp., 1974).
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from lowrank.kernels import dense
from lowrank.runtime.randomness import generator
from lowrank.solvers.equations.constants import EQUILIBRATION_SWEEPS, MAGNIFIED_ROUNDING, ROUNDING
from lowrank.solvers.equations.magnitudes import neighbour_sizes
from lowrank.solvers.equations.pencil import Pencil
from lowrank.solvers.equations.shifted import Factorization

# At this componentwise condition number, 50 rounding errors in each entry make a matrix singular.
_SINGULAR_CONDITION = 1e14
# A simple eigenvalue takes 3 iterations. A defective one gains under a digit in each.
_MAX_ITERATIONS = 20
# By this iteration only the error of diagonal pivots can still hide a simple eigenvalue.
_PIVOTING_FROM = 4
# An iterate that moves by less than this share of its distance from the imaginary axis has settled on the stable side.
_SETTLED = 0.1
# An eigenvector's error is rounding divided by a gap, which may be 1e-6 on a fine mesh.
_EIGENVECTOR_ERROR = 1e-9


class Mode(NamedTuple):
    """An eigenvalue, with its `right` and `left` eigenvectors as columns."""

    value: complex
    right: np.ndarray
    left: np.ndarray


def find_unstable_mode(
    pencil: Pencil, gain: np.ndarray, guesses: Iterable[complex], start: np.ndarray | None = None
) -> Mode | None:
    """A verified eigenvalue of A − K Gᴴ with Re ≥ 0 near one of the `guesses`. None proves nothing."""
    noise = generator().standard_normal((pencil.size, 1))
    # Noise fills the zeros of a start, since an entry that grew from nothing would pass for magnification.
    first = noise if start is None else start + _EIGENVECTOR_ERROR * np.abs(start).max() * noise
    factorization = None
    for guess in guesses:
        mode = Mode(complex(guess), first, first)
        for count in range(_MAX_ITERATIONS):
            previous = mode.value
            shift = complex(max(previous.real, 0), previous.imag)
            if factorization is None or factorization.shift != shift or count == _PIVOTING_FROM:
                factorization = pencil.shifted.factorize(shift, pivoting=count >= _PIVOTING_FROM)
            mode, singular = _inverse_iteration(pencil, gain, factorization, mode)
            if singular:
                return mode._replace(value=shift)
            if not np.isfinite(mode.value) or abs(mode.value - previous) < -_SETTLED * mode.value.real:
                break
    return None


def _inverse_iteration(pencil: Pencil, gain: np.ndarray, factorization: Factorization, mode: Mode) -> tuple[Mode, bool]:
    """The mode after two steps, and whether the shifted closed loop is singular to within its rounding."""

    def absolute_product(x: np.ndarray) -> np.ndarray:
        x = np.abs(x)
        feedback = np.abs(gain) @ (np.abs(pencil.G).T @ x)
        # At a shift of zero, a zero row of A still needs something to be compared with.
        return pencil.abs_A @ x + max(abs(factorization.shift), ROUNDING) * (pencil.abs_E @ x) + feedback

    right, left = mode.right, mode.left
    with np.errstate(all="ignore"):
        for _ in range(2):
            right = factorization.solve_updated(pencil.E.times(right), gain, pencil.G)
            left = factorization.solve_updated_adjoint(pencil.E.T.conj().times(left), gain, pencil.G)
            right = right / np.abs(right).max()
            left = left / np.abs(left).max()
        value = np.vdot(left, pencil.closed_loop(gain, right)) / np.vdot(left, pencil.E.times(right))
        # Of all changes of the entries, the one with the signs of the left eigenvector is magnified most.
        terms = absolute_product(right)
        response = factorization.solve_updated(np.exp(1j * np.angle(left)) * terms, gain, pencil.G)
        condition = np.vdot(np.abs(left), absolute_product(response)) / np.vdot(np.abs(left), terms)
        # A user's solver may refuse so singular a matrix, and then works at a nearby shift. The eigenvector can still
        # prove it, by its componentwise backward error (Oettli and Prager, Numer. Math., 1964).
        residual = pencil.closed_loop(gain, right) - factorization.shift * pencil.E.times(right)
        is_null_vector = (_SINGULAR_CONDITION * np.abs(residual) <= terms).all()
    return Mode(complex(value), right, left), bool(condition >= _SINGULAR_CONDITION or is_null_vector)


def is_marginal(pencil: Pencil, gain: np.ndarray, mode: Mode) -> bool:
    """Whether the mode lies on the imaginary axis, to within the rounding of the entries."""
    if mode.value.real == 0:
        return True
    on_the_axis = pencil.shifted.factorize(1j * mode.value.imag, pivoting=True)
    return _inverse_iteration(pencil, gain, on_the_axis, mode)[1]


def is_excited(pencil: Pencil, mode: Mode) -> bool:
    """Whether the constant term B reaches the mode. In a Riccati equation, that is whether an output sees it."""
    overlap = dense.frobenius(dense.adjoint(mode.left) @ pencil.B)
    return overlap > _EIGENVECTOR_ERROR * dense.frobenius(mode.left) * dense.frobenius(pencil.B)


def is_controllable(pencil: Pencil, mode: Mode) -> bool:
    """Whether a feedback through G can move the mode, by more than the error of its eigenvector."""
    sizes = np.abs(mode.right[:, 0])
    # The last term is what two steps of inverse iteration leave of an entry that should be zero.
    errors = _EIGENVECTOR_ERROR * np.maximum(sizes, neighbour_sizes(pencil, sizes)) + MAGNIFIED_ROUNDING**2
    return not (np.abs(pencil.sensed(mode.right)[:, 0]) <= errors @ np.abs(pencil.G)).all()


def hautus_distances(pencil: Pencil, value: complex) -> tuple[float, float]:
    """How far [A − s·E, B] and [(A − s·E)ᴴ, G] are from losing rank at s = `value`. The work is dense.

    For a Riccati equation, these are the distances from a mode that no output sees and from one that no input moves.
    """
    A, E = pencil.A.dense(), pencil.E.dense()
    shifted = A - value * E
    terms = np.abs(A) + abs(value) * np.abs(E)
    return _rank_distance(shifted, terms, pencil.B), _rank_distance(dense.adjoint(shifted), terms.T, pencil.G)


def _rank_distance(shifted: np.ndarray, terms: np.ndarray, ports: np.ndarray) -> float:
    """The least singular value of [`shifted`, `ports`], equilibrated so that the units do not matter."""
    matrix = np.hstack([shifted, ports])
    sizes = np.hstack([terms, np.abs(ports)])
    for axis in (0, 1) * EQUILIBRATION_SWEEPS:
        scales = sizes.max(axis=axis, keepdims=True)
        scales[scales == 0] = 1
        matrix = matrix / scales
        sizes = sizes / scales
    return float(np.linalg.svd(matrix, compute_uv=False)[-1])
