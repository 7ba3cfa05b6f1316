"""The residual estimator of the projection solver. The residual R has a high rank, and is never formed.

It is multiplied from the right by a matrix Ω of random signs. Then ‖R Ω‖² estimates ‖R‖² (Hutchinson, "A stochastic
estimator of the trace of the influence matrix for Laplacian smoothing splines", 1989), the spread between the columns
gives a confidence bound, and the same product shows the range of R.

A mean-based preconditioner has a matrix for each group of columns. Each group therefore gets probes of its own, so that
the preconditioner can be applied after them, and is a stratum of the estimate.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lowrank import algebra
from lowrank.formats.block import blocks_of, like
from lowrank.internal import adopt_matrix, terms_of
from lowrank.kernels import dense, triangular
from lowrank.operators.block import grid_of
from lowrank.preconditioners.mean_based import MeanBased
from lowrank.runtime.randomness import Measured, generator, sampled_norm
from lowrank.solvers.projection.images import add_images
from lowrank.solvers.projection.support import Iterate
from lowrank.solvers.system import System

# For the estimate that the user gets: a third more than within the iteration.
_FINAL_PROBES = 32
# A group with at most this many columns for each probe is taken in full. Half as much work again makes it exact.
_COLUMNS_PER_PROBE = 1.5
# An exact residual with this many entries takes no noticeable time.
_CHEAP_ENTRIES = 3_000_000
# Otherwise it may cost about as much as all sketches so far. One of its columns costs two probes, and one of its ranks
# half a probe, which needs no products with the basis.
_PROBES_PER_COLUMN = 2
_PROBES_PER_RANK = 0.5
# Its columns are formed so many at a time: about as many as a sketch has, so it needs no more memory than one.
_COLUMNS_AT_ONCE = 64


class Sample(NamedTuple):
    """The preconditioned residual of one group of columns times probes, with the same norm in expectation."""

    group: int
    blocks: list[np.ndarray]


class Sketch(NamedTuple):
    residual: Measured  # relative
    samples: list[Sample]


class ResidualEstimator:
    """Relative residuals of a Kronecker or block system on factored matrices. Each call draws fresh probes."""

    def __init__(self, system: System, dtype: np.dtype) -> None:
        self._system = system
        self._grid = grid_of(system.operator)
        self._rhs = blocks_of(system.rhs)
        self._mean = system.preconditioner if isinstance(system.preconditioner, MeanBased) else None
        self._dtype = dtype
        self._real_dtype = np.finfo(dtype).dtype
        self._rng = generator()
        self._probes_used = 0

    def measure(self, iterate: Iterate) -> Measured:
        """The residual to report: exact where that is affordable, and otherwise sketched."""
        exact = self.exact(iterate)
        if exact is not None:
            return Measured(exact)
        return self._sketch(iterate, _FINAL_PROBES, needs_samples=False).residual

    def sketch(self, iterate: Iterate, probes: int) -> Sketch:
        """The residual and samples of its preconditioned range, from so many probes in each group."""
        if iterate.rank == 0 and self._system.left:
            return self._sketch_of_zero()
        return self._sketch(iterate, probes, needs_samples=True)

    def exact(self, iterate: Iterate) -> float | None:
        """The residual from its columns or from its factors, whichever are fewer. None if that costs too much."""
        rank = max(
            sum(len(terms_of(block)) * x.rank for block, x in zip(row, iterate.blocks) if block) for row in self._grid
        )
        columns = len(iterate.support.reached)
        rows = sum(block.shape[0] for block in self._rhs)
        if columns <= rank:
            if _PROBES_PER_COLUMN * columns <= self._probes_used or columns * rows <= _CHEAP_ENTRIES:
                return math.hypot(*self._norms_by_columns(iterate)) / self._system.rhs_norm
        elif _PROBES_PER_RANK * rank <= self._probes_used or rank * (rows + iterate.support.size) <= _CHEAP_ENTRIES:
            return self._system.relative_residual(like(self._system.rhs, iterate.expanded()))
        return None

    def preconditioned_columns(self, iterate: Iterate, group: int) -> tuple[np.ndarray, list[np.ndarray]]:
        """The places of a group's columns among the active ones, and the preconditioned residual in each."""
        assert self._mean is not None
        support = iterate.support
        places = np.flatnonzero(self._mean.part.groups.labels[support.active] == group)
        unit_vectors = (support.reached[:, None] == support.active[places]).astype(self._real_dtype)
        return places, self._mean.solvers[group].solve(self._residual_times(iterate, unit_vectors))

    def _sketch(self, iterate: Iterate, count: int, needs_samples: bool) -> Sketch:
        groups = self._groups(iterate.support.reached)
        probes, spans = self._probes(groups, count)
        self._probes_used += probes.shape[1]
        images = self._residual_times(iterate, probes)
        samples = []
        strata = []
        exact_square = 0.0
        for group, (members, span) in enumerate(zip(groups, spans)):
            if len(members) == 0:
                continue
            blocks = [image[:, span] for image in images]
            if needs_samples or self._system.left:
                samples.append(Sample(group, self._preconditioned(group, blocks, probes, iterate)))
            if self._system.left:
                blocks = samples[-1].blocks
            norms = np.array([dense.column_norms(block) for block in blocks], float) / self._system.rhs_norm
            is_sampled = span.stop - span.start < len(members)
            if is_sampled:
                strata.append((norms**2).sum(axis=0))
            else:
                exact_square += (norms**2).sum()
        return Sketch(sampled_norm(*strata, certain=exact_square), samples)

    def _sketch_of_zero(self) -> Sketch:
        """This needs no probes and no solves, as the preconditioned right-hand side is at hand."""
        assert self._mean is not None
        samples = []
        for group, columns in enumerate(self._mean.part.groups.columns):
            blocks = []
            for block in blocks_of(self._system.measured_rhs):
                nonzero = columns[block.right.any(axis=1)[columns]]
                blocks.append(_condensed(block.left, block.right[nonzero]))
            samples.append(Sample(group, blocks))
        return Sketch(Measured(1.0), samples)

    def _groups(self, reached: np.ndarray) -> list[np.ndarray]:
        """For each group, the places of its columns among the `reached` ones."""
        if self._mean is None:
            return [np.arange(len(reached))]
        labels = self._mean.part.groups.labels[reached]
        return [np.flatnonzero(labels == group) for group in range(len(self._mean.solvers))]

    def _probes(self, groups: list[np.ndarray], count: int) -> tuple[np.ndarray, list[slice]]:
        """Ω, with a row for each reached column, and the span of its columns that belongs to each group."""
        widths = [len(members) if len(members) <= _COLUMNS_PER_PROBE * count else count for members in groups]
        probes = np.zeros((sum(map(len, groups)), sum(widths)), self._real_dtype)
        spans = []
        start = 0
        for members, width in zip(groups, widths):
            span = slice(start, start + width)
            if width == len(members):
                probes[members, span] = np.eye(width, dtype=self._real_dtype)
            else:
                signs = 2 * self._rng.integers(0, 2, (len(members), width), dtype=np.int8) - 1
                probes[members, span] = np.multiply(signs, 1 / math.sqrt(width), dtype=self._real_dtype)
            spans.append(span)
            start += width
        return probes, spans

    def _residual_times(self, iterate: Iterate, probes: np.ndarray) -> list[np.ndarray]:
        """B Ω − Σ Aₜ V ((Gₜ Z)ᵀ Ω), for each block row."""
        support = iterate.support
        images = []
        for row, rhs in zip(self._grid, self._rhs):
            image = dense.matmul(rhs.left, dense.matmul(rhs.right[support.reached].T, probes))
            image = image.astype(self._dtype, copy=False)
            for block, x in zip(row, iterate.blocks):
                if not block or x.rank == 0:
                    continue
                terms = terms_of(block)
                probed = support.to_reached.probed([term.factors[1] for term in terms], x.right, probes)
                add_images([(terms[t].factors[0], -terms[t].weight * small) for t, small in probed], x.left, image)
            images.append(image)
        return images

    def _preconditioned(self, group: int, images: list[np.ndarray], probes: np.ndarray, iterate: Iterate) -> list:
        if self._mean is not None:
            return self._mean.solvers[group].solve(images)
        if self._system.preconditioner is None:
            return images
        # Any other preconditioner may mix the columns, so it is applied to R Ω Ωᵀ, whose expectation is R.
        right = np.zeros((iterate.support.size, probes.shape[1]), probes.dtype)
        right[iterate.support.reached] = probes
        sketched_residual = like(self._system.rhs, [adopt_matrix(image, right) for image in images])
        solved = blocks_of(self._system.preconditioner @ sketched_residual)
        return [_condensed(block.left, block.right) for block in solved]

    def _norms_by_columns(self, iterate: Iterate) -> Iterator[float]:
        """The norms of the residual's blocks, a few columns at a time."""
        reached = iterate.support.reached
        for group, members in enumerate(self._groups(reached)):
            for start in range(0, len(members), _COLUMNS_AT_ONCE):
                chunk = members[start : start + _COLUMNS_AT_ONCE]
                unit_vectors = np.zeros((len(reached), len(chunk)), self._real_dtype)
                unit_vectors[chunk, np.arange(len(chunk))] = 1
                images = self._residual_times(iterate, unit_vectors)
                if self._system.left:
                    images = self._preconditioned(group, images, unit_vectors, iterate)
                yield from map(algebra.norm, images)


def _condensed(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """A narrow matrix with the range and the singular values of left·rightᵀ."""
    return dense.matmul(left, triangular.r_factor(right).T)
