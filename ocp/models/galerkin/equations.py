"""The linear systems: the state equation alone, and the optimality system with the control eliminated."""

import math
from collections.abc import Sequence

import numpy as np

import lowrank as lr
from discretization import Chaos, Modes
from ocp.controls.law import ControlLaw
from ocp.models.galerkin.system import GalerkinSystem


def _sum(*expansions: Modes) -> Modes:
    total: Modes = {}
    for modes in expansions:
        for index, mode in modes.items():
            total[index] = total[index] + mode if index in total else mode
    return total


class StateEquation:
    """A y = f + load, as a system of one block."""

    def __init__(self, system: GalerkinSystem, load: np.ndarray | None = None) -> None:
        self.system = system
        self._load: Modes = {} if load is None else {(): load}

    def operator(self, chaos: Chaos) -> lr.BlockOperator:
        return lr.BlockOperator([[self.system.operators(chaos)[0]]])

    def residual(self, guess: Sequence[np.ndarray] = ()) -> list[Modes]:
        """For each block, at a `guess` that is not random. Without one it is the right-hand side."""
        images = self._images(-guess[0]) if guess else {}
        return [_sum(self.system.loads, self._load, images)]

    def _images(self, vector: np.ndarray, transposed: bool = False) -> Modes:
        """The modes of A or Aᵀ times a `vector` that is not random."""
        equation = self.system.equation
        images = {index: (matrix.T if transposed else matrix) @ vector for index, matrix in equation.matrices.items()}
        return equation.projected(images, self.system.chaos)


class OptimalitySystem(StateEquation):
    """For the state y and the scaled adjoint q = p/√μ, under a control law:

        A y + gain·E[q]/√μ = f + offset,        Aᵀ q − H y/√μ = g/√μ.

    H is the cost's Hessian in the state, and g its gradient at y = 0. A stochastic control has q in place of E[q].
    Dividing by √μ gives the two couplings equal weight.
    """

    def __init__(self, system: GalerkinSystem, law: ControlLaw) -> None:
        super().__init__(system)
        self.law = system.setting.functions.load_law(law)
        self.root_mu = math.sqrt(system.setting.cost.regularization)
        self.has_random_control = system.setting.functions.is_random

    def control_block(self, chaos: Chaos) -> lr.Operator:
        return chaos.weighting(self.law.gain, 1.0, 1.0 if self.has_random_control else 0.0)

    def operator(self, chaos: Chaos) -> lr.BlockOperator:
        state, adjoint = self.system.operators(chaos)
        return lr.BlockOperator(
            [
                [state, self.control_block(chaos) / self.root_mu],
                [self.system.cost.hessian(chaos) / -self.root_mu, adjoint],
            ]
        )

    def residual(self, guess: Sequence[np.ndarray] = ()) -> list[Modes]:
        (of_state,) = super().residual(guess)
        gradient = self.system.cost.gradient_at_zero()
        control = self.law.offset
        images: Modes = {}
        if guess:
            state, adjoint = guess
            gradient[()] = gradient[()] + self.system.setting.cost.misfit_hessian @ state
            control = self.law(adjoint / -self.root_mu)
            images = self._images(-adjoint, transposed=True)
        of_adjoint = {index: mode / self.root_mu for index, mode in gradient.items()}
        return [_sum(of_state, {(): control}), _sum(of_adjoint, images)]
