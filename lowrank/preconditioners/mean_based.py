"""The mean-based preconditioner."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg

from lowrank import checks
from lowrank.algebra import Sum
from lowrank.errors import InputTypeError
from lowrank.formats.block import blocks_of, like
from lowrank.formats.matrix import LowRankMatrix
from lowrank.formats.train.chains import Combination
from lowrank.formats.train.train import TensorTrain
from lowrank.internal import adopt_blocks, adopt_matrix, adopt_train, chain_of
from lowrank.kernels import dense
from lowrank.operators.base import Operator
from lowrank.operators.block import BlockOperator, kronecker_grid
from lowrank.operators.convert import as_operator
from lowrank.operators.cores import Applied, identity_core
from lowrank.preconditioners.factorizations import BlockSolver, Factorizations
from lowrank.preconditioners.mean_part import MeanPart
from lowrank.sparse.protocol import Factorize


def mean_based(
    operator: Operator, *, factorize: Factorize | None = None, max_groups: int = 8, reuse: Operator | None = None
) -> Operator:
    """The exact inverse of those terms of a Kronecker or block `operator` that are diagonal on all axes but the first.

    Columns with equal diagonal entries form a group and share one factorisation. A factor that is not diagonal, or
    that would make more than `max_groups` groups, is replaced by the mean of its diagonal times the identity.

    `factorize(matrix)` may replace the sparse LU: it returns a function of one vector, or an object with `solve` or
    `matvec`. If the object has `solve_block(block, transposed)`, as `Multigrid` does, that gets all columns at once.
    `reuse` is an earlier mean-based preconditioner, whose factorisations serve for equal matrices.
    """
    checks.require_count(max_groups, "max_groups", 1)
    if reuse is not None and not isinstance(reuse, MeanBased):
        raise InputTypeError(f"reuse must come from mean_based, but is {type(reuse).__name__}")
    return MeanBased(as_operator(operator, "operator"), factorize, max_groups, reuse)


class MeanBased(Operator):
    def __init__(
        self, operator: Operator, factorize: Factorize | None, max_groups: int, reuse: "MeanBased | None"
    ) -> None:
        grid = kronecker_grid(operator)
        if grid is None:
            raise InputTypeError(
                "mean_based needs a square KroneckerOperator, or a square BlockOperator of them that agree on all "
                f"axes but the first; got {operator!r}"
            )
        self.shape, self.dtype = operator.shape, operator.dtype
        self._operator, self.factorize, self._max_groups = operator, factorize, max_groups
        self._shapes = [next(block.row_shape for block in row if block) for row in grid]
        self.part = MeanPart(grid, max_groups)
        self.factorizations: Factorizations = Factorizations(factorize, reuse.factorizations if reuse else None)
        sizes = [shape[0] for shape in self._shapes]
        self.solvers = [BlockSolver(entries, sizes, self.factorizations) for entries in self.part.entries]
        self.factorizations.forget_earlier()

    @property
    def T(self) -> Operator:
        return MeanBased(self._operator.T, self.factorize, self._max_groups, self)

    def inverted(self) -> Operator:
        """The operator whose exact inverse this is."""
        rows = range(len(self._shapes))
        return BlockOperator([[self.part.block(i, j) for j in rows] for i in rows])

    def apply(self, x: Any) -> Any:
        if isinstance(x, np.ndarray) and x.shape == self.shape[1:] != self._shapes[0]:
            pieces = np.split(x, np.cumsum([math.prod(shape) for shape in self._shapes[:-1]], dtype=int))
            return self.apply(adopt_blocks(p.reshape(s) for p, s in zip(pieces, self._shapes))).to_dense()
        blocks = blocks_of(x)
        checks.require_same_shape(tuple(self._shapes), tuple(block.shape for block in blocks))
        if all(isinstance(block, TensorTrain) and block.ndim == 1 for block in blocks):
            solved = self.solvers[0].solve([block.cores[0][0] for block in blocks])
            return like(x, [adopt_train([part[None]]) for part in solved])
        if all(isinstance(block, np.ndarray) for block in blocks):
            columns = [block.reshape(len(block), -1) for block in blocks]
            solved = solve_by_groups(self.solvers, self.part.groups.columns, columns)
            return like(x, [part.reshape(shape) for part, shape in zip(solved, self._shapes)])
        parts: Sequence[Sequence[Any]]
        if all(isinstance(block, LowRankMatrix) for block in blocks):
            parts = [self._solve_factored(*group, blocks) for group in zip(self.solvers, self.part.groups.columns)]
        elif all(isinstance(block, TensorTrain) for block in blocks):
            parts = [self._solve_trains(group, solver, blocks) for group, solver in enumerate(self.solvers)]
        else:
            raise InputTypeError(
                "mean_based acts on arrays, factored matrices or trains, with all blocks in one format"
            )
        return Sum((1.0,) * len(parts), tuple(like(x, part) for part in parts))

    def _solve_factored(
        self, solver: BlockSolver, columns: np.ndarray, blocks: Sequence[LowRankMatrix]
    ) -> list[LowRankMatrix]:
        columns = columns[np.any([block.right.any(axis=1) for block in blocks], axis=0)[columns]]
        if len(columns) <= sum(block.rank for block in blocks):
            lefts = [dense.matmul(block.left, block.right[columns].T) for block in blocks]
            rows = np.eye(len(columns), dtype=lefts[0].dtype)
        else:
            stacked = scipy.linalg.block_diag(*(block.left for block in blocks))
            lefts = np.split(stacked, np.cumsum([len(block.left) for block in blocks[:-1]], dtype=int))
            rows = np.hstack([block.right[columns] for block in blocks])
        right = np.zeros((blocks[0].shape[1], rows.shape[1]), rows.dtype)
        right[columns] = rows
        solved = [(left, left.any(axis=0)) for left in solver.solve(lefts)]
        return [adopt_matrix(left[:, filled], right[:, filled]) for left, filled in solved]

    def _solve_trains(self, group: int, solver: BlockSolver, blocks: Sequence[TensorTrain]) -> list[TensorTrain]:
        # The blocks share the trailing cores of their sum, in which each keeps its own columns of the first core.
        trailing = [adopt_train([np.ones((1, 1, b.ranks[1]), b.dtype), *b.cores[1:]]) for b in blocks]
        total = Combination([1.0] * len(blocks), [chain_of(train) for train in trailing])
        masked = Applied([identity_core(1), *self.part.groups.indicator(group)], total).formed()
        stacked = scipy.linalg.block_diag(*(block.cores[0][0] for block in blocks))
        lefts = np.split(stacked, np.cumsum([block.shape[0] for block in blocks[:-1]], dtype=int))
        return [adopt_train([left[None], *masked[1:]]) for left in solver.solve(lefts)]

    def __repr__(self) -> str:
        return f"mean_based(groups={len(self.part.groups)}, factorizations={len(self.factorizations)})"


def solve_by_groups(
    solvers: Sequence[BlockSolver], groups: Sequence[np.ndarray], blocks: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """Apply each solver to its group of columns."""
    main = max(range(len(groups)), key=lambda group: len(groups[group]))
    if len(groups[main]) >= 0.9 * blocks[0].shape[1]:  # a few wasted solves cost less than copying the columns out
        solved, rest = solvers[main].solve(blocks), [group for group in range(len(groups)) if group != main]
    else:
        dtype = np.result_type(*blocks, *(solver.dtype for solver in solvers))
        solved, rest = [np.empty_like(block, dtype) for block in blocks], list(range(len(groups)))
    for group in rest:
        if len(groups[group]):
            for index, part in enumerate(solvers[group].solve([block[:, groups[group]] for block in blocks])):
                solved[index] = solved[index].astype(np.result_type(solved[index], part), copy=False)
                solved[index][:, groups[group]] = part
    return solved
