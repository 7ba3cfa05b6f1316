"""The entry points for Lyapunov and Sylvester equations."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Final

import numpy as np

from lowrank import algebra, checks
from lowrank.errors import InputError, SingularError
from lowrank.formats.matrix import LowRankMatrix
from lowrank.internal import adopt_matrix, cores_of, terms_of
from lowrank.operators.base import Operator
from lowrank.operators.factor import Factor
from lowrank.operators.kinds import MatrixLike
from lowrank.operators.kronecker import KroneckerOperator
from lowrank.solvers.equations.galerkin import Galerkin
from lowrank.solvers.equations.side import Side
from lowrank.solvers.monitor import Monitor
from lowrank.solvers.result import Callback, Result, checked
from lowrank.solvers.system import System

METHOD: Final = "rational Krylov"


@dataclass(frozen=True)
class LyapunovResult(Result[LowRankMatrix]):
    """`x` is Hermitian and positive semidefinite."""

    @property
    def factor(self) -> np.ndarray:
        """Z with X = Z Zᴴ."""
        return self.x.left


def _square(matrix: Any, name: str) -> Factor:
    factor = Factor.of(matrix.to_sparse() if isinstance(matrix, Operator) else matrix, name)
    if factor.shape[0] != factor.shape[1]:
        raise InputError(f"{name} must be square, but has shape {factor.shape}")
    return factor if factor.is_explicit else Factor(factor.explicit())


def lyapunov(
    A: MatrixLike,
    B: MatrixLike,
    E: MatrixLike | None = None,
    rtol: float = checks.DEFAULT_RTOL,
    maxiter: int | None = None,
    callback: Callback | None = None,
    *,
    check: bool = True,
    max_rank: int | None = None,
) -> LyapunovResult:
    """Solve A X Eᴴ + E X Aᴴ + B Bᴴ = 0 for a stable pencil (A, E) and a B of few columns.

    The result's `x` is a LowRankMatrix, and its `factor` is Z with X = Z Zᴴ. An unstable eigenvalue that B excites
    raises `UnstableError`. `rtol`, `maxiter`, `callback`, `check` and `max_rank` are as in `solve`.
    """
    monitor, matrix, inputs = Monitor(rtol, maxiter, callback), _square(A, "A"), checks.as_array(B, "B")
    mass = Factor.identity(matrix.shape[0], matrix.dtype) if E is None else _square(E, "E")
    inputs = inputs[:, None] if inputs.ndim == 1 else inputs
    if inputs.ndim != 2 or len(inputs) != matrix.shape[0] or mass.shape != matrix.shape:
        other = f"E has shape {mass.shape}" if mass.shape != matrix.shape else f"B has shape {inputs.shape}"
        raise InputError(f"A has shape {matrix.shape}, but {other}")
    if not abs(mass.matrix).sum(axis=1).all():
        raise SingularError("E is singular: it has a zero row, and descriptor systems are not supported")
    inputs = inputs.astype(np.result_type(inputs, matrix.dtype, mass.dtype))
    operator = KroneckerOperator([(matrix, mass.conj()), (mass, matrix.conj())])
    system = System(operator, adopt_matrix(inputs, -inputs.conj()), max_rank=max_rank)
    with monitor.running():
        result = _run(system, lambda: (Side(matrix, mass, inputs), None), monitor)
    return checked(LyapunovResult(**vars(result)), check)


def sylvester(
    A: MatrixLike,
    B: MatrixLike,
    C: LowRankMatrix | MatrixLike,
    rtol: float = checks.DEFAULT_RTOL,
    maxiter: int | None = None,
    callback: Callback | None = None,
    *,
    check: bool = True,
    max_rank: int | None = None,
) -> Result[LowRankMatrix]:
    """Solve A X + X B = C for a LowRankMatrix C. Convergence is fast when the spectra of A and −B lie apart.

    A singular equation raises `SingularError`. `rtol`, `maxiter`, `callback`, `check` and `max_rank` are as in `solve`.
    """
    monitor, first, second = Monitor(rtol, maxiter, callback), _square(A, "A"), _square(B, "B")
    rhs = C if isinstance(C, LowRankMatrix) else LowRankMatrix.from_dense(checks.as_array(C, "C", ndim=2), rtol=0.0)
    if rhs.shape != (first.shape[0], second.shape[0]):
        raise InputError(f"A and B have shapes {first.shape} and {second.shape}, but C has shape {rhs.shape}")
    system = System(KroneckerOperator([(first, None), (None, second.T)]), rhs, max_rank=max_rank)
    with monitor.running():
        return checked(two_terms(system, monitor), check)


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
    rhs = algebra.truncate(system.rhs, 0.0)
    dtype = np.result_type(operator.dtype, rhs.dtype)
    return _run(system, lambda: (Side(A, E, rhs.left.astype(dtype)), Side(B, D, rhs.right.astype(dtype))), monitor)


def _definiteness(factor: Factor) -> float:
    matrix = factor.matrix
    return float(abs(matrix.diagonal().sum()) / (abs(matrix).sum() or np.inf))


def _run(system: System, sides: Callable[[], tuple[Side, Side | None]], monitor: Monitor) -> Result:
    if system.max_rank is not None:
        checks.require_count(system.max_rank, "max_rank", 1)
    monitor.method = METHOD
    monitor.offer(system.zero(), float(system.rhs_norm > 0))
    if monitor.converged:
        return monitor.result()
    return Galerkin(*sides(), monitor, system.max_rank).run(system.rhs_norm, system.relative_residual)
