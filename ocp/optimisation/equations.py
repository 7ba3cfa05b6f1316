"""The linear systems: the state equation alone, and the optimality system with the control eliminated."""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

import lowrank as lr
from discretization import Chaos, Modes
from ocp.optimisation.discrete import DiscreteProblem


class ControlLaw(NamedTuple):
    """u = gain·w + offset, where w = −p/μ is the control that would be best without bounds or regions."""

    gain: sp.csr_array
    offset: np.ndarray

    def __call__(self, wanted: np.ndarray) -> np.ndarray:
        return self.gain @ wanted + self.offset


def diagonal(entries: np.ndarray) -> sp.csr_array:
    return sp.csr_array(sp.diags_array(entries))


def _added(modes: Modes, changes: Modes) -> Modes:
    return modes | {index: modes[index] + change if index in modes else change for index, change in changes.items()}


class StateEquation:
    """A y = f, as a system of one block."""

    def __init__(self, discrete: DiscreteProblem) -> None:
        self.discrete = discrete

    def operator(self, chaos: Chaos) -> lr.BlockOperator:
        return lr.BlockOperator([[self.discrete.operators(chaos)[0]]])

    def remainder(self, guess: list[np.ndarray] | None = None) -> list[Modes]:
        """The right-hand side, less the operator's image of a deterministic `guess`."""
        galerkin = self.discrete.galerkin
        images = {index: -(matrix @ guess[0]) for index, matrix in galerkin.matrices.items()} if guess else {}
        return [_added(galerkin.loads, images)]


class OptimalitySystem(StateEquation):
    """For the state y and the scaled adjoint q = p/√μ:

        A y + gain·q E/√μ = f + offset,        Aᵀ q − O y G/√μ = −O target/√μ.

    O is 1 where the state is observed. G is 1 on the mean and 1 + γ on the rest. E keeps the mean alone if the control
    is deterministic, and everything if it is stochastic.
    """

    def __init__(self, discrete: DiscreteProblem, law: ControlLaw, regularization: float, risk_aversion: float) -> None:
        super().__init__(discrete)
        self.law, self.root, self.risk_aversion = law, math.sqrt(regularization), risk_aversion
        self.is_stochastic = discrete.problem.control.kind == "stochastic"

    def control_block(self, chaos: Chaos) -> lr.Operator:
        return chaos.weighting(self.law.gain, 1.0, float(self.is_stochastic))

    def observation_block(self, chaos: Chaos) -> lr.Operator:
        return chaos.weighting(diagonal(self.discrete.observed), 1.0, 1.0 + self.risk_aversion)

    def operator(self, chaos: Chaos) -> lr.BlockOperator:
        state, adjoint = self.discrete.operators(chaos)
        return lr.BlockOperator(
            [[state, self.control_block(chaos) / self.root], [self.observation_block(chaos) / -self.root, adjoint]]
        )

    def remainder(self, guess: list[np.ndarray] | None = None) -> list[Modes]:
        observed, matrices = self.discrete.observed / self.root, self.discrete.galerkin.matrices
        state = _added(super().remainder(guess)[0], {(): self.law(-guess[1] / self.root) if guess else self.law.offset})
        adjoint = {index: -observed * mode for index, mode in self.discrete.target.items()}
        if guess:
            images = {index: -(matrix.T @ guess[1]) for index, matrix in matrices.items()}
            adjoint = _added(_added(adjoint, {(): observed * guess[0]}), images)
        return [state, adjoint]
