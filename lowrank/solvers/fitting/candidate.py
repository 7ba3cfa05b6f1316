"""A fit, and the estimate of its error on all entries from the parts that were measured."""

from typing import NamedTuple

from lowrank.formats.train.train import TensorTrain
from lowrank.runtime.randomness import Measured

# The normal equations reach no smaller error than this, in double precision.
ERROR_FLOOR = 500 * 2.0**-52
# Random samples leave an uncertainty of about the held-out error at most. This multiple of it points to a gap.
GAP_FACTOR = 3.0
# An error below this is not worth a warning.
_HARMLESS = 1e-6
# The moves still to come in the gaps form a geometric series. These are its sums over the last move, if each removes a
# third of the error, or a tenth. Smooth tables with a peak in the gap typically do the first, and mostly the second.
_TYPICAL_MULTIPLE = 2.0
_HIGH_MULTIPLE = 9.0


class Candidate(NamedTuple):
    """`error` is that on the held-out samples. The other parts concern the gaps, and are 0 without any.

    The `drift` and the `amplified` error come from the `Path`. `deviation` is the posterior's, beyond the `error`.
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
        return self.typical > max(GAP_FACTOR * self.error.value, _HARMLESS)

    @property
    def high(self) -> float:
        """An error on all entries that is seldom exceeded."""
        return self._with_gaps(_HIGH_MULTIPLE)

    @property
    def bound(self) -> float:
        """What must meet rtol.

        The posterior takes the part beyond the fitted ranks to be as small as the held-out error. If it then shows an
        error a times larger, so may that part be, and the error a² times. An exact fit has no such part.
        """
        error = self.error.value
        unfitted = min(self.deviation**2 / error, 1.0) if error > ERROR_FLOOR else 0.0
        return max(self.error.upper, self.high, unfitted)

    def _with_gaps(self, multiple: float) -> float:
        """An error of 1 already says that the gaps are unknown."""
        in_gaps = max(self.amplified, multiple * (self.drift + self.deviation))
        return max(self.error.value, min(in_gaps, 1.0))
