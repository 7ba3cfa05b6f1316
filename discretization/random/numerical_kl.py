"""The Karhunen–Loève expansion of a stationary covariance on any mesh.

Nyström's method, with the quadrature of the space, gives the symmetric matrix √W C √W. The kernel in it is interpolated
from a regular grid around the mesh, so that a product with it is a convolution by FFT, and no dense matrix is formed.
Lanczos' method finds the leading eigenpairs. The error is of second order in the grid's spacing, which follows the
mesh and the correlation length.

Wilson and Nickisch, "Kernel interpolation for scalable structured Gaussian processes (KISS-GP)", ICML (2015).
"""

import itertools
import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, eigsh

import lowrank as lr
from discretization.space.space import Space

Kernel = Callable[[np.ndarray], np.ndarray]  # from offsets, in units of the correlation lengths, to covariances

# The least and the most points of a grid in each dimension. Fewer save nothing, and more make each FFT slow.
_GRID_POINTS = {2: (128**2, 768**2), 3: (24**3, 72**3)}
# The same along one axis, for a domain that is very long or thin.
_INTERVALS_PER_AXIS = (4, 8192)
# Linear interpolation of the kernel is then good to about a thousandth.
_POINTS_PER_CORRELATION_LENGTH = 12
# The grid is then about twice as fine as the mesh.
_POINTS_PER_CELL = 4
# With a wider spacing, in correlation lengths, the grid misses the peak of the kernel.
_MAX_SPACING = 0.5
# An eigenfunction oscillates about as often as its number, and needs some quadrature points for each wave.
_QUADRATURE_POINTS_PER_TERM = 4
# Further pairs give Lanczos' method time to find both members of a double eigenvalue.
_EXTRA_PAIRS = 6
# The eigenfunctions of close eigenvalues mix unless they are converged almost to rounding.
_LANCZOS_RTOL = 1e-12
# Eigenvalues below this share of the largest are rounding, and are not divided by.
_NEGLIGIBLE_EIGENVALUE = 1e-14


class _Grid:
    """A regular grid on the bounding box of a mesh."""

    def __init__(self, space: Space, lengths: np.ndarray) -> None:
        self._low = space.nodes.min(axis=1)
        extent = np.ptp(space.nodes, axis=1)
        in_lengths = extent / lengths
        wanted = max(_POINTS_PER_CELL * space.mesh.nelements, np.prod(_POINTS_PER_CORRELATION_LENGTH * in_lengths))
        points = np.clip(wanted, *_GRID_POINTS[space.dimension])
        points_per_length = (points / np.prod(in_lengths)) ** (1 / space.dimension)
        intervals = np.clip(np.round(points_per_length * in_lengths), *_INTERVALS_PER_AXIS).astype(int)
        self.shape = tuple(intervals + 1)
        self.size = math.prod(self.shape)
        self.spacing = extent / intervals
        if (self.spacing > _MAX_SPACING * lengths).any():
            raise lr.InputError(
                f"a correlation length of {lengths.min():g} is too short for a domain of size {extent.max():g}"
            )

    def interpolation(self, points: np.ndarray) -> sp.csr_array:
        """The multilinear one, from the grid to the columns of `points`."""
        dimension, count = points.shape
        position = (points - self._low[:, None]) / self.spacing[:, None]
        cell = np.clip(position.astype(int), 0, np.array(self.shape)[:, None] - 2)
        fraction = position - cell
        corners = np.array(list(itertools.product([0, 1], repeat=dimension)))[:, :, None]
        columns = np.array([np.ravel_multi_index(cell + corner, self.shape) for corner in corners])
        weights = np.array([np.where(corner, fraction, 1 - fraction).prod(axis=0) for corner in corners])
        starts = np.arange(count + 1) * len(corners)
        return sp.csr_array((weights.T.ravel(), columns.T.ravel(), starts), (count, self.size))

    def convolution(self, kernel: Kernel, lengths: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """The product with the covariance matrix of the grid, by its embedding in a circulant matrix."""
        from scipy import fft

        padded = [fft.next_fast_len(2 * n - 1, real=True) for n in self.shape]
        offsets = [np.minimum(np.arange(m), m - np.arange(m)) * h for m, h in zip(padded, self.spacing / lengths)]
        spectrum = fft.rfftn(kernel(np.array(np.meshgrid(*offsets, indexing="ij"))))
        unpadded = tuple(slice(n) for n in self.shape)

        def convolve(values: np.ndarray) -> np.ndarray:
            return fft.irfftn(spectrum * fft.rfftn(values.reshape(self.shape), padded), padded)[unpadded].ravel()

        return convolve


class NumericalModes:
    """The leading `count` eigenpairs of a `kernel` with these correlation `lengths`, on the mesh of a `space`."""

    def __init__(self, space: Space, kernel: Kernel, lengths: np.ndarray, count: int) -> None:
        points = space.cells.sites.points.reshape(space.dimension, -1)
        weights = space.cells.weights.ravel()
        size = len(weights)
        self.measure = float(weights.sum())
        self._grid = _Grid(space, lengths)
        if count > size // _QUADRATURE_POINTS_PER_TERM:
            raise lr.InputError(
                f"{space.mesh.nelements} cells cannot resolve {count} terms: refine the mesh, or keep fewer"
            )
        # Lanczos' basis has two vectors for each pair, and the result and its sorted copy one each.
        what = f"a Karhunen–Loève expansion of {count} terms"
        lr.require_memory(4 * count * (size + self._grid.size), float, what, "keep fewer terms")

        convolve = self._grid.convolution(kernel, lengths)
        from_grid = sp.diags_array(np.sqrt(weights)) @ self._grid.interpolation(points)
        nystrom = LinearOperator((size, size), lambda vector: from_grid @ convolve(from_grid.T @ vector), dtype=float)
        start = np.random.default_rng(0).standard_normal(size)
        values, vectors = eigsh(nystrom, min(count + _EXTRA_PAIRS, size - 2), which="LA", v0=start, tol=_LANCZOS_RTOL)

        order = np.argsort(-values)[:count]
        self.eigenvalues = np.maximum(values[order], 0)
        floor = _NEGLIGIBLE_EIGENVALUE * values.max()
        self._on_grid = []
        for k in order:
            # φ = Cφ/λ extends an eigenvector to the grid. The start vector fixes its sign.
            sign = np.sign(vectors[:, k] @ start)
            self._on_grid.append(sign * convolve(from_grid.T @ vectors[:, k]) / max(values[k], floor))

    def eigenfunctions(self, points: np.ndarray, count: int) -> list[np.ndarray]:
        interpolation = self._grid.interpolation(points.reshape(len(points), -1))
        return [(interpolation @ values).reshape(points.shape[1:]) for values in self._on_grid[:count]]
