"""The loop of `fit`: ALS sweeps under a falling regularisation, stopped by the error on held-out samples.

Where the samples have gaps, that error can be tiny for a train of too high a rank that is wrong in the gaps. If
`uncertainty` says so, a second, slow descent looks for lower ranks. The posterior of `uncertainty` takes the misfit for
noise. That of smooth data is the part beyond the fitted ranks, which can be far larger in a gap, and `drift` covers it.
If the second descent fails too, Gauss–Newton steps look for an exact fit at the ranks that its singular values suggest.

The values have a root mean square of 1, so errors, singular values and the regularisation are all relative.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lowrank import algebra
from lowrank.formats.train.train import TensorTrain
from lowrank.internal import adopt_train
from lowrank.runtime.randomness import Measured
from lowrank.solvers.alternating.sweep import sweep
from lowrank.solvers.fitting.als import StabilisedALS
from lowrank.solvers.fitting.drift import REFINEMENT, Path, root_mean_square
from lowrank.solvers.fitting.environments import SampledAxis, SampledEnvironments
from lowrank.solvers.fitting.gauss_newton import gauss_newton
from lowrank.solvers.fitting.held_out import Samples, held_out_error
from lowrank.solvers.fitting.spectrum import ends_above_noise, likely_ranks
from lowrank.solvers.fitting.spread import DENSE_SHARE, looks_random
from lowrank.solvers.fitting.start import constant_start, spectral_start
from lowrank.solvers.fitting.uncertainty import Posterior
from lowrank.solvers.monitor import Monitor, Trend
from lowrank.solvers.result import Status

# Recovery from few samples may gain only a tenth in a sweep, and has thirteen digits to go.
_DEFAULT_MAXITER = 600
# The regularisation falls by at least this factor in a sweep. A faster fall fits chance, and a slower one takes longer.
_DECAY = 0.9
# It is at most this share of the held-out error, so that it follows a fast convergence.
_MAX_SHARE_OF_ERROR = 0.2
# A sweep makes progress if it brings the held-out error below this share of that at the last progress.
_MIN_PROGRESS = 0.93
# A run ends after this many sweeps without progress. The regularisation falls tenfold in them, which a direction that
# spans many axes needs to emerge.
_PATIENCE = 24
# The ranks grow meanwhile, and a sweep costs their fourth power. So above this rank a run ends after the fewer sweeps.
_MAX_CHEAP_RANK = 9
_PATIENCE_AT_HIGH_RANK = 8
# A held-out error above this has found no structure, and the next start is tried.
_NO_STRUCTURE = 0.6
# Until it finds some, a constant start gets few sweeps, as it helps at once or not at all. A spectral one gets many.
_CONSTANT_PATIENCE = 6
_SPECTRAL_PATIENCE = 40
# The directions of a spectral start are only partly right, and so come out small. More than this would damp them all.
_SPECTRAL_REGULARIZATION = 0.1
# A low rank has less noise in it. The second start doubles it, for data that need more.
_SPECTRAL_RANK = 4
# The normal equations reach no smaller error than this, in double precision.
_ERROR_FLOOR = 500 * float(np.finfo(float).eps)
# The final truncation may use this share of the held-out error, which adds half a per cent to that.
_TRUNCATION_SHARE = 0.1
# It also removes the directions that only rounding errors support.
_MIN_TRUNCATION = 10 * _ERROR_FLOOR
# No fit gets below noise. So a held-out error is not noise if some fit reaches this share of it, which chance does not.
_NOISE_SHARE = 0.5
# A fit that went beyond rtol for the sake of its gaps is then truncated by this share of rtol.
_SPARE_SHARE = 0.3
# Random samples leave an uncertainty of about the held-out error at most. This multiple of it points to a gap.
_GAP_FACTOR = 3.0
# Without rtol, an uncertainty below this is not worth a second descent, or a warning.
_HARMLESS = 1e-6
# Where the samples look random, the held-out error is the better estimate: the uncertainty overstates it up to a
# hundredfold for smooth data. It then only guards against gross errors, above this.
_GROSS = 1e-3
# The posterior's prior precisions are up to the inverse square of its noise, and lose the small ones below this.
_MIN_NOISE = 1e-8
# In the slow descent, the iterate has settled if a sweep moves it by less than this share of the regularisation. That
# is then halved, and otherwise falls by the slow decay.
_SETTLED_SHARE = 0.05
_SLOW_DECAY = 0.95
# There the gaps keep up with the fixed point, so the drift misses the regularisation's bias. This factor sums the moves
# still to come, if each tenfold refinement removes at least a tenth of that bias.
_SLOW_DRIFT_FACTOR = 10.0
# A stalled fit has a few spurious singular values, so the steepest fall need not mark the ranks. This many are tried.
_RANK_GUESSES = 3
# At the right ranks, Gauss–Newton soon gains digits in each step. It is given up if so many do not halve the error.
_NEWTON_PATIENCE = 4
_NEWTON_PROGRESS = 0.5


class _Start(NamedTuple):
    """`patience` is the number of sweeps without progress that it gets while it has found no structure."""

    cores: list[np.ndarray]
    regularization: float
    patience: int


class Candidate(NamedTuple):
    """`error` is that on the held-out samples. The others estimate that on all entries, and are 0 where harmless."""

    x: TensorTrain
    error: Measured
    deviation: float = 0.0  # of the posterior
    drift: float = 0.0  # measured only with a pattern

    @property
    def uncertainty(self) -> float:
        return max(self.deviation, self.drift)


class FitSolver:
    def __init__(
        self,
        fitted: Samples,
        held_out: Samples,
        shape: tuple[int, ...],
        monitor: Monitor,
        max_rank: int | None,
        rng: np.random.Generator,
    ) -> None:
        self._axes = [SampledAxis(column, size) for column, size in zip(fitted.indices.T, shape)]
        self._fitted = fitted
        self._values = fitted.values
        self._held_out = held_out
        self._monitor = monitor
        self._max_rank = max_rank
        self._rng = rng
        self._has_pattern = not looks_random(np.vstack([fitted.indices, held_out.indices]), shape, rng.spawn(1)[0])
        self._least_error = math.inf

    def run(self) -> tuple[Candidate, Status]:
        """The best train, and the status that applies if it misses rtol."""
        candidates = []
        for start in self._starts():
            candidates.append(self._sweep_from(start))
            if candidates[-1].error.value <= _NO_STRUCTURE or self._monitor.exhausted(_DEFAULT_MAXITER):
                break
        best = self._assessed(min(candidates, key=lambda candidate: candidate.error.value))
        if self._is_held_up_by_gaps(best):
            lower = self._descend_slowly(best)
            best = min(best, lower, key=self._preference)
            if self._is_held_up_by_gaps(best):
                best = self._exact_fit(lower) or best
        if self._has_pattern and not best.uncertainty and best.error.upper < self._monitor.rtol:
            best = self._truncated(best, _SPARE_SHARE * self._monitor.rtol)
        if self._monitor.exhausted(_DEFAULT_MAXITER):
            return best, "maxiter"
        return best, "max_rank" if best.x.rank == self._max_rank else "stagnation"

    def may_hide_directions(self, candidate: Candidate) -> bool:
        """Whether the data may have singular values below the held-out error, and gaps in which those can be large."""
        error = candidate.error.value
        return self._has_pattern and error > _HARMLESS and not ends_above_noise(candidate.x, error)

    def _is_held_up_by_gaps(self, candidate: Candidate) -> bool:
        """Directions that only shape a gap make the fit uncertain, or stall the sweeps."""
        has_stalled = self._has_pattern and candidate.error.upper > (self._monitor.rtol or _HARMLESS)
        return has_stalled or bool(candidate.uncertainty)

    def _preference(self, candidate: Candidate) -> tuple[bool, float]:
        """The less, the better. The drifts of the two descents have different margins, so they do not compare."""
        return self._is_held_up_by_gaps(candidate), max(candidate.error.value, candidate.deviation)

    def _starts(self) -> Iterator[_Start]:
        """In the order in which they are tried: a constant, then second moments from each end of the train."""
        yield _Start(constant_start(self._axes), _MAX_SHARE_OF_ERROR, _CONSTANT_PATIENCE)
        cores = self._spectral_cores(self._axes, _SPECTRAL_RANK)
        yield _Start(cores, _SPECTRAL_REGULARIZATION, _SPECTRAL_PATIENCE)
        mirrored = self._spectral_cores(self._axes[::-1], 2 * _SPECTRAL_RANK)
        yield _Start([core.T for core in reversed(mirrored)], _SPECTRAL_REGULARIZATION, _SPECTRAL_PATIENCE)

    def _spectral_cores(self, axes: list[SampledAxis], rank: int) -> list[np.ndarray]:
        return spectral_start(axes, self._values, min(rank, self._max_rank or rank), self._rng)

    def _sweep_from(self, start: _Start) -> Candidate:
        """The iterate that meets rtol, or else the one with the least held-out error. Without any sweep it is zero.

        A direction that is below rtol on the samples may be far above it in a gap. So with a pattern, the sweeps go on
        until the drift meets rtol too.
        """
        rtol = self._monitor.rtol
        als = self._als(start.cores, start.regularization)
        progress = Trend(_PATIENCE, _MIN_PROGRESS)
        best: Candidate | None = None
        for latest in self._sweeps(als):
            error = latest.error
            if error.value <= _ERROR_FLOOR or max(error.upper, latest.drift) <= rtol:
                return latest
            if best is None or error.value < best.error.value:
                best = latest
            progress.stalled(error.value)
            if progress.idle >= (start.patience if best.error.value > _NO_STRUCTURE else _patience(latest.x)):
                break
            lowered = min(_DECAY * als.regularization, _MAX_SHARE_OF_ERROR * error.value)
            als.regularization = max(lowered, _MAX_SHARE_OF_ERROR * _ERROR_FLOOR)
        return best or self._measured(0 * adopt_train(start.cores))

    def _descend_slowly(self, first: Candidate) -> Candidate:
        """Sweep from a high regularisation again, and lower it only as fast as the entries in the gaps can follow.

        The penalty is the gradient of a sum of logarithms of singular values, which prefers low ranks. It alone moves
        the entries in a gap, at a rate that falls with its square. So a fast descent freezes them where they are.
        """
        cores = [core / axis.scale for core, axis in zip(first.x.cores, self._axes)]
        als = self._als(cores, _MAX_SHARE_OF_ERROR)
        progress = Trend(_PATIENCE, _MIN_PROGRESS)
        previous = first.x
        best: Candidate | None = None
        rejected_error = math.inf
        for latest in self._sweeps(als):
            error = latest.error.value
            latest = latest._replace(drift=_SLOW_DRIFT_FACTOR * latest.drift)
            # Further sweeps would add directions that the samples determine less. The posterior is dear, so it is rare.
            if max(latest.error.upper, latest.drift) <= self._monitor.rtol and REFINEMENT * error < rejected_error:
                assessed = self._assessed(latest)
                if not assessed.uncertainty:
                    return assessed
                rejected_error = error
            if best is None or error < best.error.value:
                best = latest
            progress.stalled(error)
            if error <= _ERROR_FLOOR or progress.idle >= _patience(latest.x):
                break
            change = root_mean_square(latest.x - previous)
            previous = latest.x
            lowered = _SLOW_DECAY * als.regularization
            if change < _SETTLED_SHARE * als.regularization:
                lowered = min(lowered, max(als.regularization / 2, _MAX_SHARE_OF_ERROR * error))
            als.regularization = max(lowered, _MAX_SHARE_OF_ERROR * _ERROR_FLOOR)
        if best is None:
            return first
        # Noise cannot be refined, so its drift stays large. The posterior covers it, now that the gaps have followed.
        if best.drift and self._is_only_noise(best):
            best = best._replace(drift=0.0)
        return self._assessed(best)

    def _exact_fit(self, stalled: Candidate) -> Candidate | None:
        """A train of lower or equal ranks that matches the samples to rounding errors, and that they determine.

        Only such a train needs no drift, as no singular value is left that could be large in a gap.
        """
        for ranks in likely_ranks(stalled.x, stalled.error.value, _RANK_GUESSES):
            if max(ranks) > _MAX_CHEAP_RANK:
                break
            iterates = gauss_newton(stalled.x, ranks, self._axes, self._fitted)
            progress = Trend(_NEWTON_PATIENCE, _NEWTON_PROGRESS)
            while not self._monitor.exhausted(_DEFAULT_MAXITER):
                latest = self._recorded(next(iterates))
                if latest.error.value <= _MIN_TRUNCATION:
                    assessed = self._assessed(latest)
                    return None if assessed.uncertainty else assessed
                if progress.stalled(latest.error.value):
                    break
        return None

    def _als(self, cores: list[np.ndarray], regularization: float) -> StabilisedALS:
        environments = SampledEnvironments(self._axes, cores, self._values.dtype)
        als = StabilisedALS(environments, self._values, self._max_rank, self._rng)
        als.regularization = regularization
        return als

    def _sweeps(self, als: StabilisedALS) -> Iterator[Candidate]:
        """The iterates, for as long as maxiter allows."""
        monitor = self._monitor
        path = Path(als.environments.to_train(), self._held_out)
        is_first = True
        while not monitor.exhausted(_DEFAULT_MAXITER):
            sweep(als, 0.0, update_first=is_first)
            is_first = False
            latest = self._recorded(als.environments.to_train())
            path.append(latest.x, latest.error.value)
            if latest.error.value > _ERROR_FLOOR and latest.error.upper <= monitor.rtol:
                # A gap that the indices do not give away still shows in the moves of the train.
                self._has_pattern = self._has_pattern or path.escapes_held_out()
            # The drift is always many times the error. Without rtol it is news only if the gaps outran the samples.
            if self._has_pattern and (monitor.rtol or path.escapes_held_out()):
                latest = latest._replace(drift=path.drift())
            yield latest

    def _recorded(self, x: TensorTrain) -> Candidate:
        """Measured, and counted as an iteration."""
        latest = self._measured(x)
        self._monitor.iterations += 1
        self._monitor.record(latest.error.value, x.rank, estimated=True)
        self._least_error = min(self._least_error, latest.error.value)
        return latest

    def _assessed(self, candidate: Candidate) -> Candidate:
        """Without the directions that were still damped, and with its uncertainty."""
        x, error, *_ = self._truncated(candidate, _TRUNCATION_SHARE * candidate.error.value + _MIN_TRUNCATION)
        # The posterior is dear for sparse samples. It is cheap for dense ones, whose small gaps may look random.
        if len(self._values) < DENSE_SHARE * math.prod(x.shape) and not self._has_pattern:
            return Candidate(x, error)
        harmless = max(_GAP_FACTOR * error.value, self._monitor.rtol or _HARMLESS, _GAP_FACTOR * _MIN_NOISE)
        if not self._has_pattern:
            harmless = max(harmless, _GROSS)
        posterior = Posterior(x, self._axes, max(error.value, _MIN_NOISE))
        deviation = posterior.deviation(harmless, self._rng)
        rtol = self._monitor.rtol
        is_decisive = error.upper <= rtol < candidate.drift if rtol else candidate.drift > harmless
        # A drift above 1 says only that the gaps are unknown.
        drift = min(candidate.drift, 1.0) if is_decisive else 0.0
        return Candidate(x, error, deviation if deviation > harmless else 0.0, drift)

    def _is_only_noise(self, candidate: Candidate) -> bool:
        """Whether the held-out error is noise, with no further singular values hidden in it.

        No fit does much better than noise, though neither max_rank nor maxiter stood in its way.
        """
        error = candidate.error.value
        x = self._truncated(candidate, _TRUNCATION_SHARE * error).x
        if x.rank == self._max_rank or self._monitor.exhausted(_DEFAULT_MAXITER):
            return False
        return self._least_error >= _NOISE_SHARE * error and ends_above_noise(x, error)

    def _truncated(self, best: Candidate, tolerance: float) -> Candidate:
        """Unless that loses rtol."""
        truncated = self._measured(algebra.truncate(best.x, tolerance, max_rank=self._max_rank))
        return best if best.error.upper <= self._monitor.rtol < truncated.error.upper else truncated

    def _measured(self, x: TensorTrain) -> Candidate:
        return Candidate(x, held_out_error(x, self._held_out))


def _patience(x: TensorTrain) -> int:
    return _PATIENCE if x.rank <= _MAX_CHEAP_RANK else _PATIENCE_AT_HIGH_RANK
