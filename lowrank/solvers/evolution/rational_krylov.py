"""The shift-and-invert Krylov exponential integrator, for a stiff A.

The space is that of Z = (I − γA)⁻¹, so its dimension does not depend on ‖A‖: van den Eshof and Hochbruck,
"Preconditioning Lanczos approximations to the matrix exponential", SIAM J. Sci. Comput. 27 (2006), and Moret and
Novati, "RD-rational approximations of the matrix exponential", BIT 44 (2004). The step and its estimate are those of
`krylov.py`.
"""

import math
from typing import Any

import numpy as np

from lowrank import algebra
from lowrank.solvers.evolution.arnoldi import ArnoldiSpace
from lowrank.solvers.evolution.forcing import ForcingPolynomial
from lowrank.solvers.evolution.integrator import Request, Trial
from lowrank.solvers.evolution.krylov import Krylov, Product
from lowrank.solvers.evolution.problem import Problem
from lowrank.solvers.evolution.resolvent import PoleAtEigenvalue, Resolvent
from lowrank.solvers.evolution.states import ROUGH_RTOL

# The span over γ. This is near the best for six to ten digits, and the solves stay easy.
_SPAN_OVER_SHIFT = 16
# If Z magnifies a unit vector by more, 1/γ is nearly an eigenvalue, and the other modes lose six digits beside it.
_MAX_MAGNIFICATION = 1e6


class RationalKrylov(Krylov):
    def __init__(self, problem: Problem, operator_norm: float) -> None:
        super().__init__(problem, operator_norm)
        self.max_span = math.inf
        self._shift = math.nan
        self._resolvent: Resolvent

    def step(self, request: Request) -> Trial:
        try:
            return super().step(request)
        except PoleAtEigenvalue:
            self._expansion = None
            return Trial(math.inf, None)  # a shorter step has another γ

    def _new_space(self, x: Any, forcing: ForcingPolynomial, span: float) -> ArnoldiSpace:
        # A power of two, so that steps of similar spans share a factorisation.
        shift = 2.0 ** round(math.log2(span / _SPAN_OVER_SHIFT))
        if shift != self._shift:
            self._resolvent = Resolvent(self.problem.A, shift, x, self._vector_rank)
            self._shift = shift
        response = 0.0
        if forcing.norm:
            solution, _ = self._resolvent.solve(forcing.largest_value, ROUGH_RTOL)
            response = shift * algebra.norm(solution)
        return ArnoldiSpace(x, forcing, response, shift)

    def _error_magnification(self, span: float) -> float:
        return span / self._shift

    def _product(self, space: ArnoldiSpace, rtol: float) -> Product:
        """Back substitution: the powers do not depend on the state, so they are solved for first."""
        rhs, powers = space.last_vector
        if len(powers):
            powers = np.linalg.solve(np.eye(len(powers)) - self._shift * space.forcing.derivative, powers)
            rhs = algebra.truncate(space.plus_forcing(rhs, self._shift * powers), rtol)
        image, residual = self._resolvent.solve(rhs, rtol)
        if algebra.norm(image) > _MAX_MAGNIFICATION * max(algebra.norm(rhs), 1):
            raise PoleAtEigenvalue
        return Product(image, powers, residual)
