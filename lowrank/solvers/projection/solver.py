"""The outer loop: sketch the residual, precondition the sketch, add its leading directions, solve the small system.

A truncated Krylov step handles the rank times the number of terms. Here each vector of the basis meets each term once.
Related: Powell, Silvester and Simoncini, SISC 39 (2017).
"""

import contextlib
import dataclasses
import math
from functools import partial
from typing import Any

import numpy as np

from lowrank import algebra
from lowrank.errors import InputError, InputTypeError
from lowrank.formats.block import blocks_of, like
from lowrank.formats.matrix import LowRankMatrix
from lowrank.internal import adopt_blocks, adopt_matrix, terms_of
from lowrank.kernels import dense
from lowrank.operators.block import kronecker_grid
from lowrank.preconditioners.factorizations import coupled_blocks
from lowrank.preconditioners.mean_based import MeanBased, mean_based
from lowrank.preconditioners.mean_part import MeanPart
from lowrank.runtime.memory import expect_large_temporaries
from lowrank.runtime.randomness import Measured
from lowrank.solvers.monitor import Monitor, Trend
from lowrank.solvers.projection.bases import expressed, first_bases, joined_bases
from lowrank.solvers.projection.reduced import ReducedSystem
from lowrank.solvers.projection.sketch import Sketch, Sketcher
from lowrank.solvers.projection.support import Iterate, Support
from lowrank.solvers.result import Result, Status
from lowrank.solvers.subspace import Basis
from lowrank.solvers.system import System, compress

_DEFAULT_MAXITER = 300  # a step adds up to two dozen directions or more, so this is a rank of thousands
_LEAST_WIDTH = 24  # probes: enough for a residual norm to within about a fifth
_FINAL_WIDTH = 32  # a few more for the figure that the user gets
_PATIENCE, _LEAST_GAIN = 8, 0.95  # Galerkin residuals of an indefinite system may rise for several steps
_SHARE_OF_RTOL = 0.2  # for each of: directions left out, columns left out, and the small system's residual
# A step is resolved to this share of the last one's gain, within these limits. Finer only adds directions that the
# next step would find anyway, and coarser adds steps.
_SHARE_OF_GAIN, _FINEST_SHARE, _COARSEST_SHARE = 0.15, 0.002, 0.03
_SLOWDOWN = 4  # a step may gain so much less than the one before
_SLOW_GAIN = 0.5  # a step that leaves more of the residual is a sign of a hard problem; most leave under a tenth
_OVERSHOOT = 3  # a basis may be this many times `max_rank`: its best directions show only in the final truncation


def suits_projection(system: System) -> bool:
    return kronecker_grid(system.operator) is not None and all(
        isinstance(block, LowRankMatrix) for block in blocks_of(system.rhs)
    )


def projection(system: System, x0: Any, monitor: Monitor) -> Result:
    if not suits_projection(system):
        raise InputTypeError(
            "projection needs a square KroneckerOperator and a LowRankMatrix, or blocks of them with equally many "
            f"columns; got {system.operator!r} and {type(system.rhs).__name__}"
        )
    if system.left and not isinstance(system.preconditioner, MeanBased):
        raise InputError("projection measures the preconditioned residual only with a mean_based preconditioner")
    if system.preconditioner is None:
        with contextlib.suppress(np.linalg.LinAlgError):
            system = dataclasses.replace(system, preconditioner=mean_based(system.operator))
            monitor.preconditioner = "mean_based"
    expect_large_temporaries()
    result = _Projection(system, x0, monitor).run()
    return dataclasses.replace(result, x=like(system.rhs, result.x.expanded()))


class _Projection:
    def __init__(self, system: System, x0: Any, monitor: Monitor) -> None:
        self._system, self._monitor = system, monitor
        grid, rhs = kronecker_grid(system.operator) or (), blocks_of(system.rhs)
        start = blocks_of(system.zero() if x0 is None else x0)
        dtype = np.result_type(system.operator.dtype, *(block.dtype for block in (*rhs, *start)))
        self._part = system.preconditioner.part if isinstance(system.preconditioner, MeanBased) else MeanPart(grid)
        self._grid = grid
        self._bases = first_bases(self._part, [block.shape[0] for block in rhs], dtype)
        self._split_groups = [
            group
            for group, (entries, columns) in enumerate(zip(self._part.entries, self._part.groups.columns))
            if isinstance(system.preconditioner, MeanBased)
            and len(columns) <= _LEAST_WIDTH
            and any(len({self._bases[i] for i in members}) > 1 for members in coupled_blocks(entries, len(rhs)))
        ]
        self._sketcher = Sketcher(system, grid, dtype)
        self._reduced = ReducedSystem(system, grid, self._part, self._bases)
        seconds = (term.factors[1] for row in grid for block in row if block for term in terms_of(block))
        support = Support.starting_with([*rhs, *start], seconds)
        for basis, block in zip(self._bases, start):
            basis.extend(block.left / np.maximum(dense.column_norms(block.left), np.finfo(dtype).tiny))
        self._iterate = Iterate(expressed(start, self._bases, support.active), support)

    def run(self) -> Result:
        monitor, max_rank = self._monitor, self._system.max_rank
        first = monitor.iterations
        progress, width, before = Trend(_PATIENCE, _LEAST_GAIN), _LEAST_WIDTH, math.inf
        expected = math.inf
        while True:
            if self._finished_early(expected):
                return monitor.result()
            sketch = (not self._iterate.rank and self._sketcher.of_zero()) or self._sketcher.sketch(
                self._iterate, width
            )
            monitor.offer(self._iterate, *sketch.residual)
            residual = sketch.residual.value
            if monitor.converged and (result := self._finish("max_rank")).status != "stagnation":
                return result
            if not math.isfinite(residual):
                return self._finish("divergence")
            if monitor.exhausted(_DEFAULT_MAXITER):
                return self._finish("maxiter")
            if max_rank is not None and self._iterate.rank > _OVERSHOOT * max_rank + _LEAST_WIDTH:
                return self._finish("max_rank")
            # The first Galerkin residuals may lie far above that of the guess, so progress is counted from them.
            if monitor.iterations > first and progress.stalled(residual):
                return self._finish("stagnation")
            is_slow = monitor.iterations > first and residual > _SLOW_GAIN * before
            if is_slow and self._split_groups:
                self._join_bases()
                progress = Trend(_PATIENCE, _LEAST_GAIN)
            share = min(max(_SHARE_OF_GAIN * residual / before, _FINEST_SHARE), _COARSEST_SHARE)
            expected = residual**2 / before or math.inf
            share, before = max(share, _SHARE_OF_RTOL * monitor.rtol / residual), residual
            # On a hard problem a few amplified directions hide the others, and steps cost more than directions do.
            added = self._enrich(sketch, 0.0 if progress.idle or is_slow or self._reduced.is_hard else share)
            del sketch  # as large as the bases
            # A sketch that was all used was too narrow; one much wider than the basis would mostly be truncated again.
            width = max(_LEAST_WIDTH, min(2 * added, self._iterate.rank // 2 + 2 * _LEAST_WIDTH))
            error = share * residual * self._system.rhs_norm
            try:
                self._iterate = self._reduced.solve(self._iterate, error)
            except np.linalg.LinAlgError:
                return self._finish("breakdown", "the projected system is singular, so use gmres")
            for group in self._split_groups:
                self._correct(group)
            monitor.iterations += 1

    def _finished_early(self, expected: float) -> bool:
        """If the last step's gain would end the solve, one measurement of the compressed iterate may save another."""
        monitor, best = self._monitor, self._iterate
        if not (self._system.left and self._system.max_rank is None and expected < monitor.rtol):
            return False
        margin = 0.5 * (monitor.rtol - min(_SLOWDOWN * expected, 0.7 * monitor.rtol))
        short = Iterate(list(algebra.truncate(adopt_blocks(best.blocks), margin)), best.support)
        if (measured := self._measure(short)).upper <= monitor.rtol:
            monitor.offer(short, *measured)
        return monitor.converged

    def _enrich(self, sketch: Sketch, share: float) -> int:
        """Extend the bases by all but `share` of the sketch, and return the most directions that one gained."""
        candidates: dict[Basis, list[np.ndarray]] = {basis: [] for basis in self._bases}
        for group, blocks in sketch.samples:
            # Blocks that are coupled in this group need each other's directions, or their Galerkin system is unstable.
            for members in coupled_blocks(self._part.entries[group], len(blocks)):
                for basis in {self._bases[i] for i in members}:
                    candidates[basis] += [blocks[i] for i in members if len(blocks[i]) == len(basis.vectors)]
        size = math.hypot(*(algebra.norm(block) for sample in sketch.samples for block in sample.blocks))
        added = [basis.extend(np.hstack(blocks), share * size) for basis, blocks in candidates.items()]
        for basis in self._bases:
            if not basis.rank:
                basis.extend(np.hstack([*candidates[basis], np.ones((len(basis.vectors), 1))]), limit=1)
        return max(added)

    def _join_bases(self) -> None:
        """Under a strong coupling, taking turns between Galerkin steps and `_correct` diverges."""
        self._bases, self._split_groups = joined_bases(self._part, self._bases), []
        self._reduced = ReducedSystem(self._system, self._grid, self._part, self._bases)
        self._iterate = Iterate(expressed(self._iterate.blocks, self._bases, slice(None)), self._iterate.support)

    def _correct(self, group: int) -> None:
        """Solve for a few columns in full. Their blocks are coupled across two bases, where Galerkin is unstable."""
        columns, changes = self._sketcher.corrections(self._iterate, group)
        for basis in dict.fromkeys(self._bases):
            basis.extend(np.hstack([change for change, own in zip(changes, self._bases) if own is basis]))
        blocks = []
        for x, change, basis in zip(self._iterate.blocks, changes, self._bases):
            right = np.pad(x.right, [(0, 0), (0, basis.rank - x.rank)])
            right[columns] += basis.coordinates(change).T
            blocks.append(adopt_matrix(basis.vectors, right))
        self._iterate = Iterate(blocks, self._iterate.support)

    def _measure(self, iterate: Iterate) -> Measured:
        exact = self._sketcher.exact(iterate)
        return (
            self._sketcher.sketch(iterate, _FINAL_WIDTH, directions=False).residual
            if exact is None
            else Measured(exact)
        )

    def _finish(self, failure: Status, detail: str = "") -> Result:
        """Compress the best iterate and measure it afresh."""
        monitor, max_rank = self._monitor, self._system.max_rank
        best, residual, was_converged = monitor.best, monitor.best_residual, monitor.converged
        # Truncation may spend half of the room below rtol. After a failure it is lossless, but for `max_rank`.
        goal, margin = (monitor.rtol, 0.5 * (monitor.rtol - residual)) if was_converged else (math.inf, 0.0)
        shortened = partial(
            compress, adopt_blocks(best.blocks), lambda x: self._measure(Iterate(list(x), best.support)), goal
        )
        blocks, measured, margin = shortened(margin, max_rank)
        # `compress` gives up at a gap in the singular values, but here the whole is known to reach the goal.
        while measured.value > goal and blocks.rank != max_rank and margin > dense.epsilon(best.blocks[0].dtype):
            blocks, measured, margin = shortened(0.01 * margin, max_rank)
        monitor.forget_best()
        monitor.offer(Iterate(list(blocks), best.support), *measured)
        if was_converged and not monitor.converged and blocks.rank != max_rank:
            failure = "stagnation"
        return monitor.result(failure, detail)
