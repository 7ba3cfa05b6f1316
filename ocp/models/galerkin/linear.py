"""The linear solves of a Galerkin model: each method as a call into `lowrank`, tried in the order of the plan."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import lowrank as lr
from ocp.models.galerkin.correction import Correction
from ocp.models.galerkin.plan import plan, restart_length
from ocp.models.galerkin.system import GalerkinSystem
from ocp.models.history import Callback, History
from ocp.problem.statement import Method

# GMRES usually needs under 50 steps with the mean-based preconditioner. After a factorisation it only polishes.
_DEFAULT_MAXITER = {"gmres": 600, "full": 1000, "direct": 20}
# Each step of iterative refinement gains as many digits as the factors have. The hardest systems that we met took two.
_MAX_REFINEMENTS = 3
# Factors that rounding keeps from rtol still lead towards the active set, if they reach this residual.
_USABLE_DIRECT_RESIDUAL = 1e-3
# A residual from a sketch may be too low by up to this factor.
_SKETCH_MARGIN = 2


class LinearSystem(NamedTuple):
    operator: lr.Operator
    rhs: lr.BlockVector
    preconditioner: lr.Operator


def dense(vector: lr.BlockVector) -> lr.BlockVector:
    return lr.BlockVector(block if isinstance(block, np.ndarray) else block.to_dense() for block in vector)


class LinearSolver:
    """Solves to the preconditioned residual `tolerance`, which the accuracy loop sets. The user asked for `rtol`.

    `contraction` is the mean factor by which a step reduced the residual, in the slowest solve of the current method.
    """

    def __init__(self, system: GalerkinSystem, rtol: float) -> None:
        self._settings = system.setting.problem.solver
        self._polynomials = math.prod(system.chaos.shape)
        self._mean_matrix_entries = system.equation.matrices[()].nnz
        self._methods = plan(system)
        self.rtol = rtol
        self.tolerance = rtol
        self.contraction = 0.0

    @property
    def method(self) -> Method:
        return self._methods[0]

    @property
    def keeps_full_arrays(self) -> bool:
        return self.method in ("full", "direct")

    def next_method(self) -> bool:
        """Use the next method of the plan from now on. False if there is none."""
        if len(self._methods) == 1:
            return False
        del self._methods[0]
        self.contraction = 0.0
        return True

    def is_usable(self, result: lr.Result) -> bool:
        """Whether the optimiser can go on from this result. It may have missed a tolerance that is finer than rtol."""
        if self.method == "direct":
            return result.converged or result.residual <= _USABLE_DIRECT_RESIDUAL
        return result.converged or result.residual * (_SKETCH_MARGIN if result.estimated else 1) <= self.rtol

    def solve(self, system: Correction | LinearSystem, x0: lr.BlockVector | None, history: History) -> lr.Result:
        while True:
            result = history.run(partial(self._solve_by_method, system, x0))
            self.record_contraction(result)
            reached_users_limit = result.status == "maxiter" and self._settings.maxiter is not None
            if self.is_usable(result) or reached_users_limit or not self.next_method():
                return result

    def record_contraction(self, result: lr.Result) -> None:
        first_residual = result.history[0].residual
        if result.iterations and first_residual > 0:
            self.contraction = max(self.contraction, (result.residual / first_residual) ** (1 / result.iterations))

    def _solve_by_method(self, system: Correction | LinearSystem, x0: Any, callback: Callback) -> lr.Result:
        method = self.method
        rhs = system.rhs
        options: dict[str, Any] = {"method": "gmres"}
        if self.keeps_full_arrays:
            rhs = dense(rhs)
            x0 = None if x0 is None else dense(x0)
            options["restart"] = restart_length(system.operator.shape[0])
        else:
            options = {"method": method, "max_rank": self._max_rank()}
        if method == "direct":
            x0 = _by_factorisation(system.operator, rhs)
        return lr.solve(
            system.operator,
            rhs,
            preconditioner=system.preconditioner,
            rtol=self.rtol if method == "direct" else self.tolerance,
            x0=x0,
            maxiter=_DEFAULT_MAXITER.get(method) if self._settings.maxiter is None else self._settings.maxiter,
            callback=callback,
            check=False,
            preconditioned_residual=True,
            **options,
        )

    def _max_rank(self) -> int | None:
        """The user's limit. Or, if another method waits, one that ends a projection whose basis compresses nothing.

        No solution has a rank above the number of polynomials, so a limit beyond it loses nothing. A larger basis still
        saves work until its dense matrices have more entries than the sparse ones, and it grows to thrice the limit.
        """
        if len(self._methods) == 1:
            return self._settings.max_rank
        return max(self._polynomials + 1, math.isqrt(self._mean_matrix_entries) // 3)


def _by_factorisation(operator: lr.Operator, rhs: lr.BlockVector) -> lr.BlockVector:
    """LU with iterative refinement. On a hard problem GMRES would take hundreds of steps to remove the LU's error."""
    inverse = lr.inverse(operator)
    x = inverse @ rhs
    previous_size = lr.norm(x)
    for _ in range(_MAX_REFINEMENTS):
        correction = inverse @ (rhs - operator @ x)
        size = lr.norm(correction)
        if not size < previous_size / 2:  # rounding has ended the gains
            break
        x += correction
        previous_size = size
    return x
