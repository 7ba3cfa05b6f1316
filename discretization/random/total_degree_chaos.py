"""Chaos of bounded, possibly weighted, total degree, with coefficients in a matrix."""

import itertools
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

import lowrank as lr
from discretization import validation
from discretization.arrays import unmasked
from discretization.random.chaos import MAX_DEGREE, MAX_TABLE_SIZE, Chaos, Matrix, TwoAxes, covariance_root
from discretization.random.indices import Index, IndexSet, Modes
from discretization.random.laws import Law


class TotalDegreeChaos(Chaos[TwoAxes]):
    """The orthonormal polynomials ψ_α with Σ weights[i]·α[i] ≤ degree, along one axis.

    Coefficients are an array or a `lowrank.LowRankMatrix`, with a column for each polynomial.

    Parameters
    ----------
    laws : sequence of Law
        The law of each variable.
    degree : int
        The bound on the total degree.
    weights : sequence of float, optional
        A weight of at least 1 for each variable. A higher weight means a lower degree in it. The default is all 1.

    Attributes
    ----------
    indices : sequence of tuple
        The multi-index of each polynomial, in order of total degree.

    Raises
    ------
    lowrank.InputError
        If the degree or a weight is invalid.
    MemoryError
        If there would be too many polynomials.

    References
    ----------
    Xiu and Karniadakis, "The Wiener–Askey polynomial chaos for stochastic differential equations", SIAM J. Sci.
    Comput. 24 (2002).

    Examples
    --------
    >>> from discretization import Normal, TotalDegreeChaos, Uniform
    >>> TotalDegreeChaos([Uniform(), Normal()], 3).shape
    (10,)
    >>> chaos = TotalDegreeChaos([Uniform(), Normal()], 2, weights=[1, 2])
    >>> list(chaos.indices)
    [(), ((0, 1),), ((1, 1),), ((0, 2),)]
    """

    def __init__(self, laws: Sequence[Law], degree: int, weights: Sequence[float] | None = None) -> None:
        self.laws = tuple(laws)
        self.degree = validation.integer(degree, "the chaos degree", 0, MAX_DEGREE)
        if weights is None:
            weights = [1.0] * len(laws)
        self.weights = [validation.number(weight, "a weight", least=1) for weight in weights]
        if len(self.weights) != len(laws):
            raise lr.InputError(f"need a weight for each of the {len(laws)} random variables, got {len(self.weights)}")
        self.indices = IndexSet(self.weights, degree)
        self.shape = (len(self.indices),)

    @cached_property
    def _identity(self) -> sp.csr_array:
        return sp.eye_array(self.shape[0], format="csr")

    @cached_property
    def _entries_by_variable(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each variable, the polynomials that depend on it and their degrees in it."""
        rows, slots = np.nonzero(self.indices.degrees)
        variables = self.indices.variables[rows, slots]
        degrees = self.indices.degrees[rows, slots]
        order = np.argsort(variables, kind="stable")
        ends = np.cumsum(np.bincount(variables, minlength=len(self.laws)))
        return list(zip(np.split(rows[order], ends), np.split(degrees[order], ends)))

    def multiplication(self, index: Index) -> tuple[Matrix]:
        match index:
            case []:
                return (self._identity,)
            case [(variable, 1)]:
                return (self._times_variable(variable),)
        return (self._times_polynomial(index),)

    def _times_variable(self, variable: int) -> sp.coo_array:
        """By the three-term recurrence. It visits only the polynomials that depend on the variable, which are few."""
        rows, degrees = self._entries_by_variable[variable]
        one_lower = self.indices.positions(self.indices.keys[rows] - self.indices.steps[variable])
        a, b = self.laws[variable].recurrence(self.degree + 1)
        has_diagonal = a[degrees] != 0
        values = np.concatenate([b[degrees - 1], b[degrees - 1], a[degrees][has_diagonal]])
        i = np.concatenate([rows, one_lower, rows[has_diagonal]]).astype(np.int32)
        j = np.concatenate([one_lower, rows, rows[has_diagonal]]).astype(np.int32)
        return sp.coo_array((values, (i, j)), self.shape * 2)

    def _times_polynomial(self, index: Index) -> sp.coo_array:
        """It couples the pairs of polynomials that agree in all the variables which `index` does not have."""
        degrees = {variable: self.indices.degree_in(variable) for variable, _ in index}
        keys_of_the_rest = self.indices.keys.copy()
        for variable, own in degrees.items():
            keys_of_the_rest -= self.indices.steps[variable] * own.astype(np.uint64)
        groups = np.unique(keys_of_the_rest, return_inverse=True)[1]
        membership = sp.csr_array((np.ones(len(groups)), groups, np.arange(len(groups) + 1)))
        matrix = (membership @ membership.T).tocoo()
        for variable, degree in index:
            triple_products = self.laws[variable].multiplication(degree, self.degree)
            matrix.data *= triple_products[degrees[variable][matrix.row], degrees[variable][matrix.col]]
        matrix.eliminate_zeros()
        return matrix

    def weighting(self, matrix: Matrix, mean: float = 1.0, rest: float = 1.0) -> lr.Operator:
        diagonal = np.append(float(mean), np.full(self.shape[0] - 1, rest))
        return lr.KroneckerOperator([(matrix, sp.csr_array(sp.diags_array(diagonal)))])

    def contains(self, indices: Sequence[Index]) -> np.ndarray:
        return self.indices.find(indices) >= 0

    def vector(self, modes: Modes) -> lr.LowRankMatrix:
        positions = self.indices.find(list(modes))
        left = np.column_stack([unmasked(values, "a mode") for values in modes.values()])
        kept = (positions >= 0) & left.any(axis=0)
        right = np.zeros((self.shape[0], kept.sum()))
        right[positions[kept], np.arange(kept.sum())] = 1
        return lr.LowRankMatrix(left[:, kept], right)

    def image(self, matrices: Mapping[Index, Matrix], x: TwoAxes) -> np.ndarray:
        row_count = next(iter(matrices.values())).shape[0]
        total = np.zeros((self.shape[0], row_count))
        for index, matrix in matrices.items():
            coupling = sp.csr_array(self.multiplication(index)[0])
            # With many variables, most rows are empty.
            rows = np.flatnonzero(np.diff(coupling.indptr))
            if isinstance(x, np.ndarray):
                total[rows] += coupling[rows] @ (matrix @ x).T
            else:
                total[rows] += (coupling[rows] @ x.right) @ (matrix @ x.left).T
        return total.T

    def modes(self, x: TwoAxes, indices: Sequence[Index]) -> Modes:
        positions = self.indices.find(indices)
        kept = positions >= 0
        columns = x[:, positions[kept]] if isinstance(x, np.ndarray) else x.left @ x.right[positions[kept]].T
        return dict(zip(itertools.compress(indices, kept), columns.T))

    def mean(self, x: TwoAxes) -> np.ndarray:
        return np.array(x[:, 0])

    def fluctuation(self, x: TwoAxes) -> np.ndarray:
        if isinstance(x, np.ndarray):
            return x[:, 1:]
        right = x.right[1:]
        right = right[right.any(axis=1)]
        if not right.size:
            return x.left[:, :0]
        return x.left @ covariance_root(right.T @ right)

    def evaluate(self, x: TwoAxes, xi: np.ndarray) -> np.ndarray:
        xi = unmasked(xi, "xi")
        # These run over (variable, degree, outcome).
        tables = np.array([law.polynomials(column, self.degree).T for law, column in zip(self.laws, xi.T)])
        batch_size = max(MAX_TABLE_SIZE // self.shape[0], 1)
        parts = []
        for start in range(0, len(xi), batch_size):
            batch = slice(start, start + batch_size)
            values = np.ones((self.shape[0], len(xi[batch])))
            for variables, degrees in zip(self.indices.variables.T, self.indices.degrees.T):
                values *= tables[variables, degrees, batch]
            parts.append(x @ values)
        return np.hstack(parts)

    def explained_variance(self, x: TwoAxes, subsets: Sequence[Collection[int]]) -> np.ndarray:
        # The polynomials are orthonormal, so each adds the squared norm of its column to the variance.
        columns = x if isinstance(x, np.ndarray) else np.linalg.qr(x.left, mode="r") @ x.right.T
        variances = np.einsum("ij,ij->j", columns, columns)[1:]
        variables = self.indices.variables[1:]
        is_padding = self.indices.degrees[1:] == 0
        explained = []
        for subset in subsets:
            depends_only_on_subset = (np.isin(variables, list(subset)) | is_padding).all(axis=1)
            explained.append(variances[depends_only_on_subset].sum())
        return np.array(explained)

    def __repr__(self) -> str:
        return f"TotalDegreeChaos(variables={len(self.laws)}, degree={self.degree}, polynomials={self.shape[0]:,})"
