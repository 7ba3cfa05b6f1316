"""Iterative refinement of a dense solution, until each entry of the equation holds to its own rounding error.

For a Riccati equation it is Newton's method: Kleinman, "On an iterative technique for Riccati equation computations",
IEEE Trans. Automat. Control, 1968.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from lowrank.kernels import dense
from lowrank.solvers.equations.constants import MAGNIFIED_ROUNDING, ROUNDING, TINY
from lowrank.solvers.equations.magnitudes import Magnitudes, row_and_column_sizes
from lowrank.solvers.equations.schur import bartels_stewart
from lowrank.solvers.equations.schur.bartels_stewart import SchurForm
from lowrank.solvers.equations.schur.extended import extended_residual
from lowrank.solvers.equations.schur.standard_form import StandardForm

# One correction is usual. Newton's method needs more from a poor start.
_MAX_STEPS = 10


class DenseSolution(NamedTuple):
    """`X`, and the `sizes` of the states on each side.

    `error` is the componentwise backward error. After refinement in extended precision it also covers the error of
    each entry of X, relative to the sizes of its two states.
    """

    X: np.ndarray
    error: float
    sizes: list[np.ndarray]

    @property
    def is_resolved(self) -> bool:
        return self.error <= MAGNIFIED_ROUNDING

    @property
    def state_error(self) -> float:
        """X holds the squares of the states."""
        return 0.0 if self.is_resolved else math.sqrt(self.error)


def refine_hermitian(
    side: StandardForm, start: np.ndarray, linearised: Callable[[np.ndarray], SchurForm], extended: bool
) -> DenseSolution | None:
    """For a Lyapunov or Riccati equation. `linearised(X)` is the Schur form of the closed loop at X.

    With `extended`, the corrections come from residuals in extended precision, and so also measure the error of X.
    """
    pencil = side.pencil
    constant = dense.matmul(pencil.B, dense.adjoint(pencil.B))

    def correction(X: np.ndarray, residual: np.ndarray) -> np.ndarray:
        form = linearised(X)
        return bartels_stewart.solve(form, form, residual)

    def iterates(X: np.ndarray) -> Iterator[DenseSolution]:
        while True:
            X[side.unreached] = 0
            X[:, side.unreached] = 0
            X = (X + dense.adjoint(X)) / 2
            gain = pencil.E.times(X @ pencil.G)
            half = pencil.A.times(dense.adjoint(pencil.E.times(X)))
            residual = half + dense.adjoint(half) + constant - gain @ dense.adjoint(gain)
            magnitudes = Magnitudes(pencil, np.sqrt(np.abs(X.diagonal())), gain)
            error = _backward_error(residual, magnitudes, magnitudes)
            if extended and np.isfinite(error):
                change = correction(X, extended_residual(pencil, X))
                yield DenseSolution(X, max(error, relative_change(change, magnitudes.states)), [magnitudes.states])
            else:
                yield DenseSolution(X, error, [magnitudes.states])
                change = correction(X, residual)
            X = X + change

    return _while_improving(iterates(start))


def refine_sylvester(sides: list[StandardForm], forms: list[SchurForm]) -> DenseSolution | None:
    """From X = 0, so the first correction is the Bartels–Stewart solution."""
    left, right = (side.pencil for side in sides)
    constant = dense.matmul(left.B, dense.adjoint(right.B))

    def iterates() -> Iterator[DenseSolution]:
        X = np.zeros_like(constant)
        residual = constant
        while True:
            X = X + bartels_stewart.solve(forms[0], forms[1], residual)
            X[sides[0].unreached] = 0
            X[:, sides[1].unreached] = 0
            first_term = left.A.times(dense.adjoint(right.E.times(dense.adjoint(X))))
            second_term = left.E.times(dense.adjoint(right.A.times(dense.adjoint(X))))
            residual = first_term + second_term + constant
            row_sizes, column_sizes = row_and_column_sizes(X)
            rows = Magnitudes(left, row_sizes, left.G)
            columns = Magnitudes(right, column_sizes, right.G)
            yield DenseSolution(X, _backward_error(residual, rows, columns), [rows.states, columns.states])

    return _while_improving(iterates())


def relative_change(change: np.ndarray, sizes: np.ndarray) -> float:
    """The largest entry of a change of X, relative to the sizes of its two states."""
    return float(np.abs(change / sizes[:, None] / sizes).max())


def _while_improving(iterates: Iterator[DenseSolution]) -> DenseSolution | None:
    """The last iterate that halved the error. None if the first is not finite."""
    best = None
    for iterate in itertools.islice(iterates, _MAX_STEPS):
        if not iterate.error < (math.inf if best is None else best.error / 2):
            break
        best = iterate
        if best.error <= ROUNDING:
            break
    return best


def _backward_error(residual: np.ndarray, rows: Magnitudes, columns: Magnitudes) -> float:
    """The largest entry of the residual, relative to the terms that add up to it."""
    left = np.column_stack([rows.a_rows, rows.e_rows, rows.constant_rows])
    right = np.vstack([columns.e_rows, columns.a_rows, columns.constant_rows])
    return float((np.abs(residual) / (left @ right + TINY**2)).max())
