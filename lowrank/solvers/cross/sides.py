"""What a sweep keeps of all that lies on one side of a bond: pivots to interpolate at, and indices to sample at."""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from lowrank.formats.train.drawing import choose
from lowrank.kernels import dense

_SWAP_GAIN = 1.05  # of the volume; smaller gains do not show in the error
_SPREAD = 24  # beyond the rank: enough for all values of a short axis
_TEMPER, _FLOOR = 0.25, 1e-12  # half the draws follow this power of the leverage, and so reach twice as far out


class Particles(NamedTuple):
    """Indices drawn where a frame is large, without replacement: Duffield, Lund and Thorup, J. ACM 54 (2007).

    They are in order of `priorities`, so any number of the first is a fair sample too. Chance would leave out some
    values of the nearest axis, on which a column depends most, so `spread` has indices evenly along it.
    """

    indices: np.ndarray
    frame: np.ndarray
    masses: np.ndarray
    chances: np.ndarray
    priorities: np.ndarray  # one more than the others
    spread: np.ndarray
    spread_weights: np.ndarray

    def weights(self, count: int) -> np.ndarray:
        """Under which the frame is about orthonormal on the first `count`."""
        count = min(count, len(self.indices))
        return self.masses[:count] * np.maximum(self.priorities[count] / self.chances[:count], 1)

    def extended(self, core: np.ndarray, scale: float, rng: np.random.Generator) -> "Particles":
        """By a `core` that is orthonormal after division by `scale`."""
        _, size, rank = core.shape
        frame = dense.matmul(self.frame, core.reshape(len(core), -1)).reshape(-1, rank)
        masses = np.repeat(self.weights(len(self.frame)), size) / scale**2
        leverages = masses * np.einsum("ij,ij->i", frame.conj(), frame).real
        tempered = (leverages / (leverages.max() or 1) + _FLOOR) ** _TEMPER
        chances = leverages / (leverages.sum() or 1) + tempered / tempered.sum()
        priorities = np.append(chances / (1 - rng.random(len(chances))), 0.0)
        order = np.argsort(-priorities)[: 4 * rank + 32]  # enough for the rank to double twice
        kept = order[:-1]
        indices = np.column_stack([self.indices[kept // size], kept % size])
        count, by_value = min(size, rank + _SPREAD), leverages.reshape(-1, size)
        values = ((np.arange(count) + rng.random()) * size / count).astype(np.int64)
        parents = choose(by_value.T[values] + np.finfo(float).tiny, rng)
        shares = by_value[parents, values] / np.maximum(by_value.sum(axis=0)[values], np.finfo(float).tiny)
        spread = np.column_stack([self.indices[parents], values])
        weights = masses[parents * size] / np.maximum(shares, 1 / len(by_value)) * (size / count)
        return Particles(indices, frame[kept], masses[kept], chances[kept], priorities[order], spread, weights)


class Side(NamedTuple):
    """`indices` run from the end of the train to the bond, and `frame` holds the side's functions there.

    Without `particles` those are orthonormal in the mean over all indices. With them they are so up to a factor, which
    keeps them near 1 at the pivots however small a share of the entries matters.
    """

    indices: np.ndarray
    frame: np.ndarray
    particles: Particles | None

    @classmethod
    def empty(cls, is_guided: bool) -> "Side":
        indices, one = np.zeros((1, 0), np.int64), np.ones((1, 1))
        particles = Particles(indices, one, one[0], one[0], np.array([1.0, 0.0]), indices, one[0])
        return cls(indices, one, particles if is_guided else None)

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        """In the frame, of functions with these values at the pivots."""
        sizes = np.abs(self.frame).max(axis=1, keepdims=True)
        return np.linalg.solve(self.frame / sizes, values / sizes)

    def extended(self, basis: np.ndarray, rng: np.random.Generator) -> tuple["Side", np.ndarray]:
        """The side beyond the next axis, and the core for that: the orthonormal `basis` (r, n, r′), scaled."""
        size = basis.shape[1]
        frame = dense.matmul(self.frame, basis.reshape(len(basis), -1)).reshape(-1, basis.shape[2])
        scale = 1 / np.abs(frame).max() if self.particles else math.sqrt(size)
        frame, core = scale * frame, scale * basis
        rows = _large_volume(frame if self.particles else _clipped(frame))
        indices = np.column_stack([self.indices[rows // size], rows % size])
        return Side(indices, frame[rows], self.particles and self.particles.extended(core, scale, rng)), core


def _clipped(frame: np.ndarray) -> np.ndarray:
    """Rows longer than average lie in the far corners of the tensor, where a fit in the mean is least accurate."""
    return frame / np.maximum(dense.column_norms(frame.T), math.sqrt(frame.shape[1]))[:, None]


def _large_volume(rows: np.ndarray) -> np.ndarray:
    """As many rows as there are columns: Goreinov et al., How to find a good submatrix (2010)."""
    rank = rows.shape[1]
    chosen = scipy.linalg.qr(rows.T, mode="r", pivoting=True, check_finite=False)[1][:rank]
    weights = np.linalg.solve(rows[chosen].T, rows.T).T
    for _ in range(4 * rank):
        row, place = np.unravel_index(np.abs(weights).argmax(), weights.shape)
        if abs(weights[row, place]) < _SWAP_GAIN:
            break
        chosen[place] = row
        weights -= np.outer(weights[:, place], weights[row] - (np.arange(rank) == place)) / weights[row, place]
    return chosen
