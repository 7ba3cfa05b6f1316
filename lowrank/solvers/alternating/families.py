"""Approximate solves with many combinations Σ w[k]·factors[k] of the same matrices, from a few factorisations."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from lowrank.errors import SingularError
from lowrank.kernels import dense, triangular
from lowrank.operators.factor import Factor
from lowrank.preconditioners.factorizations import BlockSolver, Entries, Factorizations
from lowrank.runtime.randomness import generator
from lowrank.sparse.protocol import Factorize

_CLOSE_ENOUGH = 0.25  # the sine to the nearest centre; a Krylov step then gains about that factor
_MOST_CENTRES = 12  # factorisations kept: at that distance they cover shifts over three decades


class _Centre(NamedTuple):
    """A factorised combination. For weights w, `images` @ w is its inverse times that combination times the probes."""

    solver: BlockSolver
    images: np.ndarray
    probes: np.ndarray


class SolverFamily:
    def __init__(
        self, factors: Sequence[Factor], places: Sequence[tuple[int, int]], blocks: int, factorize: Factorize | None
    ) -> None:
        self._factors, self._places, self._blocks, self._factorize = factors, places, blocks, factorize
        self._centres: list[_Centre] = []

    def _centre(self, weights: np.ndarray) -> _Centre:
        entries: Entries = {}
        for factor, place, weight in zip(self._factors, self._places, np.real_if_close(weights).tolist()):
            if weight:
                entries.setdefault(place, {})[factor] = entries.get(place, {}).get(factor, 0) + weight
        size = self._factors[0].shape[0]
        solver = BlockSolver(entries, [size] * self._blocks, Factorizations(self._factorize))
        # Combinations can differ on rough vectors or on smooth ones, so there is a probe of each kind.
        rough = generator().standard_normal((self._blocks, size, 1))
        smooth = np.array(solver.solve(solver.solve(list(rough + 1))))
        probes = np.concatenate(
            [each / np.linalg.norm(each, axis=1, keepdims=True) for each in (rough, smooth)], axis=2
        )
        products = np.zeros(
            (*probes.shape, len(weights)), np.result_type(probes, solver.dtype, *{f.dtype for f in self._factors})
        )
        for k, (factor, (i, j)) in enumerate(zip(self._factors, self._places)):
            products[i, :, :, k] = factor.times(probes[j])
        images = np.array(solver.solve(list(products.reshape(self._blocks, size, -1)))).reshape(-1, len(weights))
        r = triangular.r_factor(np.column_stack([images, probes.ravel()]))
        return _Centre(solver, r[:, :-1], r[:, -1] / dense.frobenius(r[:, -1]) ** 2)

    @staticmethod
    def _fit(centre: _Centre, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each combination, how far from a multiple of the centre it is, and that multiple."""
        images = weights @ centre.images.T
        multiples = images @ centre.probes.conj()
        cosines = np.abs(multiples) / np.maximum(
            np.linalg.norm(images, axis=1) * dense.frobenius(centre.probes), 1e-300
        )
        return np.sqrt(np.maximum(1 - cosines**2, 0)), multiples

    def solver(self, weights: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """A solver for right-hand sides (block, row, p), where column p belongs to the combination `weights[p]`."""
        weights = np.where(np.abs(weights) > 1e-12 * np.abs(weights).max(axis=0), weights, 0)
        if not self._centres:
            self._centres.append(self._centre(weights[np.argsort(np.abs(weights).sum(axis=1))[len(weights) // 2]]))
        fits = [self._fit(centre, weights) for centre in self._centres]
        for _ in range(_MOST_CENTRES):
            distances = np.array([distance for distance, _ in fits])
            if distances.min(axis=0).max() <= _CLOSE_ENOUGH:
                break
            if len(fits) == _MOST_CENTRES:
                if not (unused := set(range(len(fits))) - set(distances.argmin(axis=0).tolist())):
                    break
                del self._centres[min(unused)], fits[min(unused)]
            self._centres.append(self._centre(weights[distances.min(axis=0).argmax()]))
            fits.append(self._fit(self._centres[-1], weights))
        nearest = np.argmin([distance for distance, _ in fits], axis=0)
        groups = [(self._centres[k].solver, nearest == k, fits[k][1][nearest == k]) for k in np.unique(nearest)]
        if not all(multiples.all() for *_, multiples in groups):
            raise SingularError("singular")

        def solve(x: np.ndarray) -> np.ndarray:
            out = np.empty(x.shape, np.result_type(x, *(multiples for *_, multiples in groups)))
            for solver, columns, multiples in groups:
                out[:, :, columns] = solver.solve(list(x[:, :, columns] / multiples))
            return out

        return solve
