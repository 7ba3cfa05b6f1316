"""Polynomial chaos: the basis in the random variables, and what can be read from coefficients in it."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from typing import Generic, TypeAlias, TypeVar

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh

import lowrank as lr
from discretization.arrays import unmasked
from discretization.random.indices import Index, Modes
from discretization.random.laws import Law

Coefficients: TypeAlias = np.ndarray | lr.LowRankMatrix | lr.TensorTrain
TwoAxes: TypeAlias = np.ndarray | lr.LowRankMatrix
Matrix: TypeAlias = np.ndarray | sp.sparray
_X = TypeVar("_X", bound=Coefficients)

# No problem that can be solved needs a higher degree, so one is taken for a mistake.
MAX_DEGREE = 200
# Polynomials are evaluated at batches of outcomes, in tables of at most so many numbers (32 MB).
MAX_TABLE_SIZE = 4_000_000
# An image is truncated almost without loss: a flux is a difference of terms that may be a thousand times its size.
_IMAGE_RTOL = 1e-11


class Chaos(ABC, Generic[_X]):
    """A basis for functions of independent random variables.

    The coefficients ``x`` of a random function have one axis for space, and then the axes of ``shape``. In a basis of
    orthonormal polynomials ψ_α, the first is the constant. A multi-index α is a tuple of (variable, degree) pairs.

    Attributes
    ----------
    laws : tuple of Law
        The law of each standardised variable.
    degree : int
        The highest degree of a polynomial.
    shape : tuple of int
        The sizes of the random axes.

    See Also
    --------
    TotalDegreeChaos : Polynomials of bounded total degree, along one axis.
    TensorChaos : Polynomials of bounded degree in each variable, with an axis for each.
    SampledChaos : Values at weighted outcomes.
    """

    laws: tuple[Law, ...]
    degree: int
    shape: tuple[int, ...]

    @abstractmethod
    def multiplication(self, index: Index) -> tuple[Matrix, ...]:
        """The Kronecker factors, one for each axis of ``shape``, of the matrix E[ψᵢ ψⱼ ψₖ] for i = ``index``."""

    @abstractmethod
    def weighting(self, matrix: Matrix, mean: float = 1.0, rest: float = 1.0) -> lr.Operator:
        """The operator that applies ``matrix`` in space, times ``mean`` to the mean and ``rest`` to the fluctuation."""

    @abstractmethod
    def vector(self, modes: Modes) -> _X:
        """The projection of Σ modes[α]·ψ_α, in low-rank form."""

    @abstractmethod
    def contains(self, indices: Sequence[Index]) -> np.ndarray:
        """Whether each of the ``indices`` is that of a polynomial in this chaos."""

    @abstractmethod
    def mean(self, x: _X) -> np.ndarray:
        """The coefficients in space of the mean of ``x``."""

    @abstractmethod
    def fluctuation(self, x: _X) -> np.ndarray:
        """A matrix F, with a row for each spatial unknown, such that the covariance matrix of ``x`` is F Fᵀ."""

    @abstractmethod
    def evaluate(self, x: _X, xi: np.ndarray) -> np.ndarray:
        """The values of ``x`` at outcomes: one column for each row of standardised variables in ``xi``."""

    @abstractmethod
    def explained_variance(self, x: _X, subsets: Sequence[Collection[int]]) -> np.ndarray:
        """The variance of the mean of ``x`` given each of the ``subsets`` of variables, summed over space."""

    def image(self, matrices: Mapping[Index, Matrix], x: _X) -> Coefficients:
        """The projection of Σ matrices[α]·ψ_α times ``x``. It is meant for ``matrices`` with few rows."""
        terms = [(matrix, *self.multiplication(index)) for index, matrix in matrices.items()]
        return lr.truncate(lr.KroneckerOperator(terms).apply(x), _IMAGE_RTOL)

    def modes(self, x: _X, indices: Sequence[Index]) -> Modes:
        """The coefficients in space of ``x``, E[x ψ_α], for those ``indices`` that this chaos contains."""
        identity = sp.eye_array(x.shape[0])
        modes = {}
        for index in itertools.compress(indices, self.contains(indices)):
            times_polynomial = lr.KroneckerOperator([(identity, *self.multiplication(index))])
            modes[index] = self.mean(times_polynomial @ x)
        return modes

    def draws(self, x: _X, count: int, seed: int = 0) -> np.ndarray:
        """The values of ``x`` at ``count`` random outcomes, drawn from ``seed``: a column for each."""
        return self.evaluate(x, self.sample(count, seed))

    def sample(self, count: int, seed: int = 0) -> np.ndarray:
        """``count`` random rows of standardised variables, drawn from ``seed``."""
        return standardised(self.laws, np.random.default_rng(seed).random((count, len(self.laws))))


def standardised(laws: Sequence[Law], uniform: np.ndarray) -> np.ndarray:
    """Map points of the unit cube to standardised variables, by the quantiles of their laws.

    Parameters
    ----------
    laws : sequence of Law
        The law of each variable.
    uniform : ndarray of shape (outcomes, variables)
        The points, such as those of a Sobol sequence.

    Returns
    -------
    ndarray of shape (outcomes, variables)
        The outcomes. For uniformly distributed points, each column has its law's shape, mean 0 and variance 1.

    Examples
    --------
    >>> import numpy as np
    >>> from discretization import Normal, Uniform, standardised
    >>> standardised([Uniform(), Normal()], np.array([[1.0, 0.975]])).round(3)
    array([[1.732, 1.96 ]])
    """
    uniform = unmasked(uniform, "uniform")
    columns = [law.quantile(column) for law, column in zip(laws, uniform.T)]
    return np.array(columns).T.reshape(uniform.shape)


def covariance_root(covariance: np.ndarray) -> np.ndarray:
    """F with F Fᵀ = `covariance`. Unlike a Cholesky factor, it exists for a singular matrix."""
    values, vectors = eigh(covariance, check_finite=False)
    return vectors * np.sqrt(np.maximum(values, 0))
