"""Approximate solves with many combinations Σ w[k]·factors[k] of the same matrices, from a few factorisations.

The combinations are clustered by the farthest-point rule of Gonzalez, "Clustering to minimize the maximum intercluster
distance", Theoret. Comput. Sci. 38 (1985). Only the centre of each cluster is factorised, and the other members are
treated as multiples of it.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from lowrank.errors import SingularError
from lowrank.kernels import dense, triangular
from lowrank.operators.factor import Factor
from lowrank.preconditioners.factorizations import BlockSolver, Entries, Factorizations
from lowrank.runtime.randomness import generator
from lowrank.sparse.protocol import Factorize

# The largest distance to a centre, which is a sine. A Krylov step then gains about that factor.
_CLUSTER_RADIUS = 0.25
# The factorisations that are kept. At that radius they cover shifts over three decades.
_MAX_CENTRES = 12
# A weight this far below the largest of its matrix is a rounding error, which would only fill the factors.
_NEGLIGIBLE_WEIGHT = 1e-12


class _Fit(NamedTuple):
    """For each combination, the multiple of a centre that is nearest to it, and the sine of the angle between them."""

    distances: np.ndarray
    multiples: np.ndarray


class _Centre(NamedTuple):
    """A factorised combination C. A combination B is a multiple of it if C⁻¹B takes the probes to that multiple.

    For the weights w of B, that image is `images` @ w. Both it and the `probes` are in one small orthonormal basis.
    """

    solver: BlockSolver
    images: np.ndarray
    probes: np.ndarray

    def fit(self, weights: np.ndarray) -> _Fit:
        images = weights @ self.images.T
        probe_norm = dense.frobenius(self.probes)
        overlaps = images @ self.probes.conj() / probe_norm
        image_norms = np.linalg.norm(images, axis=1)
        cosines = np.abs(overlaps) / np.where(image_norms > 0, image_norms, 1)
        return _Fit(np.sqrt(np.maximum(1 - cosines**2, 0)), overlaps / probe_norm)


class CombinationSolver:
    """Factor k stands at `places[k]` in a square grid of blocks. The centres are kept from one call to the next."""

    def __init__(
        self, factors: Sequence[Factor], places: Sequence[tuple[int, int]], blocks: int, factorize: Factorize | None
    ) -> None:
        self._factors = factors
        self._places = places
        self._blocks = blocks
        self._size = factors[0].shape[0]
        self._factorize = factorize
        self._centres: list[_Centre] = []

    def solver(self, weights: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """A solver for right-hand sides (block, row, p), where column p belongs to the combination `weights[p]`."""
        weights = np.where(np.abs(weights) > _NEGLIGIBLE_WEIGHT * np.abs(weights).max(axis=0), weights, 0)
        fits = self._cover(weights)
        nearest = np.argmin([fit.distances for fit in fits], axis=0)
        multiples = np.array([fit.multiples for fit in fits])[nearest, np.arange(len(weights))]
        if not multiples.all():
            raise SingularError("a combination is orthogonal to every factorised one")
        clusters = [(self._centres[k].solver, nearest == k) for k in np.unique(nearest)]

        def solve(rhs: np.ndarray) -> np.ndarray:
            x = np.empty(rhs.shape, np.result_type(rhs, multiples))
            for solver, members in clusters:
                x[:, :, members] = solver.solve(list(rhs[:, :, members] / multiples[members]))
            return x

        return solve

    def _cover(self, weights: np.ndarray) -> list[_Fit]:
        """Add centres until each combination is near one, or there is no room. Returns the fit to each centre."""
        if not self._centres:
            median = np.argsort(np.abs(weights).sum(axis=1))[len(weights) // 2]
            self._centres.append(self._new_centre(weights[median]))
        fits = [centre.fit(weights) for centre in self._centres]
        for _ in range(_MAX_CENTRES):
            distances = np.array([fit.distances for fit in fits])
            distances_to_nearest = distances.min(axis=0)
            if distances_to_nearest.max() <= _CLUSTER_RADIUS:
                break
            if len(fits) == _MAX_CENTRES:
                unused = np.setdiff1d(np.arange(len(fits)), distances.argmin(axis=0))
                if not len(unused):
                    break
                del self._centres[unused[0]]
                del fits[unused[0]]
            self._centres.append(self._new_centre(weights[distances_to_nearest.argmax()]))
            fits.append(self._centres[-1].fit(weights))
        return fits

    def _new_centre(self, weights: np.ndarray) -> _Centre:
        entries: Entries = {}
        for factor, place, weight in zip(self._factors, self._places, np.real_if_close(weights).tolist()):
            if weight:
                block = entries.setdefault(place, {})
                block[factor] = block.get(factor, 0) + weight
        solver = BlockSolver(entries, [self._size] * self._blocks, Factorizations(self._factorize))

        probes = self._probes(solver)
        dtype = np.result_type(probes, solver.dtype, *{factor.dtype for factor in self._factors})
        products = np.zeros((*probes.shape, len(weights)), dtype)
        for k, (factor, (i, j)) in enumerate(zip(self._factors, self._places)):
            products[i, :, :, k] = factor.times(probes[j])
        images = np.array(solver.solve(list(products.reshape(self._blocks, self._size, -1))))
        coordinates = triangular.r_factor(np.column_stack([images.reshape(-1, len(weights)), probes.ravel()]))
        return _Centre(solver, coordinates[:, :-1], coordinates[:, -1])

    def _probes(self, solver: BlockSolver) -> np.ndarray:
        """Combinations can differ on rough vectors or on smooth ones, so each block has a probe of each kind."""
        rough = generator().standard_normal((self._blocks, self._size, 1))
        smooth = np.array(solver.solve(solver.solve(list(rough + 1))))
        probes = np.concatenate([rough, smooth], axis=2)
        return probes / np.linalg.norm(probes, axis=1, keepdims=True)
