"""Environments that also carry their functions' values at the samples."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from lowrank.solvers.alternating.environments import Environments

_GATHER_ENTRIES = 1 << 18  # 2 MB of gathered slices at a time, which stays in cache


class Axis:
    """The samples' indices on one axis. Only the first `fitted` samples are grouped, as the others are held out."""

    def __init__(self, column: np.ndarray, size: int, fitted: int) -> None:
        self.column, self.size = column, size
        self.order = np.argsort(column[:fitted], kind="stable")
        self.ends = np.append(0, np.bincount(column[:fitted], minlength=size).cumsum())
        self._sum = sp.csr_array((np.ones(fitted), self.order, self.ends), (size, fitted))

    def through(self, rows: np.ndarray, core: np.ndarray) -> np.ndarray:
        """Each sample's row times its slice of the core."""
        column, slices = self.column[: len(rows)], np.ascontiguousarray(core.swapaxes(0, 1))
        step = max(_GATHER_ENTRIES // slices[0].size, 1)
        parts = (slice(start, start + step) for start in range(0, len(rows), step))
        return np.concatenate([(rows[part, None] @ slices[column[part]])[:, 0] for part in parts])

    def gathered(self, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The adjoint of that, for the fitted samples: a core (r, n, columns of `weights`)."""
        products = (rows.conj()[:, :, None] * weights[:, None]).reshape(len(rows), -1)
        return (self._sum @ products).reshape(self.size, rows.shape[1], -1).swapaxes(0, 1)


class SampledEnvironments(Environments):
    """`values[k]` holds, for each sample, the functions beside bond k. They are orthonormal in the mean."""

    def __init__(self, axes: Sequence[Axis], start: Sequence[np.ndarray], dtype: np.dtype) -> None:
        self.axes, self.values = list(axes), [np.ones((len(axes[0].column), 1), dtype)] * (len(axes) + 1)
        super().__init__([], [], [start], dtype)

    def turn(self) -> None:
        super().turn()
        self.axes, self.values = self.axes[::-1], self.values[::-1]

    def extend(self, k: int, core: np.ndarray, residual_core: np.ndarray | None) -> None:
        self.values[k + 1] = self.axes[k].through(self.values[k], core * math.sqrt(core.shape[1]))
