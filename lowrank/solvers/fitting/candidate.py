"""A fit, and the estimate of its error on all entries from the parts that were measured."""

from typing import NamedTuple

import numpy as np

from lowrank.formats.train.train import TensorTrain
from lowrank.runtime.randomness import Measured
from lowrank.solvers.fitting.drift import on_all_entries

# The normal equations leave an error of some hundred epsilons, in double precision.
ERROR_FLOOR = 500 * 2.0**-52
# Random samples leave an uncertainty of about the held-out error at most. This multiple of it points to a gap.
GAP_FACTOR = 3.0
# An error below this is not worth a warning.
HARMLESS = 1e-6
# If each move removes a share s of the error in the gaps, (1 − s)/s times the last move remains. For smooth tables with
# a peak in the gap, s is typically a third, and seldom below a tenth.
_TYPICAL_MULTIPLE = 2.0
_HIGH_MULTIPLE = 9.0


class Candidate(NamedTuple):
    """`error` is that on the held-out samples, or a larger one on the others. The other parts are 0 without gaps.

    The `drift` comes from the `Path`, and `deviation` is the posterior's, beyond the `error`. `amplified` is what a
    further rank may add, of which the samples show only the `error`.
    """

    x: TensorTrain
    error: Measured
    drift: float = 0.0
    amplified: float = 0.0
    deviation: float = 0.0

    @property
    def shows_gaps(self) -> bool:
        return bool(self.drift or self.amplified or self.deviation)

    @property
    def typical(self) -> float:
        """The likely error on all entries."""
        return self._with_gaps(_TYPICAL_MULTIPLE)

    @property
    def is_uncertain(self) -> bool:
        """Whether the held-out error says too little of that on all entries."""
        return self.typical > max(GAP_FACTOR * self.error.value, HARMLESS)

    @property
    def high(self) -> float:
        """An error on all entries that is seldom exceeded."""
        return self._with_gaps(_HIGH_MULTIPLE)

    @property
    def bound(self) -> float:
        """What must meet rtol.

        The posterior assumes that the data's part beyond the fitted ranks is only as large as the held-out error.
        If it amplifies that error a-fold, this part may itself be a times larger, and the deviation a² times the error.
        """
        error = self.error.value
        unfitted = self.deviation**2 / error if error > ERROR_FLOOR else 0.0
        return float(np.max([self.error.upper, self.high, unfitted]))

    def judged_by(self, other: "Candidate", margin: float = 0.0) -> "Candidate":
        """If the `other` is plainly closer to the samples, the distance to it and the `margin` count as error."""
        if other.error.upper >= self.error.value:
            return self
        return self._replace(amplified=max(self.amplified, on_all_entries(other.x - self.x) + margin))

    def _with_gaps(self, multiple: float) -> float:
        """NumPy's maximum keeps a NaN, which then meets no tolerance."""
        return float(np.max([self.error.value, self.amplified, multiple * (self.drift + self.deviation)]))
