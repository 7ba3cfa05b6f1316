"""Flexible GMRES, for any operator and a preconditioner that may change from step to step.

Saad, "A flexible inner-outer preconditioned GMRES algorithm", SIAM J. Sci. Comput. 14 (1993).

Truncation spoils the orthogonality of the Arnoldi basis. Its Gram matrix is therefore kept, as a Cholesky factor, and
used in both the projection and the least-squares problem. Compare Ballani and Grasedyck, "A projection method to solve
linear systems in tensor format", Numer. Linear Algebra Appl. 20 (2013).
"""

import math
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from lowrank import checks
from lowrank.algebra import Sum, inner, norm, require_compatible
from lowrank.kernels import dense
from lowrank.solvers.krylov.arithmetic import Breakdown, Steps, TruncatedArithmetic

# In machine epsilons. If a projection leaves no more of a vector, what is left is its own rounding error.
_PROJECTION_ROUNDING = 16
# A truncated basis vector at a smaller angle to the others adds little, and would make the Gram matrix ill-conditioned.
_MIN_SINE = 0.1


def gmres(arithmetic: TruncatedArithmetic, residual: Any) -> Steps:
    residual_norm = norm(residual)
    arnoldi = _Arnoldi(arithmetic, residual, residual_norm)
    least_squares = _HessenbergLeastSquares(residual_norm)
    directions = []
    operator_norm = 0.0  # of the largest image so far
    while not arnoldi.is_exhausted:
        directions.append(arithmetic.precondition(arnoldi.basis[-1]))
        image = arithmetic.truncated(arithmetic.product(directions[-1]))
        image_norm = norm(image)
        operator_norm = max(operator_norm, image_norm)
        column = arnoldi.extend(image, image_norm)
        del image  # the basis takes memory enough
        least_squares.add_column(column, zero_pivot=arithmetic.zero_pivot * operator_norm)
        yield least_squares.residual_norm, Sum(tuple(least_squares.solution().tolist()), tuple(directions))


class _Arnoldi:
    """A nearly orthonormal basis V = Q R. The orthonormal Q is never formed, and R is the Cholesky factor of Vᴴ V."""

    def __init__(self, arithmetic: TruncatedArithmetic, start: Any, start_norm: float) -> None:
        self._arithmetic = arithmetic
        self._cholesky = np.array([[start_norm]])
        self.basis = [start]
        self.is_exhausted = False

    def extend(self, image: Any, image_norm: float) -> list[complex]:
        """Add what is new in `image`. Returns its coordinates in Q, the next column of the Hessenberg matrix."""
        arithmetic = self._arithmetic
        coordinates = self._coordinates(image)
        weights = solve_triangular(self._cholesky, coordinates, check_finite=False)
        remainder = arithmetic.combine([1.0, *-weights], [image, *self.basis], scale=image_norm)
        remainder_norm = norm(remainder)
        column = [*coordinates.tolist(), 0.0]
        if not remainder_norm > _PROJECTION_ROUNDING * arithmetic.epsilon * image_norm:
            self.is_exhausted = True
            return column

        new = arithmetic.combine([1 / remainder_norm], [remainder])
        overlaps = self._coordinates(new)
        sine = math.sqrt(max(norm(new) ** 2 - np.vdot(overlaps, overlaps).real, 0.0))
        self.is_exhausted = sine < _MIN_SINE
        self._cholesky = _with_column(self._cholesky, np.append(overlaps, sine))
        self.basis.append(new)
        return (np.array(column) + remainder_norm * self._cholesky[:, -1]).tolist()

    def _coordinates(self, vector: Any) -> np.ndarray:
        """Qᴴ times the vector."""
        return solve_triangular(self._cholesky, _inner_products(self.basis, vector), trans="C", check_finite=False)


def _inner_products(basis: list[Any], vector: Any) -> list[complex]:
    """An array is checked once for the whole basis, since on a small one the checks take longer than the products."""
    if not isinstance(vector, np.ndarray):
        return [inner(member, vector) for member in basis]
    require_compatible([basis[0], vector])
    vector = checks.floating(vector, "the operator's result")
    return [dense.vdot(member, vector) for member in basis]


class _HessenbergLeastSquares:
    """The least ‖beta e₁ − H y‖, for a Hessenberg matrix H that Givens rotations make triangular as it grows."""

    def __init__(self, beta: float) -> None:
        self._triangle = np.zeros((0, 0))
        self._rotations: list[tuple[complex, complex]] = []
        self._rotated_rhs: list[complex] = [beta]

    @property
    def residual_norm(self) -> float:
        return abs(self._rotated_rhs[-1])

    def solution(self) -> np.ndarray:
        return solve_triangular(self._triangle, self._rotated_rhs[:-1], check_finite=False)

    def add_column(self, column: list[complex], zero_pivot: float) -> None:
        for k, (cosine, sine) in enumerate(self._rotations):
            upper, lower = column[k : k + 2]
            column[k] = cosine.conjugate() * upper + sine.conjugate() * lower
            column[k + 1] = cosine * lower - sine * upper
        pivot = math.hypot(abs(column[-2]), abs(column[-1]))
        if not pivot > zero_pivot:
            raise Breakdown("the operator or the preconditioner is singular")
        cosine = column[-2] / pivot
        sine = column[-1] / pivot
        self._rotations.append((cosine, sine))
        self._triangle = _with_column(self._triangle, np.array([*column[:-2], pivot]))
        last = self._rotated_rhs.pop()
        self._rotated_rhs += [cosine.conjugate() * last, -sine * last]


def _with_column(triangle: np.ndarray, column: np.ndarray) -> np.ndarray:
    grown = np.zeros((len(column), len(column)), np.result_type(triangle, column))
    grown[:-1, :-1] = triangle
    grown[:, -1] = column
    return grown
