"""Where a concentrated function lives: its summits, found by climbing along the axes.

Each summit has a model, the product of the fibres through it. Further climbs start where the function is largest
beside the models, and first climb that ratio, which leads away from the summits that are known.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from lowrank.solvers.cross.sampler import Sampler, log_sizes

_CLIMBERS, _ROUNDS = 4, 6  # most mixtures give up a new summit in each round, and are done after two or three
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

    def modes(self, starts: np.ndarray, negligible: float) -> list[Mode]:
        """Those with more than a `negligible` share of the sum or of the norm, for a quarter of the budget at most."""
        reserve = 3 * self._sampler.remaining // 4 + (_PASSES + 2) * _CLIMBERS * sum(self._shape)
        for _ in range(_ROUNDS):
            if self._sampler.remaining < reserve:
                break
            if self._modes or not self._sampler.values.any():
                starts = np.vstack([starts, self._scouted(reserve)])
            excess = self._excess(starts)
            order = np.argsort(-excess)[: np.count_nonzero(excess > (_EXPLAINED if self._modes else -np.inf))]
            # The best start, and others at random, as the next best tend to share its basin.
            chosen = np.concatenate([order[:1], self._rng.permutation(order[1:])[: _CLIMBERS - 1]])
            points, starts = starts[chosen], starts[np.setdiff1d(order, chosen)]
            if self._modes:
                points[::2] = self._pass(points[::2], by_excess=True)
            if not self._add(points):
                break
        sums = np.array([[mode.log_sum(1), mode.log_sum(2) / 2] for mode in self._modes]).reshape(-1, 2)
        shares = (sums - sums.max(axis=0, initial=-np.inf)).max(axis=1)
        return [mode for mode, share in zip(self._modes, shares) if math.exp(share) >= negligible]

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

    def _add(self, points: np.ndarray) -> bool:
        """Climb from the points, and say whether any reached a new summit."""
        for _ in range(_PASSES):
            before, points = points, self._pass(points)
            if np.array_equal(before, points):
                break
        count = len(self._modes)
        for point in points[:, None]:
            if not any(np.array_equal(point[0], mode.summit) for mode in self._modes):
                height = float(log_sizes(self._sampler(point))[0])
                fibres = (log_sizes(self._sampler(self._lines(point, axis))) for axis in range(len(self._shape)))
                self._modes.append(Mode(point[0], height, [np.maximum(fibre - height, _LEAST_LOG) for fibre in fibres]))
        return len(self._modes) > count
