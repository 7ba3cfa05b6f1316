"""One descent of `fit`: ALS sweeps under a falling regularisation, stopped by the error on held-out samples.

Where the samples have gaps, that error can be tiny for a train that is wrong in the gaps. A Gauss–Newton step then
precedes each sweep, so that the gaps follow the regularisation too. The moves in `drift` show the bias there, and the
posterior of `uncertainty` the variance.

The values have a root mean square of 1, so errors, singular values and the regularisation are all relative.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lowrank import algebra
from lowrank.formats.train.train import TensorTrain
from lowrank.internal import adopt_train
from lowrank.runtime.randomness import Measured
from lowrank.solvers.alternating.sweep import sweep
from lowrank.solvers.fitting.als import StabilisedALS
from lowrank.solvers.fitting.candidate import GAP_FACTOR, HARMLESS, Candidate
from lowrank.solvers.fitting.drift import Iterate, Path, on_all_entries
from lowrank.solvers.fitting.environments import SampledAxis, SampledEnvironments
from lowrank.solvers.fitting.gauss_newton import gauss_newton_step
from lowrank.solvers.fitting.held_out import Samples, at_least, held_out_error, root_mean_square, row_labels
from lowrank.solvers.fitting.spread import DENSE_SHARE
from lowrank.solvers.fitting.uncertainty import Posterior
from lowrank.solvers.monitor import Monitor, Trend

# The normal equations leave an error of some hundred epsilons, in double precision.
_ERROR_FLOOR = 500 * 2.0**-52
# Recovery from few samples may gain only a tenth in a sweep, and has thirteen digits to go.
_DEFAULT_MAXITER = 600
# The regularisation falls by at least this factor in a sweep. A faster fall fits chance, and a slower one takes longer.
_DECAY = 0.9
# It is at most this share of the held-out error, so that it follows a fast convergence.
MAX_SHARE_OF_ERROR = 0.2
# With Gauss–Newton steps it falls by this factor. Any faster, the gaps would lag, and their moves hide their error.
_GAP_DECAY = 0.7
# It drops at once to this multiple of the held-out error, or of a larger drift. Only exact ranks make both so small.
_MAX_MULTIPLE_OF_ERROR = 2.0
# A sweep makes progress if it brings the held-out error below this share of that at the last progress. An error that
# keeps step with the regularisation just does so.
_MIN_PROGRESS = 0.93
# A descent ends after this many sweeps without progress. The regularisation falls tenfold in them, which a direction
# that spans many axes needs to emerge.
_PATIENCE = 24
# With gaps it falls tenfold in these few. They also apply above MAX_CHEAP_RANK, as a sweep costs its fourth power.
_SHORT_PATIENCE = 8
MAX_CHEAP_RANK = 9
# A fit with a larger error explains under two thirds of the squares. It has found no structure, and the next start is
# tried.
NO_STRUCTURE = 0.6
# The final truncation may use this share of the held-out error, which adds half a per cent to that.
_TRUNCATION_SHARE = 0.1
# It also removes the directions that only rounding errors support.
_MIN_TRUNCATION = 10 * _ERROR_FLOOR
# A needless rank is as large as the error that it causes, which the held-out samples may show only half of.
_NEEDLESS_MULTIPLE = 2.0
# Where the samples look random, the posterior overstates the error of smooth data by up to this factor. So it counts
# only beyond that, or above rtol, for which a gross error stands in.
_OVERSTATEMENT = 100
_GROSS = 1e-3
# A slice with fewer samples than this for each of its unknowns may be poorly determined, and no held-out one shows it.
_MIN_SAMPLES_PER_UNKNOWN = 3


class Start(NamedTuple):
    """`patience` is the number of sweeps without progress that it gets while it has found no structure.

    `max_ranks` has a limit for each bond.
    """

    cores: list[np.ndarray]
    regularization: float
    patience: int
    max_ranks: Sequence[int | None]


class Descents:
    """Runs descents on one set of samples. They share the monitor's budget of sweeps."""

    def __init__(
        self,
        fitted: Samples,
        held_out: Samples,
        shape: tuple[int, ...],
        has_gaps: bool,
        monitor: Monitor,
        rng: np.random.Generator,
    ) -> None:
        self.axes = [SampledAxis(column, size) for column, size in zip(fitted.indices.T, shape)]
        self._fitted = fitted
        self._values = fitted.values
        self._held_out = held_out
        self._monitor = monitor
        self._rng = rng
        self._least_upper = math.inf
        self.has_gaps = has_gaps
        distinct = fitted.indices[np.unique(row_labels(fitted.indices), return_index=True)[1]]
        self._is_dense = len(distinct) / math.prod(shape) >= DENSE_SHARE
        self._thinnest = [np.bincount(column, minlength=size).min() for column, size in zip(distinct.T, shape)]

    @property
    def is_exhausted(self) -> bool:
        return self._monitor.exhausted(_DEFAULT_MAXITER)

    def first_error(self, start: Start) -> float:
        """The held-out error after one sweep, which does not count against maxiter."""
        als = self._als(start.cores, start.max_ranks)
        als.regularization = start.regularization
        sweep(als, 0.0, update_first=True)
        return held_out_error(als.environments.to_train(), self._held_out).value

    def is_among_the_closest(self, candidate: Candidate) -> bool:
        """Whether its held-out error is within the least upper bound of any iterate.

        A coarser fit may look sure of gaps that a closer one has shown to be in doubt.
        """
        return candidate.error.value <= max(self._least_upper, _MIN_TRUNCATION)

    def start_without_needless_ranks(self, best: Candidate) -> Start | None:
        """At the ranks that stand out from the error of `best`, if both fit the samples far more closely than that."""
        error = best.error.value
        if error <= _MIN_TRUNCATION or GAP_FACTOR * self._misfit(best.x) >= error:
            return None
        x = _truncated(best.x, min(_NEEDLESS_MULTIPLE * error, NO_STRUCTURE))
        regularization = MAX_SHARE_OF_ERROR * error
        x = gauss_newton_step(x, self.axes, self._values - x.entries(self._fitted.indices), regularization)
        if GAP_FACTOR * self._misfit(x) >= error:
            return None
        return Start(self._cores(x), regularization, _SHORT_PATIENCE, x.ranks[1:-1])

    def run(self, start: Start, rtol: float) -> Candidate:
        """The first iterate that meets rtol, or else the one with the least held-out error.

        An iterate is passed over only if its gaps are plainly worse than an earlier one's. The least of so many
        estimates for them would be too low by chance.
        """
        progress = Trend(_PATIENCE, _MIN_PROGRESS)
        promising_error = math.inf
        least_bound = math.inf
        best: Candidate | None = None
        closest: Candidate | None = None
        for latest in self._sweeps(start):
            error = latest.error
            # No further sweep could help an exact fit, and random samples speak for all entries.
            if error.value <= _ERROR_FLOOR or (error.upper <= rtol and not self.has_gaps):
                return self._assessed(latest)
            if latest.bound <= rtol and error.value < promising_error:
                assessed = self._assessed(latest)
                if assessed.bound <= rtol:
                    return assessed
                # The bound falls no faster than the held-out error.
                promising_error = error.value * rtol / assessed.bound
            if best is None or (error.value < best.error.value and latest.typical <= least_bound):
                best = latest
            if closest is None or error.value < closest.error.value:
                closest = latest
            least_bound = min(least_bound, latest.bound)
            progress.stalled(error.value)
            if progress.idle >= (start.patience if best.error.value > NO_STRUCTURE else self._patience(latest.x)):
                break
        if best is None or closest is None:  # maxiter allowed no sweep
            zero = 0 * adopt_train(start.cores)
            return Candidate(zero, self._error(zero))
        return self._assessed(best.judged_by(closest))

    def _sweeps(self, start: Start) -> Iterator[Candidate]:
        """The iterates with their drift, for as long as maxiter allows."""
        monitor = self._monitor
        als = self._als(start.cores, start.max_ranks)
        path = Path()
        regularization = start.regularization
        update_first = True
        while not self.is_exhausted:
            als.regularization = regularization
            sweep(als, 0.0, update_first=update_first)
            x = als.environments.to_train()
            predictions = als.environments.predictions()
            held_out = held_out_error(x, self._held_out)
            error = at_least(held_out, root_mean_square(self._values - predictions))
            path.append(Iterate(x, regularization, predictions))
            self._least_upper = min(self._least_upper, error.upper)
            monitor.iterations += 1
            monitor.record(error.value, x.rank, estimated=True)
            latest = Candidate(x, error)
            # An exact fit leaves nothing for the regularisation to hold back.
            if error.value > _ERROR_FLOOR and (self.has_gaps or path.escapes(self._held_out.indices)):
                latest = Candidate(x, error, path.drift())
            yield latest

            regularization = self._lowered(regularization, held_out.value, latest.drift)
            update_first = self.has_gaps
            if self.has_gaps:
                x = gauss_newton_step(x, self.axes, self._values - predictions, regularization)
                als = self._als(self._cores(x), start.max_ranks)

    def _lowered(self, regularization: float, error: float, drift: float) -> float:
        if self.has_gaps and error <= NO_STRUCTURE:
            lowered = min(_GAP_DECAY * regularization, _MAX_MULTIPLE_OF_ERROR * max(error, drift))
        else:
            lowered = min(_DECAY * regularization, MAX_SHARE_OF_ERROR * error)
        return max(lowered, MAX_SHARE_OF_ERROR * _ERROR_FLOOR)

    def _als(self, cores: list[np.ndarray], max_ranks: Sequence[int | None]) -> StabilisedALS:
        environments = SampledEnvironments(self.axes, cores, self._values.dtype)
        return StabilisedALS(environments, self._values, max_ranks, self._rng)

    def _cores(self, x: TensorTrain) -> list[np.ndarray]:
        return [core / axis.scale for core, axis in zip(x.cores, self.axes)]

    def _assessed(self, candidate: Candidate) -> Candidate:
        """Without the directions that were still damped, and with the posterior's deviation."""
        candidate = self.truncated(candidate, _TRUNCATION_SHARE * candidate.error.value + _MIN_TRUNCATION)
        if not self._needs_posterior(candidate.x):
            return candidate
        noise = max(candidate.error.value, _ERROR_FLOOR)
        harmless = noise
        if not self.has_gaps and self._samples_per_unknown(candidate.x) >= 1:
            tolerance = min(self._monitor.rtol or _GROSS, max(_OVERSTATEMENT * noise, HARMLESS))
            harmless = max(GAP_FACTOR * noise, tolerance)
        posterior = Posterior(candidate.x, self.axes, noise)
        deviation = posterior.deviation(harmless, self._rng)
        if self.has_gaps:
            unseen = self._hidden_share(candidate.x) * posterior.unseen_rank(self._rng)
            candidate = candidate._replace(further_rank=max(candidate.further_rank, unseen))
        return candidate._replace(deviation=0.0 if deviation <= harmless else deviation - noise)

    def _hidden_share(self, x: TensorTrain) -> float:
        """The share of the noise that a further rank can hide in: the norm of a random matrix, at the widest bond."""
        edges = (math.sqrt(left[..., 0].size) + math.sqrt(right[0].size) for left, right in itertools.pairwise(x.cores))
        return min(max(edges) / math.sqrt(len(self._values)), 1.0)

    def _needs_posterior(self, x: TensorTrain) -> bool:
        """It is dear for sparse samples. It is cheap for dense ones, whose small gaps may look random."""
        has_thin_slice = self._samples_per_unknown(x) < _MIN_SAMPLES_PER_UNKNOWN
        return bool(self._values.any()) and (self.has_gaps or self._is_dense or has_thin_slice)

    def _samples_per_unknown(self, x: TensorTrain) -> float:
        """In the slice that has the fewest."""
        return min(count / (core.shape[0] * core.shape[2]) for count, core in zip(self._thinnest, x.cores))

    def truncated(self, best: Candidate, tolerance: float) -> Candidate:
        """Truncated by the `tolerance`, unless its held-out error would then no longer meet rtol."""
        x = _truncated(best.x, tolerance)
        error = self._error(x)
        return best if best.error.upper <= self._monitor.rtol < error.upper else best._replace(x=x, error=error)

    def _error(self, x: TensorTrain) -> Measured:
        return at_least(held_out_error(x, self._held_out), self._misfit(x))

    def _misfit(self, x: TensorTrain) -> float:
        return root_mean_square(self._values - x.entries(self._fitted.indices))

    def _patience(self, x: TensorTrain) -> int:
        return _SHORT_PATIENCE if self.has_gaps or x.rank > MAX_CHEAP_RANK else _PATIENCE


def _truncated(x: TensorTrain, tolerance: float) -> TensorTrain:
    """The tolerance is relative to the samples, and a gap may hold far larger entries."""
    return algebra.truncate(x, tolerance / max(on_all_entries(x), 1.0))
