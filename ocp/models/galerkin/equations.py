"""The linear systems: the state equation alone, and the optimality system with the control eliminated."""

import math

import numpy as np

import lowrank as lr
from discretization import Chaos, Modes
from ocp.controls.functions import ControlLaw
from ocp.models.galerkin.system import DiscreteProblem


def _added(modes: Modes, changes: Modes) -> Modes:
    return modes | {index: modes[index] + change if index in modes else change for index, change in changes.items()}


class StateEquation:
    """A y = f + load, as a system of one block."""

    def __init__(self, discrete: DiscreteProblem, load: np.ndarray | None = None) -> None:
        self.discrete = discrete
        self._load: Modes = {} if load is None else {(): load}

    def operator(self, chaos: Chaos) -> lr.BlockOperator:
        return lr.BlockOperator([[self.discrete.operators(chaos)[0]]])

    def remainder(self, guess: list[np.ndarray] | None = None) -> list[Modes]:
        """The right-hand side, less the operator's image of a deterministic `guess`."""
        galerkin = self.discrete.galerkin
        images = {index: -(matrix @ guess[0]) for index, matrix in galerkin.matrices.items()} if guess else {}
        return [_added(_added(galerkin.loads, self._load), images)]


class OptimalitySystem(StateEquation):
    """For the state y and the scaled adjoint q = p/√μ:

        A y + gain·q E/√μ = f + offset,        Aᵀ q − O y G/√μ = −O target/√μ.

    O is 1 where the state is observed. G is 1 on the mean and 1 + γ on the rest. E keeps the mean alone if the control
    is deterministic, and everything if it is stochastic.
    """

    def __init__(self, discrete: DiscreteProblem, law: ControlLaw, regularization: float) -> None:
        super().__init__(discrete)
        self.law = discrete.controls.on_the_state(law)
        self.root = math.sqrt(regularization)
        self.is_stochastic = discrete.problem.control.kind == "stochastic"

    def wanted(self, adjoint: np.ndarray) -> np.ndarray:
        return self.discrete.controls.load.T @ adjoint / -self.root

    def control_block(self, chaos: Chaos) -> lr.Operator:
        return chaos.weighting(self.law.gain, 1.0, float(self.is_stochastic))

    def operator(self, chaos: Chaos) -> lr.BlockOperator:
        state, adjoint = self.discrete.operators(chaos)
        return lr.BlockOperator(
            [[state, self.control_block(chaos) / self.root], [self.discrete.observation(chaos) / -self.root, adjoint]]
        )

    def remainder(self, guess: list[np.ndarray] | None = None) -> list[Modes]:
        observed, matrices = self.discrete.observed / self.root, self.discrete.galerkin.matrices
        state = _added(super().remainder(guess)[0], {(): self.law(-guess[1] / self.root) if guess else self.law.offset})
        adjoint = {index: -observed * mode for index, mode in self.discrete.target.items()}
        if guess:
            images = {index: -(matrix.T @ guess[1]) for index, matrix in matrices.items()}
            adjoint = _added(_added(adjoint, {(): observed * guess[0]}), images)
        return [state, adjoint]
