"""Tensor completion by alternating least squares, stabilised by the train's own singular values.

After SALSA: Grasedyck and Krämer, "Stable ALS approximation in the TT-format for rank-adaptive tensor completion",
Numer. Math. 143 (2019). With ω the `regularization`, each slice G of the active core minimises

    ‖residuals of its samples‖² + ω² (m / n) (‖Σ_left⁻¹ G‖² + ‖G Σ_right⁻¹‖²),

for m samples, an axis of size n, and the singular values Σ of the two bonds. So a direction with a singular value below
ω is damped, and dies out unless the samples support it. Unlike in SALSA, new directions come from the two-site
gradient. `SampledALS` has all but the local problem, which regression poses in another way.
"""

from collections.abc import Sequence
from typing import Generic

import numpy as np

from lowrank.kernels import dense, ranges, triangular
from lowrank.solvers.alternating.sweep import Enrichment, SweepMethod
from lowrank.solvers.fitting.environments import Axis, SampledAxis, SampledEnvironments

# Singular values count as at least this share of the regularisation. A new direction has none, and could never grow.
MIN_SINGULAR_SHARE = 0.5
# Steps of the power method for a new direction. Few suffice, as the sweeps carry on the same iteration.
_POWER_STEPS = 2


class SampledALS(SweepMethod, Generic[Axis]):
    """Fits `values` at the samples of the `environments`. The regularisation, not a tolerance, decides the ranks.

    `max_ranks` has a limit for each bond, in the original order of the axes.
    """

    environments: SampledEnvironments[Axis]

    def __init__(
        self,
        environments: SampledEnvironments[Axis],
        values: np.ndarray,
        max_ranks: Sequence[int | None],
        rng: np.random.Generator,
    ) -> None:
        self.environments = environments
        self.regularization = 1.0
        self._values = values
        self.max_ranks = max_ranks
        self._rng = rng

    @property
    def _max_rank(self) -> int | None:
        """At the bond after the active core."""
        k = self.environments.position
        return self.max_ranks[-1 - k if self.environments.mirrored else k]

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


class StabilisedALS(SampledALS[SampledAxis]):
    """The local problems of SALSA, for samples at indices."""

    def update(self, tolerance: float) -> None:
        environments = self.environments
        k = environments.position
        axis = environments.axes[k]
        left, right = environments.interfaces[k : k + 2]
        core = environments.active[0]
        left_rank, size, right_rank = core.shape
        grams = axis.grams(left, right)
        grams += self.regularization**2 * axis.count / size * penalty(core, MIN_SINGULAR_SHARE * self.regularization)
        # A slice with few samples is singular but for the penalty, which is lost in rounding once it is this small.
        np.einsum("ijj->ij", grams)[:] *= 1 + grams.shape[1] * dense.epsilon(grams.dtype)
        right_sides = axis.contract_adjoint(left, self._values[:, None] * right.conj()).swapaxes(0, 1)
        slices = np.linalg.solve(grams, right_sides.reshape(size, -1, 1)).reshape(size, left_rank, right_rank)
        environments.active = np.ascontiguousarray(slices.swapaxes(0, 1) / axis.scale)[None]


def penalty(core: np.ndarray, floor: float) -> np.ndarray:
    """The matrix of ‖Σ_left⁻¹ G‖² + ‖G Σ_right⁻¹‖² for a slice G, with singular values of at least `floor`."""
    left_rank, _, right_rank = core.shape
    left = np.kron(_inverse_gram(core.reshape(left_rank, -1), floor), np.eye(right_rank))
    return left + np.kron(np.eye(left_rank), _inverse_gram(core.reshape(-1, right_rank).T, floor))


def _inverse_gram(unfolding: np.ndarray, floor: float) -> np.ndarray:
    """(U Uᴴ + floor² I)⁻¹ for the unfolding U. It goes by the SVD, as U Uᴴ would lose the small singular values."""
    row_count, column_count = unfolding.shape
    padded = np.pad(unfolding, ((0, 0), (0, max(row_count - column_count, 0))))
    vectors, singular_values, _ = ranges.svd(padded)
    return (vectors / (singular_values**2 + floor**2)) @ dense.adjoint(vectors)
