"""`solve` with an operator of two Kronecker terms, which is a generalised Sylvester equation."""

from typing import Final

import numpy as np

from lowrank import algebra
from lowrank.formats.matrix import LowRankMatrix
from lowrank.internal import cores_of, terms_of
from lowrank.operators.factor import Factor
from lowrank.operators.kronecker import KroneckerOperator
from lowrank.solvers.equations.galerkin import Galerkin
from lowrank.solvers.equations.side import Side
from lowrank.solvers.monitor import Monitor
from lowrank.solvers.result import Result
from lowrank.solvers.system import System

METHOD: Final = "rational Krylov"
_UNDERFLOW = "the first solve underflowed to zero, so rescale the equation"


def suits_two_terms(system: System) -> bool:
    operator = system.operator
    return (
        isinstance(operator, KroneckerOperator)
        and isinstance(system.rhs, LowRankMatrix)
        and cores_of(operator)[0].shape[3] == 2
        and all(factor.is_explicit for term in terms_of(operator) for factor in term.factors)
    )


def two_terms(system: System, monitor: Monitor) -> Result:
    """Solve with an operator that is, or reduces to, A ⊗ D + E ⊗ B."""
    operator = system.operator
    assert isinstance(operator, KroneckerOperator)
    if len(terms_of(operator)) == 2:
        terms = [(f, g if w == 1 else Factor(w * g.matrix.astype(operator.dtype))) for w, (f, g) in terms_of(operator)]
    else:
        first, second = cores_of(operator)
        terms = [(first.entry(0, k), second.entry(k, 0)) for k in range(2)]
    # E and D are inverted in the projection, so those roles go to the factors that are nearest to the identity.
    (A, D), (E, B) = max(
        [terms, terms[::-1]], key=lambda order: _definiteness(order[0][1]) * _definiteness(order[1][0])
    )
    monitor.method = METHOD
    monitor.offer(system.zero(), float(system.rhs_norm > 0))
    if monitor.converged:
        return monitor.result()
    rhs = algebra.truncate(system.rhs, 0.0)
    dtype = np.result_type(operator.dtype, rhs.dtype)
    sides = Side(A, E, rhs.left.astype(dtype)), Side(B, D, rhs.right.astype(dtype))
    for x, ending in Galerkin(*sides, monitor, system.max_rank).candidates(monitor.rtol):
        monitor.offer(x, system.relative_residual(x))
        if monitor.converged or ending:
            break
    return monitor.result(ending or "stagnation", _UNDERFLOW if ending == "breakdown" else "")


def _definiteness(factor: Factor) -> float:
    matrix = factor.matrix
    return float(abs(matrix.diagonal().sum()) / (abs(matrix).sum() or np.inf))
