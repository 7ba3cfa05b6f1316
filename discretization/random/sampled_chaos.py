"""Collocation: a function is known by its values at weighted outcomes."""

import warnings
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

import lowrank as lr
from discretization.random.chaos import Chaos, Matrix
from discretization.random.indices import Index, Modes
from discretization.random.laws import Law
from discretization.random.regression import fitted, polynomials

_POOR = 0.05  # of the variance, left unexplained by a fit


class SampledChaos(Chaos[np.ndarray | lr.LowRankMatrix]):
    """Outcomes of these `laws`, the rows of standardised `points`, with `weights` that sum to 1.

    Coefficients have a column of values for each outcome. Other outcomes, and Sobol indices, come from polynomials:
    those that interpolate, if the points are a Gauss `grid` of these sizes, and otherwise a sparse fit.
    """

    def __init__(
        self, laws: Sequence[Law], points: np.ndarray, weights: np.ndarray, grid: Sequence[int] | None = None
    ) -> None:
        self.laws, self.points, self.weights, self.grid = tuple(laws), points, weights, grid and list(grid)
        self.shape, self.degree = (len(weights),), max(grid) - 1 if grid else 0

    def multiplication(self, index: Index) -> tuple[Matrix]:
        return (sp.diags_array(polynomials(self.laws, [index], self.points)[0], format="csr"),)

    def weighting(self, matrix: Matrix, mean: float = 1.0, rest: float = 1.0) -> lr.Operator:
        averaging = sp.linalg.aslinearoperator(np.ones((*self.shape, 1))) @ sp.linalg.aslinearoperator(
            self.weights[None]
        )
        whole = rest * lr.KroneckerOperator([(matrix, sp.eye_array(*self.shape))])
        return whole if mean == rest else whole + (mean - rest) * lr.KroneckerOperator([(matrix, averaging)])

    def vector(self, modes: Modes) -> lr.LowRankMatrix:
        return lr.LowRankMatrix(
            np.column_stack(list(modes.values())), polynomials(self.laws, list(modes), self.points).T
        )

    def contains(self, indices: Sequence[Index]) -> np.ndarray:
        return np.ones(len(indices), bool)

    def mean(self, x: np.ndarray | lr.LowRankMatrix) -> np.ndarray:
        return x @ self.weights

    def fluctuation(self, x: np.ndarray | lr.LowRankMatrix) -> np.ndarray:
        if isinstance(x, np.ndarray):
            deviations = x - self.mean(x)[:, None]
            deviations *= np.sqrt(self.weights)
            return deviations
        varies = np.ptp(x.right, axis=0) > 0
        return x.left[:, varies] @ self.fluctuation(x.right[:, varies].T) if varies.any() else x.left[:, :0]

    def _expansion(self, x: Any) -> tuple[list[Index], np.ndarray]:
        """Indices, and the coefficients of `x` in their polynomials."""
        if not isinstance(x, np.ndarray):
            indices, coefficients = self._expansion(x.right.T)
            return indices, x.left @ coefficients
        if self.grid:
            indices = [tuple((k, d) for k, d in enumerate(degrees) if d) for degrees in np.ndindex(*self.grid)]
            return indices, (x * self.weights) @ polynomials(self.laws, indices, self.points).T
        if not np.ptp(x, axis=1).any():
            return [()], x[:, :1]
        indices, transform = fitted(self.laws, self.points, self.weights, x)
        coefficients = x @ transform
        missed = 1 - np.linalg.norm(coefficients[:, 1:]) ** 2 / np.linalg.norm(self.fluctuation(x)) ** 2
        if missed > _POOR and np.linalg.norm(coefficients[:, 1:]) > 1e-12 * np.linalg.norm(coefficients):
            message = f"this comes from polynomials fitted to the samples, which miss {missed:.0%} of the variance"
            warnings.warn(f"{message}: lower chaos.rtol for more samples", stacklevel=4)
        return indices, coefficients

    def evaluate(self, x: np.ndarray | lr.LowRankMatrix, xi: np.ndarray) -> np.ndarray:
        indices, coefficients = self._expansion(x)
        starts = range(0, len(xi), chunk := max(4_000_000 // len(indices), 1))
        return np.hstack([coefficients @ polynomials(self.laws, indices, xi[k : k + chunk]) for k in starts])

    def draws(self, x: np.ndarray | lr.LowRankMatrix, count: int, seed: int = 0) -> np.ndarray:
        if self.grid:
            return super().draws(x, count, seed)
        chosen = np.random.default_rng(seed).choice(len(self.weights), count, p=self.weights)
        return x[:, chosen] if isinstance(x, np.ndarray) else x.left @ x.right[chosen].T

    def explained_variance(self, x: np.ndarray | lr.LowRankMatrix, subsets: Sequence[Collection[int]]) -> np.ndarray:
        """The variance of `x` that a fit misses counts only for those `subsets` that have all variables."""
        variance, proper = np.linalg.norm(self.fluctuation(x)) ** 2, [0 < len(s) < len(self.laws) for s in subsets]
        indices, coefficients = self._expansion(x) if any(proper) else ([()], np.zeros((1, 1)))
        energies = list(zip(({k for k, _ in index} for index in indices[1:]), (coefficients[:, 1:] ** 2).sum(axis=0)))
        found = [sum(e for own, e in energies if own.issubset(subset)) for subset in subsets]
        return np.minimum(np.where(proper, found, [variance * bool(subset) for subset in subsets]), variance)

    def __repr__(self) -> str:
        return f"SampledChaos(variables={len(self.laws)}, outcomes={self.shape[0]:,})"
