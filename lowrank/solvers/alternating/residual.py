"""The residual of a system of trains, without forming its cores."""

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

_EXACT_WORK = 2e9  # an exact norm of this many operations takes no noticeable time
_EXACT_OPERATOR_RANK = 6  # up to here it costs no more than a few sweeps
_REPLICATES = 6  # the fewest sketches whose spread says something about their error
_PRECONDITIONED_COST = 16  # a preconditioned residual has to be formed, at twice the rank or more


class Residual:
    def __init__(self, system: System, blocks: Sequence[tuple[int, int, AxisOperator]]) -> None:
        self._system, self._blocks = system, blocks
        self._rng = generator()

    @cached_property
    def _masks(self) -> list[tuple[list[Core], bool]]:
        """The projector onto each group of the mean-based preconditioner, and whether that is a single column."""
        assert isinstance(self._system.preconditioner, MeanBased)
        groups = self._system.preconditioner.part.groups
        return [(groups.indicator(group), groups.size(group) == 1) for group in range(len(groups))]

    def chains(self, x: Sequence[TensorTrain]) -> list[Chain]:
        chains: list[Chain] = []
        for row, rhs in enumerate(blocks_of(self._system.rhs)):
            products = [Applied(cores_of(block), chain_of(x[j])) for i, j, block in self._blocks if i == row]
            chains.append(Combination([1.0] + [-1.0] * len(products), [chain_of(rhs), *products]))
        return chains

    def measure(self, x: Sequence[TensorTrain]) -> Measured:
        """The relative residual: exact where that is cheap, or where no sketch can follow the preconditioner."""
        system, chains = self._system, self.chains(x)
        work = sum(n * r * s * max(r, s) for c in chains for n, r, s in zip(c.shape, c.ranks, c.ranks[1:]))
        operator_rank = max(core.shape[3] for *_, block in self._blocks for core in cores_of(block))
        is_cheap = work * (_PRECONDITIONED_COST if system.left else 1) < _EXACT_WORK or len(chains[0].shape) == 1
        if system.left and (is_cheap or not isinstance(system.preconditioner, MeanBased)):
            return Measured(system.relative_residual(like(system.rhs, x)))
        if not system.left and (is_cheap or operator_rank <= _EXACT_OPERATOR_RANK):
            return Measured(math.hypot(*map(rounding.norm, chains)) / system.rhs_norm)
        norms = np.array([self._sampled_norm(chains) / system.rhs_norm for _ in range(_REPLICATES)])
        return sampled_norm(norms**2 / _REPLICATES)

    def _sampled_norm(self, chains: list[Chain]) -> float:
        width, seed = max(16, len(chains[0].shape) // 3), int(self._rng.integers(2**63))
        mean = self._system.preconditioner if self._system.left else None

        def samples(masked: Sequence[Chain], width: int) -> list[np.ndarray]:  # all blocks must meet the same probes
            return [sketching.sampled_first_core(chain, width, generator(seed)) for chain in masked]

        if not isinstance(mean, MeanBased):
            return math.hypot(*map(dense.frobenius, samples(chains, width)))
        solved = []
        for group, solver in enumerate(mean.solvers):
            mask, alone = self._masks[group]
            masked: list[Chain] = [Applied([identity_core(chain.shape[0]), *mask], chain) for chain in chains]
            solved += solver.solve(samples(masked, 1 if alone else width))
        return math.hypot(*map(dense.frobenius, solved))
