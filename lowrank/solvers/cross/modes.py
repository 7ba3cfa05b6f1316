"""The search for the modes of a concentrated function: multistart coordinate ascent on |f|, with deflation.

Each mode has a rank-one model, the product of the fibres through its peak. Later ascents start where f is largest
relative to the sum of the models. Half of them first ascend that ratio, which leads away from the known modes.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from lowrank.solvers.cross.black_box import BlackBox, least_reliable, log_abs

# With this many ascents, a round finds a new mode of most mixtures.
_MIN_ASCENTS_PER_ROUND = 4
# Most searches end after two or three rounds. Only this many draw new starts.
_SAMPLING_ROUNDS = 6
# Further rounds end after this many evaluations, as a chain of double wells has modes without end.
_MAX_EVALUATIONS = 400_000
# Beyond this many, modes are combinations of wells on each axis, which the sweeps find themselves.
_MAX_MODES = 40
# The search ends after this many vain ascents for each known mode. One more mode with a like basin is then missed with
# a probability of about exp(−4), or 2 %.
_VAIN_ASCENTS_PER_MODE = 4
# At most this many pivots are ascended from at once. The others are starts like any.
_MAX_PIVOT_ASCENTS = 64
# A product needs one pass over the axes. Along a narrow ridge the sweeps get further than more passes would.
_MAX_PASSES = 6
# Two peaks are separate modes if log|f| dips by this much between them. An ascent that stalls on a ridge shows no dip.
_MIN_DIP = 0.5
# A batch of starts costs as much as one pass of a round's ascents, but has at least this many.
_MIN_STARTS = 400
# Batches are drawn until this many starts are not zero. A mode with a fifth of them is then missed once in a thousand.
_NONZERO_STARTS = 30
# Or until there are this many in all, which takes a tenth of a second.
_MAX_STARTS = 100_000
# A start is moved away from each known mode by a random multiple of that mode's offset from the middle, in this range.
# Negative multiples count as zero, so that each start ignores some of the modes.
_REPULSION_RANGE = (-0.3, 1.5)

_LOG_UNDERFLOW = math.log(np.finfo(float).smallest_subnormal)


class Mode(NamedTuple):
    """The index of a `peak`, log|f| there, and log|f| along each axis through it, relative to the peak."""

    peak: np.ndarray
    log_height: float
    log_fibres: list[np.ndarray]

    def log_model(self, indices: np.ndarray) -> np.ndarray:
        return self.log_height + np.sum([fibre[column] for fibre, column in zip(self.log_fibres, indices.T)], axis=0)

    def fibres(self, power: int = 1) -> list[np.ndarray]:
        return [np.exp(power * fibre) for fibre in self.log_fibres]

    def log_norm(self, power: int) -> float:
        """Of the model: the 1-norm or the 2-norm."""
        return self.log_height + sum(math.log(fibre.sum()) for fibre in self.fibres(power)) / power


def peaks_of(modes: list[Mode], ndim: int) -> np.ndarray:
    return np.array([mode.peak for mode in modes], np.int64).reshape(-1, ndim)


def scattered(shape: tuple[int, ...], centres: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """An index near each of the `centres`, which are fractions of the axes, at a random scale of distance.

    Uniform samples in many dimensions all lie at one distance from the middle, and so miss what is near it.
    """
    radii = rng.random((len(centres), 1))
    fractions = centres + radii * rng.uniform(-0.5, 0.5, (len(centres), len(shape)))
    return np.minimum((np.clip(fractions, 0, 1) * shape).astype(np.int64), np.subtract(shape, 1))


class ModeSearch:
    """Collects the modes that its ascents reach."""

    def __init__(self, f: BlackBox, rng: np.random.Generator) -> None:
        self._f = f
        self._rng = rng
        self._modes: list[Mode] = []
        # Several peaks on one ridge count as one.
        self._separate_count = 0

    def significant_modes(self, min_share: float) -> list[Mode]:
        """Those whose model has `min_share` of the greatest model's sum or norm, the greatest first."""
        log_norms = np.array([[mode.log_norm(1), mode.log_norm(2)] for mode in self._modes]).reshape(-1, 2)
        log_shares = (log_norms - log_norms.max(axis=0, initial=-np.inf)).max(axis=1)
        return [self._modes[k] for k in np.argsort(-log_shares) if math.exp(log_shares[k]) >= min_share]

    def run(self, pivots: np.ndarray, starts: np.ndarray) -> None:
        """Ascend from the `pivots`, and then in rounds from the most promising `starts`, until no new mode turns up."""
        f = self._f
        reserve = f.remaining - f.allowance
        evaluation_limit = f.evaluations + _MAX_EVALUATIONS
        # Besides its passes, an ascent may have one on the ratio, and one for the fibres of its model.
        ascent_cost = (_MAX_PASSES + 2) * sum(f.shape)

        pivots = pivots[f(pivots) != 0]
        affordable = max(f.remaining - reserve, 0) // (2 * ascent_cost)
        self.ascend(self._rng.permutation(pivots)[: min(_MAX_PIVOT_ASCENTS, affordable)])

        starts = np.vstack([pivots, starts])
        vain_ascents = 0
        for round_number in itertools.count():
            count = max(_MIN_ASCENTS_PER_ROUND, self._separate_count // 2)
            spare = f.remaining - reserve - count * ascent_cost
            is_sampling = round_number < _SAMPLING_ROUNDS
            if spare < 0 or (not is_sampling and f.evaluations > evaluation_limit):
                return
            if is_sampling and (self._modes or not f.values.any()):
                starts = np.vstack([starts, self._new_starts(spare)])
            points, starts = self._select(starts, count)
            if not len(points):
                return
            if self._modes:
                points[::2] = self._coordinate_pass(points[::2], deflated=True)
            if self.ascend(points):
                vain_ascents = 0
            else:
                vain_ascents += len(points)
            if vain_ascents >= _VAIN_ASCENTS_PER_MODE * self._separate_count or len(self._modes) >= _MAX_MODES:
                return

    def ascend(self, points: np.ndarray) -> bool:
        """Record the peaks that the points lead to. Returns whether any is separate from all the known ones."""
        for _ in range(_MAX_PASSES):
            moved = self._coordinate_pass(points)
            if np.array_equal(moved, points):
                break
            points = moved
        count_before = self._separate_count
        for point in points:
            self._record(point)
        return self._separate_count > count_before

    def _record(self, peak: np.ndarray) -> None:
        f = self._f
        known = peaks_of(self._modes, len(f.shape))
        log_height = float(log_abs(f(peak[None]))[0])
        if log_height == -np.inf or (known == peak).all(axis=1).any():
            return
        lower_heights = np.minimum([mode.log_height for mode in self._modes], log_height)
        midway_heights = log_abs(f((known + peak) // 2))
        if (midway_heights < lower_heights - _MIN_DIP).all():
            self._separate_count += 1
        log_fibres = [log_abs(f(self._fibre_indices(peak[None], axis))) - log_height for axis in range(len(f.shape))]
        self._modes.append(Mode(peak, log_height, [np.maximum(fibre, _LOG_UNDERFLOW) for fibre in log_fibres]))

    def _select(self, starts: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Up to `count` starts that the models do not explain, and the other such starts."""
        log_ratios = self._log_deflated(starts)
        is_unexplained = np.isfinite(log_ratios)
        if self._modes:
            # A model sums a logarithm for each axis, and none of those is larger than that of the least float.
            rounding_error = len(self._f.shape) * np.finfo(float).eps * abs(_LOG_UNDERFLOW)
            is_unexplained &= np.abs(log_ratios) > rounding_error
        candidates = np.flatnonzero(is_unexplained)
        order = candidates[np.argsort(-log_ratios[candidates])]
        # The best start, and others at random, as the next best tend to share its basin.
        chosen = np.concatenate([order[:1], self._rng.permutation(order[1:])[: count - 1]])
        return starts[chosen], starts[np.setdiff1d(order, chosen)]

    def _new_starts(self, budget: int) -> np.ndarray:
        """Indices where f is not zero. A narrow mode shows only where the wide ones are weak, so they avoid those."""
        f = self._f
        offsets = (peaks_of(self._modes, len(f.shape)) + 0.5) / f.shape - 0.5
        batch_size = max(_MIN_ASCENTS_PER_ROUND * sum(f.shape), _MIN_STARTS)
        left_to_draw = min(budget, _MAX_STARTS)
        found = np.zeros((0, len(f.shape)), np.int64)
        while left_to_draw > 0 and len(found) < _NONZERO_STARTS:
            count = min(batch_size, left_to_draw)
            left_to_draw -= count
            repulsions = np.maximum(self._rng.uniform(*_REPULSION_RANGE, (count, len(offsets))), 0)
            centres = 0.5 - repulsions @ offsets / math.sqrt(len(offsets) or 1)
            indices = scattered(f.shape, centres, self._rng)
            found = np.vstack([found, indices[f(indices) != 0]])
        return found

    def _log_deflated(self, indices: np.ndarray) -> np.ndarray:
        """log(|f| / the sum of the models), or log|f| while there are none."""
        logs = log_abs(self._f(indices))
        if not self._modes:
            return logs
        logs[logs < math.log(least_reliable(self._f.dtype))] = -np.inf
        return logs - logsumexp([mode.log_model(indices) for mode in self._modes], axis=0)

    def _coordinate_pass(self, points: np.ndarray, deflated: bool = False) -> np.ndarray:
        """Move each point to the maximum along each axis, in a random order of the axes."""
        points = points.copy()
        if not len(points):
            return points
        for axis in self._rng.permutation(len(self._f.shape)):
            indices = self._fibre_indices(points, axis)
            scores = self._log_deflated(indices) if deflated else np.abs(self._f(indices))
            scores = scores.reshape(len(points), -1)
            is_better = scores.max(axis=1) > scores[np.arange(len(points)), points[:, axis]]
            points[is_better, axis] = scores.argmax(axis=1)[is_better]
        return points

    def _fibre_indices(self, points: np.ndarray, axis: int) -> np.ndarray:
        size = self._f.shape[axis]
        indices = np.repeat(points, size, axis=0)
        indices[:, axis] = np.tile(np.arange(size), len(points))
        return indices
