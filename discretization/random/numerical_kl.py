"""The Karhunen–Loève expansion of a stationary covariance on any mesh.

The kernel is interpolated from a regular grid around the mesh. One product with the covariance operator is then a
convolution by FFT, so no dense covariance matrix is formed. The error is of second order in the grid's spacing, which
follows the mesh and the correlation length.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, eigsh

import lowrank as lr
from discretization.space.space import Space

_GRID_POINTS = {2: (128**2, 768**2), 3: (24**3, 72**3)}  # fewer save nothing; more make each FFT slow
_POINTS_PER_LENGTH = 12  # linear interpolation of the kernel is then good to about a thousandth


class NumericalModes:
    """`kernel` maps offsets, in units of the correlation lengths, to covariances."""

    def __init__(
        self, space: Space, kernel: Callable[[np.ndarray], np.ndarray], lengths: np.ndarray, count: int
    ) -> None:
        from scipy import fft

        points, weights = space.cells.sites.points.reshape(space.dimension, -1), space.cells.weights.ravel()
        self.measure = float(weights.sum())
        self._low, extent = space.nodes.min(axis=1), np.ptp(space.nodes, axis=1)
        relative = extent / lengths
        wanted = max(4 * space.mesh.nelements, np.prod(_POINTS_PER_LENGTH * relative))
        density = (np.clip(wanted, *_GRID_POINTS[space.dimension]) / np.prod(relative)) ** (1 / space.dimension)
        self._shape = tuple(np.clip(np.round(density * relative), 4, 8192).astype(int) + 1)
        self._spacing = extent / (np.array(self._shape) - 1)
        if (self._spacing > lengths / 2).any():
            raise lr.InputError(
                f"a correlation length of {lengths.min():g} is too short for a domain of size {extent.max():g}"
            )
        if count > len(weights) // 4:
            raise lr.InputError(
                f"{space.mesh.nelements} cells cannot resolve {count} terms: refine the mesh, or keep fewer"
            )
        size = math.prod(self._shape)
        what = f"a Karhunen–Loève expansion of {count} terms"
        lr.require_memory(4 * count * (len(weights) + size), float, what, "keep fewer terms")

        padded = [fft.next_fast_len(2 * n - 1, real=True) for n in self._shape]
        offsets = [np.minimum(np.arange(m), m - np.arange(m)) * h for m, h in zip(padded, self._spacing / lengths)]
        spectrum = fft.rfftn(kernel(np.array(np.meshgrid(*offsets, indexing="ij"))))
        gather = sp.diags_array(np.sqrt(weights)) @ self._interpolation(points)

        def on_grid(vector: np.ndarray) -> np.ndarray:
            convolved = fft.irfftn(spectrum * fft.rfftn((gather.T @ vector).reshape(self._shape), padded), padded)
            return convolved[tuple(map(slice, self._shape))].ravel()

        operator = LinearOperator((len(weights),) * 2, lambda vector: gather @ on_grid(vector), dtype=float)
        start = np.random.default_rng(0).standard_normal(len(weights))
        # Extra pairs give Lanczos time to find both members of a double eigenvalue.
        values, vectors = eigsh(operator, min(count + 6, len(weights) - 2), which="LA", v0=start, tol=1e-12)
        order = np.argsort(-values)[:count]
        self.eigenvalues = np.maximum(values[order], 0)
        floor = 1e-14 * values.max()
        self._on_grid = [on_grid(vectors[:, k]) * np.sign(vectors[:, k] @ start) / max(values[k], floor) for k in order]

    def _interpolation(self, points: np.ndarray) -> sp.csr_array:
        position = (points - self._low[:, None]) / self._spacing[:, None]
        cell = np.clip(position.astype(int), 0, np.array(self._shape)[:, None] - 2)
        corners = np.array(list(itertools.product([0, 1], repeat=len(points))))[:, :, None]
        columns = np.array([np.ravel_multi_index(cell + corner, self._shape) for corner in corners])
        weights = np.array([np.where(corner, position - cell, 1 + cell - position).prod(axis=0) for corner in corners])
        starts = np.arange(points.shape[1] + 1) * len(corners)
        return sp.csr_array((weights.T.ravel(), columns.T.ravel(), starts), (points.shape[1], math.prod(self._shape)))

    def eigenfunctions(self, points: np.ndarray, count: int) -> list[np.ndarray]:
        interpolation = self._interpolation(points.reshape(len(points), -1))
        return [(interpolation @ values).reshape(points.shape[1:]) for values in self._on_grid[:count]]
