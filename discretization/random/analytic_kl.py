"""The Karhunen–Loève expansion of exp(−Σ|xᵢ − x′ᵢ|/ℓᵢ) on a box, in closed form.

On an interval [−a, a] the eigenfunctions are cos(ωₖx) for even k and sin(ωₖx) for odd k, with the eigenvalues
2ℓ / (1 + ℓ²ωₖ²). On a box they are products of those.

Ghanem and Spanos, Stochastic Finite Elements: A Spectral Approach (1991).
"""

import math
from typing import Any

import numpy as np

from discretization.random.indices import ranges

# Enough for full precision in the first root too, which is tiny if the correlation length is long.
_BISECTIONS = 100
# Eigenvalues that agree to so many digits are equal but for rounding, which must not decide their order.
_SIGNIFICANT_DIGITS = 11


def _frequencies(count: int, half_width: float, length: float) -> np.ndarray:
    """ωₖ solves ωa = kπ/2 + arctan(1/(ωℓ)), so ωa lies between kπ/2 and (k + 1)π/2."""
    start = np.arange(count) * math.pi / 2
    low = start
    high = start + math.pi / 2
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_above_root = middle - start > np.arctan2(half_width, middle * length)
        low = np.where(is_above_root, low, middle)
        high = np.where(is_above_root, middle, high)
    return high / half_width


def _eigenfunction(k: int, frequency: float, half_width: float, x: np.ndarray) -> np.ndarray:
    oscillating_part = math.sin(2 * frequency * half_width) / (2 * frequency)
    if k % 2 == 0:
        return np.cos(frequency * x) / math.sqrt(half_width + oscillating_part)
    return np.sin(frequency * x) / math.sqrt(half_width - oscillating_part)


class SeparableModes:
    """The leading eigenpairs on the box from `low` to `high`. Among equal ones, the smaller index in x comes first."""

    def __init__(self, low: np.ndarray, high: np.ndarray, lengths: np.ndarray, count: int) -> None:
        self._centre = (low + high) / 2
        self._half_widths = (high - low) / 2
        self._frequencies = [_frequencies(count, *pair) for pair in zip(self._half_widths, lengths)]
        self.measure = float(np.prod(high - low))
        self.eigenvalues = np.ones(1)
        self._indices = np.zeros((1, 0), int)
        for frequencies, length in zip(self._frequencies, lengths):
            # The product of the i-th and the j-th largest is at most the (i·j)-th, so the hyperbolic cross suffices.
            earlier, own = ranges(count // np.arange(1, len(self.eigenvalues) + 1))
            values = self.eigenvalues[earlier] * 2 * length / (1 + (length * frequencies[own]) ** 2)
            indices = np.column_stack([self._indices[earlier], own])
            order = np.lexsort([*indices.T[::-1], -np.round(np.log(values), _SIGNIFICANT_DIGITS)])[:count]
            self.eigenvalues = values[order]
            self._indices = indices[order]

    def eigenfunctions(self, points: np.ndarray, count: int) -> list[Any]:
        indices = self._indices[:count]
        tables = []
        for axis, (frequencies, half_width) in enumerate(zip(self._frequencies, self._half_widths)):
            x = points[axis] - self._centre[axis]
            tables.append({k: _eigenfunction(k, frequencies[k], half_width, x) for k in set(indices[:, axis].tolist())})
        return [math.prod(table[k] for table, k in zip(tables, index)) for index in indices.tolist()]
