"""Stochastic collocation: a function is known by its values at weighted outcomes."""

import warnings
from collections.abc import Collection, Sequence

import numpy as np
import scipy.sparse as sp

import lowrank as lr
from discretization.arrays import unmasked
from discretization.random.chaos import MAX_TABLE_SIZE, Chaos, Matrix, TwoAxes
from discretization.random.indices import Index, Modes, polynomials
from discretization.random.laws import Law
from discretization.random.regression import sparse_fit

# A fit that misses more of the variance gives Sobol indices that may be wrong in their first digit.
_MAX_UNEXPLAINED_VARIANCE = 0.05
# A fluctuation below this share of the whole is rounding, which no polynomial should explain.
_ROUNDING_RTOL = 1e-12


class SampledChaos(Chaos[TwoAxes]):
    """Weighted outcomes in place of polynomials.

    Coefficients are an array or a `lowrank.LowRankMatrix`, with a column of values for each outcome.

    Parameters
    ----------
    laws : sequence of Law
        The law of each variable.
    points : ndarray of shape (outcomes, variables)
        The standardised variables of each outcome.
    weights : ndarray of shape (outcomes,)
        Their weights, which sum to 1.
    grid : sequence of int, optional
        If the points are a tensor grid of Gauss rules, the size of each rule.

    Notes
    -----
    Means and variances are weighted sums. Other outcomes and Sobol indices come from polynomials: on a grid those that
    interpolate, and otherwise a sparse least-squares fit, chosen greedily by its leave-one-out error. There is a
    warning if that fit misses over 5 % of the variance.

    References
    ----------
    Babuška, Nobile and Tempone, "A stochastic collocation method for elliptic partial differential equations with
    random input data", SIAM J. Numer. Anal. 45 (2007).

    Blatman and Sudret, "An adaptive algorithm to build up sparse polynomial chaos expansions for stochastic finite
    element analysis", Probabilistic Engineering Mechanics 25 (2010).

    Examples
    --------
    The function 3 + ξ at one point in space, on the Gauss–Hermite rule with two nodes:

    >>> import numpy as np
    >>> from discretization import Normal, SampledChaos
    >>> chaos = SampledChaos([Normal()], np.array([[-1.0], [1.0]]), np.array([0.5, 0.5]), grid=[2])
    >>> x = np.array([[2.0, 4.0]])
    >>> chaos.mean(x), chaos.evaluate(x, np.array([[0.5]]))
    (array([3.]), array([[3.5]]))
    """

    def __init__(
        self, laws: Sequence[Law], points: np.ndarray, weights: np.ndarray, grid: Sequence[int] | None = None
    ) -> None:
        self.laws = tuple(laws)
        self.points = unmasked(points, "points")
        self.weights = unmasked(weights, "weights")
        self.grid = None if grid is None else list(grid)
        self.shape = (len(weights),)
        self.degree = max(self.grid) - 1 if self.grid else 0

    def multiplication(self, index: Index) -> tuple[Matrix]:
        return (sp.diags_array(polynomials(self.laws, [index], self.points)[0], format="csr"),)

    def weighting(self, matrix: Matrix, mean: float = 1.0, rest: float = 1.0) -> lr.Operator:
        on_all = rest * lr.KroneckerOperator([(matrix, sp.eye_array(*self.shape))])
        if mean == rest:
            return on_all
        take_mean = sp.linalg.aslinearoperator(self.weights[None])
        repeat = sp.linalg.aslinearoperator(np.ones((*self.shape, 1)))
        return on_all + (mean - rest) * lr.KroneckerOperator([(matrix, repeat @ take_mean)])

    def vector(self, modes: Modes) -> lr.LowRankMatrix:
        left = np.column_stack([unmasked(values, "a mode") for values in modes.values()])
        return lr.LowRankMatrix(left, polynomials(self.laws, list(modes), self.points).T)

    def contains(self, indices: Sequence[Index]) -> np.ndarray:
        return np.ones(len(indices), bool)

    def mean(self, x: TwoAxes) -> np.ndarray:
        return x @ self.weights

    def fluctuation(self, x: TwoAxes) -> np.ndarray:
        if isinstance(x, np.ndarray):
            deviations = x - self.mean(x)[:, None]
            deviations *= np.sqrt(self.weights)
            return deviations
        # Constant factors are left out, so that a deterministic function has no variance from rounding.
        varies = np.ptp(x.right, axis=0) > 0
        if not varies.any():
            return x.left[:, :0]
        return x.left[:, varies] @ self.fluctuation(x.right[:, varies].T)

    def _expansion(self, x: TwoAxes) -> tuple[list[Index], np.ndarray]:
        """Indices, and the coefficients of `x` in their polynomials."""
        if not isinstance(x, np.ndarray):
            indices, coefficients = self._expansion(x.right.T)
            return indices, x.left @ coefficients
        if self.grid:
            # The Gauss rule is exact for products of these polynomials, so projection is interpolation.
            indices = [tuple((k, d) for k, d in enumerate(degrees) if d) for degrees in np.ndindex(*self.grid)]
            return indices, (x * self.weights) @ polynomials(self.laws, indices, self.points).T
        if not np.ptp(x, axis=1).any():
            return [()], x[:, :1]
        indices, to_coefficients = sparse_fit(self.laws, self.points, self.weights, x)
        coefficients = x @ to_coefficients
        fitted_std = np.linalg.norm(coefficients[:, 1:])
        missed = 1 - fitted_std**2 / np.linalg.norm(self.fluctuation(x)) ** 2
        if missed > _MAX_UNEXPLAINED_VARIANCE and fitted_std > _ROUNDING_RTOL * np.linalg.norm(coefficients):
            message = f"this comes from polynomials fitted to the samples, which miss {missed:.0%} of the variance"
            warnings.warn(f"{message}: lower chaos.rtol for more samples", stacklevel=4)
        return indices, coefficients

    def evaluate(self, x: TwoAxes, xi: np.ndarray) -> np.ndarray:
        indices, coefficients = self._expansion(x)
        batch_size = max(MAX_TABLE_SIZE // len(indices), 1)
        batches = (xi[start : start + batch_size] for start in range(0, len(xi), batch_size))
        return np.hstack([coefficients @ polynomials(self.laws, indices, batch) for batch in batches])

    def draws(self, x: TwoAxes, count: int, seed: int = 0) -> np.ndarray:
        """The values of ``x`` at ``count`` outcomes, drawn from ``seed``. Off a grid, the samples are drawn again."""
        if self.grid:
            return super().draws(x, count, seed)
        chosen = np.random.default_rng(seed).choice(len(self.weights), count, p=self.weights)
        return x[:, chosen] if isinstance(x, np.ndarray) else x.left @ x.right[chosen].T

    def explained_variance(self, x: TwoAxes, subsets: Sequence[Collection[int]]) -> np.ndarray:
        """As for any chaos. The variance of ``x`` that a fit misses counts only for ``subsets`` of all variables."""
        variance = np.linalg.norm(self.fluctuation(x)) ** 2
        explained = np.array([variance if subset else 0.0 for subset in subsets])
        proper = [k for k, subset in enumerate(subsets) if 0 < len(subset) < len(self.laws)]
        if not proper:
            return explained
        indices, coefficients = self._expansion(x)
        variables = [{variable for variable, _ in index} for index in indices[1:]]
        variances = (coefficients[:, 1:] ** 2).sum(axis=0)
        for k in proper:
            fitted = sum(share for own, share in zip(variables, variances) if own.issubset(subsets[k]))
            explained[k] = min(fitted, variance)
        return explained

    def __repr__(self) -> str:
        return f"SampledChaos(variables={len(self.laws)}, outcomes={self.shape[0]:,})"
