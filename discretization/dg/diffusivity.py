"""The diffusivity at some points: a scalar, or a symmetric tensor."""

import itertools
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

import lowrank as lr
from discretization.equation.coefficients import component
from discretization.equation.scope import Scope
from discretization.random.indices import Modes
from discretization.random.values import Expand, RandomValues

_NAME = "equation.diffusion"
# Tensors are often stored in single precision. This much asymmetry, or so small an eigenvalue, is rounding.
_ROUNDING_RTOL = 1e-5
# A tensor's least eigenvalue is concave in affine inputs, so it is sought at corners of their range. Trying all of
# them takes exponential time, and the result serves only for a warning.
_CORNERS_TRIED = 16
# The range of a normal input ends at this many standard deviations, beyond which lies one outcome in 16,000.
_NORMAL_RANGE = 4.0


def is_tensor(scope: Scope, diffusion: Any) -> bool:
    """Whether the diffusion is a tensor in any region."""
    formulas = diffusion.values() if isinstance(diffusion, Mapping) else [diffusion]
    return any(scope.has_components(formula) for formula in formulas)


class Diffusivity:
    """The `entries` are indexed by (i, j), or by () for a scalar. The arrays of a tensor have its two axes last."""

    def __init__(self, scope: Scope, diffusion: Any, is_tensor: bool) -> None:
        self.is_tensor = is_tensor
        self._dimension = scope.dimension
        self.entries: dict[tuple, RandomValues] = {}
        if is_tensor:
            for place in itertools.product(range(scope.dimension), repeat=2):
                self.entries[place] = scope.evaluate(component(diffusion, place), _NAME)
        else:
            self.entries[()] = scope.evaluate(diffusion, _NAME)

    @property
    def diagonal(self) -> list[RandomValues]:
        if not self.is_tensor:
            return [self.entries[()]]
        return [self.entries[axis, axis] for axis in range(self._dimension)]

    @cached_property
    def typical_trace(self) -> np.ndarray:
        return np.sum([entry.typical for entry in self.diagonal], axis=0)

    def with_one_entry(self, place: tuple, values: np.ndarray) -> np.ndarray:
        """The diffusivity that has these `values` at one `place`, and is zero elsewhere."""
        if not self.is_tensor:
            return values
        tensor = np.zeros((*values.shape, self._dimension, self._dimension))
        tensor[:, :, place[0], place[1]] = values
        return tensor

    def modes(self, expand: Expand) -> Modes:
        if not self.is_tensor:
            return expand(self.entries[()])
        tensors: Modes = {}
        for (i, j), entry in self.entries.items():
            for index, values in expand(entry).items():
                if index not in tensors:
                    tensors[index] = np.zeros((*values.shape, self._dimension, self._dimension))
                tensors[index][..., i, j] = values
        for tensor in tensors.values():
            asymmetry = np.abs(tensor - tensor.swapaxes(2, 3)).max(axis=(2, 3))
            if (asymmetry > _ROUNDING_RTOL * np.abs(tensor).max(axis=(2, 3))).any():
                raise lr.InputError(f"{_NAME} must be a symmetric tensor")
        return tensors

    def least_eigenvalue(self, expand: Expand) -> float:
        """Of the constant mode, over all points. Rounding does not make a singular tensor negative."""
        values = self.modes(expand)[()]
        if not self.is_tensor:
            return float(values.min())
        eigenvalues = np.linalg.eigvalsh(values)
        least = eigenvalues[..., 0]
        is_singular = np.abs(least) < _ROUNDING_RTOL * eigenvalues[..., -1]
        return float(np.where(is_singular, 0, least).min())

    def least_over_outcomes(self) -> float:
        """For a tensor it is taken over some extreme outcomes only, and at one point in each cell."""
        if not self.is_tensor:
            return float(np.min(self.entries[()].lower_bound()))
        return min(self.least_eigenvalue(_at_first_points(xi)) for xi in self._extreme_outcomes())

    def _extreme_outcomes(self) -> np.ndarray:
        laws = self.diagonal[0].laws
        if not any(entry.is_random for entry in self.entries.values()):
            return np.zeros((1, len(laws)))
        ends = np.clip([law.support for law in laws], -_NORMAL_RANGE, _NORMAL_RANGE)
        choices = np.random.default_rng(0).integers(0, 2, (_CORNERS_TRIED, len(laws)))
        return np.unique(ends[np.arange(len(laws)), choices], axis=0)


def _at_first_points(xi: np.ndarray) -> Expand:
    return lambda values: {(): values.at(xi)[:, :1]}
