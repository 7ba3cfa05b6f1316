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
from lowrank.solvers.system import System

_EXACT_WORK = 2e9  # an exact norm of this many operations takes no noticeable time
_EXACT_OPERATOR_RANK = 6  # up to here it costs no more than a few sweeps
_REPLICATES, _STANDARD_ERRORS = 6, 4.0


class Residual:
    def __init__(self, system: System, blocks: Sequence[tuple[int, int, AxisOperator]]) -> None:
        self._system, self._blocks = system, blocks
        self._rng = np.random.default_rng(0)

    @cached_property
    def _masks(self) -> list[tuple[list[Core], bool]]:
        """The projector onto each group of the mean-based preconditioner, and whether that is a single column."""
        groups = self._system.preconditioner.part.groups  # type: ignore[union-attr]
        return [(groups.indicator(group), groups.size(group) == 1) for group in range(len(groups))]

    def chains(self, x: Sequence[TensorTrain]) -> list[Chain]:
        chains: list[Chain] = []
        for row, rhs in enumerate(blocks_of(self._system.rhs)):
            products = [Applied(cores_of(block), chain_of(x[j])) for i, j, block in self._blocks if i == row]
            chains.append(Combination([1.0] + [-1.0] * len(products), [chain_of(rhs), *products]))
        return chains

    def measure(self, x: Sequence[TensorTrain]) -> tuple[float, float | None]:
        """The relative residual and, if that is an estimate, its upper confidence bound."""
        system, chains = self._system, self.chains(x)
        work = sum(n * r * s * max(r, s) for c in chains for n, r, s in zip(c.shape, c.ranks, c.ranks[1:]))
        operator_rank = max(core.shape[3] for *_, block in self._blocks for core in cores_of(block))
        if system.left and not isinstance(system.preconditioner, MeanBased):
            return system.relative_residual(like(system.rhs, x)), None
        if system.left and (16 * work < _EXACT_WORK or len(chains[0].shape) == 1):
            return system.relative_residual(like(system.rhs, x)), None
        if not system.left and (
            work < _EXACT_WORK or operator_rank <= _EXACT_OPERATOR_RANK or len(chains[0].shape) == 1
        ):
            return math.hypot(*map(rounding.norm, chains)) / system.rhs_norm, None
        squares = np.array([(self._sampled_norm(chains) / system.rhs_norm) ** 2 for _ in range(_REPLICATES)])
        margin = _STANDARD_ERRORS * squares.std(ddof=1) / math.sqrt(_REPLICATES)
        return math.sqrt(squares.mean()), math.sqrt(squares.mean() + margin)

    def _sampled_norm(self, chains: list[Chain]) -> float:
        width, seed = max(16, len(chains[0].shape) // 3), self._rng.integers(2**63)
        mean = self._system.preconditioner if self._system.left else None

        def samples(masked: Sequence[Chain], width: int) -> list[np.ndarray]:  # all blocks must meet the same probes
            return [sketching.sampled_first_core(chain, width, np.random.default_rng(seed)) for chain in masked]

        if not isinstance(mean, MeanBased):
            return math.hypot(*map(dense.frobenius, samples(chains, width)))
        solved = []
        for group, solver in enumerate(mean.solvers):
            mask, alone = self._masks[group]
            masked: list[Chain] = [Applied([identity_core(chain.shape[0]), *mask], chain) for chain in chains]
            solved += solver.solve(samples(masked, 1 if alone else width))
        return math.hypot(*map(dense.frobenius, solved))
