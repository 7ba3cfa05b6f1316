"""An input whose polynomials are those in log |t − s|, for a singularity s just beyond the range of t.

Polynomials in t converge slowly beside a singularity, and leave their error in a sliver that few runs visit. Logarithms
and powers of the distance to s are entire functions of the warped variable.
"""

import math
from typing import Any

import numpy as np

from lowrank.functions.inputs import Input, Range


class Warped(Input):
    """The standard variable t of a range, mapped to [−1, 1] again by the logarithm of its distance to `singularity`.

    No result holds one, so it need not be stored or differentiated.
    """

    is_affine = False

    def __init__(self, plain: Range, singularity: float) -> None:
        super().__init__(plain.given, plain.support)
        self.plain = plain
        self.singularity = singularity
        self.gap = abs(singularity) - 1
        # The logarithm of the distance to the singularity changes by this much for each unit of the warped variable.
        self._rate = math.log((singularity - 1) / (singularity + 1)) / 2

    def warp(self, t: np.ndarray) -> np.ndarray:
        return np.log((self.singularity - t) / (self.singularity + 1)) / self._rate - 1

    def unwarp(self, u: np.ndarray) -> np.ndarray:
        return -1 - (self.singularity + 1) * np.expm1(self._rate * (u + 1))

    def standard(self, x: np.ndarray) -> np.ndarray:
        return self.warp(self.plain.standard(x))

    def physical(self, t: np.ndarray) -> np.ndarray:
        return self.plain.physical(self.unwarp(t))

    def density(self, t: np.ndarray) -> np.ndarray:
        return -self._rate * (self.singularity + 1) * np.exp(self._rate * (t + 1)) / 2

    def probability(self, start: Any, stop: Any) -> Any:
        return (self.unwarp(stop) - self.unwarp(start)) / 2

    def quantile(self, probability: np.ndarray) -> np.ndarray:
        return self.warp(2 * probability - 1)


def in_variable(variable: Input, t: np.ndarray) -> np.ndarray:
    """The standard values of a `variable` that may be warped, at those of the plain one."""
    return variable.warp(t) if isinstance(variable, Warped) else t
