"""A solved random function, and its statistics."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import lowrank as lr
from discretization import validation
from discretization.arrays import unmasked
from discretization.random.chaos import Chaos, Coefficients
from discretization.space.space import Space
from lowrank.runtime.notices import warn

# The relative error that rounding in a sparse solve leaves. A fluctuation or a change below it is noise.
SOLVE_ROUNDING = 1e-9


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
    """A function of space and of random inputs, such as a solved state or control.

    Arrays over space hold values at ``space.nodes``. Statistics come from the low-rank factors of the coefficients,
    without forming the full array.

    Parameters
    ----------
    space : Space
        The basis in space.
    chaos : Chaos
        The basis in the random variables.
    coefficients : ndarray, LowRankMatrix or TensorTrain
        The coefficients, with space on the first axis.
    variables : mapping
        For each random input, the ``range`` of its standardised variables.
    scale : float, optional
        The L² norm to which its rounding error is relative, if that exceeds its own: a difference has the scale of
        what was subtracted.
    error : float, optional
        The L² norm of the error that an iterative solve may have left in it.

    Examples
    --------
    The function 2 + a·x, for a normal input a of mean 0 and standard deviation 1:

    >>> import numpy as np
    >>> import discretization as d
    >>> space = d.Space(d.rectangle([[0, 1], [0, 1]], [2, 2]))
    >>> chaos = d.TotalDegreeChaos([d.Normal(0, 1)], 1)
    >>> nodal = np.column_stack([np.full(space.size, 2.0), space.nodes[0]])
    >>> y = d.RandomFunction(space, chaos, space.coefficients(nodal), {"a": range(1)})
    >>> np.allclose(y.mean, 2), np.allclose(y.std, space.nodes[0])
    (True, True)
    >>> np.allclose(y.at({"a": 3}), 2 + 3 * space.nodes[0])
    True
    >>> y.probe([[0.25, 0.6]]).std.round(8)
    array([0.25])
    >>> y.sobol()
    {'a': Sobol(first_order=1.0, total=1.0)}
    """

    def __init__(
        self,
        space: Space,
        chaos: Chaos,
        coefficients: Coefficients,
        variables: Mapping[str, range],
        *,
        scale: float = 0.0,
        error: float = 0.0,
    ) -> None:
        self.space = space
        self.chaos = chaos
        self.coefficients = coefficients
        if isinstance(coefficients, np.ndarray):
            self.coefficients = unmasked(coefficients, "coefficients")
        self.variables = dict(variables)
        self.scale = scale
        self.error = error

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
        """Evaluate the function at outcomes of the random inputs.

        Parameters
        ----------
        xi : array_like or mapping
            An array holds standardised variables (mean 0, variance 1) in the order of the inputs: one outcome, or a
            row for each. A mapping gives one outcome by name: a scalar input by its own value, a field by its
            standardised variables. What it omits is at its mean.

        Returns
        -------
        ndarray
            The value at each node, in a row for each outcome if there are several.

        Raises
        ------
        lowrank.InputError
            If a name is unknown, or the number of variables is wrong.
        """
        points = self._standardised(xi) if isinstance(xi, Mapping) else unmasked(xi, "xi", float)
        if points.ndim not in (1, 2) or points.shape[-1] != len(self.chaos.laws) or not np.isfinite(points).all():
            raise lr.InputError(f"an outcome has {len(self.chaos.laws)} finite variables, but got shape {points.shape}")
        values = self.space.nodal(self.chaos.evaluate(self.coefficients, np.atleast_2d(points))).T
        return values if points.ndim == 2 else values[0]

    def _standardised(self, outcome: Mapping[str, ArrayLike]) -> np.ndarray:
        xi = np.zeros(len(self.chaos.laws))
        for name, given in outcome.items():
            if name not in self.variables:
                raise validation.unknown("random input", name, self.variables)
            variables = self.variables[name]
            value = unmasked(given, f"'{name}'")
            if value.size != len(variables):
                raise lr.InputError(f"'{name}' has {len(variables)} variables, but got {value.size} values")
            if value.ndim:
                xi[variables] = value
            else:
                mean, std = self.chaos.laws[variables[0]].moments
                xi[variables] = (value - mean) / std if std else 0.0
        return xi

    def samples(self, count: int, seed: int = 0) -> np.ndarray:
        """The values at the nodes, in a row for each of ``count`` random outcomes that are drawn from ``seed``."""
        count = validation.integer(count, "count", 1)
        return self.space.nodal(self.chaos.draws(self.coefficients, count, seed)).T

    def _at_points(self, points: ArrayLike) -> Any:
        return self.chaos.weighting(self.space.evaluation(points)) @ self.coefficients

    def probe(
        self, points: ArrayLike, quantiles: Sequence[float] = (0.05, 0.5, 0.95), samples: int = 20_000, seed: int = 0
    ) -> Probe:
        """Statistics at points of the domain.

        Parameters
        ----------
        points : array_like of shape (points, dimension)
            The coordinates. On a facet, the function is the mean of its sides.
        quantiles : sequence of float, optional
            The levels of the quantiles, between 0 and 1.
        samples : int, optional
            The number of random outcomes from which the quantiles are estimated.
        seed : int, optional
            The seed of those outcomes.

        Returns
        -------
        Probe
            A named tuple of ``mean`` and ``std``, with an entry for each point, and ``quantiles``, with a row for each
            level and a column for each point. Only the quantiles have a sampling error.

        Raises
        ------
        lowrank.InputError
            If a point lies outside the mesh.
        """
        values = self._at_points(points)
        outcomes = self.chaos.draws(values, validation.integer(samples, "samples", 1), seed)
        std = np.linalg.norm(self.chaos.fluctuation(values), axis=1)
        return Probe(self.chaos.mean(values), std, np.quantile(outcomes, unmasked(quantiles, "quantiles"), axis=1))

    def sobol(self, point: ArrayLike | None = None, *, by_variable: bool = False) -> dict[str, Sobol]:
        """Sobol indices: the share of the variance that is due to each random input.

        Parameters
        ----------
        point : array_like, optional
            Where the variance is taken. The default is its integral over the domain.
        by_variable : bool, optional
            Whether to split a field into its variables, named like ``"eta[0]"``.

        Returns
        -------
        dict
            For each input a named tuple: ``first_order`` is the share of that input alone, and ``total`` includes all
            its interactions. Both are 0 if there is no variance beyond rounding.

        Warns
        -----
        UserWarning
            If the variance is so small that the solver's error may account for it.

        References
        ----------
        Sudret, "Global sensitivity analysis using polynomial chaos expansions", Reliab. Eng. Syst. Saf. 93 (2008).
        """
        groups: dict[str, set[int]] = {}
        for name, variables in self.variables.items():
            if by_variable and len(variables) != 1:
                groups |= {f"{name}[{k}]": {variable} for k, variable in enumerate(variables)}
            else:
                groups[name] = set(variables)
        everything = set(range(len(self.chaos.laws)))
        complements = [everything - group for group in groups.values()]
        values = self.coefficients if point is None else self._at_points(point)
        (variance,) = self.chaos.explained_variance(values, [everything]).tolist()
        # At a point, the errors count with their root mean square over the domain.
        std = math.sqrt(variance if point is None else variance * self.space.measures.sum())
        rounding, solver_error = self._noise_levels
        if std <= rounding:
            return dict.fromkeys(groups, Sobol(0.0, 0.0))
        if std <= solver_error:
            message = "this variance is within the error of the solve, so its Sobol indices may be noise"
            warn(message + (": lower solver.rtol" if std <= self.error else ""))
        # One call serves all subsets, since a sampled function must be fitted first.
        explained = self.chaos.explained_variance(values, [*groups.values(), *complements]).tolist()
        by_group = explained[: len(groups)]
        by_complement = explained[len(groups) :]
        return {
            name: Sobol(first_order=alone / variance, total=max(1 - without / variance, 0.0))
            for name, alone, without in zip(groups, by_group, by_complement)
        }

    @cached_property
    def _noise_levels(self) -> tuple[float, float]:
        """The L² norms of what rounding leaves even in a well-posed problem, and of what the solve may have left."""
        mean = lr.norm(self.chaos.mean(self.coefficients))
        size = max(math.hypot(mean, lr.norm(self.chaos.fluctuation(self.coefficients))), self.scale)
        # A stiffness matrix has a condition number of order h⁻².
        condition = self.space.size ** (2 / self.space.dimension)
        return float(np.finfo(float).eps) * condition * size, max(SOLVE_ROUNDING * size, self.error)

    def __repr__(self) -> str:
        return f"RandomFunction({self.space!r}, {self.chaos!r})"
