"""The error between the levels of a factorial design, where no run and no refit can show it.

On k levels, a polynomial of degree k − 1 matches any function. The first degree that it lacks is estimated as in the
interpolation of one variable: by the last two, if their fall goes on.
"""

import math
from collections.abc import Sequence

from lowrank.formats.train.train import TensorTrain
from lowrank.internal import adopt_train
from lowrank.runtime.randomness import Measured

# Two levels show no fall, and are mostly a flag, which has nothing between them.
_MIN_LEVELS = 3
# An even or odd function lacks every other degree, so the last but one counts too. A line or a parabola is believed.
_MIN_LEVELS_FOR_PARITY = 5


def error_between_levels(x: TensorTrain, levels: Sequence[int]) -> Measured:
    """`x` has the coefficients of orthonormal polynomials. The upper bound is the last degree itself."""
    lacking = []
    lasts = []
    for axis, count in enumerate(levels):
        needed = count - 1 if count >= _MIN_LEVELS_FOR_PARITY else count
        if x.shape[axis] >= needed and count >= _MIN_LEVELS:
            norms = [_norm_of_degree(x, axis, degree) for degree in range(count)]
            falls = [(norms[-2], norms[-1])]
            if count >= _MIN_LEVELS_FOR_PARITY:
                falls.append((norms[-4], norms[-2]))
            term, last = max((last**2 / earlier if last < earlier else last, last) for earlier, last in falls)
            lacking.append(term)
            lasts.append(last)
    return Measured(math.hypot(*lacking), math.hypot(*lasts))


def _norm_of_degree(x: TensorTrain, axis: int, degree: int) -> float:
    if degree >= x.shape[axis]:
        return 0.0
    cores = list(x.cores)
    cores[axis] = cores[axis][:, degree, None]
    return float(adopt_train(cores).norm())
