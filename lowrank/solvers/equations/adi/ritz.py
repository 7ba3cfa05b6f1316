"""A small model of a pencil, from the latest solves, which predicts what a shift would do to the residual.

Kürschner, "Approximate residual-minimizing shift parameters for the low-rank ADI iteration", ETNA, 2019. The projection
here works on a random sketch of the rows, so it costs less than a solve.
"""

import math

import numpy as np

from lowrank.kernels import dense, ranges
from lowrank.runtime.randomness import generator
from lowrank.solvers.equations.constants import EPSILON, ROUNDING, TINY
from lowrank.solvers.equations.pencil import Pencil
from lowrank.solvers.equations.schur import hamiltonian

# Vectors in the model: more than the distinct rates that a residual usually holds.
_VECTORS = 24
# About ten rows for each vector. It is a prime, so that it does not fall in step with a grid.
_SKETCH_ROWS = 251
# The model is not trusted to predict that one step shrinks the residual by more than this factor.
_BEST_REDUCTION = 1e-2


class RecentSolves:
    """The images under E, A and Gᴴ of the latest vectors V."""

    def __init__(self, pencil: Pencil) -> None:
        self._pencil = pencil
        self._count = 0
        height = min(pencil.size, _SKETCH_ROWS)
        # Each image is folded into rows of the sketch's height, and padded with zeros.
        self._folded = math.ceil(pencil.size / height), height
        self._images = np.zeros((2, _VECTORS, math.prod(self._folded)), pencil.dtype)
        self._sensed = np.zeros((pencil.G.shape[1], _VECTORS), pencil.dtype)
        self._signs = generator().choice([-1.0, 1.0], pencil.size)

    def add(self, vectors: np.ndarray) -> None:
        pencil = self._pencil
        vectors = vectors / np.maximum(np.abs(vectors).max(axis=0), TINY)
        slots = (self._count + np.arange(vectors.shape[1])) % _VECTORS
        for images, matrix in zip(self._images, (pencil.E, pencil.A)):
            images[slots, : pencil.size] = matrix.times(vectors).T
        self._sensed[:, slots] = pencil.sensed(vectors)
        self._count += len(slots)

    def sketched(self, weights: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, ...]:
        """S E V, S A V, S `others` and Gᴴ V. The sketch S adds up the weighted rows in groups, with random signs."""
        used = min(self._count, _VECTORS)
        padding = 0, math.prod(self._folded) - len(weights)
        mixing = np.pad(weights * self._signs, padding).reshape(self._folded)

        def sketch(rows: np.ndarray) -> np.ndarray:
            return np.einsum("kbj,bj->jk", rows.reshape(-1, *self._folded), mixing)

        e_images, a_images = self._images[:, :used]
        return sketch(e_images), sketch(a_images), sketch(np.pad(others.T, [(0, 0), padding])), self._sensed[:, :used]


class RitzModel:
    """The residual as a sum of Ritz vectors of the closed loop. `mirrored` has their values in the right half-plane.

    With `optimal_feedback` the loop is closed by the solution of the projected Riccati equation for the residual, which
    gives the residual Hamiltonian shifts of RADI.
    """

    def __init__(
        self, solves: RecentSolves, weights: np.ndarray, residual: np.ndarray, gain: np.ndarray, optimal_feedback: bool
    ) -> None:
        e, a, others, sensed = solves.sketched(weights, np.hstack([residual, gain]))
        sketched_residual, sketched_gain = np.hsplit(others, [1])
        a = a - sketched_gain @ sensed
        lengths = np.maximum(dense.column_norms(e), TINY)
        self.typical_rate = dense.frobenius(a[:, 0]) / lengths[0] or 1.0

        # Bases in which the projection of E is the identity, from the directions that have half of their digits.
        u, singular_values, vh = ranges.svd(e / lengths)
        rank = max(np.count_nonzero(singular_values > math.sqrt(EPSILON) * singular_values[0]), 1)
        test = dense.adjoint(u[:, :rank])
        trial = np.zeros((len(lengths), 1))
        if singular_values[0]:
            trial = dense.adjoint(vh[:rank]) / lengths[:, None] / singular_values[:rank]
        matrix = test @ a @ trial
        start = test @ sketched_residual
        inputs = dense.adjoint(sensed @ trial)

        self._values, vectors = np.linalg.eig(matrix)
        # Feedback is left out of the model unless it could move the slowest mode by as much as its damping.
        largest_move = dense.frobenius(start) * dense.frobenius(inputs)
        if optimal_feedback and largest_move > -self._values.real.max():
            X = hamiltonian.stabilising_solution(matrix, start, inputs)
            if X is not None:
                self._values, vectors = np.linalg.eig(matrix - X @ inputs @ dense.adjoint(inputs))
        self._coefficients = np.linalg.lstsq(vectors, start[:, 0] / (np.abs(start).max() or 1), rcond=None)[0]
        # A shift on the imaginary axis would do nothing.
        least = ROUNDING * np.maximum(np.abs(self._values), ROUNDING)
        self.mirrored = np.maximum(np.abs(self._values.real), least) + 1j * self._values.imag

    def _coefficients_after(self, shifts: np.ndarray, in_pairs: bool) -> np.ndarray:
        """A column for each shift s, which multiplies the mode λ by (λ + s̄) / (λ − s)."""
        values = -self.mirrored.conj()[:, None]
        factors = (values + shifts.conj()) / (values - shifts)
        if in_pairs:
            factors *= np.where(shifts.imag != 0, (values + shifts) / (values - shifts.conj()), 1)
        return factors * self._coefficients[:, None]

    def log_reductions(self, shifts: np.ndarray, in_pairs: bool) -> np.ndarray:
        """The logarithm of the factor by which each shift, or each conjugate pair, shrinks the residual."""
        # Mode by mode: in the norm itself, a turn of phase can outweigh the removal of a mode.
        before = (np.abs(self._coefficients) ** 2).sum() + TINY
        after = (np.abs(self._coefficients_after(shifts, in_pairs)) ** 2).sum(axis=0) + TINY
        return -0.5 * np.log(after / before + _BEST_REDUCTION**2)

    def apply(self, shift: complex, in_pairs: bool) -> None:
        """Follow a step with this shift."""
        self._coefficients = self._coefficients_after(np.array([shift]), in_pairs)[:, 0]

    def dominant_value(self) -> complex:
        """The Ritz value that holds most of the residual."""
        return complex(self._values[np.argmax(np.abs(self._coefficients))])
