"""A fit, and the estimate of its error on all entries from the parts that were measured."""

from typing import NamedTuple

import numpy as np

from lowrank.formats.train.train import TensorTrain
from lowrank.runtime.randomness import Measured
from lowrank.solvers.fitting.drift import on_all_entries

# Random samples leave an uncertainty of about the held-out error at most. This multiple of it points to a gap.
GAP_FACTOR = 3.0
# An error below this is not worth a warning.
HARMLESS = 1e-6
# If each move removes a share s of the error in the gaps, (1 − s)/s times the last move remains. For smooth tables with
# a peak in the gap, s is mostly above a quarter, and seldom below a tenth.
_TYPICAL_MULTIPLE = 3.0
_HIGH_MULTIPLE = 9.0
# The posterior knows only the fitted ranks, and smooth tables have more. Their error is typically this many times the
# deviation, for small and for large gaps, so the bound takes that multiple.
_UNFITTED_MULTIPLE = 5.0


class Candidate(NamedTuple):
    """`error` is that on the held-out samples, or a larger one on the others. The other parts are 0 without gaps.

    The `drift` comes from the `Path`, and `deviation` is the posterior's, beyond the `error`. `further_rank` is what a
    further rank may add, of which the samples show only the `error`.
    """

    x: TensorTrain
    error: Measured
    drift: float = 0.0
    further_rank: float = 0.0
    deviation: float = 0.0

    @property
    def shows_gaps(self) -> bool:
        return bool(self.drift or self.further_rank or self.deviation)

    @property
    def typical(self) -> float:
        """The likely error on all entries."""
        return _greatest(self.error.value, self.further_rank, _TYPICAL_MULTIPLE * (self.drift + self.deviation))

    @property
    def is_uncertain(self) -> bool:
        """Whether the held-out error says too little of that on all entries."""
        return self.typical > max(GAP_FACTOR * self.error.value, HARMLESS)

    @property
    def bound(self) -> float:
        """An error on all entries that is seldom exceeded. It must meet rtol."""
        in_gaps = _HIGH_MULTIPLE * (self.drift + _UNFITTED_MULTIPLE * self.deviation)
        return _greatest(self.error.upper, self.further_rank, in_gaps)

    def is_plainly_closer(self, other: "Candidate") -> bool:
        """To the samples."""
        return self.error.upper < other.error.value

    def judged_by(self, other: "Candidate", margin: float = 0.0) -> "Candidate":
        """If the `other` is plainly closer to the samples, the distance to it and the `margin` count as error."""
        if not other.is_plainly_closer(self):
            return self
        return self._replace(further_rank=max(self.further_rank, on_all_entries(other.x - self.x) + margin))


def _greatest(*errors: float) -> float:
    """NumPy's maximum keeps a NaN, which then meets no tolerance."""
    return float(np.max(errors))
