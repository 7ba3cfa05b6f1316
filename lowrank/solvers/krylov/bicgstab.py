"""BiCGStab, for any operator and a fixed preconditioner.

Van der Vorst, SIAM J. Sci. Stat. Comput. 13 (1992). The choice of omega is that of Sleijpen and van der Vorst,
"Maintaining convergence properties of BiCGstab methods in finite precision arithmetic", Numer. Algorithms 10 (1995).
"""

from typing import Any

from lowrank.algebra import inner, norm
from lowrank.solvers.krylov.arithmetic import Breakdown, Steps, TruncatedArithmetic

# Sleijpen and van der Vorst's value. An omega near zero would make the next BiCG coefficients inaccurate.
_MIN_COSINE = 0.7


def bicgstab(arithmetic: TruncatedArithmetic, residual: Any) -> Steps:
    shadow_residual = residual
    direction = residual
    correction = None
    rho = inner(shadow_residual, residual)
    operator_norm = 0.0  # the largest amplification so far
    while True:
        # The BiCG step.
        bicg_step = arithmetic.precondition(direction)
        bicg_image = arithmetic.truncated(arithmetic.product(bicg_step))
        pivot = inner(shadow_residual, bicg_image)
        image_norm = norm(bicg_image)
        amplification = image_norm / (norm(direction) or 1.0)
        operator_norm = max(operator_norm, amplification)
        if not amplification > arithmetic.zero_pivot * operator_norm:
            raise Breakdown("the operator or the preconditioner is singular")
        if not abs(pivot) > arithmetic.epsilon * image_norm:
            raise Breakdown("a search direction is orthogonal to the first residual, so use gmres")
        alpha = rho / pivot
        residual = arithmetic.combine([1.0, -alpha], [residual, bicg_image])
        residual_norm = norm(residual)
        if residual_norm <= arithmetic.target:
            yield residual_norm, arithmetic.accumulate(correction, [alpha], [bicg_step])
            return

        # The stabilising step.
        stabilising_step = arithmetic.precondition(residual)
        stabilising_image = arithmetic.truncated(arithmetic.product(stabilising_step))
        omega = _omega(stabilising_image, residual, residual_norm)
        correction = arithmetic.accumulate(correction, [alpha, omega], [bicg_step, stabilising_step])
        residual = arithmetic.combine([1.0, -omega], [residual, stabilising_image])
        yield norm(residual), correction

        previous_rho = rho
        rho = inner(shadow_residual, residual)
        if not abs(rho) > 0:
            raise Breakdown("the residual is orthogonal to the first residual, so use gmres")
        beta = rho / previous_rho * alpha / omega
        direction = arithmetic.combine([1.0, beta, -beta * omega], [residual, direction, bicg_image])


def _omega(image: Any, residual: Any, residual_norm: float) -> complex:
    """The multiple of `image` that is nearest to `residual`, or a larger one if the two are nearly orthogonal."""
    image_norm = norm(image)
    if not image_norm > 0:
        raise Breakdown("the operator or the preconditioner is singular")
    cosine = inner(image, residual) / image_norm / residual_norm
    phase = cosine / abs(cosine) if cosine else 1.0
    return phase * max(abs(cosine), _MIN_COSINE) * residual_norm / image_norm
