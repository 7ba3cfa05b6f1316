"""The arithmetic that every built-in format shares."""

import math
from abc import abstractmethod
from typing import Any, Self

import numpy as np

from lowrank import checks
from lowrank.algebra import Exact, Sum, evaluate
from lowrank.runtime.memory import require_memory

# A larger ratio is shown as an integer: it needs no decimals, and may be beyond the range of a float.
_MAX_FRACTIONAL_COMPRESSION = 100


class Format(Exact):
    """An immutable vector whose `+`, `-` and `*` are exact."""

    __array_ufunc__ = None  # a NumPy scalar on the left then defers to __rmul__

    @abstractmethod
    def _constant(self, value: complex) -> Self:
        """A vector like this one, with `value` in every entry."""

    def _plus(self, weight: float, other: Any) -> Self:
        """self + weight·other."""
        if checks.is_scalar(other):
            number = checks.as_scalar(other)
            # The built-in sum starts with a zero, which must not raise the rank.
            if number == 0:
                return self
            other = self._constant(number)
        if not isinstance(other, Format):
            return NotImplemented
        return evaluate(Sum((1.0, weight), (self, other)))

    def __add__(self, other: Self | complex) -> Self:
        return self._plus(1.0, other)

    def __radd__(self, other: complex) -> Self:
        return self._plus(1.0, other)

    def __sub__(self, other: Self | complex) -> Self:
        return self._plus(-1.0, other)

    def __rsub__(self, other: complex) -> Self:
        return (-self)._plus(1.0, other)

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
        if not checks.is_scalar(other):
            return NotImplemented
        return self * (1 / checks.as_scalar(other))


def require_dense_fits(shape: tuple[int, ...], dtype: np.dtype) -> None:
    remedy = "keep it in low-rank form, or index the part that you need"
    require_memory(math.prod(shape), dtype, f"a dense array of shape {shape}", remedy)


def compression(shape: tuple[int, ...], stored: int) -> str:
    """For a repr: how many entries each of the `stored` numbers stands for."""
    entries = math.prod(shape)
    stored = max(stored, 1)
    if entries > _MAX_FRACTIONAL_COMPRESSION * stored:
        return f"compression={checks.scientific(entries // stored)}x"
    return f"compression={entries / stored:.3g}x"
