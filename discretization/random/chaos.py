"""Polynomial chaos: the basis in the random variables, and what can be read from coefficients in it."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import Generic, TypeAlias, TypeVar

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh

import lowrank as lr
from discretization import validation
from discretization.random.indices import Index, IndexSet, Modes
from discretization.random.laws import Law

Coefficients: TypeAlias = np.ndarray | lr.LowRankMatrix | lr.TensorTrain
Matrix: TypeAlias = np.ndarray | sp.sparray
_X = TypeVar("_X", bound=Coefficients)
_Flat: TypeAlias = np.ndarray | lr.LowRankMatrix
_NEARLY_EXACT = 1e-11  # a flux is a difference of terms that may be a thousand times its size


class Chaos(ABC, Generic[_X]):
    """Orthonormal polynomials in independent variables. The first polynomial is the constant.

    Coefficients `x` have one axis for space, and then the axes of `shape`.
    """

    laws: tuple[Law, ...]
    degree: int
    shape: tuple[int, ...]

    @abstractmethod
    def multiplication(self, index: Index) -> tuple[Matrix, ...]:
        """The Kronecker factors, one for each axis of `shape`, of the matrix E[ψᵢ ψⱼ ψₖ] for i = `index`."""

    @abstractmethod
    def weighting(self, matrix: Matrix, mean: float = 1.0, rest: float = 1.0) -> lr.Operator:
        """`matrix` in space, times `mean` on the constant polynomial and times `rest` on all others."""

    @abstractmethod
    def vector(self, modes: Modes) -> _X:
        """The projection of Σ modes[α]·ψ_α, in low-rank form."""

    @abstractmethod
    def contains(self, indices: Sequence[Index]) -> np.ndarray:
        """Whether each of the `indices` is that of a polynomial in this chaos."""

    @abstractmethod
    def mean(self, x: _X) -> np.ndarray:
        """The coefficients in space of the mean of `x`."""

    @abstractmethod
    def fluctuation(self, x: _X) -> np.ndarray:
        """F, with a row for each spatial unknown, such that the covariance matrix of `x` is F Fᵀ."""

    @abstractmethod
    def evaluate(self, x: _X, xi: np.ndarray) -> np.ndarray:
        """`x` at outcomes: one column for each row of standardised variables in `xi`."""

    @abstractmethod
    def explained_variance(self, x: _X, subsets: Sequence[Collection[int]]) -> np.ndarray:
        """For each of the `subsets` of variables, the variance of the mean of `x` given those, summed over space."""

    def image(self, matrices: Mapping[Index, Matrix], x: _X) -> Coefficients:
        """The projection of Σ `matrices`[α]·ψ_α times `x`. It is meant for matrices with few rows."""
        terms = [(matrix, *self.multiplication(index)) for index, matrix in matrices.items()]
        return lr.truncate(lr.KroneckerOperator(terms).apply(x), _NEARLY_EXACT)

    def modes(self, x: _X, indices: Sequence[Index]) -> Modes:
        """The coefficients in space of `x`, for those `indices` that this chaos contains."""
        identity, kept = sp.eye_array(x.shape[0]), itertools.compress(indices, self.contains(indices))
        return {index: self.mean(lr.KroneckerOperator([(identity, *self.multiplication(index))]) @ x) for index in kept}

    def draws(self, x: _X, count: int, seed: int = 0) -> np.ndarray:
        """`x` at `count` random outcomes, drawn from `seed`: a column for each."""
        return self.evaluate(x, self.sample(count, seed))

    def sample(self, count: int, seed: int = 0) -> np.ndarray:
        """`count` random rows of standardised variables, drawn from `seed`."""
        return standardised(self.laws, np.random.default_rng(seed).random((count, len(self.laws))))


def standardised(laws: Sequence[Law], uniform: np.ndarray) -> np.ndarray:
    """Rows of points in the unit cube, `uniform`, as rows of standardised variables of these `laws`."""
    return np.array([law.quantile(column) for law, column in zip(laws, uniform.T)]).T.reshape(uniform.shape)


def covariance_root(gram: np.ndarray) -> np.ndarray:
    values, vectors = eigh(gram, check_finite=False)
    return vectors * np.sqrt(np.maximum(values, 0))


class TotalDegreeChaos(Chaos[_Flat]):
    """The polynomials of these `laws` with Σ `weights`[i]·α[i] ≤ `degree`, along one axis.

    Coefficients are a LowRankMatrix or an array.
    """

    def __init__(self, laws: Sequence[Law], degree: int, weights: Sequence[float] | None = None) -> None:
        self.laws, self.degree = tuple(laws), validation.integer(degree, "the chaos degree", 0, 200)
        self.weights = (
            [1.0] * len(laws) if weights is None else [validation.number(w, "a weight", least=1) for w in weights]
        )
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
        order, ends = np.argsort(variables, kind="stable"), np.cumsum(np.bincount(variables, minlength=len(self.laws)))
        return list(zip(np.split(rows[order], ends), np.split(self.indices.degrees[rows, slots][order], ends)))

    def multiplication(self, index: Index) -> tuple[Matrix]:
        if not index:
            return (self._identity,)
        if len(index) > 1 or index[0][1] > 1:
            return (self._general_multiplication(index),)
        variable = index[0][0]
        rows, degrees = self._entries_by_variable[variable]
        below = self.indices.positions(self.indices.keys[rows] - self.indices.steps[variable])
        a, b = self.laws[variable].recurrence(self.degree + 1)
        own = rows[a[degrees] != 0]
        values = np.concatenate([b[degrees - 1], b[degrees - 1], a[degrees][a[degrees] != 0]])
        places = (np.concatenate(parts).astype(np.int32) for parts in ([rows, below, own], [below, rows, own]))
        return (sp.coo_array((values, tuple(places)), self.shape * 2),)

    def _general_multiplication(self, index: Index) -> sp.coo_array:
        degrees = {variable: self.indices.degree_in(variable) for variable, _ in index}
        rest = self.indices.keys - sum(self.indices.steps[v] * d.astype(np.uint64) for v, d in degrees.items())
        groups = np.unique(rest, return_inverse=True)[1]
        membership = sp.csr_array((np.ones(len(groups)), groups, np.arange(len(groups) + 1)))
        matrix = (membership @ membership.T).tocoo()  # pairs that agree in all the other variables
        for variable, power in index:
            table = self.laws[variable].multiplication(power, self.degree)
            matrix.data *= table[degrees[variable][matrix.row], degrees[variable][matrix.col]]
        matrix.eliminate_zeros()
        return matrix

    def weighting(self, matrix: Matrix, mean: float = 1.0, rest: float = 1.0) -> lr.Operator:
        diagonal = np.append(float(mean), np.full(self.shape[0] - 1, rest))
        return lr.KroneckerOperator([(matrix, sp.csr_array(sp.diags_array(diagonal)))])

    def contains(self, indices: Sequence[Index]) -> np.ndarray:
        return self.indices.find(indices) >= 0

    def vector(self, modes: Modes) -> lr.LowRankMatrix:
        positions, left = self.indices.find(list(modes)), np.column_stack(list(modes.values()))
        kept = (positions >= 0) & left.any(axis=0)
        right = np.zeros((self.shape[0], kept.sum()))
        right[positions[kept], np.arange(kept.sum())] = 1
        return lr.LowRankMatrix(left[:, kept], right)

    def image(self, matrices: Mapping[Index, Matrix], x: _Flat) -> np.ndarray:
        left, right = (x, None) if isinstance(x, np.ndarray) else (x.left, x.right)
        total = np.zeros((self.shape[0], next(iter(matrices.values())).shape[0]))
        for index, matrix in matrices.items():
            product, coupling = (matrix @ left).T, sp.csr_array(self.multiplication(index)[0])
            rows = np.flatnonzero(np.diff(coupling.indptr))  # few of many, if there are many variables
            total[rows] += coupling[rows] @ product if right is None else (coupling[rows] @ right) @ product
        return total.T

    def modes(self, x: _Flat, indices: Sequence[Index]) -> Modes:
        kept = (positions := self.indices.find(indices)) >= 0
        columns = x[:, positions[kept]] if isinstance(x, np.ndarray) else x.left @ x.right[positions[kept]].T
        return dict(zip(itertools.compress(indices, kept), columns.T))

    def mean(self, x: _Flat) -> np.ndarray:
        return np.array(x[:, 0])

    def fluctuation(self, x: _Flat) -> np.ndarray:
        if isinstance(x, np.ndarray):
            return x[:, 1:]
        rows = x.right[1:][x.right[1:].any(axis=1)]
        return x.left @ covariance_root(rows.T @ rows) if rows.size else x.left[:, :0]

    def evaluate(self, x: _Flat, xi: np.ndarray) -> np.ndarray:
        tables = np.array([law.polynomials(column, self.degree).T for law, column in zip(self.laws, xi.T)])
        chunk, parts = max(4_000_000 // self.shape[0], 1), []
        for start in range(0, len(xi), chunk):
            values = np.ones((self.shape[0], len(xi[start : start + chunk])))
            for variables, degrees in zip(self.indices.variables.T, self.indices.degrees.T):
                values *= tables[:, :, start : start + chunk][variables, degrees]
            parts.append(x @ values)
        return np.hstack(parts)

    def explained_variance(self, x: _Flat, subsets: Sequence[Collection[int]]) -> np.ndarray:
        columns = x if isinstance(x, np.ndarray) else np.linalg.qr(x.left, mode="r") @ x.right.T
        energies = np.einsum("ij,ij->j", columns, columns)[1:]
        variables, absent = self.indices.variables[1:], self.indices.degrees[1:] == 0
        return np.array([energies[(np.isin(variables, list(subset)) | absent).all(axis=1)].sum() for subset in subsets])

    def __repr__(self) -> str:
        return f"TotalDegreeChaos(variables={len(self.laws)}, degree={self.degree}, polynomials={self.shape[0]:,})"
