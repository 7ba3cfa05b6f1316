"""A system shifted and scaled, so that one relative residual speaks for the state, the control and the variance.

The raw residual is dominated by boundary penalties, and the solution by its mean. So the mean problem is solved first,
and the unknown is the correction to it. The parts of the correction are divided by their expected sizes. The residual
is measured after the mean-based preconditioner, where it approximates the error in L².
"""

from typing import Any, NamedTuple

import numpy as np

import lowrank as lr
from discretization import Chaos, Modes
from ocp.models.galerkin.equations import OptimalitySystem, StateEquation
from ocp.models.galerkin.factorizations import Factorizations
from ocp.models.galerkin.mean_problem import MeanProblem

# Where the state meets its target, the adjoint is rounding noise, and has no relative accuracy to reach. So its unit is
# at least this share of the size that the state's correction could give it,
_MIN_ADJOINT_SHARE = 1e-6
# and large enough that rtol asks for no less than this residual, which rounding allows.
MIN_RESIDUAL = 1e-11
# The unit of the mean adjoint is at least this share of its fluctuation's. The scaling multiplies their coupling by the
# ratio of the two, and a larger one stalls the linear solvers.
_MIN_MEAN_SHARE = 1e-3


class Units(NamedTuple):
    """Of one block."""

    mean: float
    fluctuation: float


class Correction:
    """`operator @ x = rhs`, where the `equations` are solved by the mean problem's solution plus x in its `units`."""

    def __init__(
        self, equations: StateEquation, factorizations: Factorizations, rtol: float, units: list[Units] | None = None
    ) -> None:
        self.equations = equations
        self._system = equations.system
        self._chaos = equations.system.chaos
        self._factorizations = factorizations
        factorizations.mean_based(equations.operator(self._system.linear_chaos))  # all that follows reuses its solvers
        self._mean_problem = MeanProblem(equations, factorizations, keep=False)
        self._mean_solution = self._mean_problem.solve()

        residual = equations.residual(self._mean_solution)
        self.units = units or self._expected_sizes(residual, rtol)
        self._scaling = self._diagonal(self.units)
        self.operator = equations.operator(self._chaos) @ self._scaling
        self.preconditioner = factorizations.mean_based(self.operator)
        self.rhs = lr.BlockVector(self._chaos.vector(modes) for modes in residual)

    def in_units(self, correction: lr.BlockVector) -> lr.BlockVector:
        """The x that stands for this `correction`."""
        return self._diagonal([Units(1 / unit.mean, 1 / unit.fluctuation) for unit in self.units]) @ correction

    def solution(self, x: lr.BlockVector) -> list[Any]:
        """The blocks that solve the equations, if x solves this system."""
        corrections = self._scaling @ x
        shifts = self._mean_solution
        if isinstance(self.equations, OptimalitySystem) and not self.equations.has_random_control:
            shifts = self._shifts_to_consistent_means(corrections)
        blocks = []
        for shift, correction in zip(shifts, corrections):
            constant = self._chaos.vector({(): shift})
            blocks.append(correction + (constant.to_dense() if isinstance(correction, np.ndarray) else constant))
        return blocks

    def _diagonal(self, units: list[Units]) -> lr.BlockOperator:
        identity = self._system.identity
        return lr.block_diagonal(
            [unit.mean * self._chaos.weighting(identity, 1.0, unit.fluctuation / unit.mean) for unit in units]
        )

    def _expected_sizes(self, residual: list[Modes], rtol: float) -> list[Units]:
        """By perturbation theory: the fluctuation to first order, and its effect on the mean to second."""
        if not isinstance(self.equations, OptimalitySystem):
            return [Units(1.0, 1.0)]
        chaos = self._system.linear_chaos
        inverse = self._factorizations.mean_based(self.equations.operator(chaos))
        first_order = inverse @ lr.BlockVector(chaos.vector(modes).to_dense() for modes in residual)
        second_order = self._mean_problem.precondition(self._couplings(chaos, first_order))
        state, adjoint = first_order
        state[:, 0] -= second_order[0]
        adjoint[:, 0] += self._mean_solution[1] - second_order[1]  # the whole adjoint, as it gives the control

        # The adjoint that a misfit of the correction's size would drive. It goes into the last polynomial, as the
        # control would damp it on the mean.
        load = np.zeros(state.shape)
        load[:, -1] = state.sum(axis=1) / self.equations.root_mu
        response = inverse @ lr.BlockVector([np.zeros(state.shape), load])
        possible_size = max(lr.norm(adjoint), lr.norm(response[1]))
        floor = possible_size * min(max(_MIN_ADJOINT_SHARE, MIN_RESIDUAL / rtol), 1) or 1.0

        state_size = lr.norm(state) or np.finfo(float).eps * lr.norm(self._mean_solution[0]) or 1.0
        adjoint_size = max(lr.norm(adjoint), floor)
        mean_size = adjoint_size
        if not self.equations.has_random_control:  # the control is the mean adjoint, which may be far smaller
            mean_size = max(lr.norm(adjoint[:, 0]), floor, _MIN_MEAN_SHARE * adjoint_size)
        return [Units(state_size, state_size), Units(mean_size, adjoint_size)]

    def _couplings(self, chaos: Chaos, blocks: lr.BlockVector) -> list[np.ndarray]:
        """What the fluctuations of the state and the adjoint add to the left side of the mean's equations."""
        equation = self._system.equation
        couplings = [np.zeros(self._system.space.size), np.zeros(self._system.space.size)]
        for index, moment in equation.moments(chaos, blocks[0]).items():
            couplings[0] += equation.matrices[index] @ moment
        for index, moment in equation.moments(chaos, blocks[1]).items():
            couplings[1] += equation.matrices[index].T @ moment
        return couplings

    def _shifts_to_consistent_means(self, corrections: lr.BlockVector) -> list[np.ndarray]:
        """Solve the mean's equations once more, given the fluctuation.

        A control that acts on a small part sees only a tiny share of the adjoint, which truncation does not respect.
        """
        means = [self._chaos.mean(correction) for correction in corrections]
        guess = [first + mean for first, mean in zip(self._mean_solution, means)]
        consistent = self._mean_problem.solve(self._couplings(self._chaos, corrections), guess)
        return [whole - mean for whole, mean in zip(consistent, means)]
