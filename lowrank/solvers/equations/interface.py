"""The entry points for Lyapunov, Stein, Riccati and Sylvester equations, and the checks on their arguments."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from lowrank import checks
from lowrank.errors import InputError, InputTypeError, SingularError
from lowrank.formats.matrix import LowRankMatrix
from lowrank.kernels import dense
from lowrank.operators.base import Operator
from lowrank.operators.factor import Factor
from lowrank.operators.kinds import MatrixLike
from lowrank.solvers.equations import driver
from lowrank.solvers.equations.equation import Lyapunov, Riccati, Settings, Stein, Sylvester
from lowrank.solvers.equations.factors import compressed, general_factors
from lowrank.solvers.equations.magnitudes import row_and_column_sizes
from lowrank.solvers.equations.plan import lyapunov_methods, plan, riccati_methods, sylvester_methods
from lowrank.solvers.monitor import Monitor
from lowrank.solvers.result import Callback, Result, checked
from lowrank.sparse.protocol import Factorize


@dataclass(frozen=True)
class LyapunovResult(Result[LowRankMatrix]):
    """A `Result` whose ``x`` is Hermitian and positive semidefinite, with its factor."""

    @property
    def factor(self) -> np.ndarray:
        """Z with X = Z Zᴴ."""
        return self.x.left


@dataclass(frozen=True)
class RiccatiResult(LyapunovResult):
    """A `LyapunovResult` with the optimal feedback.

    Attributes
    ----------
    feedback : ndarray, shape (m, n)
        K = Bᴴ X E. The control u = −K x minimises ∫ ‖C x‖² + ‖u‖² dt for E x′ = A x + B u.
    """

    feedback: np.ndarray = field(repr=False)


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
    method: Literal["auto", "Schur", "ADI"] = "auto",
    factorize: Factorize | None = None,
) -> LyapunovResult:
    """Solve the Lyapunov equation A X Eᴴ + E X Aᴴ + B Bᴴ = 0 for a factor Z with X = Z Zᴴ.

    Parameters
    ----------
    A : array_like or sparse matrix, shape (n, n)
        The pencil (A, E) must be stable.
    B : array_like, shape (n, m) or (n,)
        The factor of the constant term.
    E : array_like or sparse matrix, shape (n, n), optional
        The mass matrix, by default the identity. It may be indefinite, but not singular.
    rtol : float, optional
        The bound on the Frobenius norm of the residual, relative to that of B Bᴴ.
    maxiter : int, optional
        The most iterations, by default 300. One is a cycle of eight ADI steps, or the Schur solve.
    callback : callable, optional
        Called with a `Step` after each iteration.
    discrete : bool, optional
        Solve the Stein equation A X Aᴴ − E X Eᴴ + B Bᴴ = 0 instead, through the Cayley transform.
    check : bool, optional
        If false, a result that has not converged is returned, not raised.
    max_rank : int, optional
        The most columns of Z.
    method : {"auto", "Schur", "ADI"}, optional
        "auto" starts with the one of lower estimated cost, and tries the other if that falls short.
    factorize : callable, optional
        Replaces the LU of every shifted matrix, and makes "auto" start with ADI. ``factorize(M)`` returns a function
        of one vector, or an object with ``solve``, ``matvec`` or ``solve_block``, as for `inverse`. M is s·E − A,
        or (s + 1)·E + (s − 1)·A in discrete time. It is CSR if A is sparse and else an array, and s may be complex.

    Returns
    -------
    LyapunovResult
        Its ``x`` is a `LowRankMatrix`, and its ``factor`` is Z.

    Raises
    ------
    UnstableError
        If an unstable eigenvalue was found and verified. A large system may hide one that B does not excite.
    SingularError
        If E is singular.
    ConvergenceError
        If the tolerance is missed and ``check`` is true.
    InputError
        If the shapes do not fit, an entry is not finite or is masked, or the method cannot serve.

    Notes
    -----
    "Schur" is the Bartels–Stewart algorithm with iterative refinement, at a cost of order n³. "ADI" is the low-rank
    ADI iteration with residual-minimising shifts, which keeps up to six factorisations.

    The residual is computed afresh from the returned Z. Its norm cannot see a state whose numbers are small, so each
    state's own equation must also hold to 100·rtol of its terms. Where rounding alone exceeds ``rtol`` in the given
    units, the residual is taken in balanced ones, or Schur reports the error of X itself; ``message`` then says so.
    A residual is no bound on the error of X, which light damping or a non-normal A can make much larger.

    References
    ----------
    Bartels and Stewart, "Solution of the matrix equation AX + XB = C", Comm. ACM, 1972.

    Li and White, "Low rank solution of Lyapunov equations", SIAM J. Matrix Anal. Appl., 2002.

    Kürschner, "Approximate residual-minimizing shift parameters for the low-rank ADI iteration", ETNA, 2019.

    Examples
    --------
    The Gramian of a rod that is heated at one end has low rank.

    >>> import numpy as np
    >>> import scipy.sparse as sp
    >>> import lowrank as lr
    >>> A = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(200, 200))
    >>> B = np.eye(200, 1)
    >>> result = lr.lyapunov(A, B, method="ADI")
    >>> Z = result.factor
    >>> Z.shape[1] < 40
    True
    >>> bool(np.linalg.norm(A @ Z @ Z.T + Z @ (A @ Z).T + B @ B.T) < 1e-8)
    True
    """
    monitor = Monitor(rtol, maxiter, callback)
    settings = _settings(rtol, max_rank, factorize)
    matrix = _square(A, "A")
    mass = _mass(E, matrix)
    inputs = _inputs(B, matrix)
    with monitor.running():
        equation = (Stein if discrete else Lyapunov)(matrix, inputs, mass, settings)
        result = driver.run(equation, plan(equation, lyapunov_methods(equation), method), monitor)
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
    method: Literal["auto", "Schur", "ADI"] = "auto",
    factorize: Factorize | None = None,
) -> RiccatiResult:
    """Find the stabilising solution of Aᴴ X E + Eᴴ X A − Eᴴ X B Bᴴ X E + Cᴴ C = 0, as X = Z Zᴴ.

    Parameters
    ----------
    A : array_like or sparse matrix, shape (n, n)
        It may have a few unstable modes, whether or not C sees them. No stabilising start is needed.
    B : array_like, shape (n, m) or (n,)
        The inputs. For a weight R = L Lᴴ on the control, pass B L⁻ᴴ; the gain is then L⁻ᴴ times the feedback.
    C : array_like, shape (p, n) or (n,)
        The outputs.
    E : array_like or sparse matrix, shape (n, n), optional
        The mass matrix, by default the identity. It may be indefinite, but not singular.
    rtol : float, optional
        The bound on the Frobenius norm of the residual, relative to that of Cᴴ C.
    maxiter : int, optional
        The most iterations, by default 300. One is a cycle of eight RADI steps, or the Schur solve.
    callback : callable, optional
        Called with a `Step` after each iteration.
    check : bool, optional
        If false, a result that has not converged is returned, not raised.
    max_rank : int, optional
        The most columns of Z.
    method : {"auto", "Schur", "ADI"}, optional
        "auto" starts with the one of lower estimated cost, and tries the other if that falls short.
    factorize : callable, optional
        As for `lyapunov`. Its matrices are s·Eᴴ − Aᴴ; the feedback is added by the Woodbury formula.

    Returns
    -------
    RiccatiResult
        Its ``x`` is a `LowRankMatrix`, its ``factor`` is Z, and its ``feedback`` is Bᴴ X E.

    Raises
    ------
    UnstableError
        If there is no stabilising solution. It names the eigenvalue that prevents one.
    SingularError
        If E is singular.
    ConvergenceError
        If the tolerance is missed and ``check`` is true.
    InputError
        If the shapes do not fit, an entry is not finite or is masked, or the method cannot serve.

    Notes
    -----
    "Schur" is Laub's method on the Hamiltonian matrix, refined by Newton's method. "ADI" is RADI, for few inputs and
    outputs. The residual and the states are measured as in `lyapunov`. If Cᴴ C is lost in the rounding of the feedback
    term, the residual is relative to that term, and ``message`` says so.

    Stability is certified separately: by the eigenvalues of the closed loop after Schur, and after RADI by shrinking a
    random vector with ADI steps in the closed loop, which misses an unstable mode about once in a thousand. If light
    damping leaves that test undecided, there is a warning. Truncation keeps the certified feedback, and one that
    ``max_rank`` has changed is certified again.

    References
    ----------
    Laub, "A Schur method for solving algebraic Riccati equations", IEEE Trans. Automat. Control, 1979.

    Benner, Bujanović, Kürschner and Saak, "RADI: a low-rank ADI-type algorithm for large scale algebraic Riccati
    equations", Numer. Math., 2018.

    Examples
    --------
    The regulator of a double integrator has the gains 1 and √2.

    >>> import numpy as np
    >>> import lowrank as lr
    >>> A = np.array([[0.0, 1.0], [0.0, 0.0]])
    >>> result = lr.riccati(A, [0.0, 1.0], [1.0, 0.0])
    >>> result.feedback.round(4).tolist()
    [[1.0, 1.4142]]
    """
    monitor = Monitor(rtol, maxiter, callback)
    settings = _settings(rtol, max_rank, factorize)
    matrix = _square(A, "A")
    mass = _mass(E, matrix)
    inputs = _inputs(B, matrix)
    outputs = _outputs(C, matrix)
    with monitor.running():
        equation = Riccati(matrix, inputs, outputs, mass, settings)
        result = driver.run(equation, plan(equation, riccati_methods(equation), method), monitor)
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
    method: Literal["auto", "Schur", "ADI", "rational Krylov"] = "auto",
    factorize: Factorize | None = None,
) -> Result[LowRankMatrix]:
    """Solve the Sylvester equation A X + X B = C for a C of low rank.

    Parameters
    ----------
    A : array_like or sparse matrix, shape (m, m)
        Convergence is fast when the spectra of A and −B lie apart.
    B : array_like or sparse matrix, shape (n, n)
        The matrix on the right of X.
    C : LowRankMatrix or array_like, shape (m, n)
        The right-hand side.
    rtol : float, optional
        The bound on the Frobenius norm of the residual, relative to that of C.
    maxiter : int, optional
        The most iterations, by default 300. One is a cycle of eight ADI steps, an extension of the Krylov spaces, or
        the Schur solve.
    callback : callable, optional
        Called with a `Step` after each iteration.
    check : bool, optional
        If false, a result that has not converged is returned, not raised.
    max_rank : int, optional
        The largest rank of X.
    method : {"auto", "Schur", "ADI", "rational Krylov"}, optional
        "auto" tries Schur and ADI in the order of their estimated cost, and then rational Krylov.
    factorize : callable, optional
        As for `lyapunov`. It gets the matrices of both sides: s·I ± A, and s·I ± Bᴴ or its conjugate. The sign is +
        if the eigenvalues of A and B are positive on average.

    Returns
    -------
    Result
        Its ``x`` is a `LowRankMatrix`.

    Raises
    ------
    SingularError
        If rational Krylov finds an eigenvalue that A and −B share.
    ConvergenceError
        If the tolerance is missed and ``check`` is true.
    InputError
        If the shapes do not fit, an entry is not finite or is masked, or the method cannot serve.

    Notes
    -----
    "Schur" is the Bartels–Stewart algorithm with iterative refinement. "ADI" is factored ADI, which needs both spectra
    on one side of the imaginary axis. "rational Krylov" is Galerkin projection with adaptive poles, for any spectra.

    The residual is computed afresh from the returned factors, and every row and column of X is also resolved relative
    to its own size, as in `lyapunov`. The error of X is larger than the residual where A and −B nearly share an
    eigenvalue.

    References
    ----------
    Bartels and Stewart, "Solution of the matrix equation AX + XB = C", Comm. ACM, 1972.

    Benner, Li and Truhar, "On the ADI method for Sylvester equations", J. Comput. Appl. Math., 2009.

    Druskin and Simoncini, "Adaptive rational Krylov subspaces for large-scale dynamical systems", Systems Control
    Lett., 2011.

    Examples
    --------
    With diagonal matrices and a C of ones, X is a Cauchy matrix.

    >>> import numpy as np
    >>> import lowrank as lr
    >>> a, b = np.arange(1.0, 101.0), np.arange(1.0, 81.0)
    >>> C = lr.LowRankMatrix(np.ones(100), np.ones(80))
    >>> result = lr.sylvester(np.diag(a), np.diag(b), C, method="rational Krylov")
    >>> bool(np.allclose(result.x.to_dense(), 1 / np.add.outer(a, b)))
    True
    >>> result.x.rank < 20
    True
    """
    monitor = Monitor(rtol, maxiter, callback)
    settings = _settings(rtol, max_rank, factorize)
    first = _square(A, "A")
    second = _square(B, "B")
    rhs = C if isinstance(C, LowRankMatrix) else checks.as_array(C, "C", ndim=2)
    if rhs.shape != (first.shape[0], second.shape[0]):
        raise InputError(f"A and B have shapes {first.shape} and {second.shape}, but C has shape {rhs.shape}")
    dtype = np.result_type(first.dtype, second.dtype, rhs.dtype)
    with monitor.running():
        left, right = _factored(rhs, np.result_type(dtype, float))
        equation = Sylvester(first, second, left, right, dtype, settings)
        result = driver.run(equation, plan(equation, sylvester_methods(equation), method), monitor)
    return checked(result, check)


def _settings(rtol: float, max_rank: int | None, factorize: Factorize | None) -> Settings:
    if max_rank is not None:
        max_rank = checks.as_count(max_rank, "max_rank", 1)
    if factorize is not None and not callable(factorize):
        raise InputTypeError(f"factorize must be a function of one matrix, not {type(factorize).__name__}")
    return Settings(float(rtol), max_rank, factorize)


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


def _inputs(B: Any, A: Any) -> np.ndarray:
    given = checks.as_array(B, "B")
    if given.ndim not in (1, 2) or len(given) != A.shape[0]:
        raise InputError(f"A has shape {A.shape}, but B has shape {given.shape}: it needs a row for each state")
    return _with_a_column(given[:, None] if given.ndim == 1 else given)


def _outputs(C: Any, A: Any) -> np.ndarray:
    """Cᴴ."""
    given = checks.as_array(C, "C")
    if given.ndim not in (1, 2) or given.shape[-1] != A.shape[0]:
        raise InputError(f"A has shape {A.shape}, but C has shape {given.shape}: it needs a column for each state")
    return _with_a_column(dense.adjoint(np.atleast_2d(given)))


def _with_a_column(block: np.ndarray) -> np.ndarray:
    return block if block.size else np.zeros((len(block), 1), block.dtype)


def _factored(C: LowRankMatrix | np.ndarray, dtype: np.dtype) -> list[np.ndarray]:
    """L and R with C = L Rᴴ, whose small rows and columns keep their digits."""
    if not isinstance(C, LowRankMatrix):
        return general_factors(C.astype(dtype), row_and_column_sizes(C))
    left = C.left.astype(dtype)
    right = C.right.conj().astype(dtype)
    # Each pair of columns shares its weight evenly, so that the norms of the rows mean something.
    left_sizes, right_sizes = (np.sqrt(np.abs(factor).max(axis=0, initial=0)) for factor in (left, right))
    used = (left_sizes > 0) & (right_sizes > 0)
    ratio = right_sizes[used] / left_sizes[used]
    return compressed([left[:, used] * ratio, right[:, used] / ratio])
