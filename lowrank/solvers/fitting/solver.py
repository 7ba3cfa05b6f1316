"""The run of a fit: the level falls from sweep to sweep, and held-out entries say when to stop."""

import math

import numpy as np

from lowrank import algebra
from lowrank.formats.train.train import TensorTrain
from lowrank.internal import adopt_train
from lowrank.kernels import dense
from lowrank.runtime.randomness import Measured, sampled_norm
from lowrank.solvers.alternating.sweep import sweep
from lowrank.solvers.fitting.environments import Axis, SampledEnvironments
from lowrank.solvers.fitting.start import spectral
from lowrank.solvers.fitting.sweeps import LeastSquares
from lowrank.solvers.monitor import Monitor, Trend
from lowrank.solvers.result import Status

_MOST_SWEEPS = 600  # recovery from few samples may gain only a tenth in a sweep, and has thirteen digits to go
# The level falls by at least the first factor in a sweep, and is at most the second times the held-out error. A faster
# fall fits chance, and a slower one only takes longer. It stays above the third times the error of the fitted entries.
_COOLING, _HIGHEST, _LOWEST = 0.9, 0.2, 0.02
_PATIENCE, _LEAST_GAIN = (
    8,
    0.93,
)  # sweeps; by then the ranks have grown by a few, and each sweep costs their fourth power
_CHEAP_RANK = 9  # up to here it waits thrice as long, as a direction that spans many axes takes long to emerge
_LOST = 0.6  # a held-out error above this has found no structure yet
_PATIENCE_IF_LOST = 6, 40  # from a constant, which helps at once or not at all, and from second moments
_SPECTRAL_RANKS, _SPECTRAL_LEVEL = (4, 8), 0.1  # a start's directions are only partly right, and so come out small
_ROUNDING = 500  # eps: the normal equations get no further
_TIDY = 0.1  # of the held-out error, for the final rounding: it adds half a per cent


def _train(environments: SampledEnvironments) -> TensorTrain:
    return adopt_train([core * math.sqrt(core.shape[1]) for core in environments.blocks()[0].cores])


class Fit:
    """The first `fitted` samples are fitted, and the others held out."""

    def __init__(
        self,
        indices: np.ndarray,
        targets: np.ndarray,
        fitted: int,
        shape: tuple[int, ...],
        monitor: Monitor,
        max_rank: int | None,
        rng: np.random.Generator,
    ) -> None:
        self._scale = dense.frobenius(targets) / math.sqrt(len(targets)) or 1.0
        self._axes = [Axis(column, size, fitted) for column, size in zip(indices.T, shape)]
        self._indices, self._targets, self._fitted = indices, targets / self._scale, fitted
        self._monitor, self._max_rank, self._rng = monitor, max_rank, rng
        self._best: tuple[Measured, TensorTrain] | None = None

    def run(self) -> tuple[TensorTrain, Measured, Status]:
        constant = [np.ones((1, axis.size, 1)) / math.sqrt(axis.size) for axis in self._axes]
        self._sweeps(constant, _HIGHEST, _PATIENCE_IF_LOST[0])
        for turn, rank in enumerate(_SPECTRAL_RANKS):
            if self._best and self._best[0].value > _LOST:
                order = -1 if turn % 2 else 1  # the second start looks from the other end
                cores = spectral(
                    self._axes[::order], self._targets[: self._fitted], min(rank, self._max_rank or rank), self._rng
                )
                self._sweeps(
                    [core.T for core in cores[::-1]] if turn % 2 else cores, _SPECTRAL_LEVEL, _PATIENCE_IF_LOST[1]
                )
        error, x = self._best or (Measured(1.0, 1.0), 0 * adopt_train(constant))
        tidy = algebra.truncate(x, _TIDY * error.value + 10 * self._floor, max_rank=self._max_rank)
        tidy_error = self._error(self._targets[self._fitted :] - tidy.entries(self._indices[self._fitted :]))
        if tidy_error.upper <= self._monitor.rtol or error.upper > self._monitor.rtol:
            error, x = tidy_error, tidy
        is_capped = x.rank == self._max_rank
        return (
            self._scale * x,
            error,
            "maxiter" if self._monitor.exhausted(_MOST_SWEEPS) else "max_rank" if is_capped else "stagnation",
        )

    @property
    def _floor(self) -> float:
        return _ROUNDING * dense.epsilon(self._targets.dtype)

    def _error(self, misses: np.ndarray) -> Measured:
        return sampled_norm(np.abs(misses) ** 2 / len(misses))  # the targets' mean square is 1

    def _sweeps(self, start: list[np.ndarray], level: float, patience_if_lost: int) -> None:
        monitor, trend, least = self._monitor, Trend(_PATIENCE, _LEAST_GAIN), math.inf
        environments = SampledEnvironments(self._axes, start, self._targets.dtype)
        method = LeastSquares(environments, self._targets, self._fitted, self._max_rank, self._rng)
        while not monitor.exhausted(_MOST_SWEEPS):
            method.level = level
            sweep(method, 0.0, update_first=least == math.inf)
            misses, monitor.iterations = method.misses(), monitor.iterations + 1
            error = self._error(misses[self._fitted :])
            monitor.record(error.value, environments.rank, estimated=True)
            if not self._best or error.value < self._best[0].value or error.upper <= monitor.rtol:
                self._best = error, _train(environments)
            least = min(least, error.value)
            trend.stalled(error.value)
            is_stalled = trend.idle >= (
                patience_if_lost if least > _LOST else _PATIENCE * (1 + 2 * (environments.rank <= _CHEAP_RANK))
            )
            if is_stalled or error.upper <= monitor.rtol or error.value <= self._floor:
                return
            own = dense.frobenius(misses[: self._fitted]) / math.sqrt(self._fitted)
            level = max(min(_COOLING * level, _HIGHEST * error.value), _LOWEST * own, self._floor / 10)
