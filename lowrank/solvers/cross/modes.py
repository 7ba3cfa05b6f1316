"""Where a concentrated function lives: its summits, found by climbing along the axes.

Each summit has a model, the product of the fibres through it. Further climbs start where the function is largest
beside the models, and first climb that ratio, which leads away from the summits that are known.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from lowrank.solvers.cross.sampler import Sampler, log_sizes

_CLIMBERS, _ROUNDS = 4, 6  # most mixtures give up a new summit in each round, and are done after two or three
_FRUITLESS = 4  # climbs for each known summit: one more with a like share of the basins is missed twice in a hundred
_PATIENT_UP_TO = 400_000  # entries, for rounds beyond those: a chain of double wells has summits without end
_MOST_MODES = 40  # beyond so many they are combinations of wells on each axis, which the sweeps find themselves
_MOST_PIVOTS = 64  # that are climbed from at once; the others are starts like any
_VALLEY = 0.5  # in the logarithm; a climb that stalls on a ridge has none between it and the top
_PASSES = 6  # a product needs one; along a narrow ridge the sweeps get further than more would
_SCOUTS = 400, 100_000  # for each round, as many as one pass of the climbers costs, and more while nearly all are zero
_SIGHTINGS = 30  # entries that are not zero: a mode with a fifth of them is then missed once in a thousand times
_EXPLAINED = 1e-11  # in the logarithm: what is left of a product after rounding
_LEAST_LOG = -745.0  # of a float


class Mode(NamedTuple):
    """A summit, the logarithm of the function's size there, and those along each axis relative to that."""

    summit: np.ndarray
    height: float
    fibres: list[np.ndarray]

    def logs(self, indices: np.ndarray) -> np.ndarray:
        return self.height + np.sum([fibre[column] for fibre, column in zip(self.fibres, indices.T)], axis=0)

    def log_sum(self, power: int) -> float:
        return power * self.height + sum(math.log(np.exp(power * fibre).sum()) for fibre in self.fibres)


def scouts(shape: tuple[int, ...], centres: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Indices scattered by various amounts around `centres`, which are fractions of the axes."""
    scattered = centres + rng.random((len(centres), 1)) * rng.uniform(-0.5, 0.5, (len(centres), len(shape)))
    return (np.clip(scattered, 0, 1 - 1e-9) * shape).astype(np.int64)


def near_diagonal(shape: tuple[int, ...], count: int, rng: np.random.Generator) -> np.ndarray:
    """Uniform samples in many dimensions all lie at one distance from the middle. These lie at any."""
    centres = rng.random((count, 1))
    centres[::2] = 0.5
    return scouts(shape, centres, rng)


class Survey:
    def __init__(self, sampler: Sampler, rng: np.random.Generator) -> None:
        self._sampler, self._shape, self._rng = sampler, sampler.shape, rng
        self._modes: list[Mode] = []
        self._separate = 0

    def search(self, pivots: np.ndarray, starts: np.ndarray) -> None:
        """Climb from the pivots, and then until no new summits turn up or a quarter of the budget is gone."""
        sampler, climb = self._sampler, (_PASSES + 2) * sum(self._shape)
        reserve, enough = 3 * sampler.remaining // 4, sampler.evaluations + _PATIENT_UP_TO
        pivots = pivots[sampler(pivots) != 0]
        self.climb(self._rng.permutation(pivots)[: min(_MOST_PIVOTS, (sampler.remaining - reserve) // (2 * climb))])
        starts, fruitless = np.vstack([pivots, starts]), 0
        for turn in itertools.count():
            count = max(_CLIMBERS, self._separate // 2)
            if sampler.remaining - count * climb < reserve or (turn >= _ROUNDS and sampler.evaluations > enough):
                break
            if turn < _ROUNDS and (self._modes or not sampler.values.any()):
                starts = np.vstack([starts, self._scouted(reserve + count * climb)])
            excess = self._excess(starts)
            unexplained = np.flatnonzero(np.isfinite(excess) & ((np.abs(excess) > _EXPLAINED) | (not self._modes)))
            if not len(unexplained):
                break
            # The best start, and others at random, as the next best tend to share its basin.
            order = unexplained[np.argsort(-excess[unexplained])]
            chosen = np.concatenate([order[:1], self._rng.permutation(order[1:])[: count - 1]])
            points, starts = starts[chosen], starts[np.setdiff1d(order, chosen)]
            if self._modes:
                points[::2] = self._pass(points[::2], by_excess=True)
            fruitless = 0 if self.climb(points) else fruitless + len(points)
            if fruitless >= _FRUITLESS * self._separate or len(self._modes) >= _MOST_MODES:
                break

    def modes(self, negligible: float) -> list[Mode]:
        """Those with more than a `negligible` share of the sum or of the norm, the greatest first."""
        sums = np.array([[mode.log_sum(1), mode.log_sum(2) / 2] for mode in self._modes]).reshape(-1, 2)
        shares = (sums - sums.max(axis=0, initial=-np.inf)).max(axis=1)
        return [self._modes[k] for k in np.argsort(-shares) if math.exp(shares[k]) >= negligible]

    def _scouted(self, reserve: int) -> np.ndarray:
        """Where f is not zero. A narrow mode shows only where the wide ones are weak: beyond the middle, from them."""
        count, found = max(_CLIMBERS * sum(self._shape), _SCOUTS[0]), []
        offsets = (np.array([mode.summit for mode in self._modes]).reshape(-1, len(self._shape)) + 0.5) / self._shape
        for _ in range(max(_SCOUTS[1] // count, 1)):
            size = min(count, _SCOUTS[1], max(self._sampler.remaining - reserve, 0))
            strengths = self._rng.uniform(-0.3, 1.5, (size, len(offsets))).clip(0) / math.sqrt(len(offsets) or 1)
            indices = scouts(self._shape, 0.5 - strengths @ (offsets - 0.5), self._rng)
            found.append(indices[self._sampler(indices) != 0])
            if sum(map(len, found)) >= _SIGHTINGS:
                break
        return np.vstack(found)

    def _excess(self, indices: np.ndarray) -> np.ndarray:
        logs = log_sizes(self._sampler(indices))
        if not self._modes:
            return logs
        logs[logs < _LEAST_LOG + 60] = -np.inf  # subnormal factors have lost their digits
        return logs - logsumexp([mode.logs(indices) for mode in self._modes], axis=0)

    def _lines(self, points: np.ndarray, axis: int) -> np.ndarray:
        lines = np.repeat(points, self._shape[axis], axis=0)
        lines[:, axis] = np.tile(np.arange(self._shape[axis]), len(points))
        return lines

    def _pass(self, points: np.ndarray, by_excess: bool = False) -> np.ndarray:
        points = points.copy()
        for axis in self._rng.permutation(len(self._shape)) if len(points) else ():
            lines = self._lines(points, axis)
            scores = (self._excess(lines) if by_excess else np.abs(self._sampler(lines))).reshape(len(points), -1)
            is_better = scores.max(axis=1) > scores[np.arange(len(points)), points[:, axis]]
            points[is_better, axis] = scores.argmax(axis=1)[is_better]
        return points

    def climb(self, points: np.ndarray) -> bool:
        """Say whether any of the points leads to a summit that a valley parts from all known ones."""
        for _ in range(_PASSES):
            before, points = points, self._pass(points)
            if np.array_equal(before, points):
                break
        count = self._separate
        for point in points[:, None]:
            summits = np.array([mode.summit for mode in self._modes], np.int64).reshape(-1, len(self._shape))
            height = float(log_sizes(self._sampler(point))[0])
            if height > -np.inf and not (summits == point).all(axis=1).any():
                lower = np.minimum([mode.height for mode in self._modes], height)
                self._separate += bool((log_sizes(self._sampler((summits + point) // 2)) < lower - _VALLEY).all())
                fibres = (log_sizes(self._sampler(self._lines(point, axis))) for axis in range(len(self._shape)))
                self._modes.append(Mode(point[0], height, [np.maximum(fibre - height, _LEAST_LOG) for fibre in fibres]))
        return self._separate > count
