"""Conjugate gradients, for a Hermitian definite operator and preconditioner.

Step lengths come from the truncated directions themselves, as in Kressner and Tobler, SIMAX 32 (2011).
"""

from collections.abc import Iterator
from typing import Any

from lowrank.algebra import inner, norm
from lowrank.solvers.krylov import Breakdown, Cycle


def cg(cycle: Cycle, residual: Any) -> Iterator[tuple[float, Any]]:
    direction, correction, sign = cycle.precondition(residual), None, 0.0
    while True:
        image = cycle.product(direction)
        curvature = inner(direction, image).real
        sign = sign or (1.0 if curvature > 0 else -1.0)
        if not sign * curvature > 0:
            raise Breakdown("the operator is singular or not definite, so use minres or gmres")
        step = inner(direction, residual) / curvature
        correction = cycle.accumulate(correction, [step], [direction])
        residual = cycle.combine([1.0, -step], [residual, image])
        yield norm(residual), correction
        descent = cycle.precondition(residual)
        direction = cycle.combine([1.0, -inner(image, descent) / curvature], [descent, direction])
