"""Preconditioned conjugate gradients, for a Hermitian definite operator and preconditioner.

Hestenes and Stiefel, J. Res. Nat. Bur. Standards 49 (1952). Truncation spoils the identities that shorten the usual
formulas, so both coefficients come from the truncated directions themselves: Kressner and Tobler, "Low-rank tensor
Krylov subspace methods for parametrized linear systems", SIAM J. Matrix Anal. Appl. 32 (2011).
"""

from typing import Any

from lowrank.algebra import inner, norm
from lowrank.solvers.krylov.arithmetic import Breakdown, Steps, TruncatedArithmetic


def cg(arithmetic: TruncatedArithmetic, residual: Any) -> Steps:
    direction = arithmetic.precondition(residual)
    correction = None
    sign = None  # of the first curvature: a negative definite operator serves as well
    while True:
        image = arithmetic.product(direction)
        curvature = inner(direction, image).real
        if sign is None:
            sign = 1.0 if curvature > 0 else -1.0
        if not sign * curvature > 0:
            raise Breakdown("the operator is singular or not definite, so use minres or gmres")
        alpha = inner(direction, residual) / curvature
        correction = arithmetic.accumulate(correction, [alpha], [direction])
        residual = arithmetic.combine([1.0, -alpha], [residual, image])
        yield norm(residual), correction
        preconditioned = arithmetic.precondition(residual)
        beta = -inner(image, preconditioned) / curvature
        direction = arithmetic.combine([1.0, beta], [preconditioned, direction])
