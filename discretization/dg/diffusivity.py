"""The diffusivity at some points: a scalar, or a symmetric tensor."""

import itertools
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

import lowrank as lr
from discretization.equation.inputs import Scope, components
from discretization.random.indices import Modes
from discretization.random.values import Expand, RandomValues

_NAME = "equation.diffusion"
_SYMMETRIC = 1e-5  # of the diagonal: data in single precision may differ by rounding
_TRIALS, _FAR = 16, 4.0  # extreme outcomes at which a tensor is tried, and how many standard deviations that is


def is_tensor(scope: Scope, diffusion: Any) -> bool:
    return any(map(scope.has_components, diffusion.values() if isinstance(diffusion, Mapping) else [diffusion]))


class Diffusivity:
    """A tensor's arrays have its two axes last. `dimension` is 0 for a scalar."""

    def __init__(self, scope: Scope, diffusion: Any, dimension: int) -> None:
        self._dimension = dimension
        self.entries: dict[tuple, RandomValues] = {
            index: scope.evaluate(components(diffusion, index) if index else diffusion, _NAME)
            for index in (itertools.product(range(dimension), repeat=2) if dimension else [()])
        }

    def modes(self, expand: Expand) -> Modes:
        if not self._dimension:
            return expand(self.entries[()])
        tensors: Modes = {}
        for (i, j), entry in self.entries.items():
            for index, values in expand(entry).items():
                tensors.setdefault(index, np.zeros(values.shape + (self._dimension,) * 2))[..., i, j] = values
        for values in tensors.values():
            if (
                np.abs(values - values.swapaxes(2, 3)).max(axis=(2, 3)) > _SYMMETRIC * np.abs(values).max(axis=(2, 3))
            ).any():
                raise lr.InputError(f"{_NAME} must be a symmetric tensor")
        return tensors

    @cached_property
    def size(self) -> np.ndarray:
        """Of its mean, at each point."""
        return np.sum([entry.typical for place, entry in self.entries.items() if len(set(place)) < 2], axis=0)

    def least_under(self, expand: Expand) -> float:
        """The least eigenvalue of the first mode. Rounding does not make a singular tensor negative."""
        values = self.modes(expand)[()]
        if not self._dimension:
            return float(values.min())
        eigenvalues = np.linalg.eigvalsh(values)
        return float(
            np.where(np.abs(eigenvalues[..., 0]) < _SYMMETRIC * eigenvalues[..., -1], 0, eigenvalues[..., 0]).min()
        )

    def least(self) -> float:
        """Over all outcomes; for a tensor, over some extreme ones."""
        first = next(iter(self.entries.values()))
        if not self._dimension:
            return float(np.min(first.least()))
        ends = np.clip([law.support for law in first.laws], -_FAR, _FAR).reshape(-1, 2)
        count = _TRIALS if any(entry.is_random for entry in self.entries.values()) else 1
        choices = np.random.default_rng(0).integers(0, 2, (count, len(ends)))
        outcomes = np.unique(ends[np.arange(len(ends)), choices], axis=0) if len(ends) else [ends[:, 0]]
        return min(self.least_under(lambda values: {(): values.at(xi)[:, :1]}) for xi in outcomes)  # noqa: B023
