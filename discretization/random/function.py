"""A solved random function, and its statistics."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import lowrank as lr
from discretization import validation
from discretization.random.chaos import Chaos, Coefficients
from discretization.space.space import Space


class Probe(NamedTuple):
    """Statistics at points. `quantiles` has a row for each level and a column for each point."""

    mean: np.ndarray
    std: np.ndarray
    quantiles: np.ndarray


class Sobol(NamedTuple):
    """The share of the variance due to an input alone, and with all its interactions."""

    first_order: float
    total: float


class RandomFunction:
    """A function in a `space` and a `chaos`. Arrays over space hold values at `space.nodes`.

    `coefficients` is a LowRankMatrix, a TensorTrain or an array, and `variables` says which of the standardised
    variables belong to each input. Statistics come from the factors, without forming the full array.
    """

    def __init__(self, space: Space, chaos: Chaos, coefficients: Coefficients, variables: Mapping[str, range]) -> None:
        self.space, self.chaos, self.coefficients, self.variables = space, chaos, coefficients, dict(variables)

    @cached_property
    def mean(self) -> np.ndarray:
        """The mean at each node."""
        return self.space.nodal(self.chaos.mean(self.coefficients))

    @cached_property
    def variance(self) -> np.ndarray:
        """The variance at each node."""
        nodal = self.space.nodal(self.chaos.fluctuation(self.coefficients))
        return np.einsum("ij,ij->i", nodal, nodal)

    @property
    def std(self) -> np.ndarray:
        """The standard deviation at each node."""
        return np.sqrt(self.variance)

    def at(self, xi: ArrayLike | Mapping[str, ArrayLike]) -> np.ndarray:
        """The function at one outcome, or one row for each of several.

        An array `xi` holds standardised variables (mean 0, variance 1), in the order of the inputs. A mapping gives one
        outcome by name: a scalar input by its own value, a field by its standardised variables. What it omits is at
        its mean.
        """
        points = np.asarray(self._standardised(xi) if isinstance(xi, Mapping) else xi, float)
        if points.ndim not in (1, 2) or points.shape[-1] != len(self.chaos.laws) or not np.isfinite(points).all():
            raise lr.InputError(f"an outcome has {len(self.chaos.laws)} finite variables, but got shape {points.shape}")
        values = self.space.nodal(self.chaos.evaluate(self.coefficients, np.atleast_2d(points))).T
        return values if points.ndim == 2 else values[0]

    def _standardised(self, outcome: Mapping[str, ArrayLike]) -> np.ndarray:
        xi = np.zeros(len(self.chaos.laws))
        for name, value in outcome.items():
            if name not in self.variables:
                raise validation.unknown("random input", name, self.variables)
            variables = self.variables[name]
            if np.size(value) != len(variables):
                raise lr.InputError(f"'{name}' has {len(variables)} variables, but got {np.size(value)} values")
            mean, std = self.chaos.laws[variables[0]].moments if np.ndim(value) == 0 else (0.0, 1.0)
            xi[variables] = (np.asarray(value) - mean) / (std or np.inf)
        return xi

    def samples(self, count: int, seed: int = 0) -> np.ndarray:
        """One row for each of `count` random outcomes, drawn from `seed`."""
        return self.space.nodal(self.chaos.draws(self.coefficients, validation.integer(count, "count", 1), seed)).T

    def _at_points(self, points: ArrayLike) -> Any:
        return self.chaos.weighting(self.space.evaluation(points)) @ self.coefficients

    def probe(
        self, points: ArrayLike, quantiles: Sequence[float] = (0.05, 0.5, 0.95), samples: int = 20_000, seed: int = 0
    ) -> Probe:
        """Statistics at `points`, one to a row. The `quantiles` are those of `samples` outcomes, drawn from `seed`."""
        values = self._at_points(points)
        outcomes = self.chaos.draws(values, validation.integer(samples, "samples", 1), seed)
        std = np.linalg.norm(self.chaos.fluctuation(values), axis=1)
        return Probe(self.chaos.mean(values), std, np.quantile(outcomes, quantiles, axis=1))

    def sobol(self, point: ArrayLike | None = None, *, by_variable: bool = False) -> dict[str, Sobol]:
        """Sobol indices of each input, for the variance integrated over the domain or at one `point`.

        `by_variable` splits a field into its variables, named like "eta[0]".
        """
        groups = {name: set(variables) for name, variables in self.variables.items()}
        if by_variable:
            groups = {
                name if len(variables) == 1 else f"{name}[{k}]": {variable}
                for name, variables in self.variables.items()
                for k, variable in enumerate(variables)
            }
        everything = set(range(len(self.chaos.laws)))
        subsets = [everything, *groups.values(), *(everything - group for group in groups.values())]
        values = self.coefficients if point is None else self._at_points(point)
        variance, *explained = self.chaos.explained_variance(values, subsets).tolist()
        return {
            name: Sobol(alone / variance, max(1 - others / variance, 0.0)) if variance else Sobol(0.0, 0.0)
            for name, alone, others in zip(groups, explained, explained[len(groups) :])
        }

    def __repr__(self) -> str:
        return f"RandomFunction({self.space!r}, {self.chaos!r})"
