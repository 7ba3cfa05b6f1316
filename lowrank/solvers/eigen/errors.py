"""How far the values still are from their limits, and what that is relative to."""

import numpy as np

# Slow modes hide behind fast ones, so the pace of the last sweep is too hopeful: by about this factor on spin chains.
_SAFETY = 1.3
_FASTEST = 0.1  # a faster pace seldom lasts
_SLOWEST, _SLOWEST_IF_CLEAR = 0.9, 0.99  # a slower one is more likely the doing of the cuts, unless it dwarfs them
_TAIL = 3.0  # the directions that no frame holds are worth a few times those that a sweep found and cut again
_ZERO_AFTER = 1e-3  # of its size after one sweep: a stiff operator's lowest value is far below ‖A‖, but stays put


class ValueErrors:
    """The values fall about geometrically from sweep to sweep, so the rest of their fall follows from the last two.

    A value within its noise counts as zero. If more digits are dear, so does one within its error that is falling fast.
    Once the estimate is doubted, no pace but a slow one is believed.
    """

    def __init__(self, values: np.ndarray, size: float) -> None:
        self._values, self._fall, self._size = values, np.zeros(len(values)), size or 1.0
        self._first: np.ndarray | None = None
        self.absolute = self.to_come = np.full(len(values), np.inf)
        self.noise, self.is_dear, self.is_doubted = 0.0, False, False

    def observe(self, values: np.ndarray, lost: float, noise: float) -> None:
        """After a sweep whose cuts raised the values by `lost`. No value is known better than `noise`."""
        fall = np.maximum(np.abs(self._values[: len(values)] - values) - noise, 0)
        before = self._fall[: len(values)]
        slowest = np.where((fall > 10 * lost) & (before > 0), _SLOWEST_IF_CLEAR, _SLOWEST)
        paces = np.clip(
            fall / np.maximum(before, fall + np.finfo(float).tiny), _SLOWEST if self.is_doubted else _FASTEST, slowest
        )
        self._values, self._fall, self.noise = values, fall, noise
        self._first = values if self._first is None else self._first
        self.to_come = _SAFETY * fall * paces / (1 - paces)
        self.absolute = self.to_come + _TAIL * lost + noise

    def add(self, values: np.ndarray) -> None:
        """For values that were moved on purpose."""
        count = len(values)
        self.absolute = self.absolute[:count] + np.maximum(values - self._values[:count], 0)
        self._values = values

    def are_zero(self, value_rtol: float) -> np.ndarray:
        sizes = np.abs(self._values)
        if self._first is None or not self.is_dear:
            return sizes <= 4 * self.noise
        unresolved = np.minimum(3 * self.absolute, _ZERO_AFTER * np.abs(self._first[: len(sizes)]))
        return sizes <= np.maximum(4 * self.noise, np.minimum(unresolved, value_rtol * self._size))

    def scales(self, value_rtol: float) -> np.ndarray:
        """What errors are relative to: each value, or ‖A‖ if it cannot be told from zero."""
        return np.where(self.are_zero(value_rtol), self._size, np.abs(self._values))

    def steering_scales(self, value_rtol: float) -> np.ndarray:
        """The same, but a value that may yet turn out to be zero does not ask for ever finer sweeps."""
        scales, is_open = self.scales(value_rtol), np.abs(self._values) <= self.absolute
        if not value_rtol or self._first is None:
            return np.where(is_open, np.maximum(scales, self._size), scales)
        enough = np.maximum(self.noise, self.is_dear * _ZERO_AFTER * np.abs(self._first[: len(scales)])) / value_rtol
        return np.where(is_open, np.maximum(scales, np.minimum(enough, self._size)), scales)
