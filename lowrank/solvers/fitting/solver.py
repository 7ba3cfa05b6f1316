"""The loop of `fit`: ALS sweeps under a falling regularisation, stopped by the error on held-out samples.

Where the samples have gaps, that error can be tiny for a train that is wrong in the gaps. A Gauss–Newton step then
precedes each sweep, so that the gaps follow the regularisation too. The moves in `drift` show the bias there, and the
posterior of `uncertainty` the variance.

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
from lowrank.solvers.fitting.candidate import ERROR_FLOOR, GAP_FACTOR, HARMLESS, Candidate
from lowrank.solvers.fitting.drift import Iterate, Path
from lowrank.solvers.fitting.environments import SampledAxis, SampledEnvironments
from lowrank.solvers.fitting.gauss_newton import gauss_newton_step
from lowrank.solvers.fitting.held_out import Samples, held_out_error, root_mean_square, row_labels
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
# With Gauss–Newton steps it falls by this factor. Any faster, the gaps would lag, and their moves hide their error.
_GAP_DECAY = 0.7
# It drops at once to this multiple of the held-out error and the drift. Both are that small only for exact ranks.
_MAX_MULTIPLE_OF_ERROR = 2.0
# A sweep makes progress if it brings the held-out error below this share of that at the last progress.
_MIN_PROGRESS = 0.93
# A descent ends after this many sweeps without progress. The regularisation falls tenfold in them, which a direction
# that spans many axes needs to emerge.
_PATIENCE = 24
# With gaps it falls tenfold in these few. They also apply above the rank below, as a sweep costs its fourth power.
_SHORT_PATIENCE = 8
_MAX_CHEAP_RANK = 9
# A fit with a larger error explains under two thirds of the squares. It has found no structure, and the next start is
# tried.
_NO_STRUCTURE = 0.6
# Until it finds some, a constant start gets few sweeps, as it helps at once or not at all. A spectral one gets many.
_CONSTANT_PATIENCE = 6
_SPECTRAL_PATIENCE = 40
# The directions of a spectral start are only partly right, and so come out small. More than this would damp them all.
_SPECTRAL_REGULARIZATION = 0.1
# A low rank has less noise in it. The second start doubles it, for data that need more.
_SPECTRAL_RANK = 4
# The final truncation may use this share of the held-out error, which adds half a per cent to that.
_TRUNCATION_SHARE = 0.1
# It also removes the directions that only rounding errors support.
_MIN_TRUNCATION = 10 * ERROR_FLOOR
# A fit that went beyond rtol for the sake of its gaps is then truncated by this share of what it has to spare.
# The rest is a margin for its estimate.
_SPARE_SHARE = 0.3
# Where the samples look random, the posterior overstates the error of smooth data by up to this factor. So without rtol
# it counts only beyond that, or if it is gross.
_OVERSTATEMENT = 100
_GROSS = 1e-3
# A slice with fewer samples than this for each of its unknowns may be poorly determined, and no held-out one shows it.
_SAMPLES_PER_UNKNOWN = 3


class _Start(NamedTuple):
    """`patience` is the number of sweeps without progress that it gets while it has found no structure."""

    cores: list[np.ndarray]
    regularization: float
    patience: int
    max_rank: int | None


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
        self._least_upper = math.inf
        self._has_gaps = not looks_random(np.vstack([fitted.indices, held_out.indices]), shape, rng.spawn(1)[0])
        distinct = fitted.indices[np.unique(row_labels(fitted.indices), return_index=True)[1]]
        self._is_dense = len(distinct) / math.prod(shape) >= DENSE_SHARE
        self._thinnest = [np.bincount(column, minlength=size).min() for column, size in zip(distinct.T, shape)]

    def run(self) -> tuple[Candidate, Status]:
        """The best train, and the status that applies if it misses rtol."""
        monitor = self._monitor
        best = self._search()
        # Gaps that the indices do not give away still show in the moves of the train, or in its posterior.
        if best.shows_gaps and not self._has_gaps and not self._is_exhausted:
            self._has_gaps = True
            second = self._search()
            # It may have been cut short by maxiter.
            best = second if second.error.value <= best.bound else best
        if self._has_gaps:
            best = self._at_lower_ranks(best)
        if self._has_gaps and best.bound < monitor.rtol:
            best = self._truncated(best, _SPARE_SHARE * (monitor.rtol - best.bound))
        if self._is_exhausted:
            return best, "maxiter"
        return best, "max_rank" if best.x.rank == self._max_rank else "stagnation"

    def _search(self) -> Candidate:
        """Descend from one start after another, until one finds structure in the samples and in the gaps."""
        # Gaps make local minima, and the start that fits best is the least likely to end in one.
        starts = iter(sorted(self._starts(), key=self._first_error)) if self._has_gaps else self._starts()
        best = self._descend(next(starts), self._monitor.rtol)
        while best.high > _NO_STRUCTURE and not self._is_exhausted and (start := next(starts, None)):
            # An early end could not be compared with a descent that went on, and found the gaps in doubt.
            latest = self._descend(start, self._monitor.rtol if best.error.value > _NO_STRUCTURE else 0.0)
            if self._is_among_the_closest(latest) and latest.typical < best.typical:
                best = latest
        return best

    def _at_lower_ranks(self, best: Candidate) -> Candidate:
        """Descend again under lower limits on the rank, for as long as the gaps are in doubt and the samples allow.

        Where a gap holds most of the norm, the penalty hardly prefers the rank of the data to a higher one.
        """
        latest = best
        while best.is_uncertain and best.bound > self._monitor.rtol and latest.x.rank > 1 and not self._is_exhausted:
            start = _Start(constant_start(self._axes), _MAX_SHARE_OF_ERROR, _CONSTANT_PATIENCE, latest.x.rank - 1)
            latest = self._descend(start, 0.0)
            if not self._is_among_the_closest(latest):
                break
            best = min(best, latest, key=lambda candidate: candidate.typical)
        return best

    def _is_among_the_closest(self, candidate: Candidate) -> bool:
        """To the samples, of all iterates. A coarser fit may look sure of gaps that a closer one has shown in doubt."""
        return candidate.error.value <= max(self._least_upper, _MIN_TRUNCATION)

    @property
    def _is_exhausted(self) -> bool:
        return self._monitor.exhausted(_DEFAULT_MAXITER)

    def _starts(self) -> Iterator[_Start]:
        """In the order in which they are tried: a constant, then second moments from each end of the train."""
        yield _Start(constant_start(self._axes), _MAX_SHARE_OF_ERROR, _CONSTANT_PATIENCE, self._max_rank)
        cores = self._spectral_cores(self._axes, _SPECTRAL_RANK)
        yield _Start(cores, _SPECTRAL_REGULARIZATION, _SPECTRAL_PATIENCE, self._max_rank)
        mirrored = self._spectral_cores(self._axes[::-1], 2 * _SPECTRAL_RANK)
        yield _Start(
            [core.T for core in reversed(mirrored)], _SPECTRAL_REGULARIZATION, _SPECTRAL_PATIENCE, self._max_rank
        )

    def _first_error(self, start: _Start) -> float:
        als = self._als(start.cores, start.max_rank)
        als.regularization = start.regularization
        sweep(als, 0.0, update_first=True)
        return held_out_error(als.environments.to_train(), self._held_out).value

    def _spectral_cores(self, axes: list[SampledAxis], rank: int) -> list[np.ndarray]:
        return spectral_start(axes, self._values, min(rank, self._max_rank or rank), self._rng)

    def _descend(self, start: _Start, rtol: float) -> Candidate:
        """The first iterate that meets rtol, or else the one with the least held-out error.

        An iterate is passed over only if its gaps are plainly worse than an earlier one's. The least estimate for them
        would be a poor choice, as it is the most likely to be too low.
        """
        progress = Trend(_PATIENCE, _MIN_PROGRESS)
        promising_error = math.inf
        least_high = math.inf
        best: Candidate | None = None
        for latest in self._sweeps(start):
            error = latest.error
            if error.value <= ERROR_FLOOR or (error.upper <= rtol and not self._has_gaps):
                return self._assessed(latest)
            if latest.bound <= rtol and error.value < promising_error:
                assessed = self._assessed(latest)
                if assessed.bound <= rtol:
                    return assessed
                # The bound falls no faster than the held-out error.
                promising_error = error.value * rtol / assessed.bound
            if best is None or (error.value < best.error.value and latest.typical <= least_high):
                best = latest
            least_high = min(least_high, latest.high)
            progress.stalled(error.value)
            if progress.idle >= (start.patience if best.error.value > _NO_STRUCTURE else self._patience(latest.x)):
                break
        if best is None:
            zero = 0 * adopt_train(start.cores)
            return Candidate(zero, self._error(zero))
        return self._assessed(best)

    def _sweeps(self, start: _Start) -> Iterator[Candidate]:
        """The iterates with their drift, for as long as maxiter allows."""
        monitor = self._monitor
        als = self._als(start.cores, start.max_rank)
        path = Path()
        regularization = start.regularization
        is_new = True
        while not self._is_exhausted:
            als.regularization = regularization
            sweep(als, 0.0, update_first=is_new)
            x = als.environments.to_train()
            predictions = als.environments.predictions()
            error = held_out_error(x, self._held_out, root_mean_square(self._values - predictions))
            path.append(Iterate(x, regularization, error.value, predictions))
            self._least_upper = min(self._least_upper, error.upper)
            monitor.iterations += 1
            monitor.record(error.value, x.rank, estimated=True)
            latest = Candidate(x, error)
            # An exact fit leaves nothing for the regularisation to hold back.
            if error.value > ERROR_FLOOR and (self._has_gaps or path.escapes(self._held_out.indices)):
                latest = Candidate(x, error, path.drift(), path.amplification() * error.value)
            yield latest

            regularization = self._lowered(regularization, latest)
            is_new = self._has_gaps
            if self._has_gaps:
                x = gauss_newton_step(x, self._axes, self._values - predictions, regularization)
                als = self._als([core / axis.scale for core, axis in zip(x.cores, self._axes)], start.max_rank)

    def _lowered(self, regularization: float, latest: Candidate) -> float:
        error = latest.error.value
        if self._has_gaps and error <= _NO_STRUCTURE:
            lowered = min(_GAP_DECAY * regularization, _MAX_MULTIPLE_OF_ERROR * max(error, latest.drift))
        else:
            lowered = min(_DECAY * regularization, _MAX_SHARE_OF_ERROR * error)
        return max(lowered, _MAX_SHARE_OF_ERROR * ERROR_FLOOR)

    def _als(self, cores: list[np.ndarray], max_rank: int | None) -> StabilisedALS:
        environments = SampledEnvironments(self._axes, cores, self._values.dtype)
        return StabilisedALS(environments, self._values, max_rank, self._rng)

    def _assessed(self, candidate: Candidate) -> Candidate:
        """Without the directions that were still damped, and with the posterior's deviation."""
        candidate = self._truncated(candidate, _TRUNCATION_SHARE * candidate.error.value + _MIN_TRUNCATION)
        if not self._needs_posterior(candidate.x):
            return candidate
        noise = max(candidate.error.value, ERROR_FLOOR)
        harmless = noise
        if not self._has_gaps:
            tolerance = self._monitor.rtol or min(max(_OVERSTATEMENT * noise, HARMLESS), _GROSS)
            harmless = max(GAP_FACTOR * noise, tolerance)
        deviation = Posterior(candidate.x, self._axes, noise).deviation(harmless, self._rng)
        return candidate._replace(deviation=0.0 if deviation <= harmless else deviation - noise)

    def _needs_posterior(self, x: TensorTrain) -> bool:
        """It is dear for sparse samples. It is cheap for dense ones, whose small gaps may look random."""
        unknowns = (core.shape[0] * core.shape[2] for core in x.cores)
        has_thin_slice = any(count < _SAMPLES_PER_UNKNOWN * each for count, each in zip(self._thinnest, unknowns))
        return bool(self._values.any()) and (self._has_gaps or self._is_dense or has_thin_slice)

    def _truncated(self, best: Candidate, tolerance: float) -> Candidate:
        """Truncated by the `tolerance`, unless its held-out error would then no longer meet rtol."""
        x = algebra.truncate(best.x, tolerance, max_rank=self._max_rank)
        error = self._error(x)
        return best if best.error.upper <= self._monitor.rtol < error.upper else best._replace(x=x, error=error)

    def _error(self, x: TensorTrain) -> Measured:
        return held_out_error(x, self._held_out, root_mean_square(self._values - x.entries(self._fitted.indices)))

    def _patience(self, x: TensorTrain) -> int:
        return _SHORT_PATIENCE if self._has_gaps or x.rank > _MAX_CHEAP_RANK else _PATIENCE
