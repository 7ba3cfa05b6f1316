"""The arithmetic that every built-in format shares."""

import math
from typing import Self

import numpy as np

from lowrank import checks
from lowrank.algebra import Exact, Sum, evaluate
from lowrank.runtime.memory import require_memory


class Format(Exact):
    """An immutable vector whose `+`, `-` and `*` are exact."""

    __array_ufunc__ = None  # a NumPy scalar on the left then defers to __rmul__

    def __add__(self, other: Self) -> Self:
        return evaluate(Sum((1.0, 1.0), (self, other))) if isinstance(other, Format) else NotImplemented

    def __radd__(self, other: int) -> Self:
        return self if isinstance(other, int) and other == 0 else NotImplemented  # the start of the built-in sum

    def __sub__(self, other: Self) -> Self:
        return evaluate(Sum((1.0, -1.0), (self, other))) if isinstance(other, Format) else NotImplemented

    def __neg__(self) -> Self:
        return self * -1.0

    def __mul__(self, other: Self | complex) -> Self:
        if checks.is_scalar(other):
            return self._exact_sum([checks.as_scalar(other)], [self])
        if not isinstance(other, type(self)):
            return NotImplemented
        checks.require_same_shape(self.shape, other.shape)
        return self._entrywise(other)

    __rmul__ = __mul__

    def __truediv__(self, other: complex) -> Self:
        return self * (1 / checks.as_scalar(other)) if checks.is_scalar(other) else NotImplemented


def require_dense_fits(shape: tuple[int, ...], dtype: np.dtype) -> None:
    remedy = "keep it in low-rank form, or index the part that you need"
    require_memory(math.prod(shape), dtype, f"a dense array of shape {shape}", remedy)


def compression(shape: tuple[int, ...], stored: int) -> str:
    entries, stored = math.prod(shape), max(stored, 1)
    ratio = checks.scientific(entries // stored) if entries > 100 * stored else f"{entries / stored:.3g}"
    return f"compression={ratio}x"
