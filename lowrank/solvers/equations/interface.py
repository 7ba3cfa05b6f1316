"""The entry points for Lyapunov, Stein, Sylvester and Riccati equations."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lowrank import checks
from lowrank.errors import InputError, SingularError
from lowrank.formats.matrix import LowRankMatrix
from lowrank.kernels import dense
from lowrank.operators.base import Operator
from lowrank.operators.factor import Factor
from lowrank.operators.kinds import MatrixLike
from lowrank.runtime.threads import one_thread
from lowrank.solvers.equations import direct
from lowrank.solvers.equations.choice import solve_equation
from lowrank.solvers.equations.equation import Equation
from lowrank.solvers.equations.truncation import compressed
from lowrank.solvers.monitor import Monitor
from lowrank.solvers.result import Callback, Result, checked


@dataclass(frozen=True)
class LyapunovResult(Result[LowRankMatrix]):
    """`x` is Hermitian and positive semidefinite."""

    @property
    def factor(self) -> np.ndarray:
        """Z with X = Z Zᴴ."""
        return self.x.left


@dataclass(frozen=True)
class RiccatiResult(LyapunovResult):
    """`feedback` is K = Bᴴ X E. The control u = −K x minimises ∫ ‖C x‖² + ‖u‖² dt for E x′ = A x + B u."""

    feedback: np.ndarray = field(repr=False)


def _square(matrix: Any, name: str) -> Any:
    factor = Factor.of(matrix.to_sparse() if isinstance(matrix, Operator) else matrix, name)
    if factor.shape[0] != factor.shape[1] or not factor.shape[0]:
        raise InputError(f"{name} must be square and not empty, but has shape {factor.shape}")
    return factor.explicit()


def _mass(E: Any, A: Any) -> Any:
    if E is None:
        return Factor.identity(A.shape[0]).matrix
    E = _square(E, "E")
    if E.shape != A.shape:
        raise InputError(f"A has shape {A.shape}, but E has shape {E.shape}")
    if not (abs(E).sum(axis=1).all() and abs(E).sum(axis=0).all()):
        raise SingularError("E is singular: it has a zero row or column, and descriptor systems are not supported")
    return E


def _columns(values: Any, name: str, A: Any, transposed: bool = False) -> np.ndarray:
    given = checks.as_array(values, name)
    array = given[:, None] if given.ndim == 1 else dense.adjoint(given) if transposed else given
    if array.ndim != 2 or len(array) != A.shape[0]:
        needs = f"a {'column' if transposed else 'row'} for each state"
        raise InputError(f"A has shape {A.shape}, but {name} has shape {given.shape}: it needs {needs}")
    array = array.conj() if transposed and given.ndim == 1 else array
    return array if array.size else np.zeros((len(array), 1), array.dtype)


def _solve(
    sides: list[tuple], dtype: np.dtype, monitor: Monitor, max_rank: int | None, discrete: bool = False
) -> Result:
    if max_rank is not None:
        checks.require_count(max_rank, "max_rank", 1)
    with monitor.running():
        return solve_equation(Equation(sides, dtype, monitor.rtol, discrete), monitor, max_rank)


def lyapunov(
    A: MatrixLike,
    B: MatrixLike,
    E: MatrixLike | None = None,
    rtol: float = checks.DEFAULT_RTOL,
    maxiter: int | None = None,
    callback: Callback | None = None,
    *,
    discrete: bool = False,
    check: bool = True,
    max_rank: int | None = None,
) -> LyapunovResult:
    """Solve A X Eᴴ + E X Aᴴ + B Bᴴ = 0, or with `discrete` A X Aᴴ − E X Eᴴ + B Bᴴ = 0, for a stable pencil (A, E).

    The result's `x` is a LowRankMatrix, and its `factor` is Z with X = Z Zᴴ. Besides the residual, every state is
    resolved relative to its own size, whatever its unit. An unstable eigenvalue raises `UnstableError`, though a large
    system may hide one that B does not excite. `rtol`, `maxiter`, `callback`, `check` and `max_rank` are as in `solve`.
    """
    monitor, matrix = Monitor(rtol, maxiter, callback), _square(A, "A")
    mass, inputs = _mass(E, matrix), _columns(B, "B", matrix)
    dtype = np.result_type(matrix.dtype, mass.dtype, inputs)
    if discrete:  # the Cayley transform, which doubles the residual and the constant term alike
        matrix, mass = (M.astype(np.result_type(M.dtype, float)) for M in (matrix, mass))
        matrix, mass, inputs = matrix - mass, matrix + mass, math.sqrt(2) * inputs.astype(np.result_type(dtype, float))
    result = _solve([(matrix, mass, inputs, inputs[:, :0])], dtype, monitor, max_rank, discrete)
    return checked(LyapunovResult(**vars(result)), check)


def riccati(
    A: MatrixLike,
    B: MatrixLike,
    C: MatrixLike,
    E: MatrixLike | None = None,
    rtol: float = checks.DEFAULT_RTOL,
    maxiter: int | None = None,
    callback: Callback | None = None,
    *,
    check: bool = True,
    max_rank: int | None = None,
) -> RiccatiResult:
    """The stabilising solution of Aᴴ X E + Eᴴ X A − Eᴴ X B Bᴴ X E + Cᴴ C = 0, for few inputs B and outputs C.

    The result's `factor` is Z with X = Z Zᴴ, and its `feedback` is Bᴴ X E. A may have a few unstable modes, whether or
    not C sees them. If there is no stabilising solution, `UnstableError` names the eigenvalue that prevents it. For a
    weight R = L Lᴴ on the control, pass B L⁻ᴴ; the gain is then L⁻ᴴ times the feedback.
    `rtol`, `maxiter`, `callback`, `check` and `max_rank` are as in `solve`.
    """
    monitor, matrix = Monitor(rtol, maxiter, callback), _square(A, "A")
    mass, inputs, outputs = _mass(E, matrix), _columns(B, "B", matrix), _columns(C, "C", matrix, transposed=True)
    dtype = np.result_type(matrix.dtype, mass.dtype, inputs, outputs)
    result = _solve([(matrix.conj().T, mass.conj().T, outputs, inputs)], dtype, monitor, max_rank)
    factor = result.x.left
    feedback = dense.adjoint(mass.conj().T @ (factor @ (dense.adjoint(factor) @ inputs)))
    return checked(RiccatiResult(**vars(result), feedback=feedback), check)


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
    """Solve A X + X B = C for a C of low rank. Convergence is fast when the spectra of A and −B lie apart.

    Besides the residual, every row and column is resolved relative to its own size. A singular equation raises
    `SingularError`. `rtol`, `maxiter`, `callback`, `check` and `max_rank` are as in `solve`.
    """
    monitor, first, second = Monitor(rtol, maxiter, callback), _square(A, "A"), _square(B, "B")
    rhs = C if isinstance(C, LowRankMatrix) else checks.as_array(C, "C", ndim=2)
    if rhs.shape != (first.shape[0], second.shape[0]):
        raise InputError(f"A and B have shapes {first.shape} and {second.shape}, but C has shape {rhs.shape}")
    dtype = np.result_type(first.dtype, second.dtype, rhs.dtype)
    with one_thread():
        left, right = _factored(rhs, np.result_type(dtype, float))
    # ADI wants the spectra on the left.
    sign = -1 if sum(matrix.diagonal().real.mean() for matrix in (first, second)) > 0 else 1
    pairs = (sign * first, -sign * left), (sign * second.conj().T, right)
    sides = [(matrix, Factor.identity(len(factor)).matrix, factor, factor[:, :0]) for matrix, factor in pairs]
    return checked(_solve(sides, dtype, monitor, max_rank), check)


def _factored(C: LowRankMatrix | np.ndarray, dtype: np.dtype) -> list[np.ndarray]:
    """L and R with C = L Rᴴ, whose small rows and columns keep their digits."""
    if not isinstance(C, LowRankMatrix):
        return direct.factors_of(C.astype(dtype), direct.even_scales(C))
    left, right = C.left.astype(dtype), C.right.conj().astype(dtype)
    sizes = np.sqrt([np.abs(factor).max(axis=0, initial=0) for factor in (left, right)])
    used = sizes.all(axis=0)
    ratio = sizes[1, used] / sizes[0, used]
    return compressed([left[:, used] * ratio, right[:, used] / ratio])
