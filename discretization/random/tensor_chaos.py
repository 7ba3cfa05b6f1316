"""Chaos of full degree in each variable, with coefficients in tensor-train form."""

from collections.abc import Collection, Sequence

import numpy as np

import lowrank as lr
from discretization import validation
from discretization.random.chaos import Chaos, Matrix, covariance_root
from discretization.random.indices import Index, Modes
from discretization.random.laws import Law


class TensorChaos(Chaos[lr.TensorTrain]):
    """One axis for each of the `laws`, with polynomials up to `degree`. With no laws there is one axis of size 1."""

    def __init__(self, laws: Sequence[Law], degree: int) -> None:
        self.laws, self.degree = tuple(laws), validation.integer(degree, "the chaos degree", 0, 200)
        self.shape = (degree + 1,) * len(laws) or (1,)
        self._identity = np.eye(self.shape[0])

    def multiplication(self, index: Index) -> tuple[Matrix, ...]:
        factors = [self._identity] * len(self.shape)
        for variable, power in index:
            factors[variable] = self.laws[variable].multiplication(power, self.degree)
        return tuple(factors)

    def weighting(self, matrix: Matrix, mean: float = 1.0, rest: float = 1.0) -> lr.Operator:
        def term(factor: np.ndarray) -> lr.Operator:
            return lr.KroneckerOperator([(matrix, *[factor] * len(self.shape))])

        everywhere, on_mean = rest * term(self._identity), (mean - rest) * term(np.diag(self._identity[0]))
        return everywhere if mean == rest else everywhere + on_mean if rest else on_mean

    def contains(self, indices: Sequence[Index]) -> np.ndarray:
        return np.array([all(power <= self.degree for _, power in index) for index in indices])

    def vector(self, modes: Modes) -> lr.TensorTrain:
        """The projection of Σ `modes`[α]·ψ_α, exactly: a bond has a state for each distinct tail of the indices."""
        tails = [index for index, kept in zip(modes, self.contains(list(modes))) if kept]
        cores = [np.column_stack([modes[index] for index in tails])[None]]
        for variable, size in enumerate(self.shape):
            steps = [(t[0][1], t[1:]) if t and t[0][0] == variable else (0, t) for t in tails]
            places = {tail: place for place, tail in enumerate(dict.fromkeys(tail for _, tail in steps))}
            cores.append(np.zeros((len(tails), size, len(places))))
            for row, (power, tail) in enumerate(steps):
                cores[-1][row, power, places[tail]] = 1
            tails = list(places)
        return lr.TensorTrain(cores)

    def mean(self, x: lr.TensorTrain) -> np.ndarray:
        return x.cores[0][0] @ self._sweep(x, ())[0]

    def _sweep(self, x: lr.TensorTrain, variables: Collection[int]) -> tuple[np.ndarray, np.ndarray]:
        """At the first bond: the mean, and the covariance due to `variables`. Kept apart, nothing cancels."""
        mean, covariance = np.ones(1), np.zeros((1, 1))
        for variable, core in reversed(list(enumerate(x.cores[1:]))):
            core = core if variable in variables else core[:, :1]
            means = core @ mean
            covariance = np.tensordot(core @ covariance, core, ([1, 2], [1, 2])) + means[:, 1:] @ means[:, 1:].T
            mean = means[:, 0]
        return mean, covariance

    def fluctuation(self, x: lr.TensorTrain) -> np.ndarray:
        return x.cores[0][0] @ covariance_root(self._sweep(x, range(len(self.laws)))[1])

    def evaluate(self, x: lr.TensorTrain, xi: np.ndarray) -> np.ndarray:
        tables = [law.polynomials(column, self.degree) for law, column in zip(self.laws, xi.T)]
        values = np.ones((1, len(xi)))
        for core, table in zip(x.cores[:0:-1], tables[::-1] or [np.ones((len(xi), 1))]):
            values = np.einsum("aim,mi->am", np.tensordot(core, values, 1), table)
        return x.cores[0][0] @ values

    def explained_variance(self, x: lr.TensorTrain, subsets: Sequence[Collection[int]]) -> np.ndarray:
        gram = x.cores[0][0].T @ x.cores[0][0]
        return np.array([np.vdot(gram, self._sweep(x, subset)[1]) for subset in subsets])

    def __repr__(self) -> str:
        return f"TensorChaos(variables={len(self.laws)}, degree={self.degree})"
