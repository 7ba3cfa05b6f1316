"""MINRES, for a Hermitian operator and a positive definite preconditioner.

Paige and Saunders, "Solution of sparse indefinite systems of linear equations", SIAM J. Numer. Anal. 12 (1975). The
Lanczos process gives a tridiagonal matrix with alpha on its diagonal and beta beside it, and Givens rotations update
its QR factorisation. The estimate of the residual is in the norm of the preconditioner.
"""

import math
from typing import Any, NamedTuple

from lowrank.algebra import inner
from lowrank.solvers.krylov.arithmetic import Breakdown, Steps, TruncatedArithmetic

# Lanczos vectors lose their orthogonality, so a zero pivot carries more rounding error than it does in GMRES.
_ZERO_PIVOT_FACTOR = 4


class _Rotation(NamedTuple):
    cosine: float = 1.0
    sine: float = 0.0


def minres(arithmetic: TruncatedArithmetic, residual: Any) -> Steps:
    # The Lanczos vector is v / beta, and z / beta after the preconditioner.
    v = residual
    z, beta = _preconditioned(arithmetic, v)
    previous_v = v
    previous_beta = math.inf  # which gives previous_v no weight in the first step
    initial_norm = beta
    rotated_rhs = beta
    operator_norm = 0.0  # of the largest column so far
    last = second_last = _Rotation()
    directions: list[Any] = []  # the last two, the newest first
    correction = None
    while beta > 0:
        # The Lanczos step.
        image = arithmetic.product(z)
        alpha = inner(z, image).real / beta / beta
        next_v = arithmetic.combine([1 / beta, -alpha / beta, -beta / previous_beta], [image, v, previous_v])
        next_z, next_beta = _preconditioned(arithmetic, next_v)

        # The last two rotations act on the new column, and a new one removes next_beta from it.
        superdiagonal = beta if directions else 0.0
        two_above_pivot = second_last.sine * superdiagonal
        above_pivot = last.sine * alpha + second_last.cosine * last.cosine * superdiagonal
        diagonal = last.cosine * alpha - second_last.cosine * last.sine * superdiagonal
        pivot = math.hypot(diagonal, next_beta)
        operator_norm = max(operator_norm, math.hypot(alpha, next_beta))
        if not pivot > _ZERO_PIVOT_FACTOR * arithmetic.zero_pivot * operator_norm:
            raise Breakdown("the operator is singular")
        second_last = last
        last = _Rotation(diagonal / pivot, next_beta / pivot)

        weights = [1 / beta / pivot, -above_pivot / pivot, -two_above_pivot / pivot]
        direction = arithmetic.combine(weights[: 1 + len(directions)], [z, *directions])
        directions = [direction, *directions[:1]]
        correction = arithmetic.accumulate(correction, [last.cosine * rotated_rhs], [direction])
        rotated_rhs *= -last.sine
        yield abs(rotated_rhs) / initial_norm, correction

        previous_v, previous_beta = v, beta
        v, z, beta = next_v, next_z, next_beta
    raise Breakdown("the preconditioner is singular")


def _preconditioned(arithmetic: TruncatedArithmetic, v: Any) -> tuple[Any, float]:
    """P v, and the square root of ⟨v, P v⟩."""
    z = arithmetic.precondition(v)
    square = inner(v, z).real
    if not square >= 0:
        raise Breakdown("the preconditioner is not positive definite, so use gmres")
    return z, math.sqrt(square)
