"""A system restated so that one relative tolerance means something for the state, the control and the variance.

The raw residual is dominated by boundary penalties, and the solution by its mean. So we solve the mean problem first,
and take the rest of the solution as the unknown; divide its parts by their expected sizes; and measure the residual
after the mean-based preconditioner, where it approximates the error in L².
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

import lowrank as lr
from discretization import Chaos, Modes
from ocp.models.galerkin.equations import OptimalitySystem, StateEquation
from ocp.models.galerkin.factorizations import FINE, Factorizations


class Scales(NamedTuple):
    """`blocks` holds the units of each block's mean and fluctuation. In those, the largest part has size `excess`."""

    blocks: list[tuple[float, float]]
    excess: float = 1.0


# The adjoint is taken as no smaller than this share of the size that it could have, nor so small that rtol would ask
# for less than the rounding error of a sparse solve.
_LEAST_SHARE, _ROUNDING = 1e-6, 1e-11
_LEFT = 0.03  # of a correction by the preconditioner, as error
_MOST_FLUCTUATION = 1000  # times the mean adjoint; up to a thousandth of the fluctuation's error reaches the mean


def _arrays(chaos: Chaos, blocks: list[Modes]) -> lr.BlockVector:
    return lr.BlockVector(chaos.vector(modes).to_dense() for modes in blocks)


class MeanProblem:
    def __init__(self, equations: StateEquation, factorizations: Factorizations, keep: bool = True) -> None:
        self._equations, self._operator = equations, equations.operator(equations.discrete.mean_chaos)
        self._inverse, self._is_exact = factorizations.mean_based(self._operator, keep), factorizations.is_exact

    def roughly(self, loads: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The preconditioner's answer to other `loads`."""
        return [block[:, 0] for block in self._inverse @ lr.BlockVector(load[:, None] for load in loads)]

    def solve(
        self, couplings: Sequence[Any] = (0.0, 0.0), guess: Sequence[np.ndarray] = (), rtol: float = FINE
    ) -> list[np.ndarray]:
        """`couplings` is what the fluctuation adds to the left side of each block."""
        loads = lr.BlockVector(
            (modes[()] - more)[:, None] for modes, more in zip(self._equations.remainder(), couplings)
        )
        x = lr.BlockVector(each[:, None] for each in guess) if guess and not self._is_exact else self._inverse @ loads
        before = np.inf
        while not self._is_exact:
            x += (change := self._inverse @ (loads - self._operator @ x))
            size = max(lr.norm(step) / (lr.norm(block) or 1) for step, block in zip(change, x))
            if not rtol < _LEFT * size < 0.5 * before:  # or rounding has ended the gains
                break
            before = _LEFT * size
        return [block[:, 0] for block in x]


class Correction:
    """`operator @ x = rhs`, where the solution of `equations` is `mean + scaling @ x`."""

    def __init__(self, equations: StateEquation, factorizations: Factorizations, scales: Scales | None = None) -> None:
        self.equations, discrete = equations, equations.discrete
        self.chaos, self._factorizations = discrete.chaos, factorizations
        factorizations.mean_based(equations.operator(discrete.pilot_chaos))
        self._mean_problem = MeanProblem(equations, factorizations, keep=False)
        self.mean = self._mean_problem.solve()
        remainder = equations.remainder(self.mean)
        self.scales = scales or self._estimate_scales(remainder)
        self.scaling = self._diagonal(self.scales.blocks)
        self.operator = equations.operator(self.chaos) @ self.scaling
        self.preconditioner = factorizations.mean_based(self.operator)
        self.rhs = lr.BlockVector(self.chaos.vector(modes) for modes in remainder)

    def _diagonal(self, scales: list[tuple[float, float]]) -> lr.BlockOperator:
        identity = self.equations.discrete.identity
        return lr.block_diagonal([mean * self.chaos.weighting(identity, 1.0, rest / mean) for mean, rest in scales])

    def unscaled(self, correction: lr.BlockVector) -> lr.BlockVector:
        """The x that stands for `correction`."""
        return self._diagonal([(1 / mean, 1 / rest) for mean, rest in self.scales.blocks]) @ correction

    def _estimate_scales(self, remainder: list[Modes]) -> Scales:
        """From perturbation theory: the fluctuation to first order, and its effect on the mean to second."""
        if not isinstance(self.equations, OptimalitySystem):
            return Scales([(1.0, 1.0)])
        chaos = self.equations.discrete.pilot_chaos
        inverse = self._factorizations.mean_based(self.equations.operator(chaos))
        state, adjoint = first = inverse @ _arrays(chaos, remainder)
        on_mean = np.arange(chaos.shape[0]) == 0
        second = self._mean_problem.roughly(self._couplings(chaos, first))
        state[:, 0] -= second[0]
        adjoint[:, 0] += self.mean[1] - second[1]
        # Where the state meets its target the adjoint is rounding noise, which has no relative accuracy to reach.
        load = np.outer(state.sum(axis=1) / self.equations.root, on_mean[::-1])
        potential = max(lr.norm(adjoint), lr.norm((inverse @ lr.BlockVector([0 * load, load]))[1]))
        floor = potential * min(max(_LEAST_SHARE, _ROUNDING / self.equations.discrete.problem.solver.rtol), 1) or 1.0
        size, state_size = max(lr.norm(adjoint), floor), lr.norm(state) or 1e-16 * lr.norm(self.mean[0]) or 1.0
        # A deterministic control is the mean adjoint, which may be far smaller than the whole.
        mean_size = size if self.equations.is_stochastic else max(lr.norm(adjoint[:, 0]), floor)
        unit = min(size, _MOST_FLUCTUATION * mean_size)
        excess = size / unit
        if self.equations.is_stochastic:  # and a control on a small part may see little of it
            gain = self.equations.law.gain
            excess = max(size / max(lr.norm(gain @ adjoint) / gain.max(), floor), 1)
        return Scales([(state_size, state_size), (mean_size, unit)], excess)

    def _couplings(self, chaos: Chaos, parts: lr.BlockVector) -> list[np.ndarray]:
        """What the fluctuation adds to the left side of the mean's equations."""
        matrices = {index: matrix for index, matrix in self.equations.discrete.galerkin.matrices.items() if index}
        state, adjoint = (chaos.modes(part, list(matrices)) if matrices else {} for part in parts)
        zero = np.zeros(self.equations.discrete.space.size)
        return [
            sum((matrices[k] @ state[k] for k in state), zero),
            sum((matrices[k].T @ adjoint[k] for k in adjoint), zero),
        ]

    def _means(self, parts: lr.BlockVector) -> list[np.ndarray]:
        """The mean problem once more, given the fluctuation.

        A control that acts on a small part sees only a tiny share of the adjoint, which truncation does not respect.
        """
        couplings, means = self._couplings(self.chaos, parts), [self.chaos.mean(part) for part in parts]
        solved = self._mean_problem.solve(couplings, [first + more for first, more in zip(self.mean, means)])
        return [new - old for new, old in zip(solved, means)]

    def solution(self, x: lr.BlockVector) -> list[Any]:
        blocks, parts = [], self.scaling @ x
        on_the_mean = isinstance(self.equations, OptimalitySystem) and not self.equations.is_stochastic
        for mean, block in zip(self._means(parts) if on_the_mean else self.mean, parts):
            shift = self.chaos.vector({(): mean})
            blocks.append(block + (shift.to_dense() if isinstance(block, np.ndarray) else shift))
        return blocks
