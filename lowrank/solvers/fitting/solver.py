"""The search of `fit`: descents from several starts, and under lower limits on the rank if gaps remain in doubt."""

import math
from collections.abc import Iterator

import numpy as np

from lowrank.solvers.fitting.candidate import HARMLESS, Candidate
from lowrank.solvers.fitting.descent import MAX_CHEAP_RANK, MAX_SHARE_OF_ERROR, NO_STRUCTURE, Descents, Start
from lowrank.solvers.fitting.held_out import Samples
from lowrank.solvers.fitting.spread import looks_random
from lowrank.solvers.fitting.start import constant_start, spectral_start
from lowrank.solvers.monitor import Monitor
from lowrank.solvers.result import Status

# A constant start gets few sweeps to find structure, as it helps at once or not at all. A spectral one gets many.
_CONSTANT_PATIENCE = 6
_SPECTRAL_PATIENCE = 40
# The directions of a spectral start are only partly right, and so come out small. More than this would damp them all.
_SPECTRAL_REGULARIZATION = 0.1
# A low rank has less noise in it. The second start doubles it, for data that need more.
_SPECTRAL_RANK = 4
# A fit that went beyond rtol for the sake of its gaps is then truncated by this share of what it has to spare.
# The rest is a margin for its estimate.
_SPARE_SHARE = 0.3
# A sweep carries this many directions on trial, which a limit on the rank must leave room for.
_ROOM = 2
# The fit without a limit on the rank ends once its bound is this share of the limited fit's error. That bound is added
# to the estimate, and a smaller one would cost sweeps and hardly change it.
_JUDGE_SHARE = 0.2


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
        self._fitted = fitted
        self._held_out = held_out
        self._shape = shape
        self._monitor = monitor
        self._max_rank = max_rank
        self._rng = rng

    def run(self) -> tuple[Candidate, Status]:
        """The best train, and the status that applies if it misses rtol."""
        rtol = self._monitor.rtol
        indices = np.vstack([self._fitted.indices, self._held_out.indices])
        descents = self._descents(has_gaps=not looks_random(indices, self._shape, self._rng.spawn(1)[0]))
        best = self._search(descents)
        # Gaps that the indices do not give away still show in the moves of the train, or in its posterior.
        if best.shows_gaps and not descents.has_gaps:
            descents = self._descents(has_gaps=True)
            second = self._search(descents)
            is_cut_short = descents.is_exhausted and second.error.value >= best.error.value
            if second.error.value <= best.bound and not is_cut_short:
                best = second
            elif rtol:
                # That search failed. Sweeps alone leave the gaps behind, so their drift cannot vouch for rtol.
                best = best._replace(drift=math.inf)
        if best.error.upper > rtol and not descents.is_exhausted:
            best = self._without_needless_ranks(best)
        if descents.has_gaps:
            best = self._at_lower_ranks(best, descents)
            if self._max_rank and best.x.rank + _ROOM > self._max_rank and best.error.value > HARMLESS:
                best = self._judged_without_limit(best, descents, self._max_rank)
            if best.bound < rtol:
                best = descents.truncated(best, _SPARE_SHARE * (rtol - best.bound))
        if descents.is_exhausted:
            return best, "maxiter"
        return best, "max_rank" if best.x.rank == self._max_rank else "stagnation"

    def _descents(self, has_gaps: bool) -> Descents:
        return Descents(self._fitted, self._held_out, self._shape, has_gaps, self._monitor, self._rng)

    def _search(self, descents: Descents) -> Candidate:
        """Descend from one start after another, until one finds structure in the samples and in the gaps."""
        rtol = self._monitor.rtol
        starts = self._starts(descents)
        if descents.has_gaps:
            # Gaps make local minima, and the start that fits best is the least likely to end in one.
            starts = iter(sorted(starts, key=descents.first_error))
        best = descents.run(next(starts), rtol)
        while _lacks_structure(best) and not descents.is_exhausted and (start := next(starts, None)):
            # An early end could not be compared with a descent that went on, and found the gaps in doubt.
            latest = descents.run(start, rtol if best.error.value > NO_STRUCTURE else 0.0)
            if descents.is_among_the_closest(latest) and latest.typical < best.typical:
                best = latest
        return best

    def _without_needless_ranks(self, best: Candidate) -> Candidate:
        """A needless rank can take over the few samples of a thin slice. No misfit is then left to move the sweeps.

        Such a slice is a small gap, which sweeps alone would take hundreds of steps to fill.
        """
        descents = self._descents(has_gaps=True)
        start = descents.start_without_needless_ranks(best)
        if start is None:
            return best
        refit = descents.run(start, self._monitor.rtol)
        return refit if refit.bound < best.error.value else best

    def _at_lower_ranks(self, best: Candidate, descents: Descents) -> Candidate:
        """Descend again under lower limits on the rank, for as long as the gaps are in doubt and the samples allow.

        Where a gap holds most of the norm, the penalty hardly prefers the rank of the data to a higher one.
        """
        latest = best
        while best.is_uncertain and best.bound > self._monitor.rtol and latest.x.rank > 1 and not descents.is_exhausted:
            latest = descents.run(_constant(descents, latest.x.rank - 1), 0.0)
            if not descents.is_among_the_closest(latest):
                break
            best = min(best, latest, key=lambda candidate: candidate.typical)
        return best

    def _judged_without_limit(self, best: Candidate, descents: Descents, max_rank: int) -> Candidate:
        """A limit on the rank stops the gaps short of their place, and only a fit without it shows how far."""
        start = _constant(descents, max(max_rank + _ROOM, MAX_CHEAP_RANK))
        richer = descents.run(start, _JUDGE_SHARE * best.error.value)
        if descents.is_exhausted and not richer.is_plainly_closer(best):
            return best._replace(drift=math.inf)
        return best.judged_by(richer, richer.bound)

    def _starts(self, descents: Descents) -> Iterator[Start]:
        """A constant, then second moments from each end of the train."""
        yield _constant(descents, self._max_rank)
        for rank, is_mirrored in ((_SPECTRAL_RANK, False), (2 * _SPECTRAL_RANK, True)):
            axes = descents.axes[::-1] if is_mirrored else descents.axes
            cores = spectral_start(axes, self._fitted.values, min(rank, self._max_rank or rank), self._rng)
            if is_mirrored:
                cores = [core.T for core in reversed(cores)]
            yield Start(cores, _SPECTRAL_REGULARIZATION, _SPECTRAL_PATIENCE, [self._max_rank] * (len(cores) - 1))


def _lacks_structure(candidate: Candidate) -> bool:
    return candidate.error.value > NO_STRUCTURE or (candidate.shows_gaps and candidate.bound > NO_STRUCTURE)


def _constant(descents: Descents, max_rank: int | None) -> Start:
    cores = constant_start(descents.axes)
    return Start(cores, MAX_SHARE_OF_ERROR, _CONSTANT_PATIENCE, [max_rank] * (len(cores) - 1))
