"""Flexible GMRES: Saad, SISC 14 (1993).

Truncation spoils the orthogonality of the basis. Its Gram matrix is therefore kept, as a Cholesky factor, and used in
both the projection and the least-squares problem: Ballani and Grasedyck, NLAA 20 (2013).
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from lowrank.algebra import Sum, inner, norm
from lowrank.solvers.krylov import Breakdown, Cycle


def _with_column(triangle: np.ndarray, column: np.ndarray) -> np.ndarray:
    grown = np.zeros((len(column), len(column)), np.result_type(triangle, column))
    grown[:-1, :-1], grown[:, -1] = triangle, column
    return grown


def _overlaps(basis: list[Any], cholesky: np.ndarray, vector: Any) -> np.ndarray:
    """The coordinates of `vector` in the orthonormalised basis."""
    return solve_triangular(cholesky, [inner(member, vector) for member in basis], trans="C", check_finite=False)


def gmres(cycle: Cycle, residual: Any) -> Iterator[tuple[float, Any]]:
    basis, directions = [residual], []
    cholesky, triangle = np.array([[norm(residual)]]), np.zeros((0, 0))
    rotations: list[tuple[complex, complex]] = []
    rotated_rhs, largest = [cholesky[0, 0]], 0.0
    while True:
        directions.append(cycle.precondition(basis[-1]))
        image = cycle.rounded(cycle.product(directions[-1]))
        size = norm(image)
        largest = max(largest, size)
        overlaps = _overlaps(basis, cholesky, image)
        projection = solve_triangular(cholesky, overlaps, check_finite=False)
        image = cycle.combine([1.0, *-projection], [image, *basis], scale=size)
        length = norm(image)
        column = [*overlaps.tolist(), 0.0]
        exhausted = not length > 16 * cycle.epsilon * size  # the rounding error of the projection
        if not exhausted:
            image = cycle.combine([1 / length], [image])
            shared = _overlaps(basis, cholesky, image)
            own = math.sqrt(max(norm(image) ** 2 - np.vdot(shared, shared).real, 0.0))
            exhausted = own < 0.1  # truncation has left little that is new, and the Gram matrix would degrade
            cholesky = _with_column(cholesky, np.append(shared, own))
            column = (column + length * cholesky[:, -1]).tolist()
            basis.append(image)

        for k, (cosine, sine) in enumerate(rotations):
            upper, lower = column[k : k + 2]
            column[k : k + 2] = cosine.conjugate() * upper + sine.conjugate() * lower, cosine * lower - sine * upper
        pivot = math.hypot(abs(column[-2]), abs(column[-1]))
        if not pivot > cycle.negligible * largest:
            raise Breakdown("the operator or the preconditioner is singular")
        cosine, sine = column[-2] / pivot, column[-1] / pivot
        rotations.append((cosine, sine))
        triangle = _with_column(triangle, np.array([*column[:-2], pivot]))
        rotated_rhs[-1:] = cosine.conjugate() * rotated_rhs[-1], -sine * rotated_rhs[-1]
        weights = solve_triangular(triangle, rotated_rhs[:-1], check_finite=False)
        yield abs(rotated_rhs[-1]), Sum(tuple(weights.tolist()), tuple(directions))
        if exhausted:
            return
