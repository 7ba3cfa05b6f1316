"""Regularised least squares in the tangent space of the trains of given ranks.

Near a train x, those of its ranks differ from it by a vector ξ = Σₖ U₁ ⋯ δGₖ ⋯ V_d. For residuals r at the samples and
a noise σ, the problem is to minimise ‖ξ at the samples − r‖² + σ² ‖δG‖²_prior, with the ALS penalty as the prior.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lowrank.formats.train.train import TensorTrain
from lowrank.internal import adopt_train
from lowrank.kernels import dense, triangular
from lowrank.solvers.fitting.als import penalty
from lowrank.solvers.fitting.environments import SampledAxis, SampledEnvironments

# This share of a slice's samples on the diagonal keeps the preconditioner from magnifying rounding errors.
_RIDGE = 1e-10


class _Site(NamedTuple):
    """One core: its interfaces, its left and right orthonormal forms, and matrices that act on each slice."""

    axis: SampledAxis
    left: np.ndarray
    right: np.ndarray
    left_core: np.ndarray
    right_core: np.ndarray
    precision: np.ndarray
    preconditioner: np.ndarray


class TangentSpace:
    """A tangent vector is a list with an array (index, left rank × right rank) for each core, in the units of x."""

    def __init__(self, x: TensorTrain, axes: Sequence[SampledAxis], noise: float) -> None:
        self._noise = noise
        self._dtype = x.dtype
        environments = SampledEnvironments(axes, [core / axis.scale for core, axis in zip(x.cores, axes)], x.dtype)
        self._sites = []
        for k, (axis, right_core) in enumerate(zip(axes, environments.blocks()[0].cores)):
            core = environments.active[0]
            left, right = environments.interfaces[k : k + 2]
            # A singular value's square is spread over the entries of a row or a column of the slices.
            precision = penalty(core, noise) * math.sqrt(core.shape[0] * core.shape[2])
            ridge = _RIDGE * axis.count / axis.size * np.eye(len(precision))
            preconditioner = np.linalg.inv(axis.grams(left, right) + noise**2 * precision + ridge)
            left_core = triangular.q_factor(environments.unfolded(environments.active))
            self._sites.append(_Site(axis, left, right, left_core, right_core, precision, preconditioner))
            if k + 1 < len(axes):
                environments.advance(left_core, None, lambda left, matrix, right: matrix)

    def least_squares(self, residuals: np.ndarray) -> Iterator[tuple[list[np.ndarray], float]]:
        """The iterates of preconditioned CGLS from zero, each with the decrease of the objective that it brought."""
        sites = self._sites
        variance = self._noise**2
        change = [np.zeros((site.axis.size, len(site.precision)), self._dtype) for site in sites]
        direction = change
        previous = math.inf
        while True:
            gradient = [
                self._adjoint(site, residuals) - variance * part @ site.precision.T for site, part in zip(sites, change)
            ]
            descent = [(site.preconditioner @ part[:, :, None])[:, :, 0] for site, part in zip(sites, gradient)]
            slope = _inner(gradient, descent)
            if not slope:
                yield change, 0.0
                return
            direction = [new + slope / previous * old for new, old in zip(descent, direction)]
            previous = slope
            image = self.at_samples(direction)
            penalised = [part @ site.precision.T for site, part in zip(sites, direction)]
            length = slope / (_inner([image], [image]) + variance * _inner(direction, penalised))
            change = [part + length * step for part, step in zip(change, direction)]
            residuals = residuals - length * image
            yield change, length * slope

    def prior_draw(self, rng: np.random.Generator) -> list[np.ndarray]:
        return [self._prior_part(site, rng) for site in self._sites]

    def moved(self, tangent: Sequence[np.ndarray]) -> TensorTrain:
        """x + ξ, at twice the ranks of x."""
        cores: list[np.ndarray] = []
        for site, part in zip(self._sites, tangent):
            left = site.axis.scale * site.left_core.reshape(site.right_core.shape)
            right = site.axis.scale * site.right_core
            change = _as_core(site, part)
            # The first core of the right orthonormal form has the norm of x, so this adds x itself.
            if not cores:
                change = change + right
            cores.append(np.concatenate([np.dstack([left, change]), np.dstack([0 * right, right])]))
        return adopt_train([cores[0][:1], *cores[1:-1], cores[-1][:, :, 1:]])

    def white(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        draw = rng.standard_normal(shape)
        return (draw + 1j * rng.standard_normal(shape)) / math.sqrt(2) if self._dtype.kind == "c" else draw

    def _prior_part(self, site: _Site, rng: np.random.Generator) -> np.ndarray:
        precisions, vectors = np.linalg.eigh(site.precision)
        # The smallest are lost in rounding if the singular values span many digits. None is below 1 / ‖x‖².
        return self.white(rng, (site.axis.size, len(vectors))) / np.sqrt(np.maximum(precisions, 1.0)) @ vectors.T

    def at_samples(self, tangent: Sequence[np.ndarray]) -> np.ndarray:
        terms = [
            np.einsum("mr,mr->m", site.axis.contract(site.left, _as_core(site, part)), site.right)
            for site, part in zip(self._sites, tangent)
        ]
        return np.sum(terms, axis=0)

    def _adjoint(self, site: _Site, residuals: np.ndarray) -> np.ndarray:
        core = site.axis.contract_adjoint(site.left, residuals[:, None] * site.right.conj())
        return core.swapaxes(0, 1).reshape(site.axis.size, -1)

    def root_mean_square(self, tangent: Sequence[np.ndarray]) -> float:
        """Over all entries. Each term passes its part along Uₖ on to the next, which makes the terms orthogonal."""
        square = 0.0
        passed = np.zeros((1, 1))
        for site, part in zip(self._sites, tangent):
            core = _as_core(site, part) / site.axis.scale + np.tensordot(passed, site.right_core, 1)
            unfolding = core.reshape(-1, core.shape[2])
            passed = dense.adjoint(site.left_core) @ unfolding
            square += dense.frobenius(unfolding - site.left_core @ passed) ** 2
        return math.sqrt(square + dense.frobenius(passed) ** 2)


def _as_core(site: _Site, part: np.ndarray) -> np.ndarray:
    return part.reshape(site.axis.size, site.left.shape[1], -1).swapaxes(0, 1)


def _inner(first: Sequence[np.ndarray], second: Sequence[np.ndarray]) -> float:
    return sum(float(np.vdot(a, b).real) for a, b in zip(first, second))
