"""The residual of an iterate, seen through probes from the right and never formed."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from lowrank import algebra
from lowrank.formats.block import blocks_of, like
from lowrank.internal import adopt_matrix, terms_of
from lowrank.kernels import dense, triangular
from lowrank.preconditioners.mean_based import MeanBased
from lowrank.runtime.randomness import Measured, generator, sampled_norm
from lowrank.solvers.projection.images import add_images
from lowrank.solvers.projection.support import Iterate
from lowrank.solvers.system import System

_CHEAP_ENTRIES = 3_000_000  # an exact residual of this size takes no noticeable time
_EXACT_CHUNK = 64  # columns at a time: about as wide as a sketch, so it needs no more memory than one


class Sample(NamedTuple):
    """The preconditioned residual of one group of columns times probes, with the same norm in expectation."""

    group: int
    blocks: list[np.ndarray]


class Sketch(NamedTuple):
    residual: Measured
    samples: list[Sample]


class Sketcher:
    def __init__(self, system: System, grid: Sequence[Sequence[Any]], dtype: np.dtype) -> None:
        self._system, self._grid, self._dtype = system, grid, dtype
        self._rhs = blocks_of(system.rhs)
        self._mean = system.preconditioner if isinstance(system.preconditioner, MeanBased) else None
        self._rng = generator()
        self._probes_used = 0

    def _groups(self, reached: np.ndarray) -> list[np.ndarray]:
        if self._mean is None:
            return [np.arange(len(reached))]
        labels = self._mean.part.groups.labels[reached]
        return [np.flatnonzero(labels == group) for group in range(len(self._mean.solvers))]

    def _probes(self, count: int, width: int) -> np.ndarray:
        if count <= 1.5 * width:  # half as much work again buys the exact figure
            return np.eye(count, dtype=np.finfo(self._dtype).dtype)
        signs = self._rng.integers(0, 2, (count, width), dtype=np.int8) * 2 - 1
        return np.multiply(signs, 1 / math.sqrt(width), dtype=np.finfo(self._dtype).dtype)

    def _residual_times(self, iterate: Iterate, probes: np.ndarray) -> list[np.ndarray]:
        support, images = iterate.support, []
        for row, rhs in zip(self._grid, self._rhs):
            image = dense.matmul(rhs.left, dense.matmul(rhs.right[support.reached].T, probes))
            image = image.astype(self._dtype, copy=False)
            for block, x in zip(row, iterate.blocks):
                if block and x.rank:
                    terms = terms_of(block)
                    mixes = support.outward.sandwiches([term.factors[1] for term in terms], x.right, probes)
                    add_images([(terms[t].factors[0], -terms[t].weight * mixed) for t, mixed in mixes], x.left, image)
            images.append(image)
        return images

    def _preconditioned(self, group: int, images: list[np.ndarray], probes: np.ndarray, iterate: Iterate) -> list:
        if self._mean is not None:
            return self._mean.solvers[group].solve(images)
        if self._system.preconditioner is None:
            return images
        right = np.zeros((iterate.support.size, probes.shape[1]), probes.dtype)
        right[iterate.support.reached] = probes
        stand_in = like(self._system.rhs, [adopt_matrix(image, right) for image in images])
        solved = blocks_of(self._system.preconditioner @ stand_in)
        return [dense.matmul(block.left, triangular.r_factor(block.right).T) for block in solved]

    def of_zero(self) -> Sketch | None:
        """The exact sketch for the zero iterate, if the preconditioned right-hand side is at hand."""
        if not self._system.left:
            return None
        blocks = blocks_of(self._system.measured_rhs)
        samples = []
        for group, columns in enumerate(self._mean.part.groups.columns if self._mean else ()):
            rows = [block.right[columns[block.right.any(axis=1)[columns]]] for block in blocks]
            samples.append(
                Sample(group, [dense.matmul(b.left, triangular.r_factor(r).T) for b, r in zip(blocks, rows)])
            )
        return Sketch(Measured(1.0), samples)

    def sketch(self, iterate: Iterate, width: int, directions: bool = True) -> Sketch:
        """With `directions` false, the samples are not needed."""
        groups = self._groups(iterate.support.reached)
        parts = [self._probes(len(rows), width) for rows in groups]
        ends = np.cumsum([part.shape[1] for part in parts])
        spans = [slice(end - part.shape[1], end) for part, end in zip(parts, ends)]
        probes = np.zeros((len(iterate.support.reached), ends[-1]), parts[0].dtype)
        for rows, span, part in zip(groups, spans, parts):
            probes[rows, span] = part
        self._probes_used += ends[-1]
        images = self._residual_times(iterate, probes)
        samples, strata, certain = [], [], 0.0
        for group, (span, part) in enumerate(zip(spans, parts)):
            if not part.size:
                continue
            measured = [image[:, span] for image in images]
            if directions or self._system.left:
                samples.append(Sample(group, self._preconditioned(group, measured, probes, iterate)))
                measured = samples[-1].blocks if self._system.left else measured
            norms = np.array([dense.column_norms(block) for block in measured], float) / self._system.rhs_norm
            if len(part) > part.shape[1]:
                strata.append((norms**2).sum(axis=0))
            else:
                certain += (norms**2).sum()
        return Sketch(sampled_norm(*strata, certain=certain), samples)

    def corrections(self, iterate: Iterate, group: int) -> tuple[np.ndarray, list[np.ndarray]]:
        """The active columns of a group, and the preconditioned residual in each."""
        assert self._mean is not None
        support = iterate.support
        columns = np.flatnonzero(self._mean.part.groups.labels[support.active] == group)
        probes = (support.reached[:, None] == support.active[columns]).astype(np.finfo(self._dtype).dtype)
        return columns, self._mean.solvers[group].solve(self._residual_times(iterate, probes))

    def exact(self, iterate: Iterate) -> float | None:
        """The relative residual, or None if it would cost more than the solve has so far."""
        terms = max(sum(len(terms_of(b)) * x.rank for b, x in zip(row, iterate.blocks) if b) for row in self._grid)
        reached, rows = len(iterate.support.reached), sum(block.shape[0] for block in self._rhs)
        if reached <= terms:
            if reached <= self._probes_used / 2 or reached * rows <= _CHEAP_ENTRIES:
                return math.hypot(*self._column_norms(iterate)) / self._system.rhs_norm
        elif terms <= 2 * self._probes_used or terms * (rows + iterate.support.size) <= _CHEAP_ENTRIES:
            return self._system.relative_residual(like(self._system.rhs, iterate.expanded()))
        return None

    def _column_norms(self, iterate: Iterate) -> Iterator[float]:
        count = len(iterate.support.reached)
        for group, rows in enumerate(self._groups(iterate.support.reached)):
            for start in range(0, len(rows), _EXACT_CHUNK):
                chunk = rows[start : start + _EXACT_CHUNK]
                probes = np.zeros((count, len(chunk)), np.finfo(self._dtype).dtype)
                probes[chunk, np.arange(len(chunk))] = 1
                images = self._residual_times(iterate, probes)
                if self._system.left:
                    images = self._preconditioned(group, images, probes, iterate)
                yield from map(algebra.norm, images)
