"""Cutting the active core to the least rank that a method can afford."""

from collections.abc import Callable

import numpy as np

from lowrank.kernels import dense, ranges
from lowrank.solvers.alternating.environments import Environments

_GRAM_DOWN_TO = 8  # times √eps: singular values from a Gram matrix, at a third of the cost, still have two digits there
_WASTEFUL = 0.3  # a cut that uses less of its allowance is worth a second, deeper try
_MOST_LOST = 0.01  # of any block, whatever the operator makes of it: blocks then stay independent
_STEADY, _UNCHECKED = 0.1, 3  # a ratio that was right to a tenth serves for so many more cuts

Damage = Callable[[np.ndarray], float]  # what it costs to lose a part of the active core, in the method's measure


class Truncation:
    """Damage is about proportional to the norm of what is lost. A cut measures that ratio for the next ones."""

    def __init__(self, max_rank: int | None = None) -> None:
        self.max_rank, self.ratio, self._unchecked = max_rank, 0.0, 0
        self.begin_sweep()

    def begin_sweep(self, ceiling: int | None = None) -> None:
        """A `ceiling` on the rank holds for this sweep only."""
        self.finest, self.is_capped, self._ceiling = 1.0, False, ceiling
        self.cuts: list[tuple[float, float]] = []  # the damage of each, and the norm that it lost

    def __call__(
        self, environments: Environments, damage: Damage | None, allowed: float, sizes: np.ndarray | float = 1.0
    ) -> np.ndarray:
        """Cut `environments.active`, and return a basis of what is left. Without `damage`, the norm counts.

        Blocks are divided by their `sizes` first.
        """
        matrix = environments.unfolded(environments.active / sizes)
        ratio, norm = self.ratio if damage else 1.0, dense.frobenius(matrix)
        left, values, right = split(matrix, norm * ratio > 0 and suits_gram(allowed / (norm * ratio), matrix.dtype))
        tails = ranges.tail_norms(values)
        above_noise = max(int(np.count_nonzero(tails > 2 * dense.epsilon(matrix.dtype) * norm)), 1)
        high = min(filter(None, (above_noise, self.max_rank, self._ceiling)))
        low = min(max(int(np.count_nonzero(tails > _MOST_LOST * norm)), 1), high)

        def tried(rank: int) -> float:
            if rank >= above_noise or not damage:
                return tails[rank] * (not damage)
            if self._unchecked:
                self._unchecked -= 1
                return self.ratio * tails[rank]
            cost = damage(environments.folded(dense.matmul(left[:, rank:], right[rank:])) * sizes)
            self._unchecked = _UNCHECKED * (abs(cost - self.ratio * tails[rank]) < _STEADY * cost)
            self.ratio = cost / tails[rank]
            return cost

        def guess(ratio: float) -> int:
            return min(max(int(np.count_nonzero(tails * ratio > allowed)), low), high)

        rank = guess(ratio)
        cost = tried(rank)
        if damage and rank > low and cost < _WASTEFUL * allowed:
            deeper = guess(self.ratio if cost else 0.3 * self.ratio)
            if deeper < rank - rank // 16 and (deeper_cost := tried(deeper)) <= allowed:
                rank, cost = deeper, deeper_cost
        while cost > 1.5 * allowed and rank < high:  # another try for less than that would cost more than it saves
            cost = tried(rank := max(guess(self.ratio), rank + 1))
        self.cuts.append((cost, tails[rank]))
        self.finest = min(self.finest, values[rank - 1] / (values[0] or 1))
        self.is_capped |= rank == self.max_rank and cost > allowed
        if rank < len(values):
            environments.active = environments.folded(dense.matmul(left[:, :rank], right[:rank])) * sizes
        return left[:, :rank]


def suits_gram(rtol: float, dtype: np.dtype) -> bool:
    return rtol > _GRAM_DOWN_TO * dense.epsilon(dtype) ** 0.5


def split(matrix: np.ndarray, by_gram: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """left @ right, with orthogonal columns and rows in the order of the singular values; and those values."""
    if not by_gram:
        u, values, vh = ranges.svd(matrix)
        return u, values, values[:, None] * vh
    is_tall = len(matrix) > matrix.shape[1]
    squares, vectors = ranges.eigh(dense.gram(matrix if is_tall else dense.adjoint(matrix)))
    vectors, values = vectors[:, ::-1], np.sqrt(np.maximum(squares[::-1], 0))
    if is_tall:
        return dense.matmul(matrix, vectors), values, dense.adjoint(vectors)
    return vectors, values, dense.matmul(dense.adjoint(vectors), matrix)
