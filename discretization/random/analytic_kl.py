"""The Karhunen–Loève expansion of exp(−Σ|xᵢ − x′ᵢ|/ℓᵢ) on a box, in closed form: Ghanem and Spanos (1991), 2.3.3."""

import math
from typing import Any

import numpy as np

from discretization.random.indices import repeats


def _frequencies(count: int, half_width: float, length: float) -> np.ndarray:
    """Root k solves ω·half_width = kπ/2 + arctan(1/(ωℓ)), and lies within π/2 of the first term."""
    low = np.arange(count) * math.pi / 2
    start, high = low, low + math.pi / 2
    for _ in range(100):
        middle = (low + high) / 2
        beyond = middle - start > np.arctan2(half_width, middle * length)
        low, high = np.where(beyond, low, middle), np.where(beyond, middle, high)
    return high / half_width


class SeparableModes:
    """The leading eigenpairs. Among equal eigenvalues, the smaller index in x comes first."""

    def __init__(self, low: np.ndarray, high: np.ndarray, lengths: np.ndarray, count: int) -> None:
        self._centre, self._half_widths = (low + high) / 2, (high - low) / 2
        self._frequencies = [_frequencies(count, *pair) for pair in zip(self._half_widths, lengths)]
        self.measure = float(np.prod(high - low))
        self.eigenvalues, self._indices = np.ones(1), np.zeros((1, 0), int)
        for frequencies, length in zip(self._frequencies, lengths):
            # A pair at places i and j is outranked by i·j others, so only the hyperbolic cross needs a look.
            counts = count // np.arange(1, len(self.eigenvalues) + 1)
            earlier, own = repeats(counts)
            values = self.eigenvalues[earlier] * 2 * length / (1 + (length * frequencies[own]) ** 2)
            indices = np.column_stack([self._indices[earlier], own])
            order = np.lexsort([*indices.T[::-1], -np.round(np.log(values), 11)])[:count]
            self.eigenvalues, self._indices = values[order], indices[order]

    def eigenfunctions(self, points: np.ndarray, count: int) -> list[Any]:
        factors = []
        for axis, (frequencies, half_width) in enumerate(zip(self._frequencies, self._half_widths)):
            offsets, table = points[axis] - self._centre[axis], {}
            for k in set(self._indices[:count, axis].tolist()):
                wave, sign = (np.sin, -1) if k % 2 else (np.cos, 1)
                square = half_width + sign * math.sin(2 * frequencies[k] * half_width) / (2 * frequencies[k])
                table[k] = wave(frequencies[k] * offsets) / math.sqrt(square)
            factors.append(table)
        return [math.prod(table[k] for table, k in zip(factors, index)) for index in self._indices[:count].tolist()]
