"""Alternating least squares, stabilised by the train's own singular values.

A direction whose singular value is below a `level` is damped, and one that the samples do not support dies out. The
frames hold the train divided by the root of its number of entries, so that singular values are root mean squares.
After Grasedyck and Krämer, Numer. Math. 143 (2019).
"""

import math

import numpy as np

from lowrank.kernels import dense, ranges, triangular
from lowrank.runtime.memory import require_memory
from lowrank.solvers.alternating.sweep import Enrichment, SweepMethod
from lowrank.solvers.alternating.truncation import Truncation
from lowrank.solvers.fitting.environments import SampledEnvironments

_FLOOR = 0.5  # of the level: a new direction is damped as if it had this size, and so can grow
_POWER_STEPS = 2  # for new directions: the sweeps carry on the same iteration


def _precision(unfolding: np.ndarray, floor: float) -> np.ndarray:
    """The inverse of the Gram matrix of the rows, with singular values raised to `floor`."""
    u, values, _ = ranges.svd(np.pad(unfolding, ((0, 0), (0, max(len(unfolding) - unfolding.shape[1], 0)))))
    return (u / (values**2 + floor**2)) @ dense.adjoint(u)


class LeastSquares(SweepMethod):
    """The first `fitted` of the `targets` are fitted."""

    environments: SampledEnvironments

    def __init__(
        self,
        environments: SampledEnvironments,
        targets: np.ndarray,
        fitted: int,
        max_rank: int | None,
        rng: np.random.Generator,
    ) -> None:
        self.environments, self.truncation, self.level = environments, Truncation(max_rank), 1.0
        self._targets, self._fitted, self._rng = targets, fitted, rng

    def misses(self) -> np.ndarray:
        k, core = self.environments.position, self.environments.active[0]
        rows = self.environments.axes[k].through(self.environments.values[k], core * math.sqrt(core.shape[1]))
        return self._targets - np.einsum("mr,mr->m", rows, self.environments.values[k + 1])

    def update(self, tolerance: float) -> None:
        k, core, floor = self.environments.position, self.environments.active[0], _FLOOR * self.level
        (r, n, s), axis = core.shape, self.environments.axes[k]
        require_memory(2 * n * (r * s) ** 2, core.dtype, f"a fit at rank {max(r, s)}", "pass max_rank")
        left, right = (values[axis.order] for values in self.environments.values[k : k + 2])
        targets, grams = self._targets[axis.order], np.empty((n, r * s, r * s), core.dtype)
        sums = np.empty((n, r * s), core.dtype)
        for i, part in enumerate(map(slice, axis.ends, axis.ends[1:])):
            design = (left[part, :, None] * right[part, None]).reshape(-1, r * s)
            grams[i], sums[i] = dense.adjoint(design) @ design, targets[part] @ design.conj()
        before, after = _precision(core.reshape(r, -1), floor), _precision(core.reshape(-1, s).T, floor)
        strength = self.level**2 * self._fitted / n
        grams += strength * (np.kron(before, np.eye(s)) + np.kron(np.eye(r), after))
        solved = np.linalg.solve(grams, sums[:, :, None])
        self.environments.active = np.ascontiguousarray(solved.reshape(n, r, s).swapaxes(0, 1) / math.sqrt(n))[None]

    def truncate(self, tolerance: float) -> np.ndarray:
        """One direction below the level stays on trial."""
        u, values, _ = ranges.svd(self.environments.unfolded(self.environments.active))
        rank = min(int(np.count_nonzero(values > self.level)) + 1, len(values))
        return u[:, : min(rank, self.truncation.max_rank or rank)]

    def enrichment(self, basis: np.ndarray) -> Enrichment:
        """The leading direction of the gradient for this core and the next together."""
        environments, k, fitted = self.environments, self.environments.position, self._fitted
        first, second = environments.axes[k : k + 2]
        rank = basis.shape[1]
        left, right = environments.values[k][:fitted], environments.values[k + 2][:fitted]
        if rank >= min(len(basis), second.size * right.shape[1], self.truncation.max_rank or len(basis)):
            return Enrichment(basis[:, :0])
        misses, directions = self.misses()[:fitted, None], dense.gaussian(self._rng, (len(basis), 1), basis.dtype)
        for _ in range(_POWER_STEPS):
            ours = first.through(left, directions.reshape(left.shape[1], first.size, 1))
            theirs = second.through(right, second.gathered(right, misses * ours.conj()))
            directions = first.gathered(left, misses * theirs.conj()).reshape(-1, 1)
            directions = triangular.q_factor(np.hstack([basis, directions]))[:, rank:]
        return Enrichment(directions)
