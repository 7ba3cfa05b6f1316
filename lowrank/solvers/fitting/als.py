"""Tensor completion by alternating least squares, stabilised by the train's own singular values.

After SALSA: Grasedyck and Krämer, "Stable ALS approximation in the TT-format for rank-adaptive tensor completion",
Numer. Math. 143 (2019). With ω the `regularization`, each slice G of the active core minimises

    ‖residuals of its samples‖² + ω² (m / n) (‖Σ_left⁻¹ G‖² + ‖G Σ_right⁻¹‖²),

for m samples, an axis of size n, and the singular values Σ of the two bonds. So a direction with a singular value below
ω is damped, and dies out unless the samples support it. Unlike in SALSA, new directions come from the two-site
gradient.
"""

import math

import numpy as np

from lowrank.kernels import dense, ranges, triangular
from lowrank.runtime.memory import require_memory
from lowrank.solvers.alternating.sweep import Enrichment, SweepMethod
from lowrank.solvers.fitting.environments import SampledEnvironments

# Singular values count as at least this share of the regularisation. A new direction has none, and could never grow.
_MIN_SINGULAR_SHARE = 0.5
# Steps of the power method for a new direction. Few suffice, as the sweeps carry on the same iteration.
_POWER_STEPS = 2


class StabilisedALS(SweepMethod):
    """Fits `values` at the samples of the `environments`. The regularisation, not a tolerance, decides the ranks."""

    environments: SampledEnvironments

    def __init__(
        self, environments: SampledEnvironments, values: np.ndarray, max_rank: int | None, rng: np.random.Generator
    ) -> None:
        self.environments = environments
        self.regularization = 1.0
        self._values = values
        self._max_rank = max_rank
        self._rng = rng

    def update(self, tolerance: float) -> None:
        core = self.environments.active[0]
        left_rank, size, right_rank = core.shape
        floor = _MIN_SINGULAR_SHARE * self.regularization
        grams, right_sides = self._normal_equations()
        left_penalty = np.kron(_inverse_gram(core.reshape(left_rank, -1), floor), np.eye(right_rank))
        right_penalty = np.kron(np.eye(left_rank), _inverse_gram(core.reshape(-1, right_rank).T, floor))
        grams += self.regularization**2 * len(self._values) / size * (left_penalty + right_penalty)
        slices = np.linalg.solve(grams, right_sides[:, :, None]).reshape(size, left_rank, right_rank)
        self.environments.active = np.ascontiguousarray(slices.swapaxes(0, 1) / math.sqrt(size))[None]

    def _normal_equations(self) -> tuple[np.ndarray, np.ndarray]:
        """Each sample touches one slice of the active core, so each slice has its own."""
        environments = self.environments
        k = environments.position
        axis = environments.axes[k]
        left = environments.interfaces[k][axis.order]
        right = environments.interfaces[k + 1][axis.order]
        values = self._values[axis.order]
        unknowns = left.shape[1] * right.shape[1]
        rank = max(left.shape[1], right.shape[1])
        require_memory(2 * axis.size * unknowns**2, values.dtype, f"a fit at rank {rank}", "pass max_rank")
        grams = np.empty((axis.size, unknowns, unknowns), values.dtype)
        right_sides = np.empty((axis.size, unknowns), values.dtype)
        for index in range(axis.size):
            samples = slice(axis.starts[index], axis.starts[index + 1])
            design = (left[samples, :, None] * right[samples, None]).reshape(-1, unknowns)
            grams[index] = dense.adjoint(design) @ design
            right_sides[index] = values[samples] @ design.conj()
        return grams, right_sides

    def truncate(self, tolerance: float) -> np.ndarray:
        """Keep the directions above the regularisation, and one more that may yet rise above it."""
        vectors, singular_values, _ = ranges.svd(self.environments.unfolded(self.environments.active))
        rank = int(np.count_nonzero(singular_values > self.regularization)) + 1
        return vectors[:, :rank][:, : self._max_rank]

    def enrichment(self, basis: np.ndarray) -> Enrichment:
        """The leading direction outside `basis` of the gradient for this core and the next together."""
        environments = self.environments
        k = environments.position
        axis, next_axis = environments.axes[k : k + 2]
        left = environments.interfaces[k]
        right = environments.interfaces[k + 2]
        row_count, rank = basis.shape
        if rank >= min(row_count, next_axis.size * right.shape[1]) or rank == self._max_rank:
            return Enrichment(basis[:, :0])
        residuals = (self._values - environments.predictions())[:, None]
        direction = dense.gaussian(self._rng, (row_count, 1), basis.dtype)
        for _ in range(_POWER_STEPS):
            left_values = axis.contract(left, direction.reshape(left.shape[1], axis.size, 1))
            right_direction = next_axis.contract_adjoint(right, residuals * left_values.conj())
            right_values = next_axis.contract(right, right_direction)
            direction = axis.contract_adjoint(left, residuals * right_values.conj()).reshape(-1, 1)
            direction = triangular.q_factor(np.hstack([basis, direction]))[:, rank:]
        return Enrichment(direction)


def _inverse_gram(unfolding: np.ndarray, floor: float) -> np.ndarray:
    """(U Uᴴ + floor² I)⁻¹ for the unfolding U. It goes by the SVD, as U Uᴴ would lose the small singular values."""
    row_count, column_count = unfolding.shape
    padded = np.pad(unfolding, ((0, 0), (0, max(row_count - column_count, 0))))
    vectors, singular_values, _ = ranges.svd(padded)
    return (vectors / (singular_values**2 + floor**2)) @ dense.adjoint(vectors)
