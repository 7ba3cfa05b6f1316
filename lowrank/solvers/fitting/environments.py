"""The environments of a sweep over samples: the rows of the interface matrices at each sample.

A sample meets an axis through an index, or through the values of a basis. An index is the basis of unit vectors.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np
import scipy.sparse as sp

from lowrank.formats.train.train import TensorTrain
from lowrank.internal import adopt_train
from lowrank.kernels import dense
from lowrank.runtime.memory import require_memory
from lowrank.solvers.alternating.environments import Environments

# Slices are gathered 2 MB at a time, which stays in cache.
_GATHER_ENTRIES = 1 << 18
# If each index has this many products to make, a loop with one matrix product for each is faster than gathering.
_MIN_LOOP_ENTRIES = 2000


class SampledAxis:
    """The samples' `indices` on one axis. `groups[i]` are the samples that have index i.

    The unit vectors times `scale` have a mean square of 1.
    """

    def __init__(self, indices: np.ndarray, size: int) -> None:
        self.indices = np.ascontiguousarray(indices)
        self.count = len(indices)
        self.size = size
        self.scale = math.sqrt(size)
        self._order = np.argsort(indices, kind="stable")
        self._starts = np.append(0, np.bincount(indices, minlength=size).cumsum())
        self._sum_by_index = sp.csr_array((np.ones(len(indices)), self._order, self._starts), (size, len(indices)))

    @cached_property
    def groups(self) -> list[np.ndarray]:
        return np.split(self._order, self._starts[1:-1])

    @cached_property
    def _places(self) -> np.ndarray:
        return np.argsort(self._order)

    def contract(self, rows: np.ndarray, core: np.ndarray) -> np.ndarray:
        """Each sample's row times its slice of the core."""
        slices = np.ascontiguousarray(core.swapaxes(0, 1))
        if self.count * slices[0].size >= _MIN_LOOP_ENTRIES * self.size:
            products = [rows.take(group, axis=0) @ matrix for group, matrix in zip(self.groups, slices)]
            return np.concatenate(products).take(self._places, axis=0)
        step = max(_GATHER_ENTRIES // slices[0].size, 1)
        parts = (slice(start, start + step) for start in range(0, len(rows), step))
        return np.concatenate([(rows[part, None] @ slices[self.indices[part]])[:, 0] for part in parts])

    def contract_adjoint(self, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The adjoint of `contract` as a map of the core, applied to `weights`, which has a row for each sample."""
        if rows.size * weights.shape[1] >= _MIN_LOOP_ENTRIES * self.size:
            slices = [rows.take(group, axis=0).conj().T @ weights.take(group, axis=0) for group in self.groups]
            return np.stack(slices, axis=1)
        products = (rows.conj()[:, :, None] * weights[:, None]).reshape(len(rows), -1)
        return (self._sum_by_index @ products).reshape(self.size, rows.shape[1], -1).swapaxes(0, 1)

    def grams(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The normal matrices of a core between these interfaces. A sample touches one slice, so each has its own."""
        unknowns = left.shape[1] * right.shape[1]
        rank = max(left.shape[1], right.shape[1])
        require_memory(2 * self.size * unknowns**2, left.dtype, f"a fit at rank {rank}", "pass max_rank")
        grams = np.empty((self.size, unknowns, unknowns), np.result_type(left, right))
        for gram, group in zip(grams, self.groups):
            design = (left.take(group, axis=0)[:, :, None] * right.take(group, axis=0)[:, None]).reshape(-1, unknowns)
            gram[:] = dense.adjoint(design) @ design
        return grams


class BasisAxis:
    """The `values` of an orthonormal basis, with a row for each sample. The first `size` functions are in use."""

    scale = 1.0

    def __init__(self, values: np.ndarray, size: int) -> None:
        self.values = np.asfortranarray(values)
        self.count = len(values)
        self.size = size

    def contract(self, rows: np.ndarray, core: np.ndarray) -> np.ndarray:
        """Each sample's row times the core's matrix at that sample."""
        left_rank, size, right_rank = core.shape
        matrices = self.values[:, :size] @ core.swapaxes(0, 1).reshape(size, -1)
        return np.einsum("ma,mab->mb", rows, matrices.reshape(-1, left_rank, right_rank))

    def contract_adjoint(self, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The adjoint of `contract` as a map of the core, applied to `weights`, which has a row for each sample."""
        products = (rows.conj()[:, :, None] * weights[:, None]).reshape(len(rows), -1)
        return (self.values[:, : self.size].T @ products).reshape(self.size, rows.shape[1], -1).swapaxes(0, 1)


Axis = TypeVar("Axis", SampledAxis, BasisAxis)


class SampledEnvironments(Environments, Generic[Axis]):
    """`interfaces[k]` has a row for each sample, from the interface matrix at bond k that faces the active core.

    The cores hold coefficients in bases with a mean square of 1, so the singular values are root mean squares. Each
    core therefore enters an interface times the `scale` of its axis.
    """

    def __init__(self, axes: Sequence[Axis], start: Sequence[np.ndarray], dtype: np.dtype) -> None:
        self.axes: list[Axis] = list(axes)
        self.interfaces = [np.ones((axes[0].count, 1), dtype)] * (len(axes) + 1)
        super().__init__([], [], [start], dtype)

    def turn(self) -> None:
        super().turn()
        self.axes.reverse()
        self.interfaces.reverse()

    def extend(self, k: int, core: np.ndarray, residual_core: np.ndarray | None) -> None:
        axis = self.axes[k]
        self.interfaces[k + 1] = axis.contract(self.interfaces[k], core * axis.scale)

    def predictions(self) -> np.ndarray:
        """The train's values at the samples."""
        k = self.position
        axis = self.axes[k]
        rows = axis.contract(self.interfaces[k], self.active[0] * axis.scale)
        return np.einsum("mr,mr->m", rows, self.interfaces[k + 1])

    def to_train(self) -> TensorTrain:
        axes = self.axes[::-1] if self.mirrored else self.axes
        return adopt_train([core * axis.scale for core, axis in zip(self.blocks()[0].cores, axes)])
