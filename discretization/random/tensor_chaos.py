"""Chaos of full degree in each variable, with coefficients in tensor-train form."""

from collections.abc import Collection, Sequence

import numpy as np

import lowrank as lr
from discretization import validation
from discretization.arrays import unmasked
from discretization.random.chaos import MAX_DEGREE, Chaos, Matrix
from discretization.random.indices import Index, Modes
from discretization.random.laws import Law


class TensorChaos(Chaos[lr.TensorTrain]):
    """All products of orthonormal polynomials up to one degree, with an axis for each variable.

    Coefficients are a `lowrank.TensorTrain`, whose first axis is space.

    Parameters
    ----------
    laws : sequence of Law
        The law of each variable. With none, there is one axis of size 1.
    degree : int
        The highest degree in each variable.

    References
    ----------
    Dolgov, Khoromskij, Litvinenko and Matthies, "Polynomial chaos expansion of random coefficients and the solution of
    stochastic partial differential equations in the tensor train format", SIAM/ASA J. Uncertain. Quantif. 3 (2015).

    Examples
    --------
    The function 5 + 3ξ₀ + 4ξ₁ξ₂, at one point in space:

    >>> import numpy as np
    >>> from discretization import TensorChaos, Uniform
    >>> chaos = TensorChaos([Uniform()] * 3, 2)
    >>> x = chaos.vector({(): np.array([5.0]), ((0, 1),): np.array([3.0]), ((1, 1), (2, 1)): np.array([4.0])})
    >>> x.shape
    (1, 3, 3, 3)
    >>> chaos.mean(x), chaos.explained_variance(x, [{0}, {1}, {1, 2}])
    (array([5.]), array([ 9.,  0., 16.]))
    """

    def __init__(self, laws: Sequence[Law], degree: int) -> None:
        self.laws = tuple(laws)
        self.degree = validation.integer(degree, "the chaos degree", 0, MAX_DEGREE)
        self.shape = (degree + 1,) * len(laws) if self.laws else (1,)
        self._identity = np.eye(self.shape[0])

    def multiplication(self, index: Index) -> tuple[Matrix, ...]:
        factors = [self._identity] * len(self.shape)
        for variable, degree in index:
            factors[variable] = self.laws[variable].multiplication(degree, self.degree)
        return tuple(factors)

    def weighting(self, matrix: Matrix, mean: float = 1.0, rest: float = 1.0) -> lr.Operator:
        def on_each_axis(factor: np.ndarray) -> lr.Operator:
            return lr.KroneckerOperator([(matrix, *[factor] * len(self.shape))])

        on_all = rest * on_each_axis(self._identity)
        if mean == rest:
            return on_all
        on_mean = (mean - rest) * on_each_axis(np.diag(self._identity[0]))
        return on_all + on_mean if rest else on_mean

    def contains(self, indices: Sequence[Index]) -> np.ndarray:
        return np.array([all(degree <= self.degree for _, degree in index) for index in indices])

    def vector(self, modes: Modes) -> lr.TensorTrain:
        """The projection of Σ modes[α]·ψ_α, exactly. Each bond has one state for each distinct tail of the indices."""
        tails = [index for index, is_contained in zip(modes, self.contains(list(modes))) if is_contained]
        cores = [np.column_stack([unmasked(modes[index], "a mode") for index in tails])[None]]
        for variable, size in enumerate(self.shape):
            degrees = [dict(tail).get(variable, 0) for tail in tails]
            next_tails = [tail[1:] if degree else tail for tail, degree in zip(tails, degrees)]
            states = {tail: state for state, tail in enumerate(dict.fromkeys(next_tails))}
            core = np.zeros((len(tails), size, len(states)))
            for row, (degree, tail) in enumerate(zip(degrees, next_tails)):
                core[row, degree, states[tail]] = 1
            cores.append(core)
            tails = list(states)
        return lr.TensorTrain(cores)

    def _moments_at_first_bond(self, x: lr.TensorTrain, variables: Collection[int]) -> tuple[np.ndarray, np.ndarray]:
        """The mean of the random cores' product, and F with F Fᵀ the covariance of its mean given these `variables`.

        F is accumulated apart from the mean, and is never squared. Either would lose a small variance to rounding.
        """
        mean = np.ones(1)
        root = np.zeros((1, 1))
        for variable, core in reversed(list(enumerate(x.cores[1:]))):
            if variable not in variables:
                core = core[:, :1]
            by_degree = core @ mean
            of_later_variables = (core @ root).reshape(len(core), -1)
            columns = np.hstack([of_later_variables, by_degree[:, 1:]])
            root = np.transpose(np.linalg.qr(columns.T, mode="r"))
            mean = by_degree[:, 0]
        return mean, root

    def mean(self, x: lr.TensorTrain) -> np.ndarray:
        mean, _ = self._moments_at_first_bond(x, ())
        return x.cores[0][0] @ mean

    def fluctuation(self, x: lr.TensorTrain) -> np.ndarray:
        _, root = self._moments_at_first_bond(x, range(len(self.laws)))
        return x.cores[0][0] @ root

    def evaluate(self, x: lr.TensorTrain, xi: np.ndarray) -> np.ndarray:
        xi = unmasked(xi, "xi")
        tables = [law.polynomials(column, self.degree) for law, column in zip(self.laws, xi.T)]
        if not tables:
            tables = [np.ones((len(xi), 1))]
        values = np.ones((1, len(xi)))
        for core, table in zip(reversed(x.cores[1:]), reversed(tables)):
            values = np.einsum("aim,mi->am", np.tensordot(core, values, 1), table)
        return x.cores[0][0] @ values

    def explained_variance(self, x: lr.TensorTrain, subsets: Sequence[Collection[int]]) -> np.ndarray:
        in_space = np.linalg.qr(x.cores[0][0], mode="r")
        return np.array([np.sum((in_space @ self._moments_at_first_bond(x, subset)[1]) ** 2) for subset in subsets])

    def __repr__(self) -> str:
        return f"TensorChaos(variables={len(self.laws)}, degree={self.degree})"
