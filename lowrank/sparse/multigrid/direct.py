"""The factorisation that stands in for multigrid, and that refuses a system without a solution.

Rounding turns the zero pivot of a singular matrix into a tiny one, and the LU then answers every right-hand side. So
the matrix is tested once. A step of inverse iteration with its transpose gives a vector y. If the matrix is singular,
y is orthogonal to its range, and no x makes the residual of A x = y smaller than y itself. Only for such a matrix is
the residual of each solve checked.
"""

from typing import Any

import numpy as np

from lowrank.errors import SingularError
from lowrank.kernels import dense
from lowrank.runtime.randomness import generator
from lowrank.sparse import lu

# A singular matrix leaves a relative residual of at least 1. A regular one leaves about its condition number times the
# machine precision, so beyond this it has no correct digit either.
SINGULAR_RESIDUAL = 0.1
# A right-hand side counts as in the range of a singular matrix if the solve keeps this share of its digits.
_DIGITS_IN_RANGE = 1 / 2


def in_range_rtol(dtype: np.dtype) -> float:
    return dense.epsilon(dtype) ** _DIGITS_IN_RANGE


def no_solution(size: int) -> SingularError:
    return SingularError(
        f"a {size} × {size} matrix is singular to working precision, and has no solution for this right-hand side: "
        "check its boundary conditions, or fix the value of an unknown"
    )


class CheckedLU:
    """A `Solver`. Residuals are measured with rows of equal size, so the units of an equation do not matter."""

    def __init__(self, matrix: Any, order: np.ndarray | None) -> None:
        self._matrix = matrix
        self._lu = lu.factorize(matrix, order=order)
        self._is_singular = matrix.shape[0] > 0 and self._has_left_null_vector()

    def _row_sizes(self, transposed: bool) -> np.ndarray:
        return abs(self._matrix).sum(axis=0 if transposed else 1)[:, None]

    def _has_left_null_vector(self) -> bool:
        sizes = self._row_sizes(transposed=False)
        start = generator().uniform(0, 1, sizes.shape).astype(self._matrix.dtype)
        with np.errstate(all="ignore"):
            # The inverse iteration is with the scaled matrix, and the second factor takes y back to the given units.
            y = sizes * self._lu.solve(start, transposed=True).conj()
            b = sizes * (y / np.abs(y).max())
            return not self._has_residuals_below(SINGULAR_RESIDUAL, b, self._lu.solve(b), transposed=False)

    def _has_residuals_below(self, rtol: float, b: np.ndarray, x: np.ndarray, transposed: bool) -> bool:
        sizes = self._row_sizes(transposed)
        matrix = self._matrix.T if transposed else self._matrix
        residuals = np.abs((b - matrix @ x) / sizes).max(axis=0)
        return bool((residuals <= rtol * np.abs(b / sizes).max(axis=0)).all())

    def solve(self, block: np.ndarray, transposed: bool = False) -> np.ndarray:
        x = self._lu.solve(block, transposed)
        if self._is_singular:
            rtol = in_range_rtol(self._matrix.dtype)
            with np.errstate(all="ignore"):
                is_solved = self._has_residuals_below(rtol, block, x, transposed)
            if not is_solved:
                raise no_solution(len(x))
        return x
