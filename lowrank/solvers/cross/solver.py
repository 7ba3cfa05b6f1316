"""The run of a cross: a first look at the function, and then sweeps until the sampled error is small enough."""

import math

import numpy as np

from lowrank import algebra
from lowrank.formats.train.reshaping import orthogonalised
from lowrank.formats.train.rounding import zero_cores
from lowrank.formats.train.train import TensorTrain
from lowrank.internal import adopt_train
from lowrank.kernels import dense
from lowrank.runtime.randomness import Measured, generator
from lowrank.solvers.cross import errors
from lowrank.solvers.cross.errors import Law, Verdict
from lowrank.solvers.cross.guide import Guide
from lowrank.solvers.cross.modes import Mode, Survey, near_diagonal
from lowrank.solvers.cross.noise import noise_level
from lowrank.solvers.cross.sampler import BudgetSpent, Sampler, all_indices, uniform_indices
from lowrank.solvers.cross.sweep import OVERSAMPLING, Sweeper
from lowrank.solvers.monitor import Monitor, Trend
from lowrank.solvers.result import Result, Status

_DEFAULT_MAXITER = 30  # ranks double and thresholds fall tenfold in a sweep, so this is never what ends a run
_TEST_SAMPLES = 2000  # the confidence bound then lies about a tenth above the error
_FIRST_CAP = 16  # of the rank; noise would fill any cap, so it doubles only as the error asks for it
_FIRST_THRESHOLD = 0.01  # of rtol: interpolation magnifies what a basis leaves out, and a second sweep costs more
_TRUNCATION = 0.3  # of rtol, for the final ranks
_STAGNATION = "stagnation: rtol may be below the rounding error of f, or its features too small to sample: pass pivots"
# Samples can miss an error in a rare combination of a few axes, which the next sweep's fibres would meet. Unless the
# samples are exact to rounding, this share of a guided sweep's change is therefore taken to remain.
_UNSEEN, _ROUNDING = 0.003, 100
_TYPICAL = 4  # whole draws among a guided sweep's columns, which show dependence between distant axes
# Uniform samples serve while this share of them carries the norm, and no entry's square is so far above their mean.
_EFFECTIVE_SHARE, _PEAK = 0.05, 1e4


class Cross:
    def __init__(self, sampler: Sampler, monitor: Monitor, max_rank: int | None, seed: int) -> None:
        self._sampler, self._shape, self._monitor, self._max_rank = sampler, sampler.shape, monitor, max_rank
        self._rng, self._samples = generator(seed), min(_TEST_SAMPLES, max(sampler.remaining // 8, 2))
        self._sweeper, self.is_exact = Sweeper(sampler, self._rng), math.prod(self._shape) <= 2 * self._samples
        self._guide: TensorTrain | None = None
        self._guess: TensorTrain | None = None
        self._steering: Guide | None = None
        self._noise: float | None = None
        self._lost_mass = 0.0

    def run(self, pivots: np.ndarray, x0: TensorTrain | None) -> Result:
        self._monitor.offer(adopt_train(zero_cores(self._shape, np.dtype(float))), 1.0)
        self._guess = x0
        try:
            failure = self._sweeps(pivots, self._look(pivots, x0))
        except BudgetSpent:
            failure = "budget"
        if failure == "stagnation" and self._noise:
            level = f"about {self._noise:.0e} of its size (or detail that no moderate rank resolves)"
            return self._monitor.result(failure, advice=f"f has noise of {level}: raise rtol well above that")
        if self._lost_mass > self._monitor.rtol:
            return self._monitor.result(failure, f"the sum of the entries is off by {self._lost_mass:.0e}")
        return self._monitor.result(failure, advice=_STAGNATION if failure == "stagnation" else None)

    def _look(self, pivots: np.ndarray, x0: TensorTrain | None) -> np.ndarray:
        """Evaluate the first samples, and return those that may lead to where the function is large."""
        if self.is_exact:
            self._sampler(all_indices(self._shape))
            return pivots
        count = max(self._samples // 2, 1)
        uniform = uniform_indices(self._shape, count, self._rng)
        starts = [pivots, uniform, near_diagonal(self._shape, count, self._rng)]
        starts += [Law(x0, True).draw(count // 4 + 1, self._rng)] if x0 else []
        self._sampler(np.vstack(starts))
        self._first, self._uniform = self._sampler.evaluations, np.abs(self._sampler(uniform)).astype(float)
        return np.vstack(starts)

    def _is_concentrated(self) -> bool:
        if self.is_exact or not (peak := float(np.abs(self._sampler.values).max())):
            return not self.is_exact and not self._monitor.iterations
        squares = (self._uniform / peak) ** 2
        return _PEAK * squares.mean() < 1 or squares.mean() ** 2 < _EFFECTIVE_SHARE * (squares**2).mean()

    def _steer(self, pivots: np.ndarray, starts: np.ndarray, worst: np.ndarray) -> np.ndarray:
        """Set the guide for the next sweep, if it needs one, and return the indices that it must look at."""
        if is_new := self._steering is None:
            if not (self._is_concentrated() or (self._guess and not self._monitor.iterations)):
                return worst
            highest = self._sampler.indices_of(np.abs(self._sampler.values).argmax(keepdims=True))
            (survey := Survey(self._sampler, self._rng)).search(pivots, np.vstack([highest, starts]))
            self._steering = Guide(self._sampler, survey, self._monitor.rtol)
        assert self._steering
        is_new, self._guide = is_new or not self._guide, self._steering.completed(self._guess, worst)
        if self._guide is None:
            return worst
        if is_new or self._guide is not self._guess:
            self._sweeper.follow(self._guide)
        return np.vstack([worst, self._steering.anchors, self._draw(_TYPICAL)])

    @property
    def _modes(self) -> list[Mode]:
        return self._steering.modes if self._steering else []

    def _draw(self, count: int) -> np.ndarray:
        if self._guide:
            return Law(self._guide, True).draw(count, self._rng)
        return uniform_indices(self._shape, count, self._rng)

    def _sweeps(self, pivots: np.ndarray, starts: np.ndarray) -> Status:
        monitor, progress, worst = self._monitor, Trend(patience=4, factor=0.8), starts[:0]
        threshold, rank, cap = _FIRST_THRESHOLD * monitor.rtol / math.sqrt(len(self._shape)), 0, 0
        while not monitor.converged and not monitor.exhausted(_DEFAULT_MAXITER):
            worst = self._steer(pivots, starts, worst)
            rank = self._guide.rank if self._guide else rank
            previous, cap = cap, self._cap(rank)
            swept = self._sweeper(max(threshold, 2 * (self._noise or 0)), cap, worst)
            x = self._truncated(swept)
            verdict = self._measure(x, swept)
            (residual, bound), worst, self._lost_mass = verdict
            monitor.iterations += 1
            monitor.offer(x, residual, None if bound is None else max(bound, self._lost_mass))
            self._guess, rank = swept, swept.rank
            if self._noise and not monitor.converged and residual > monitor.rtol < 3 * self._noise:
                return "stagnation"
            if progress.stalled(max(residual, self._lost_mass)) and (rank < cap or cap <= previous):
                return "max_rank" if x.rank == self._max_rank else "budget" if rank >= cap else "stagnation"
            if rank < cap:
                threshold *= 0.1
            elif self._noise is None and not monitor.converged and not self.is_exact:
                self._noise = noise_level(self._sampler, self._draw)
        return "maxiter"

    def _cap(self, rank: int) -> int:
        """A sweep takes about n·rank² entries on each axis, and may have three quarters of what is left."""
        affordable = math.isqrt(self._sampler.remaining * 3 // (4 * sum(self._shape))) - OVERSAMPLING
        wanted = min(2 * rank + _FIRST_CAP, 2 * (self._max_rank or rank + _FIRST_CAP))
        return max(wanted if self.is_exact else min(wanted, affordable), rank, 1)

    @property
    def _is_density(self) -> bool:
        return self._guide is not None and self._sampler.dtype.kind == "f" and bool(self._sampler.values.min() >= 0)

    def _truncated(self, swept: TensorTrain) -> TensorTrain:
        """A low, wide mode has little of a density's norm, but may have much of its sum."""
        allowed = _TRUNCATION * max(self._monitor.rtol, self._noise or 0)
        for tolerance in allowed * 0.1 ** np.arange(0, 16, 1.5):
            x = algebra.truncate(swept, tolerance, max_rank=self._max_rank)
            if (
                not self._is_density
                or x.rank == self._max_rank
                or not abs(x.sum() - swept.sum()) > allowed * swept.sum()
            ):
                return x
        return x

    def _measure(self, x: TensorTrain, swept: TensorTrain) -> Verdict:
        if self.is_exact:
            return errors.exact_error(x, self._sampler)
        if not self._guide:
            return self._sampled(x, [])
        change = algebra.truncate(swept - self._guess, 0.3) if self._guess else swept  # errors lie a little beyond it
        laws = [Law(x, True), Law(change, True), *[Law(x, False)] * self._is_density]
        cut, unseen = _ratio(swept - x, swept), _UNSEEN * _ratio(change, swept)
        rounding = _ROUNDING * dense.epsilon(x.dtype) * x.ndim
        if unseen > self._monitor.rtol and cut > rounding:  # it cannot be the last sweep, so a rough figure will do
            verdict = errors.sampled_error(x, self._sampler, self._samples // 4, laws, self._modes, self._rng)
        else:
            verdict = self._sampled(x, laws)
        error, bound = max(verdict.error.value, cut), math.hypot(verdict.error.upper, cut)
        return verdict._replace(error=Measured(error, bound if error <= rounding else max(bound, unseen)))

    def _sampled(self, x: TensorTrain, laws: list[Law]) -> Verdict:
        verdict = errors.sampled_error(x, self._sampler, self._samples, laws, self._modes, self._rng)
        if verdict.error.upper > 10 * self._monitor.rtol:
            return verdict
        if laws:  # a support may end a step too early
            steps = self._rng.choice(
                [-1, 0, 1], (self._samples, x.ndim), p=np.array([1, 2 * x.ndim - 1, 1]) / (2 * x.ndim + 1)
            )
            self._sampler(np.clip(laws[0].draw(self._samples, self._rng) + steps, 0, np.subtract(self._shape, 1)))
        return errors.with_known_entries(verdict, x, self._sampler, self._first, self._monitor.rtol)


def _ratio(x: TensorTrain, y: TensorTrain) -> float:
    """‖x‖ / ‖y‖, where either may be beyond the floats."""
    (first, above), (second, below) = (orthogonalised(each.cores, 0) for each in (x, y))
    return math.ldexp(dense.frobenius(first[0]) / (dense.frobenius(second[0]) or 1), min(above - below, 100))
