"""BiCGStab: van der Vorst, SISC 13 (1992)."""

from collections.abc import Iterator
from typing import Any

from lowrank.algebra import inner, norm
from lowrank.solvers.krylov import Breakdown, Cycle

# The least cosine allowed in the stabilising step: Sleijpen and van der Vorst, Numer. Algorithms 10 (1995).
_LEAST_COSINE = 0.7


def bicgstab(cycle: Cycle, residual: Any) -> Iterator[tuple[float, Any]]:
    shadow, direction, correction = residual, residual, None
    rho, largest_gain = inner(shadow, residual), 0.0
    while True:
        first = cycle.precondition(direction)
        first_image = cycle.rounded(cycle.product(first))
        pivot = inner(shadow, first_image)
        size = norm(first_image)
        gain = size / (norm(direction) or 1.0)
        largest_gain = max(largest_gain, gain)
        if not gain > cycle.negligible * largest_gain:
            raise Breakdown("the operator or the preconditioner is singular")
        if not abs(pivot) > cycle.epsilon * size:
            raise Breakdown("a search direction is orthogonal to the first residual, so use gmres")
        alpha = rho / pivot
        residual = cycle.combine([1.0, -alpha], [residual, first_image])
        if (halfway := norm(residual)) <= cycle.aim:
            yield halfway, cycle.accumulate(correction, [alpha], [first])
            return
        second = cycle.precondition(residual)
        second_image = cycle.rounded(cycle.product(second))
        if not (size := norm(second_image)) > 0:
            raise Breakdown("the operator or the preconditioner is singular")
        cosine = inner(second_image, residual) / size / halfway
        omega = (cosine / abs(cosine) if cosine else 1.0) * max(abs(cosine), _LEAST_COSINE) * halfway / size
        correction = cycle.accumulate(correction, [alpha, omega], [first, second])
        residual = cycle.combine([1.0, -omega], [residual, second_image])
        yield norm(residual), correction
        rho_before, rho = rho, inner(shadow, residual)
        if not abs(rho) > 0:
            raise Breakdown("the residual is orthogonal to the first residual, so use gmres")
        beta = rho / rho_before * alpha / omega
        direction = cycle.combine([1.0, beta, -beta * omega], [residual, direction, first_image])
