"""The reduced Galerkin system Σ Gₜ Z (Vᴴ Aₜ V)ᵀ = (Vᴴ B)ᵀ, for the right factors Z of the iterate.

It is solved by GMRES, with the projected mean as the preconditioner. Once GMRES has failed on it, it is factorised.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from lowrank import algebra
from lowrank.formats.block import BlockVector, blocks_of
from lowrank.internal import adopt_blocks, adopt_matrix, terms_of
from lowrank.kernels import dense, ranges
from lowrank.operators.base import Function, Operator
from lowrank.operators.block import BlockOperator, grid_of
from lowrank.operators.factor import Factor
from lowrank.operators.kronecker import KroneckerOperator
from lowrank.preconditioners.factorizations import BlockSolver, Factorizations
from lowrank.preconditioners.inverse import inverse
from lowrank.preconditioners.mean_based import solve_by_groups
from lowrank.preconditioners.mean_part import MeanPart
from lowrank.solvers.krylov.gmres import gmres
from lowrank.solvers.krylov.restarts import solve_restarted
from lowrank.solvers.monitor import Monitor
from lowrank.solvers.projection.stack import FactorStack
from lowrank.solvers.projection.support import Iterate, Support
from lowrank.solvers.subspace import Basis, Projections
from lowrank.solvers.system import System

# About five times what the mean-based preconditioner usually needs.
_GMRES_MAXITER = 200
# If those steps leave more of the residual, GMRES has failed. A factorisation may take ten times as long as they did.
_GMRES_FAILURE = 0.3
# However loose the tolerance, GMRES must take a step, which brings the new directions in.
_MAX_GMRES_RTOL = 0.5
# A hard system needs long cycles, so only memory limits them: what a laptop can spare for flexible GMRES's two bases.
_GMRES_BYTES = 1.5e9
# Shorter cycles stagnate.
_MIN_RESTART = 3
# A system is hard if two or three digits take more steps than one cycle of the usual GMRES.
_HARD_ITERATIONS = 30
# The LU factors of a matrix with more entries would take gigabytes.
_MAX_FACTORISED_ENTRIES = 2e7


class _ProjectedBlock(NamedTuple):
    """The terms of one block of the operator: each Gₜ, and each Vᴴ Aₜ V with the term's weight."""

    second_factors: list[Factor]
    projections: list[np.ndarray]


class ReducedSystem:
    """The projection of `system` onto bases that grow between solves. `is_hard` tells how the last solve went."""

    def __init__(self, system: System, mean_part: MeanPart, bases: Sequence[Basis]) -> None:
        self._system = system
        self._mean_part = mean_part
        self._bases = bases
        self._projections = Projections()
        self._blocks: dict[tuple[int, int], _ProjectedBlock] = {}
        self._mean_solvers: list[BlockSolver] = []
        self._gmres_has_failed = False
        self.is_hard = False

    def solve(self, start: Iterate, atol: float) -> Iterate:
        """The Galerkin solution on the present bases, to a residual of about `atol`. The support grows as needed."""
        self._project_operator()
        self._project_mean()
        rights = [np.pad(x.right, [(0, 0), (0, basis.rank - x.rank)]) for x, basis in zip(start.blocks, self._bases)]
        old = start.support
        residual = self._rhs(old.reached) - self._operator(old.to_reached) @ adopt_blocks(rights)
        support = old
        if not old.is_full:
            support = old.widened(self._significant_columns(residual, old.reached, atol))
            rights = [_reindexed(right, old.active, support.active) for right in rights]
            residual = adopt_blocks(_reindexed(block, old.reached, support.active) for block in residual)
        for right, correction in zip(rights, self._correction(residual, support, atol)):
            right += correction
        return Iterate([adopt_matrix(basis.vectors, right) for basis, right in zip(self._bases, rights)], support)

    def _project_operator(self) -> None:
        for i, row in enumerate(grid_of(self._system.operator)):
            for j, block in enumerate(row):
                if not block:
                    continue
                terms = terms_of(block)
                first_factors = [term.factors[0] for term in terms]
                projections = self._projections.of_all(first_factors, self._bases[i], self._bases[j])
                self._blocks[i, j] = _ProjectedBlock(
                    [term.factors[1] for term in terms],
                    [term.weight * projection for term, projection in zip(terms, projections)],
                )

    def _project_mean(self) -> None:
        """Factorise the projected mean of each group. Its factors need not be those of the operator."""
        projected: dict[tuple[Factor, int, int], Factor] = {}  # groups that share a factor share its projection

        def project(factor: Factor, i: int, j: int) -> Factor:
            if (factor, i, j) not in projected:
                projected[factor, i, j] = Factor(self._projections.of(factor, self._bases[i], self._bases[j]))
            return projected[factor, i, j]

        factorizations = Factorizations(None)
        sizes = [basis.rank for basis in self._bases]
        self._mean_solvers = []
        try:
            for entries in self._mean_part.entries:
                projected_entries = {
                    place: {project(factor, *place): weight for factor, weight in terms.items()}
                    for place, terms in entries.items()
                }
                self._mean_solvers.append(BlockSolver(projected_entries, sizes, factorizations))
        except np.linalg.LinAlgError:
            if self._system.left:  # then the preconditioner defines the residual, and cannot be left out
                raise
            self._mean_solvers = []

    def _rhs(self, columns: np.ndarray) -> BlockVector:
        pairs = zip(blocks_of(self._system.rhs), self._bases)
        return adopt_blocks(dense.matmul(b.right[columns], basis.coordinates(b.left).T) for b, basis in pairs)

    def _operator(self, stack: FactorStack) -> Operator:
        def apply(x: BlockVector) -> BlockVector:
            rows = [np.zeros((stack.shape[0], basis.rank), basis.vectors.dtype) for basis in self._bases]
            for (i, j), block in self._blocks.items():
                stack.add_products(block.second_factors, x[j], block.projections, rows[i])
            return adopt_blocks(rows)

        return Function(apply)

    def _preconditioner(self, columns: np.ndarray) -> Operator:
        """The inverse of the projected mean on these columns, or the identity if that is singular."""
        if not self._mean_solvers:
            return Function(lambda x: x)
        labels = self._mean_part.groups.labels[columns]
        groups = [np.flatnonzero(labels == group) for group in range(len(self._mean_solvers))]

        def apply(x: BlockVector) -> BlockVector:
            solved = solve_by_groups(self._mean_solvers, groups, [right.T for right in x])
            return adopt_blocks(block.T for block in solved)

        return Function(apply)

    def _assembled(self, stack: FactorStack) -> BlockOperator | None:
        """The operator in a form that can be factorised, unless that is too large."""
        grid: list[list[Any]] = [[None] * len(self._bases) for _ in self._bases]
        entries = 0
        for (i, j), block in self._blocks.items():
            restricted = [stack.factor(factor) for factor in block.second_factors]
            entries += sum(map(_stored_entries, restricted)) * block.projections[0].size
            grid[i][j] = KroneckerOperator(list(zip(restricted, block.projections)))
        return BlockOperator(grid) if entries < _MAX_FACTORISED_ENTRIES else None

    def _significant_columns(self, residual: BlockVector, columns: np.ndarray, atol: float) -> np.ndarray:
        """The fewest columns outside of which the residual is within `atol`."""
        if self._system.left:
            residual = self._preconditioner(columns) @ residual
        scale = algebra.norm(residual) or 1.0  # so that the squares neither overflow nor underflow
        squares = np.zeros(len(columns))
        for block in residual:
            magnitudes = np.abs(block) / scale
            squares += np.einsum("ij,ij->i", magnitudes, magnitudes)
        norms = np.sqrt(squares)
        order = np.argsort(-norms)
        return columns[order[: ranges.rank_for(norms[order], atol / scale)]]

    def _correction(self, residual: BlockVector, support: Support, atol: float) -> BlockVector:
        operator = self._operator(support.among_active)
        system = System(operator, residual, self._preconditioner(support.active), self._system.left)
        if not system.rhs_norm > 0:
            return residual
        assembled = self._assembled(support.among_active) if self._gmres_has_failed else None
        if assembled is not None:
            return inverse(assembled) @ residual
        bytes_per_step = 2 * sum(block.nbytes for block in residual)
        restart = max(_GMRES_BYTES // bytes_per_step, _MIN_RESTART)
        monitor = Monitor(min(atol / system.rhs_norm, _MAX_GMRES_RTOL), _GMRES_MAXITER, None, quiet=True)
        result = solve_restarted(gmres, system, None, monitor, restart)
        self._gmres_has_failed = result.status == "maxiter" and result.residual > _GMRES_FAILURE
        self.is_hard = result.iterations > _HARD_ITERATIONS
        return result.x


def _stored_entries(factor: Factor) -> int:
    return factor.matrix.nnz if sp.issparse(factor.matrix) else math.prod(factor.shape)


def _reindexed(rows: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """`rows`, which belong to the sorted indices `old`, rearranged for `new`, with zeros for the missing."""
    _, source, target = np.intersect1d(old, new, assume_unique=True, return_indices=True)
    moved = np.zeros((len(new), rows.shape[1]), rows.dtype)
    moved[target] = rows[source]
    return moved
