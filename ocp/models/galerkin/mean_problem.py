"""The equations with every coefficient at its mean."""

import math
from collections.abc import Sequence

import numpy as np

import lowrank as lr
from ocp.models.galerkin.equations import StateEquation
from ocp.models.galerkin.factorizations import EXACT_RTOL, PRECONDITIONER_RTOL, Factorizations


def _as_columns(blocks: Sequence[np.ndarray]) -> lr.BlockVector:
    return lr.BlockVector(block[:, None] for block in blocks)


class MeanProblem:
    def __init__(self, equations: StateEquation, factorizations: Factorizations, keep: bool = True) -> None:
        self._equations = equations
        self._operator = equations.operator(equations.system.mean_chaos)
        self._preconditioner = factorizations.mean_based(self._operator, keep)
        self._is_factorised = factorizations.are_exact

    def precondition(self, loads: Sequence[np.ndarray]) -> list[np.ndarray]:
        return [block[:, 0] for block in self._preconditioner @ _as_columns(loads)]

    def solve(
        self, couplings: Sequence[np.ndarray] = (), guess: Sequence[np.ndarray] = (), rtol: float = EXACT_RTOL
    ) -> list[np.ndarray]:
        """`couplings` is what the fluctuation adds to the left side of each block."""
        loads = [modes[()] for modes in self._equations.residual()]
        if couplings:
            loads = [load - coupling for load, coupling in zip(loads, couplings)]
        if self._is_factorised:
            return self.precondition(loads)

        # Iterative refinement with multigrid, until the error is small or rounding ends the gains.
        rhs = _as_columns(loads)
        x = _as_columns(guess or self.precondition(loads))
        previous_error = math.inf
        while True:
            correction = self._preconditioner @ (rhs - self._operator @ x)
            x += correction
            change = max(lr.norm(step) / (lr.norm(block) or 1) for step, block in zip(correction, x))
            error = PRECONDITIONER_RTOL * change
            if not rtol < error < previous_error / 2:
                return [block[:, 0] for block in x]
            previous_error = error
