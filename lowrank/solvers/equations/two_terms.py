"""`solve` with an operator of two Kronecker terms, which is a generalised Sylvester equation."""

from typing import Final

import numpy as np

from lowrank import algebra
from lowrank.formats.matrix import LowRankMatrix
from lowrank.internal import cores_of, terms_of
from lowrank.operators.factor import Factor
from lowrank.operators.kronecker import KroneckerOperator
from lowrank.solvers.equations.krylov.galerkin import Galerkin
from lowrank.solvers.equations.krylov.space import RationalKrylovSpace
from lowrank.solvers.monitor import Monitor
from lowrank.solvers.result import Result
from lowrank.solvers.system import System

METHOD: Final = "rational Krylov"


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
    monitor.method = METHOD
    monitor.offer(system.zero(), 1.0 if system.rhs_norm > 0 else 0.0)
    if monitor.converged:
        return monitor.result()

    # E and D are inverted in the projection, so those roles go to the factors that are nearest to the identity.
    (A, D), (E, B) = _terms(operator)
    if _diagonal_share(A) * _diagonal_share(B) > _diagonal_share(E) * _diagonal_share(D):
        (A, D), (E, B) = (E, B), (A, D)
    rhs = algebra.truncate(system.rhs, 0.0)
    dtype = np.result_type(operator.dtype, rhs.dtype)
    left = RationalKrylovSpace(A, E, rhs.left.astype(dtype))
    right = RationalKrylovSpace(B, D, rhs.right.astype(dtype))
    for x, failure in Galerkin(left, right, monitor, system.max_rank).candidates(monitor.rtol):
        monitor.offer(x, system.relative_residual(x))
        if monitor.converged or failure:
            break
    detail = "the first solve underflowed to zero, so rescale the equation" if failure == "breakdown" else ""
    return monitor.result(failure or "stagnation", detail)


def _terms(operator: KroneckerOperator) -> list[tuple[Factor, Factor]]:
    """Two pairs of factors, without weights."""
    if len(terms_of(operator)) != 2:
        first, second = cores_of(operator)
        return [(first.entry(0, k), second.entry(k, 0)) for k in range(2)]
    return [
        (left, right if weight == 1 else Factor(weight * right.matrix.astype(operator.dtype)))
        for weight, (left, right) in terms_of(operator)
    ]


def _diagonal_share(factor: Factor) -> float:
    """The trace beside the sum of all entries. It is 1 for a diagonal of one sign."""
    matrix = factor.matrix
    return float(abs(matrix.diagonal().sum()) / (abs(matrix).sum() or np.inf))
