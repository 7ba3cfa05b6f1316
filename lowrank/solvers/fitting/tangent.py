"""Regularised least squares in the tangent space of the trains of given ranks.

Near a train x, those of its ranks differ from it by a vector ξ = Σₖ U₁ ⋯ δGₖ ⋯ V_d. For residuals r at the samples and
a noise σ, the problem is to minimise ‖ξ at the samples − r‖² + σ² ‖δG‖²_prior, with the ALS penalty as the prior.
"""

import contextlib
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from lowrank.formats.train.train import TensorTrain
from lowrank.internal import adopt_train
from lowrank.kernels import dense, triangular
from lowrank.runtime.memory import require_memory
from lowrank.solvers.fitting.als import penalty
from lowrank.solvers.fitting.environments import SampledAxis, SampledEnvironments

# The cores' gauge leaves the normal matrix singular but for the prior. This share of its diagonal outweighs rounding.
_RIDGE = 1e-12
# Up to this many unknowns, the whole normal matrix takes 300 MB or less if it is real.
_MAX_DENSE_UNKNOWNS = 6000
# A step of CGLS, for each nonzero of the Jacobian, takes as long as this many operations of a factorisation.
_STEP_COST = 120
# CGLS ends when a step lowers χ² by less than this. A direction that is off by one deviation adds 1.
_MIN_DECREASE = 1e-3

# For each core an array (index, left rank × right rank), in the units of x.
Tangent = list[np.ndarray]


class _Site(NamedTuple):
    """One core: its interfaces, its left and right orthonormal forms, itself as the centre, and its prior."""

    axis: SampledAxis
    left: np.ndarray
    right: np.ndarray
    left_core: np.ndarray
    right_core: np.ndarray
    centre: np.ndarray
    precision: np.ndarray


class TangentSpace:
    """In the prior, the singular values of x count as at least `floor`."""

    def __init__(self, x: TensorTrain, axes: Sequence[SampledAxis], noise: float, floor: float) -> None:
        self._noise = noise
        self._dtype = x.dtype
        environments = SampledEnvironments(axes, [core / axis.scale for core, axis in zip(x.cores, axes)], x.dtype)
        self._sites = []
        for k, (axis, right_core) in enumerate(zip(axes, environments.blocks()[0].cores)):
            core = environments.active[0]
            left, right = environments.interfaces[k : k + 2]
            # A singular value's square is spread over the entries of a row or a column of the slices.
            precision = penalty(core, floor) * math.sqrt(core.shape[0] * core.shape[2])
            left_core = triangular.q_factor(environments.unfolded(environments.active))
            self._sites.append(_Site(axis, left, right, left_core, right_core, axis.scale * core, precision))
            if k + 1 < len(axes):
                environments.advance(left_core, None, lambda left, matrix, right: matrix)
        self._precondition = _Preconditioner(self._sites, noise)

    def own(self) -> Tangent:
        """x itself, of which each core holds an equal share."""
        return [_as_part(site.centre) / len(self._sites) for site in self._sites]

    def least_squares(self, residuals: np.ndarray, offset: Tangent | None = None) -> Iterator[Tangent]:
        """The iterates of preconditioned CGLS from zero, until they settle. The prior acts on δG plus the `offset`."""
        sites = self._sites
        variance = self._noise**2
        change = [np.zeros((site.axis.size, len(site.precision)), self._dtype) for site in sites]
        offset = offset or change
        direction = change
        previous = math.inf
        while True:
            pull = self._penalised([part + shift for part, shift in zip(change, offset)])
            gradient = [self._adjoint(site, residuals) - variance * part for site, part in zip(sites, pull)]
            if self._precondition.upgrade():
                previous = math.inf
            descent = self._precondition(gradient)
            slope = _inner(gradient, descent)
            if not slope:
                yield change
                return
            direction = [new + slope / previous * old for new, old in zip(descent, direction)]
            previous = slope
            image = self.at_samples(direction)
            length = slope / (_inner([image], [image]) + variance * _inner(direction, self._penalised(direction)))
            change = [part + length * step for part, step in zip(change, direction)]
            residuals = residuals - length * image
            yield change
            if length * slope < _MIN_DECREASE * variance:
                return

    def _penalised(self, tangent: Tangent) -> Tangent:
        return [part @ site.precision.T for site, part in zip(self._sites, tangent)]

    def prior_draw(self, rng: np.random.Generator) -> Tangent:
        return [self._prior_part(site, rng) for site in self._sites]

    def moved(self, tangent: Tangent) -> TensorTrain:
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

    def next_direction(self, bond: int, rng: np.random.Generator) -> TensorTrain:
        """A random train that would add one to the rank at this inner `bond` alone, counted from 1.

        It shares out its norm at the neighbouring bonds as x does, so a direction that only fits noise hardly counts.
        """
        sites = self._sites
        cores = [site.left_core.reshape(site.right_core.shape) for site in sites[:bond]]
        cores += [site.right_core for site in sites[bond:]]
        left, right = sites[bond - 1].centre, sites[bond].centre
        cores[bond - 1] = np.tensordot(left, self.white(rng, (*left.shape[1:], left.shape[1], 1)), 2)
        cores[bond] = np.tensordot(self.white(rng, (1, right.shape[1], *right.shape[:2])), right, 2)
        for k in (bond - 1, bond):
            cores[k] /= dense.frobenius(cores[k])
        return adopt_train([site.axis.scale * core for site, core in zip(sites, cores)])

    def white(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        draw = rng.standard_normal(shape)
        return (draw + 1j * rng.standard_normal(shape)) / math.sqrt(2) if self._dtype.kind == "c" else draw

    def _prior_part(self, site: _Site, rng: np.random.Generator) -> np.ndarray:
        precisions, vectors = np.linalg.eigh(site.precision)
        # The smallest are lost in rounding if the singular values span many digits. None is below 1 / ‖x‖².
        precisions = np.maximum(precisions, 1 / max(dense.frobenius(site.centre) ** 2 / site.axis.size, 1.0))
        return self.white(rng, (site.axis.size, len(vectors))) / np.sqrt(precisions) @ vectors.T

    def at_samples(self, tangent: Tangent) -> np.ndarray:
        terms = [
            np.einsum("mr,mr->m", site.axis.contract(site.left, _as_core(site, part)), site.right)
            for site, part in zip(self._sites, tangent)
        ]
        return np.sum(terms, axis=0)

    def _adjoint(self, site: _Site, residuals: np.ndarray) -> np.ndarray:
        return _as_part(site.axis.contract_adjoint(site.left, residuals[:, None] * site.right.conj()))

    def root_mean_square(self, tangent: Tangent) -> float:
        """Over all entries. Each term passes its part along Uₖ on to the next, which makes the terms orthogonal."""
        square = 0.0
        passed = np.zeros((1, 1))
        for site, part in zip(self._sites, tangent):
            core = _as_core(site, part) / site.axis.scale + np.tensordot(passed, site.right_core, 1)
            unfolding = core.reshape(-1, core.shape[2])
            passed = dense.adjoint(site.left_core) @ unfolding
            square += dense.frobenius(unfolding - site.left_core @ passed) ** 2
        return math.sqrt(square + dense.frobenius(passed) ** 2)


class _Preconditioner:
    """Block Jacobi with a block for each slice, until it has cost as much as factoring the whole normal matrix does."""

    def __init__(self, sites: Sequence[_Site], noise: float) -> None:
        self._sites = sites
        self._blocks = [site.axis.grams(site.left, site.right) + noise**2 * site.precision for site in sites]
        for block in self._blocks:
            np.einsum("ijj->ij", block)[:] *= 1 + _RIDGE
        self._inverses = [np.linalg.inv(block) for block in self._blocks]
        self._factor: np.ndarray | None = None
        starts = np.cumsum([0, *(site.centre.size for site in sites)]).tolist()
        self._places = [slice(start, stop) for start, stop in itertools.pairwise(starts)]
        unknowns = starts[-1]
        width = sum(len(site.precision) for site in sites)
        nonzeros = sites[0].axis.count * width
        cost = unknowns**3 / 3 + nonzeros * width if unknowns <= _MAX_DENSE_UNKNOWNS else math.inf
        self._steps_left = cost / (_STEP_COST * nonzeros)

    def upgrade(self) -> bool:
        """Count a step, and say whether that has brought the change to the whole matrix."""
        self._steps_left -= 1
        if self._steps_left > 0:
            return False
        self._steps_left = math.inf
        # The blocks still serve if that fails.
        with contextlib.suppress(MemoryError, np.linalg.LinAlgError):
            self._factor = self._whole_factor()
        return self._factor is not None

    def _whole_factor(self) -> np.ndarray:
        """That of the conjugate matrix. The transpose of the upper triangle is in LAPACK's order, and is not copied."""
        require_memory(2 * self._places[-1].stop ** 2, self._blocks[0].dtype, "the normal matrix", "pass max_rank")
        upper = scipy.linalg.block_diag(*itertools.chain(*self._blocks))
        for (rows, first), (columns, second) in itertools.combinations(zip(self._places, self._sites), 2):
            upper[rows, columns] = _coupling(first, second)
        return scipy.linalg.cho_factor(upper.T, lower=True, overwrite_a=True, check_finite=False)[0]

    def __call__(self, tangent: Tangent) -> Tangent:
        if self._factor is None:
            return [(inverse @ part[:, :, None])[:, :, 0] for inverse, part in zip(self._inverses, tangent)]
        flat = np.concatenate(tangent, axis=None).conj()
        flat = scipy.linalg.cho_solve((self._factor, True), flat, check_finite=False).conj()
        return [flat[place].reshape(part.shape) for place, part in zip(self._places, tangent)]


def _coupling(first: _Site, second: _Site) -> np.ndarray:
    """The block of the normal matrix between two cores. A sample couples one slice of each."""
    pairs = SampledAxis(first.axis.indices * second.axis.size + second.axis.indices, first.axis.size * second.axis.size)
    designs = [(site.left[:, :, None] * site.right[:, None]).reshape(pairs.count, -1) for site in (first, second)]
    block = pairs.contract_adjoint(*designs).reshape(len(first.precision), first.axis.size, -1)
    return block.swapaxes(0, 1).reshape(first.centre.size, -1)


def _as_part(core: np.ndarray) -> np.ndarray:
    return core.swapaxes(0, 1).reshape(core.shape[1], -1)


def _as_core(site: _Site, part: np.ndarray) -> np.ndarray:
    return part.reshape(site.axis.size, site.left.shape[1], -1).swapaxes(0, 1)


def _inner(first: Sequence[np.ndarray], second: Sequence[np.ndarray]) -> float:
    return sum(float(np.vdot(a, b).real) for a, b in zip(first, second))
