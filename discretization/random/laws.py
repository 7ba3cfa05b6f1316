"""Probability laws and their orthonormal polynomials.

Polynomials are those of the standardised variable ξ = (value − mean) / std, and come from the three-term recurrence.
Moments, which lose all accuracy for a law like Normal(10, 0.1), are never used.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from discretization import validation


class Law(ABC):
    """A probability law, with the orthonormal polynomials of its standardised variable ξ."""

    @property
    @abstractmethod
    def moments(self) -> tuple[float, float]:
        """The mean and the standard deviation."""

    @property
    @abstractmethod
    def support(self) -> tuple[float, float]:
        """The range of ξ."""

    @abstractmethod
    def recurrence(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        """a and b in ξψₖ = b[k−1]ψₖ₋₁ + a[k]ψₖ + b[k]ψₖ₊₁, for k below `size`."""

    @abstractmethod
    def quantile(self, probability: np.ndarray) -> np.ndarray:
        """The value of ξ that each `probability` of the outcomes lies below."""

    def polynomials(self, xi: np.ndarray, degree: int) -> np.ndarray:
        """The polynomials up to `degree` at `xi`. The last axis runs over the degrees."""
        a, b = self.recurrence(degree + 1)
        values = [np.zeros_like(xi, float), np.ones_like(xi, float)]
        for k in range(degree):
            values.append(((xi - a[k]) * values[-1] - b[k - 1] * values[-2]) / b[k])
        return np.stack(values[1:], axis=-1)

    def multiplication(self, factor: int, degree: int) -> np.ndarray:
        """The matrix of E[ψᵢ ψⱼ ψₖ] for i = `factor`, and j and k up to `degree`."""
        size = degree + factor + 1
        a, b = self.recurrence(size)
        jacobi = np.diag(a) + np.diag(b[:-1], 1) + np.diag(b[:-1], -1)
        before, matrix = np.zeros_like(jacobi), np.eye(size)
        for k in range(factor):
            before, matrix = matrix, (jacobi @ matrix - a[k] * matrix - b[k - 1] * before) / b[k]
        rows, columns = np.ogrid[: degree + 1, : degree + 1]
        return np.where(rows + columns >= factor, matrix[: degree + 1, : degree + 1], 0.0)


@dataclass(frozen=True)
class Uniform(Law):
    """Uniform on [low, high], with Legendre polynomials."""

    low: float = -1.0
    high: float = 1.0

    def __post_init__(self) -> None:
        validation.number(self.high, "high", least=validation.number(self.low, "low"))

    @property
    def moments(self) -> tuple[float, float]:
        return (self.low + self.high) / 2, (self.high - self.low) / math.sqrt(12)

    @property
    def support(self) -> tuple[float, float]:
        return -math.sqrt(3), math.sqrt(3)

    def recurrence(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        k = np.arange(1, size + 1)
        return np.zeros(size), k * np.sqrt(3 / (4 * k**2 - 1))

    def quantile(self, probability: np.ndarray) -> np.ndarray:
        return math.sqrt(3) * (2 * probability - 1)


@dataclass(frozen=True)
class Normal(Law):
    """Normal with this `mean` and `std`, with Hermite polynomials."""

    mean: float = 0.0
    std: float = 1.0

    def __post_init__(self) -> None:
        validation.number(self.mean, "mean")
        validation.number(self.std, "std", least=0)

    @property
    def moments(self) -> tuple[float, float]:
        return self.mean, self.std

    @property
    def support(self) -> tuple[float, float]:
        return -math.inf, math.inf

    def recurrence(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros(size), np.sqrt(np.arange(1, size + 1))

    def quantile(self, probability: np.ndarray) -> np.ndarray:
        from scipy.special import ndtri

        return ndtri(np.clip(probability, 1e-16, 1 - 1e-16))


@dataclass(frozen=True)
class Beta(Law):
    """On [low, high], with density proportional to (x − low)^(alpha − 1) (high − x)^(beta − 1). Jacobi polynomials."""

    alpha: float
    beta: float
    low: float = 0.0
    high: float = 1.0

    def __post_init__(self) -> None:
        validation.number(self.alpha, "alpha", above=0)
        validation.number(self.beta, "beta", above=0)
        validation.number(self.high, "high", least=validation.number(self.low, "low"))

    @property
    def _unit_moments(self) -> tuple[float, float]:
        total = self.alpha + self.beta
        return self.alpha / total, math.sqrt(self.alpha * self.beta / (total + 1)) / total

    @property
    def moments(self) -> tuple[float, float]:
        mean, std = self._unit_moments
        return self.low + mean * (self.high - self.low), std * (self.high - self.low)

    @property
    def support(self) -> tuple[float, float]:
        mean, std = self._unit_moments
        return -mean / std, (1 - mean) / std

    def recurrence(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        p, q, (mean, std) = self.alpha, self.beta, self._unit_moments
        # The general formulas are 0/0 in their first entries for some shapes; those entries are the mean and std.
        k = np.arange(1.0, size)
        a = 0.5 + (p - q) * (p + q - 2) / (2 * (2 * k + p + q - 2) * (2 * k + p + q))
        k, s = k + 1, 2 * k + p + q
        b = np.sqrt(k * (k + p - 1) * (k + q - 1) * (k + p + q - 2) / (s**2 * (s**2 - 1)))
        return np.append(0.0, (a - mean) / std), np.append(1.0, b / std)

    def quantile(self, probability: np.ndarray) -> np.ndarray:
        from scipy.special import betaincinv

        mean, std = self._unit_moments
        return (betaincinv(self.alpha, self.beta, probability) - mean) / std


LAWS: dict[str, type[Law]] = {"uniform": Uniform, "normal": Normal, "beta": Beta}
