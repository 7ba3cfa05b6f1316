"""One pass of interpolation. At each bond, columns of the unfolding are sampled until they stop adding rank.

Columns are weighted so that singular values measure the error in the whole tensor. They are uniform, unless the sweep
is guided: then they are drawn where the last sweep's frames are large.
"""

import math
from collections.abc import Sequence

import numpy as np

from lowrank.formats.train.reshaping import orthogonalised
from lowrank.formats.train.train import TensorTrain
from lowrank.internal import adopt_train
from lowrank.kernels import dense, ranges
from lowrank.solvers.cross.sampler import Sampler, all_indices, uniform_indices
from lowrank.solvers.cross.sides import Side

OVERSAMPLING = 3  # columns that must add nothing before a rank is believed; a miss costs only another sweep
_GUIDED_OVERSAMPLING = 6  # columns drawn from a small region often repeat each other
_ROUNDING = 8  # eps: singular values below this are the function's own rounding


class Sweeper:
    def __init__(self, sampler: Sampler, rng: np.random.Generator) -> None:
        self._sampler, self._rng, self._mirrored, self._is_guided = sampler, rng, False, False
        self._ahead: list[Side] = []

    def follow(self, guide: TensorTrain) -> None:
        """From now on, sample where the frames are large, beginning with those of `guide`."""
        side, self._ahead, self._mirrored, self._is_guided = Side.empty(True), [], False, True
        for core in orthogonalised(guide.cores, 0)[0][:0:-1]:
            self._ahead.append(side := side.extended(core.T, self._rng)[0])

    def __call__(self, threshold: float, cap: int, wanted: np.ndarray) -> TensorTrain:
        """Ranks follow `threshold` up to `cap`. The columns through the indices `wanted` count in any case."""
        shape = self._sampler.shape[::-1] if self._mirrored else self._sampler.shape
        wanted = wanted[:, ::-1] if self._mirrored else wanted
        side, behind, cores = Side.empty(self._is_guided), [], []
        threshold = max(threshold, _ROUNDING * dense.epsilon(self._sampler.dtype))
        for k, size in enumerate(shape[:-1]):
            basis = self._basis(side, size, shape[k + 1 :], wanted[:, k + 1 :], threshold, cap)
            side, core = side.extended(basis.reshape(-1, size, basis.shape[1]), self._rng)
            behind.append(side)
            cores.append(core)
        cores.append(self._fibres(side, shape[-1], np.zeros((1, 0), np.int64)).reshape(-1, shape[-1], 1))
        train = adopt_train([core.astype(self._sampler.dtype) for core in cores])
        self._ahead, self._mirrored = behind, not self._mirrored
        return train if self._mirrored else train.T

    def _fibres(self, left: Side, size: int, columns: np.ndarray) -> np.ndarray:
        """The coefficients (r·n, column), in the left frame, of the function at these right indices."""
        (rank, k), count = left.indices.shape, len(columns)
        indices = np.empty((rank, size, count, len(self._sampler.shape)), np.int64)
        view = indices[..., ::-1] if self._mirrored else indices
        view[..., :k], view[..., k], view[..., k + 1 :] = left.indices[:, None, None], np.arange(size)[:, None], columns
        values = self._sampler(indices.reshape(-1, indices.shape[3])).reshape(rank, size * count)
        return left.coefficients(values).reshape(rank * size, count)

    def _basis(
        self, left: Side, size: int, rest: Sequence[int], wanted: np.ndarray, threshold: float, cap: int
    ) -> np.ndarray:
        right, rows = self._ahead.pop() if self._ahead else None, len(left.frame) * size
        particles, spare = right and right.particles, _GUIDED_OVERSAMPLING if self._is_guided else OVERSAMPLING
        known = len(right.frame) if right else 0
        more, count = spare if right else min(len(left.frame), cap) + spare, 0
        sampled, fixed = np.zeros((rows, 0)), None
        while math.prod(rest) > 1.5 * (known + count + more):  # or else all columns cost hardly more
            if fixed is None:
                fixed = self._fibres(left, size, right.indices[:, ::-1]) if right else sampled
                fixed = right.coefficients(fixed.T).T if right else fixed
                if particles:
                    spread = self._fibres(left, size, particles.spread[:, ::-1]) * np.sqrt(particles.spread_weights)
                    fixed = np.hstack([fixed, spread])
                special = self._fibres(left, size, wanted)
            new = particles.indices[count : count + more, ::-1] if particles else uniform_indices(rest, more, self._rng)
            sampled, count = np.hstack([sampled, self._fibres(left, size, new)]), count + len(new)
            if particles:
                weighted = _unit(np.hstack([fixed, sampled * np.sqrt(particles.weights(count))]))
                basis = _leading(np.hstack([weighted, _unit(_unit_columns(special))]), threshold, cap)
            else:
                basis = _leading(np.hstack([fixed, np.hstack([sampled, special]) / math.sqrt(count)]), threshold, cap)
            rank = basis.shape[1]
            if rank in (rows, cap) or rank + spare <= known + count or len(new) < more:
                return basis
            more = max(rank + spare - known - count, rank // 3)
        whole = _unit(self._fibres(left, size, all_indices(rest)))
        special = _unit(_unit_columns(self._fibres(left, size, wanted[: None if particles else 0])))
        return _leading(np.hstack([whole, special]), threshold, cap)


def _unit(matrix: np.ndarray) -> np.ndarray:
    return matrix / (dense.frobenius(matrix) or 1) if matrix.size else matrix


def _unit_columns(matrix: np.ndarray) -> np.ndarray:
    """So that a low, wide mode is kept beside a high one. Columns near underflow have too few digits for that."""
    sizes = np.abs(matrix).max(axis=0)
    is_kept = sizes > np.finfo(matrix.dtype).tiny / dense.epsilon(matrix.dtype)
    return matrix[:, is_kept] / sizes[is_kept]


def _leading(matrix: np.ndarray, threshold: float, cap: int) -> np.ndarray:
    u, values, _ = ranges.svd(matrix)
    return u[:, : max(ranges.rank_for(values, threshold * dense.frobenius(values), cap), 1)]
