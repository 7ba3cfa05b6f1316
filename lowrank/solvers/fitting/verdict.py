"""What `fit` says of its result: the residual, the bound that must meet rtol, the message and the warnings."""

import math
from collections.abc import Iterator

from lowrank.solvers.fitting.candidate import Candidate
from lowrank.solvers.fitting.coverage import Coverage
from lowrank.solvers.fitting.held_out import Samples, root_mean_square
from lowrank.solvers.result import Status

# A fit may predict nothing if the bound of its error is above this share of the error of the zero train.
_USELESS_SHARE = 0.9
# A relative error of this size already says that the gaps are unknown.
_UNKNOWN = 1.0

_UNDETERMINED = "the fits that were found do not determine the entries in the gaps: give some entries there"
_GUESSED = "give entries in every slice"
_ADVICE = {
    "maxiter": "the limit of sweeps was reached: raise maxiter",
    "max_rank": "the sweeps stalled at max_rank, which may be too low for this tolerance: raise one of them",
    "stagnation": "the sweeps stalled, as they do at noise or with too few entries: raise rtol, or give more entries",
}


class Verdict:
    """Judges the `best` fit to the slices that have samples. `failure` is what ended its search."""

    def __init__(
        self, best: Candidate, failure: Status, held_out: Samples, coverage: Coverage, rtol: float | None
    ) -> None:
        self._best = best
        self._failure = failure
        self._held_out = held_out
        self._has_rtol = rtol is not None
        self._rtol = math.inf if rtol is None else rtol
        unseen = coverage.describe_unseen()
        self._caveat = f"no sample has {unseen}: the fit is a guess there" if unseen else None
        guessed = coverage.unseen_error(best.x)
        self._typical = math.hypot(best.typical, guessed.value)
        self.bound = math.hypot(best.bound, guessed.upper)
        self._is_refused_for_guesses = guessed.upper > self._rtol or best.bound <= self._rtol < self.bound
        self._is_refused_for_gaps = best.error.upper <= self._rtol < self.bound

    @property
    def residual(self) -> float:
        """The likely error. If that meets rtol and the gaps may not, it is the bound, which shows the failure."""
        estimate = self.bound if self._is_refused_for_gaps and self._typical <= self._rtol else self._typical
        return min(estimate, max(self._best.error.value, _UNKNOWN))

    def message(self) -> str:
        if not self.bound <= self._rtol:
            parts = [f"fit missed rtol {self._rtol:.2g} ({self._summary()})", self._advice()]
        elif not self._has_rtol and self._failure == "maxiter":
            parts = [f"fit: {self._summary()}", _ADVICE["maxiter"]]
        else:
            parts = [f"fit: {self._summary()}"]
        return "; ".join(filter(None, [*parts, self._caveat]))

    def warnings(self) -> Iterator[str]:
        """With rtol, the status speaks for the accuracy."""
        if self._caveat:
            yield self._caveat
        if self._has_rtol:
            return
        is_cut_short = self._failure == "maxiter"
        if self._best.is_uncertain:
            yield f"{self._advice() if is_cut_short else _UNDETERMINED} ({self._summary()})"
        if self._best.error.upper > _USELESS_SHARE * root_mean_square(self._held_out.values):
            remedy = (
                self._advice() if is_cut_short else "give more entries or another seed, or the data have no low rank"
            )
            yield f"the fit predicts nothing, as far as the held-out entries show ({self._summary()}): {remedy}"

    def _summary(self) -> str:
        error = self._best.error
        count = len(self._held_out.values)
        summary = f"error {error.value:.2e} at the entries, at most {error.upper:.2e} by {count:,} held-out ones"
        if self._typical <= error.upper and not self._is_refused_for_gaps:
            return summary
        extent = "unknown" if self._typical >= _UNKNOWN else f"about {self._typical:.1e} and perhaps {self.bound:.1e}"
        return f"{summary}, but {extent} with the gaps"

    def _advice(self) -> str:
        if self._is_refused_for_guesses:
            return _GUESSED
        advice = _ADVICE[self._failure]
        if not (self._best.is_uncertain or self._is_refused_for_gaps):
            return advice
        return _UNDETERMINED if self._failure == "stagnation" else f"{advice}; if that does not help, {_UNDETERMINED}"
