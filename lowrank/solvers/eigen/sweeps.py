"""The eigensolver's part in a sweep."""

import math
from collections.abc import Sequence

import numpy as np

from lowrank.kernels import dense
from lowrank.operators.cores import Core
from lowrank.runtime.randomness import generator
from lowrank.solvers.alternating.environments import Environments, LocalOperator
from lowrank.solvers.alternating.schedule import SweepPlan
from lowrank.solvers.alternating.sweep import Enrichment, SweepMethod, subspace_expansion
from lowrank.solvers.alternating.truncation import Truncation
from lowrank.solvers.eigen.local import LocalEigensolver

_LEAST_ROOM = 4  # of rank, for each vector
_SINGLE_FROM_ENTRIES = 1000  # of the active core; on fewer, converting costs what it saves
_LARGEST_SINGLE = 1e10  # three such factors stay within the range of single precision


class Minimisation(SweepMethod):
    """Tolerances are for the residual or, `by_value`, for the root of the values' error. `unit` multiplies them."""

    def __init__(
        self,
        operators: Sequence[Sequence[Core]],
        start: Sequence[Sequence[np.ndarray]],
        count: int,
        dtype: np.dtype,
        local: LocalEigensolver,
    ) -> None:
        self.environments, self.truncation, self.local = Environments(operators, [], start, dtype), Truncation(), local
        self.values, self.is_rough = np.zeros(0), False
        self._has_mass, self._rng = len(operators) > 1, generator()
        self.by_value, self.unit, self.square_residuals, self.unsettled = True, 1.0, 0.0, 0
        self.update(0.0)
        self.keep(count)

    def keep(self, count: int) -> None:
        self.environments.active, self.values = self.environments.active[:count], self.values[:count]

    @property
    def lost(self) -> float:
        """About how far the last sweep's cuts raised the values."""
        return sum(damage * (damage if self.by_value else norm) for damage, norm in self.truncation.discarded)

    def _operators(self) -> tuple[LocalOperator, LocalOperator | None]:
        """In single precision, at twice the speed, if that will do. The last core gives the values, and is exact."""
        environments, A = self.environments, self.environments.operator(0)
        if self._has_mass:
            return A, environments.operator(1)
        is_worth_it = environments.active.size >= _SINGLE_FROM_ENTRIES and A.core.small_matrix is not None
        if not (self.is_rough and is_worth_it and environments.position < environments.count - 1):
            return A, None
        if max(dense.frobenius(part) for part in (A.left, A.right, A.core.strengths)) > _LARGEST_SINGLE:
            return A, None
        return LocalOperator(dense.single(A.left), A.core.single, dense.single(A.right)), None

    def begin_sweep(self, plan: SweepPlan) -> None:
        """Several vectors could multiply a rank by their number in one sweep, long before the directions are good."""
        rank = max(self.environments.rank, _LEAST_ROOM * len(self.values))
        self.truncation.reset(rank + plan.enrichment_rank(rank) // 2 if plan.growth else None)
        self._plan = plan
        self._room = rank + plan.enrichment_rank(rank)

    def update(self, tolerance: float) -> None:
        environments, enough = self.environments, 0.0 if self.by_value else 0.1 * tolerance * self.unit
        A, M = self._operators()
        pairs = self.local(A, M, environments.active.astype(A.left.dtype, copy=False), enough)
        environments.active = np.ascontiguousarray(pairs.vectors.T, environments.active.dtype).reshape(
            environments.active.shape
        )
        self.values, self.square_residuals = pairs.values.astype(float), self.square_residuals + pairs.first**2
        self.unsettled += not pairs.settled

    def _damage(self, lost: np.ndarray) -> float:
        A, M = self._operators()
        lost = lost.astype(A.left.dtype, copy=False)
        residuals = np.array([A(x) - value * (M(x) if M else x) for x, value in zip(lost, self.values.tolist())])
        if self.by_value:
            return math.sqrt(max(abs(np.vdot(x, residual)) for x, residual in zip(lost, residuals)))
        return dense.frobenius(residuals) / (dense.frobenius(M(self.environments.active[0])) if M else 1.0)

    def truncate(self, tolerance: float) -> np.ndarray:
        return self.truncation.truncate(self.environments, tolerance * self.unit, self._damage)

    def enrichment(self, basis: np.ndarray) -> Enrichment:
        plan = self._plan
        rank = basis.shape[1]
        kick = min(plan.enrichment_rank(rank), max(self._room - rank, 0))
        A, M = self._operators()
        active, weights = self.environments.active.astype(A.left.dtype, copy=False), self.environments.channel_weights
        directions = subspace_expansion(A, active, weights(0), kick, self._rng)
        if M:
            directions = directions - self.values[0].item() * subspace_expansion(M, active, weights(1), kick, self._rng)
        return Enrichment(directions)
