"""The small Galerkin system. Its unknowns are the right factors, so the long second axis comes first."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from lowrank import algebra
from lowrank.formats.block import BlockVector, blocks_of
from lowrank.internal import adopt_blocks, adopt_matrix, terms_of
from lowrank.kernels import dense, ranges
from lowrank.operators.base import Function, Operator
from lowrank.operators.block import BlockOperator
from lowrank.operators.factor import Factor
from lowrank.operators.kronecker import KroneckerOperator
from lowrank.preconditioners.factorizations import BlockSolver, Factorizations
from lowrank.preconditioners.inverse import inverse
from lowrank.preconditioners.mean_based import solve_by_groups
from lowrank.preconditioners.mean_part import MeanPart
from lowrank.solvers.krylov.gmres import gmres
from lowrank.solvers.krylov.restarts import solve_restarted
from lowrank.solvers.monitor import Monitor
from lowrank.solvers.projection.stack import Stack
from lowrank.solvers.projection.support import Iterate, Support
from lowrank.solvers.subspace import Basis, Projections
from lowrank.solvers.system import System

_MAXITER = 200  # about five times what the mean-based preconditioner usually needs
_STALLED = 0.3  # if those steps leave more of the residual we factorise, which may take ten times as long as they did
_KRYLOV_BYTES = 1.5e9  # for the two bases of flexible GMRES: what a laptop can spare
_LEAST_RESTART = 3  # shorter cycles stagnate. A hard system needs long ones, so only memory sets the other limit
_HARD = 30  # steps for the two or three digits that we ask for: one cycle of the usual GMRES
_DIRECT_ENTRIES = 2e7  # the factors of a larger matrix would take gigabytes


class ReducedSystem:
    def __init__(self, system: System, grid: Sequence[Sequence[Any]], part: MeanPart, bases: Sequence[Basis]) -> None:
        self._system, self._grid, self._part, self._bases = system, grid, part, bases
        self._projections = Projections()
        self._direct = self.is_hard = False

    def solve(self, start: Iterate, error: float) -> Iterate:
        """The Galerkin solution on the present bases, to an absolute residual of about `error`."""
        self._project()
        rights = [np.pad(x.right, [(0, 0), (0, basis.rank - x.rank)]) for x, basis in zip(start.blocks, self._bases)]
        support = start.support
        residual = self._rhs(support.reached) - self._operator(support.outward) @ adopt_blocks(rights)
        if not support.is_full:
            support = support.widened(self._significant(residual, support.reached, error))
            rights = [_moved(right, start.support.active, support.active) for right in rights]
            residual = adopt_blocks(_moved(block, start.support.reached, support.active) for block in residual)
        for right, change in zip(rights, self._correction(residual, support, error)):
            right += change
        return Iterate([adopt_matrix(basis.vectors, z) for basis, z in zip(self._bases, rights)], support)

    def _project(self) -> None:
        self._terms: dict[tuple[int, int], tuple[Sequence[Factor], list[np.ndarray]]] = {}
        for i, row in enumerate(self._grid):
            for j, block in enumerate(row):
                if block:
                    firsts, seconds = zip(*(term.factors for term in terms_of(block)))
                    smalls = self._projections.of_all(firsts, self._bases[i], self._bases[j])
                    self._terms[i, j] = seconds, [t.weight * each for t, each in zip(terms_of(block), smalls)]
        factorizations, sizes = Factorizations(None), [basis.rank for basis in self._bases]
        # The preconditioner may have been made from another operator, or from this one before a change.
        needed = {(f, i, j) for entries in self._part.entries for (i, j), terms in entries.items() for f in terms}
        small = {(f, i, j): Factor(self._projections.of(f, self._bases[i], self._bases[j])) for f, i, j in needed}
        try:
            self._solvers = [
                BlockSolver(
                    {place: {small[f, *place]: w for f, w in terms.items()} for place, terms in entries.items()},
                    sizes,
                    factorizations,
                )
                for entries in self._part.entries
            ]
        except np.linalg.LinAlgError:
            if self._system.left:
                raise
            self._solvers = []

    def _operator(self, stack: Stack) -> Operator:
        def apply(x: BlockVector) -> BlockVector:
            rows = [np.zeros((stack.shape[0], basis.rank), basis.vectors.dtype) for basis in self._bases]
            for (i, j), (factors, smalls) in self._terms.items():
                stack.add_products(factors, x[j], smalls, rows[i])
            return adopt_blocks(rows)

        return Function(apply)

    def _assembled(self, stack: Stack) -> BlockOperator | None:
        """The operator in a form that can be factorised, unless that is too large."""
        grid: list[list[Any]] = [[None] * len(self._bases) for _ in self._bases]
        entries = 0
        for (i, j), (factors, smalls) in self._terms.items():
            restricted = [stack.factor(factor) for factor in factors]
            sizes = (f.matrix.nnz if sp.issparse(f.matrix) else math.prod(f.shape) for f in restricted)
            entries += sum(sizes) * smalls[0].size
            grid[i][j] = KroneckerOperator(list(zip(restricted, smalls)))
        return BlockOperator(grid) if entries < _DIRECT_ENTRIES else None

    def _rhs(self, columns: np.ndarray) -> BlockVector:
        pairs = zip(blocks_of(self._system.rhs), self._bases)
        return adopt_blocks(dense.matmul(b.right[columns], basis.coordinates(b.left).T) for b, basis in pairs)

    def _preconditioner(self, columns: np.ndarray) -> Operator:
        labels = self._part.groups.labels[columns]
        groups = [np.flatnonzero(labels == group) for group in range(len(self._solvers))]

        def apply(x: BlockVector) -> BlockVector:
            return adopt_blocks(part.T for part in solve_by_groups(self._solvers, groups, [z.T for z in x]))

        return Function(apply if self._solvers else lambda x: x)

    def _significant(self, residual: BlockVector, columns: np.ndarray, error: float) -> np.ndarray:
        """The fewest columns outside of which the residual is within `error`."""
        measured = self._preconditioner(columns) @ residual if self._system.left else residual
        scale = algebra.norm(measured) or 1.0
        sizes = np.sqrt(sum(np.einsum("ij,ij->i", *[np.abs(block) / scale] * 2) for block in measured))
        order = np.argsort(-sizes)
        return columns[order[: ranges.rank_for(sizes[order], error / scale)]]

    def _correction(self, residual: BlockVector, support: Support, error: float) -> BlockVector:
        operator = self._operator(support.inward)
        system = System(operator, residual, self._preconditioner(support.active), self._system.left)
        if not system.rhs_norm > 0:
            return residual
        restart = max(_KRYLOV_BYTES // (2 * sum(block.nbytes for block in residual)), _LEAST_RESTART)
        if self._direct and (assembled := self._assembled(support.inward)):
            return inverse(assembled) @ residual
        # However loose the error, one step at least must bring the new directions in.
        monitor = Monitor(min(error / system.rhs_norm, 0.5), _MAXITER, None, quiet=True)
        result = solve_restarted(gmres, system, None, monitor, restart)
        self._direct = result.status == "maxiter" and result.residual > _STALLED
        self.is_hard = result.iterations > _HARD
        return result.x


def _moved(rows: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """`rows`, which belong to the sorted indices `old`, rearranged for `new`, with zeros for the missing."""
    _, source, target = np.intersect1d(old, new, assume_unique=True, return_indices=True)
    moved = np.zeros((len(new), rows.shape[1]), rows.dtype)
    moved[target] = rows[source]
    return moved
