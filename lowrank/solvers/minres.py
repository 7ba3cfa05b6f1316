"""MINRES, for a Hermitian operator and a positive definite preconditioner.

Paige and Saunders, SINUM 12 (1975).
"""

import math
from collections.abc import Iterator
from typing import Any

from lowrank.algebra import inner
from lowrank.solvers.krylov import Breakdown, Cycle


def _preconditioned(cycle: Cycle, vector: Any) -> tuple[Any, float]:
    image = cycle.precondition(vector)
    square = inner(vector, image).real
    if not square >= 0:
        raise Breakdown("the preconditioner is not positive definite, so use gmres")
    return image, math.sqrt(square)


def minres(cycle: Cycle, residual: Any) -> Iterator[tuple[float, Any]]:
    # The Lanczos vectors are v / beta, and z / beta after the preconditioner.
    v, correction = residual, None
    z, beta = _preconditioned(cycle, v)
    v_before, beta_before, start, remainder, largest = v, math.inf, beta, beta, 0.0
    cosine, sine, cosine_before, sine_before = 1.0, 0.0, 1.0, 0.0
    directions: list[Any] = []
    while beta > 0:
        image = cycle.product(z)
        alpha = inner(z, image).real / beta / beta
        v_next = cycle.combine([1 / beta, -alpha / beta, -beta / beta_before], [image, v, v_before])
        z_next, beta_next = _preconditioned(cycle, v_next)

        above = beta if directions else 0.0
        third, second = sine_before * above, sine * alpha + cosine_before * cosine * above
        unrotated = cosine * alpha - cosine_before * sine * above
        pivot = math.hypot(unrotated, beta_next)
        largest = max(largest, math.hypot(alpha, beta_next))
        if not pivot > 4 * cycle.negligible * largest:  # Lanczos loses orthogonality, and so adds to the noise
            raise Breakdown("the operator is singular")
        cosine_before, sine_before, cosine, sine = cosine, sine, unrotated / pivot, beta_next / pivot

        weights = [1 / beta / pivot, -second / pivot, -third / pivot][: 1 + len(directions)]
        directions = [cycle.combine(weights, [z, *directions]), *directions[:1]]
        correction = cycle.accumulate(correction, [cosine * remainder], directions[:1])
        remainder *= -sine
        yield abs(remainder) / start, correction
        v_before, beta_before, v, z, beta = v, beta, v_next, z_next, beta_next
    raise Breakdown("the preconditioner is singular")
