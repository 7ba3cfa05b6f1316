"""Rough solves in the enriched space with the mean matrix, for the correction of a solution.

The unknowns are the corrections e of the states and d of the adjoints. With the cost's Hessian H in the state, and the
matrix G that takes −d/μ to the change in the control's load, they solve

    A e + G d/μ = state's right side,        Aᵀ d − H e = adjoint's right side.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import lowrank as lr
from discretization import Space
from ocp.accuracy.mesh.defects import Defects
from ocp.models.galerkin.factorizations import factorize_for

# An estimate needs one digit. A flux and an active set magnify the error of a solve, and so need another.
ROUGH_RTOL = 3e-3
# Two levels need a few steps, unless μ is so small that the control also undoes what only the enriched space holds.
_MAX_TWO_LEVEL_STEPS = 12
# A block of the solution that is smaller than this beside the other is held to the other's accuracy.
_MIN_BLOCK_SHARE = 1e-4


class Pair(NamedTuple):
    """Right sides or corrections, with a column for each outcome, or one for their mean."""

    state: np.ndarray
    adjoint: np.ndarray


def inverse_in(space: Space, matrix: Any, rtol: float) -> lr.Operator:
    return lr.inverse(matrix, factorize=factorize_for(space, rtol))


def coupled_matrix(matrix: sp.csr_array, gain: sp.csr_array, hessian: sp.csr_array, mu: float) -> sp.csr_array:
    """For the unknowns e and d/√μ, which gives the two couplings equal weight."""
    root_mu = math.sqrt(mu)
    return sp.block_array([[matrix, gain / root_mu], [hessian / -root_mu, matrix.T]], format="csr")


def scaled(solve: Callable[[np.ndarray], np.ndarray], rhs: Pair, mu: float) -> Pair:
    """For a `solve` with such a matrix."""
    root_mu = math.sqrt(mu)
    state, adjoint = np.split(solve(np.vstack([rhs.state, rhs.adjoint / root_mu])), 2)
    return Pair(state, root_mu * adjoint)


class MeanSolver:
    def __init__(self, defects: Defects) -> None:
        self._defects = defects
        self._space = defects.setting.space
        self._matrix = defects.equation.mean_matrix
        self._mu = defects.setting.cost.regularization
        self.inverse = inverse_in(self._space, self._matrix, ROUGH_RTOL)
        self._two_levels_converge = True

    @cached_property
    def transposed_inverse(self) -> lr.Operator:
        return self.inverse.T

    def coupled(self, gain: sp.csr_array, hessian: sp.csr_array) -> Callable[[Pair], Pair]:
        """The solver of the coupled equations: on two levels, or else by a sparse solver of their own."""
        two_level = _TwoLevel(self, self._defects, gain, hessian) if self._two_levels_converge else None
        whole: list[lr.Operator] = []

        def solve(rhs: np.ndarray) -> np.ndarray:
            x = two_level.solve(rhs) if two_level and self._two_levels_converge else None
            if x is not None:
                return x
            self._two_levels_converge = False
            if not whole:
                whole.append(inverse_in(self._space, coupled_matrix(self._matrix, gain, hessian, self._mu), ROUGH_RTOL))
            return whole[0] @ rhs

        return lambda rhs: scaled(solve, rhs, self._mu)


class _TwoLevel:
    """GMRES for the coupled equations. The preconditioner solves the state and the adjoint apart in the enriched space.

    The couplings of those are smooth, and so are then solved for in the solution's own space.
    """

    def __init__(self, solver: MeanSolver, defects: Defects, gain: sp.csr_array, hessian: sp.csr_array) -> None:
        mu = defects.setting.cost.regularization
        self._solver = solver
        self._matrix = defects.equation.mean_matrix
        self._gain = gain / math.sqrt(mu)
        self._hessian = hessian / math.sqrt(mu)
        self._up = up = defects.prolongation
        coarse = coupled_matrix(defects.coarse_matrix, up.T @ gain @ up, up.T @ hessian @ up, mu)
        self._coarse_inverse = inverse_in(defects.coarse_setting.space, coarse, ROUGH_RTOL)

    def solve(self, rhs: np.ndarray) -> np.ndarray | None:
        """None if it does not converge."""
        first = self._precondition(rhs)
        sizes = np.array([lr.norm(block) for block in np.split(first, 2)])
        if not sizes.any():
            return first
        units = np.repeat(np.maximum(sizes, _MIN_BLOCK_SHARE * sizes.max()), len(rhs) // 2)[:, None]

        def flattened(function: Callable[[np.ndarray], np.ndarray]) -> LinearOperator:
            return LinearOperator((rhs.size,) * 2, lambda x: function(x.reshape(rhs.shape)).ravel(), dtype=float)

        result = lr.solve(
            flattened(lambda x: self._product(units * x)),
            rhs.ravel(),
            "gmres",
            preconditioner=flattened(lambda residual: self._precondition(residual) / units),
            preconditioned_residual=True,
            rtol=ROUGH_RTOL,
            maxiter=_MAX_TWO_LEVEL_STEPS,
            check=False,
        )
        return units * result.x.reshape(rhs.shape) if result.converged else None

    def _product(self, x: np.ndarray) -> np.ndarray:
        state, adjoint = np.split(x, 2)
        return np.vstack(
            [self._matrix @ state + self._gain @ adjoint, self._matrix.T @ adjoint - self._hessian @ state]
        )

    def _precondition(self, residual: np.ndarray) -> np.ndarray:
        of_state, of_adjoint = np.split(residual, 2)
        state = self._solver.inverse @ of_state
        adjoint = self._solver.transposed_inverse @ of_adjoint
        couplings = np.vstack([self._up.T @ -(self._gain @ adjoint), self._up.T @ (self._hessian @ state)])
        smooth_state, smooth_adjoint = np.split(self._coarse_inverse @ couplings, 2)
        return np.vstack([state + self._up @ smooth_state, adjoint + self._up @ smooth_adjoint])
