"""The environments of a sweep over samples: the rows of the interface matrices at each sample's index."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from lowrank.formats.train.train import TensorTrain
from lowrank.internal import adopt_train
from lowrank.solvers.alternating.environments import Environments

# Slices are gathered 2 MB at a time, which stays in cache.
_GATHER_ENTRIES = 1 << 18


class SampledAxis:
    """The samples' `indices` on one axis. `order[starts[i]:starts[i + 1]]` are the samples that have index i."""

    def __init__(self, indices: np.ndarray, size: int) -> None:
        self.indices = np.ascontiguousarray(indices)
        self.size = size
        self.order = np.argsort(indices, kind="stable")
        self.starts = np.append(0, np.bincount(indices, minlength=size).cumsum())
        self._sum_by_index = sp.csr_array((np.ones(len(indices)), self.order, self.starts), (size, len(indices)))

    def contract(self, rows: np.ndarray, core: np.ndarray) -> np.ndarray:
        """Each sample's row times its slice of the core."""
        slices = np.ascontiguousarray(core.swapaxes(0, 1))
        step = max(_GATHER_ENTRIES // slices[0].size, 1)
        parts = (slice(start, start + step) for start in range(0, len(rows), step))
        return np.concatenate([(rows[part, None] @ slices[self.indices[part]])[:, 0] for part in parts])

    def contract_adjoint(self, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The adjoint of `contract` as a map of the core, applied to `weights`, which has a row for each sample."""
        products = (rows.conj()[:, :, None] * weights[:, None]).reshape(len(rows), -1)
        return (self._sum_by_index @ products).reshape(self.size, rows.shape[1], -1).swapaxes(0, 1)


class SampledEnvironments(Environments):
    """`interfaces[k]` has a row for each sample, from the interface matrix at bond k that faces the active core.

    The cores hold the train divided by the root of its number of entries, so its singular values are root mean
    squares. Each core therefore enters an interface times the root of its size.
    """

    def __init__(self, axes: Sequence[SampledAxis], start: Sequence[np.ndarray], dtype: np.dtype) -> None:
        self.axes = list(axes)
        self.interfaces = [np.ones((len(axes[0].indices), 1), dtype)] * (len(axes) + 1)
        super().__init__([], [], [start], dtype)

    def turn(self) -> None:
        super().turn()
        self.axes.reverse()
        self.interfaces.reverse()

    def extend(self, k: int, core: np.ndarray, residual_core: np.ndarray | None) -> None:
        self.interfaces[k + 1] = self.axes[k].contract(self.interfaces[k], _rescaled(core))

    def predictions(self) -> np.ndarray:
        """The train's entries at the samples."""
        k = self.position
        rows = self.axes[k].contract(self.interfaces[k], _rescaled(self.active[0]))
        return np.einsum("mr,mr->m", rows, self.interfaces[k + 1])

    def to_train(self) -> TensorTrain:
        return adopt_train([_rescaled(core) for core in self.blocks()[0].cores])


def _rescaled(core: np.ndarray) -> np.ndarray:
    return core * math.sqrt(core.shape[1])
