"""The norm of the residual of a linear system of trains: exact where that is cheap, and else from random sketches."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from lowrank.formats.block import blocks_of, like
from lowrank.formats.train import rounding, sketching
from lowrank.formats.train.chains import Chain, Combination
from lowrank.formats.train.train import TensorTrain
from lowrank.internal import chain_of, cores_of
from lowrank.kernels import dense
from lowrank.operators.axes import AxisOperator
from lowrank.operators.cores import Applied, Core, identity_core
from lowrank.preconditioners.mean_based import MeanBased
from lowrank.runtime.randomness import Measured, generator, sampled_norm
from lowrank.solvers.system import System

# An exact norm of this many operations takes no noticeable time.
_MAX_EXACT_WORK = 2e9
# Up to this rank of the operator, an exact norm costs no more than a few sweeps.
_MAX_EXACT_OPERATOR_RANK = 6
# A preconditioned residual has to be formed, at twice the rank or more, which costs this many times as much.
_PRECONDITIONED_COST = 16
# The fewest sketches whose spread says something about their error.
_REPLICATES = 6
# The variance of a sketch grows with the number of axes over its rank, so long trains need a higher rank.
_MIN_SKETCH_RANK = 16
_AXES_PER_SKETCH_RANK = 3


class Residual:
    """`blocks` lists the operator's nonzero blocks, each with its row and column."""

    def __init__(self, system: System, blocks: Sequence[tuple[int, int, AxisOperator]]) -> None:
        self._system = system
        self._blocks = blocks
        self._rng = generator()

    def chains(self, x: Sequence[TensorTrain]) -> list[Chain]:
        """Each block of b − A x, with its cores unformed."""
        chains: list[Chain] = []
        for row, rhs in enumerate(blocks_of(self._system.rhs)):
            products = [Applied(cores_of(block), chain_of(x[j])) for i, j, block in self._blocks if i == row]
            chains.append(Combination([1.0] + [-1.0] * len(products), [chain_of(rhs), *products]))
        return chains

    def measure(self, x: Sequence[TensorTrain]) -> Measured:
        """The relative residual, preconditioned if the system is so from the left."""
        return self.sketched(x) if self._is_worth_sketching(self.chains(x)) else self.exact(x)

    def exact(self, x: Sequence[TensorTrain]) -> Measured:
        system = self._system
        if system.left:
            return Measured(system.relative_residual(like(system.rhs, x)))
        return Measured(math.hypot(*map(rounding.norm, self.chains(x))) / system.rhs_norm)

    def sketched(self, x: Sequence[TensorTrain]) -> Measured:
        """An estimate, with its upper confidence bound."""
        chains = self.chains(x)
        norms = np.array([self._norm_of_one_sketch(chains) / self._system.rhs_norm for _ in range(_REPLICATES)])
        return sampled_norm(norms**2 / _REPLICATES)

    def _is_worth_sketching(self, chains: Sequence[Chain]) -> bool:
        if len(chains[0].shape) == 1:
            return False
        work = sum(n * r * s * max(r, s) for c in chains for n, r, s in zip(c.shape, c.ranks, c.ranks[1:]))
        if self._system.left:
            # No other preconditioner can be applied to a sketch.
            return isinstance(self._system.preconditioner, MeanBased) and _PRECONDITIONED_COST * work >= _MAX_EXACT_WORK
        return work >= _MAX_EXACT_WORK and self._operator_rank() > _MAX_EXACT_OPERATOR_RANK

    def _operator_rank(self) -> int:
        return max(core.shape[3] for *_, block in self._blocks for core in cores_of(block))

    def _norm_of_one_sketch(self, chains: Sequence[Chain]) -> float:
        rank = max(_MIN_SKETCH_RANK, len(chains[0].shape) // _AXES_PER_SKETCH_RANK)
        # The preconditioner mixes the blocks, so all must meet the same random vectors.
        seed = int(self._rng.integers(2**63))

        def sketches(blocks: Sequence[Chain], rank: int) -> list[np.ndarray]:
            return [sketching.sampled_first_core(chain, rank, generator(seed)) for chain in blocks]

        if not self._system.left:
            return math.hypot(*map(dense.frobenius, sketches(chains, rank)))

        # The preconditioner has one solver on the first axis for each group of columns.
        solved = []
        for solver, (projector, is_one_column) in zip(self._mean_based.solvers, self._group_projectors):
            projected = [Applied([identity_core(chain.shape[0]), *projector], chain) for chain in chains]
            solved += solver.solve(sketches(projected, 1 if is_one_column else rank))
        return math.hypot(*map(dense.frobenius, solved))

    @property
    def _mean_based(self) -> MeanBased:
        assert isinstance(self._system.preconditioner, MeanBased)
        return self._system.preconditioner

    @cached_property
    def _group_projectors(self) -> list[tuple[list[Core], bool]]:
        """The projector onto each group of columns, and whether that is a single column."""
        groups = self._mean_based.part.groups
        return [(groups.indicator(group), groups.size(group) == 1) for group in range(len(groups))]
