"""How the states at the outcomes respond to the defects: two models of it, with the same methods.

`MeanResponses` expands about the mean matrix, and needs one sparse solver. `ExactResponses` has a solver for each
outcome, and serves where the randomness is too strong for that expansion.
"""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import lowrank as lr
from discretization import Sampler
from ocp.accuracy.mesh.defects import Defects
from ocp.accuracy.mesh.mean_solver import MeanSolver, Pair, coupled_matrix, inverse_in, scaled
from ocp.models.galerkin.factorizations import EXACT_RTOL

# The state magnifies an error in the mean adjoint by up to 1/√μ.
_MEANS_RTOL = 1e-6
# GMRES on the means usually takes a few dozen steps. Its best iterate after so many still serves an estimate.
_MAX_STEPS = 100
# A sparse solver with its matrix takes at least so many numbers for each entry of that matrix.
_NUMBERS_PER_ENTRY = 8


class Responses(Protocol):
    """Right sides have a column for each outcome. `gain` is the matrix G of `mean_solver.py`."""

    def curvature(self, loads: np.ndarray) -> np.ndarray:
        """The Hessian of the cost's state terms, in the amplitudes of these loads."""

    def mean_adjoint(self, rhs: Pair, gain: sp.csr_array | None) -> np.ndarray:
        """Under a deterministic control that follows it, or without a `gain` under one that stays."""

    def states(self, rhs: np.ndarray) -> np.ndarray:
        """Under the control of the last `mean_adjoint`, whose `rhs` this is."""

    def with_own_controls(self, rhs: Pair, gain: sp.csr_array) -> Pair:
        """The states and the adjoints, where each outcome's control follows its own adjoint."""


class MeanResponses:
    """The mean is solved for with the mean matrix, and the fluctuation by two steps of Richardson's iteration.

    `spread` is the second step over the first, which is about the relative deviation of the outcomes' matrices.
    """

    def __init__(self, defects: Defects, solver: MeanSolver) -> None:
        self._equation = defects.equation
        self._weights = defects.weights[:, None]
        self._cost = defects.setting.cost
        self._solver = solver
        self._mean_state: np.ndarray | None = None
        self.spread = 0.0

    def curvature(self, loads: np.ndarray) -> np.ndarray:
        states = self._solver.inverse @ loads
        return states.T @ (self._cost.misfit_hessian @ states)

    def mean_adjoint(self, rhs: Pair, gain: sp.csr_array | None) -> np.ndarray:
        means = Pair(rhs.state @ self._weights, rhs.adjoint @ self._weights)
        if gain is None:
            state = self._solver.inverse @ means.state
            return (self._solver.transposed_inverse @ (means.adjoint + self._cost.misfit_hessian @ state))[:, 0]
        self._mean_state, adjoint = self._solver.coupled(gain, self._cost.misfit_hessian)(means)
        return adjoint[:, 0]

    def states(self, rhs: np.ndarray) -> np.ndarray:
        mean = self._solver.inverse @ (rhs @ self._weights) if self._mean_state is None else self._mean_state
        if len(self._weights) == 1:
            return mean
        first = self._solver.inverse @ (rhs - rhs @ self._weights - self._deviation(mean))
        if not self._equation.has_random_matrix:
            return mean + first
        second = self._solver.inverse @ -self._deviation(first)
        self.spread = lr.norm(second) / (lr.norm(first) or 1)
        return mean + first + second

    def with_own_controls(self, rhs: Pair, gain: sp.csr_array) -> Pair:
        means = Pair(rhs.state @ self._weights, rhs.adjoint @ self._weights)
        solve = self._solver.coupled(gain, self._cost.misfit_hessian)
        mean = solve(means)
        if self._cost.variance_hessian.nnz:
            solve = self._solver.coupled(gain, self._cost.outcome_hessian)
        images = self._deviations(mean)
        first = solve(Pair(*(own - average - image for own, average, image in zip(rhs, means, images))))
        second = solve(Pair(*(-image for image in self._deviations(first))))
        self.spread = lr.norm(second.state) / (lr.norm(first.state) or 1)
        return Pair(mean.state + first.state + second.state, mean.adjoint + first.adjoint + second.adjoint)

    def _deviation(self, block: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Each outcome's matrix less the mean one, times the block."""
        if not self._equation.has_random_matrix:
            return np.zeros((len(block), 1))
        mean = self._equation.mean_matrix
        return self._equation.apply(block, transposed) - (mean.T if transposed else mean) @ block

    def _deviations(self, pair: Pair) -> Pair:
        return Pair(self._deviation(pair.state), self._deviation(pair.adjoint, transposed=True))


class ExactResponses:
    """The outcomes are coupled only through their means, for which GMRES solves."""

    def __init__(self, defects: Defects) -> None:
        setting = defects.setting
        self._space = setting.space
        self._cost = setting.cost
        self._weights = defects.weights
        self._mean_matrix = defects.equation.mean_matrix
        numbers = _NUMBERS_PER_ENTRY * len(self._weights) * self._mean_matrix.nnz
        lr.require_memory(numbers, float, "a sparse solver for each outcome", "use a coarser mesh")
        sampler = Sampler(setting.inputs, setting.problem.equation, setting.problem.boundary)
        self._matrices = [sampler.system(xi)[0] for xi in defects.outcomes.xi.T]
        self._inverses: list[lr.Operator] = []
        self._transposed_inverses: list[lr.Operator] = []
        if not setting.controls.is_random:
            self._inverses = [inverse_in(self._space, matrix, EXACT_RTOL) for matrix in self._matrices]
        self._control_load = np.zeros((1, 1))

    def curvature(self, loads: np.ndarray) -> np.ndarray:
        states = [inverse @ loads for inverse in self._inverses]
        mean = np.tensordot(self._weights, states, 1)
        of_outcomes = [state.T @ (self._cost.outcome_hessian @ state) for state in states]
        return np.tensordot(self._weights, of_outcomes, 1) - mean.T @ (self._cost.variance_hessian @ mean)

    def mean_adjoint(self, rhs: Pair, gain: sp.csr_array | None) -> np.ndarray:
        uncoupled = self._mean_adjoint_under(rhs)
        if gain is None:
            return uncoupled
        mu = self._cost.regularization
        mean_matrix = coupled_matrix(self._mean_matrix, gain, self._cost.misfit_hessian, mu)
        mean_inverse = inverse_in(self._space, mean_matrix, EXACT_RTOL)
        zero = np.zeros((len(uncoupled), 1))

        def product(adjoint: np.ndarray) -> np.ndarray:
            return adjoint + self._mean_adjoint_under(Pair((gain @ adjoint / mu)[:, None], zero))

        def precondition(adjoint: np.ndarray) -> np.ndarray:
            """The inverse of that product, if every outcome had the mean matrix."""
            load = (gain @ adjoint / -mu)[:, None]
            return adjoint + scaled(mean_inverse.__matmul__, Pair(load, zero), mu).adjoint[:, 0]

        adjoint = _gmres(lambda x: precondition(product(x)), precondition(uncoupled))
        self._control_load = (gain @ adjoint / -mu)[:, None]
        return adjoint

    def states(self, rhs: np.ndarray) -> np.ndarray:
        return _each(self._inverses, rhs + self._control_load)

    def with_own_controls(self, rhs: Pair, gain: sp.csr_array) -> Pair:
        cost, mu = self._cost, self._cost.regularization
        matrices = (coupled_matrix(matrix, gain, cost.outcome_hessian, mu) for matrix in self._matrices)
        inverses = [inverse_in(self._space, matrix, EXACT_RTOL) for matrix in matrices]

        def solve(own: Pair, mean_state: np.ndarray) -> Pair:
            """With the deviations taken from this mean."""
            shifted = Pair(own.state, own.adjoint - (cost.variance_hessian @ mean_state)[:, None])
            return scaled(lambda block: _each(inverses, block), shifted, mu)

        zero = np.zeros((len(rhs.state), 1))
        uncoupled = solve(rhs, zero[:, 0]).state @ self._weights
        return solve(rhs, _gmres(lambda mean: mean - solve(Pair(zero, zero), mean).state @ self._weights, uncoupled))

    def _mean_adjoint_under(self, rhs: Pair) -> np.ndarray:
        self._transposed_inverses = self._transposed_inverses or [inverse.T for inverse in self._inverses]
        states = _each(self._inverses, rhs.state)
        gradients = rhs.adjoint + self._cost.hessian_product(states, states @ self._weights)
        return _each(self._transposed_inverses, gradients) @ self._weights


def _each(inverses: list[lr.Operator], block: np.ndarray) -> np.ndarray:
    """Each inverse times its column. A single column serves all."""
    columns = np.broadcast_to(block, (len(block), len(inverses))).T
    return np.column_stack([inverse @ np.array(column) for inverse, column in zip(inverses, columns)])


def _gmres(product: Callable[[np.ndarray], np.ndarray], rhs: np.ndarray) -> np.ndarray:
    operator = LinearOperator((len(rhs),) * 2, lambda x: product(np.ravel(x)), dtype=float)
    return lr.solve(operator, rhs, "gmres", rtol=_MEANS_RTOL, maxiter=_MAX_STEPS, restart=_MAX_STEPS, check=False).x


def is_too_strong(spread: float, defects: Defects) -> bool:
    """Whether the mean matrix cannot stand for the outcomes. A penalty on the variance magnifies their spread."""
    setting = defects.setting
    magnification = 1.0
    if setting.has_control and not setting.controls.is_random:
        terms = [term for term in setting.cost.terms if term.risk_aversion > 0]
        magnification += max((term.risk_aversion / (term.weight or 1) for term in terms), default=0.0)
    return not spread * math.sqrt(magnification) <= 1
