"""The cost in time. Each term is one in space, integrated over the run or taken at its end."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from discretization.internal import TimeGrid, over_times
from ocp.objective.cost import Cost, Term
from ocp.problem.statement import Objective, is_uncontrolled_mean


class TermInTime(Term):
    """The `spatial` term at the `times` of these numbers. Its rows take the coefficients there times the `factors`.

    `data` has the wanted values of its rows at each of those times, in place of the spatial term's own.
    """

    def __init__(self, spatial: Term, grid: TimeGrid, is_final: bool = False, data: np.ndarray | None = None) -> None:
        self.spatial = spatial
        self._grid = grid
        self.target = spatial.target
        self.weight = spatial.weight
        self.risk_aversion = spatial.risk_aversion
        self.times = np.arange(1, len(grid.times))[-1 if is_final else 0 :]
        self.factors = 1 / grid.scales[self.times] if is_final else np.ones(len(self.times))
        self._values = spatial.data if data is None else data
        self._fixed_target: np.ndarray | None = None

    @cached_property
    def in_time(self) -> sp.csr_array:
        shape = len(self.times), len(self._grid.times)
        return sp.csr_array((self.factors, self.times, np.arange(len(self.times) + 1)), shape)

    @cached_property
    def observation(self) -> sp.csr_array:  # type: ignore[override]
        return sp.csr_array(sp.kron(self.in_time, self.spatial.observation, format="csr"))

    @cached_property
    def normal_matrix(self) -> sp.csr_array:
        return sp.csr_array(sp.kron(self.in_time.T @ self.in_time, self.spatial.normal_matrix, format="csr"))

    @cached_property
    def data(self) -> np.ndarray:  # type: ignore[override]
        return ((self.factors * self._grid.scales[self.times])[:, None] * self._values).ravel()

    def target_values(self, xi: np.ndarray) -> np.ndarray:
        """At its `times`, as from `over_times`."""
        times = self._grid.data_times[self.times]
        return over_times(self.spatial.target_at, [self.target], xi, times, self.spatial.space.size)

    def target_at(self, xi: np.ndarray) -> np.ndarray:
        if self._fixed_target is not None:
            return self._fixed_target
        values = self.target_values(xi)
        target = np.zeros((len(self._grid.times), *values.shape[1:]))
        target[self.times] = self._grid.scales[self.times, None, None] * values
        target = target.reshape(-1, target.shape[2])
        if not self.target.is_uncertain:
            self._fixed_target = target
        return target

    def observed(self, trajectory: np.ndarray) -> np.ndarray:
        """The rows for coefficients over (time, space), as (time, row). This needs no matrix over all times."""
        observation, at_times = self.spatial.observation, trajectory[self.times[0] :]
        is_square = observation.shape[0] == observation.shape[1]
        if is_square and observation.count_nonzero() == np.count_nonzero(observation.diagonal()):
            rows = at_times * observation.diagonal()  # a sparse product would transpose the trajectory twice
        else:
            rows = at_times @ observation.T
        rows *= self.factors[:, None]
        return rows


class CostInTime(Cost):
    def __init__(self, objective: Objective | None, terms: Sequence[TermInTime], size: int) -> None:
        self.regularization = objective.regularization if objective else 0.0
        self.tracks_uncontrolled_mean = objective is not None and is_uncontrolled_mean(objective.target)
        self.target_shift = np.zeros(size)
        self.terms: list[TermInTime] = list(terms)  # type: ignore[assignment]
