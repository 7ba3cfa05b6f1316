"""The entry point for eigenvalues."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from lowrank import algebra, checks
from lowrank.errors import IgnoredOptionWarning, InputError, InputTypeError
from lowrank.formats.block import BlockVector
from lowrank.formats.matrix import LowRankMatrix
from lowrank.formats.train.train import TensorTrain
from lowrank.internal import adopt_cores, adopt_terms, cores_of, terms_of
from lowrank.kernels import dense
from lowrank.operators.axes import AxisOperator
from lowrank.operators.convert import Matrix, as_operator
from lowrank.operators.factor import Factor
from lowrank.operators.kinds import OperatorLike
from lowrank.operators.kronecker import KroneckerOperator
from lowrank.runtime.notices import warn
from lowrank.runtime.randomness import generator
from lowrank.solvers.eigen.solver import Eigensolver, Pencil
from lowrank.solvers.eigen.start import random_train
from lowrank.solvers.monitor import Monitor
from lowrank.solvers.result import Callback, Result, checked

_DROWNED = 100  # times the rounding error: a term this weak has two digits at most


@dataclass(frozen=True)
class EigenResult(Result[BlockVector[TensorTrain]]):
    """`values` ascend, and `x` holds their trains. `value_error` estimates the largest relative error of a value."""

    values: np.ndarray
    value_error: float = float("nan")

    @property
    def vectors(self) -> list[TensorTrain]:
        """The trains as a list. They are orthonormal, in the inner product of M if there is one."""
        return list(self.x)


def eigsh(
    A: OperatorLike,
    k: int = 1,
    rtol: float = checks.DEFAULT_RTOL,
    x0: TensorTrain | LowRankMatrix | Iterable[TensorTrain | LowRankMatrix] | None = None,
    maxiter: int | None = None,
    callback: Callback | None = None,
    *,
    check: bool = True,
    max_rank: int | None = None,
    value_rtol: float | None = None,
    M: OperatorLike | None = None,
) -> EigenResult:
    """The `k` lowest eigenpairs of A v = λ M v, for a Hermitian Kronecker or TT operator `A` and a definite `M`.

    With `value_rtol` it stops on the estimated relative error of the values, which needs far lower ranks. Otherwise it
    stops when `residual`, the largest ‖Av − λMv‖ / ‖λMv‖, is within `rtol`. For a value that cannot be told from zero,
    an estimate of ‖A‖ replaces |λ|. With `max_rank` it stops once the values settle, and says how far off they may be.

    `x0` is a train or a list of them. `maxiter`, `callback` and `check` are as in `solve`. An iteration is one sweep,
    and its step also has `values` and `value_error`.
    """
    if value_rtol is not None:
        checks.require_tolerance(value_rtol, "value_rtol")
        if rtol != checks.DEFAULT_RTOL:
            warn("rtol has no effect, as value_rtol replaces it", IgnoredOptionWarning)
    monitor = Monitor(rtol if value_rtol is None else value_rtol, maxiter, callback)
    checks.require_count(k, "k", 1)
    if max_rank is not None:
        checks.require_count(max_rank, "max_rank" if k == 1 else f"max_rank, to hold {k} vectors,", k)
    with monitor.running():
        operator, size = _hermitian(A, "A")
        mass, mass_size = (None, 1.0) if M is None else _hermitian(M, "M")
        if mass:
            checks.require_same_shape(operator.row_shape, mass.row_shape)
        if k > operator.shape[0]:
            raise InputError(f"an operator of size {operator.shape[0]} has fewer than {k} eigenvalues")
        if not mass_size > 0:
            raise InputError("M must be positive definite")
        monitor.method = "eigsh"
        pencil, guesses = Pencil(operator, mass, size / mass_size), _guesses(x0, operator.column_shape)
        solver = Eigensolver(pencil, k, guesses, monitor, max_rank, value_rtol is not None)
        result = solver.run()
        if (
            solver.unresolved
            and result.converged
            and _weakest_term(operator) < _DROWNED * solver.unresolved * mass_size
        ):
            warn(
                "parts of A are lost in the rounding error of its largest entries, so values within "
                f"{solver.unresolved:.0e} of zero mean nothing: lower the wall or the penalty, or remove those points"
            )
    return checked(EigenResult(**vars(result), values=solver.values, value_error=solver.value_error), check)


def _weakest_term(operator: AxisOperator) -> float:
    """Its size, counting a factor that is not diagonal by its weakest row."""

    @cache
    def size(factor: Factor) -> float:
        rows = np.ravel(abs(factor.matrix).sum(axis=1)) if factor.is_explicit else np.ones(1)
        return float(rows.max() if factor.diagonal is not None else rows.min(where=rows > 0, initial=np.inf))

    terms = terms_of(operator) if isinstance(operator, KroneckerOperator) else ()
    return min(filter(None, (abs(w) * math.prod(map(size, factors)) for w, factors in terms)), default=math.inf)


def _hermitian(value: OperatorLike, name: str) -> tuple[AxisOperator, float]:
    """The operator, and about its norm."""
    operator = as_operator(value, name)
    operator = adopt_terms(terms_of(operator)) if isinstance(operator, Matrix) else operator
    if not isinstance(operator, AxisOperator) or operator.row_shape != operator.column_shape:
        raise InputTypeError(f"eigsh needs a square KroneckerOperator or TTOperator, not {operator!r}")
    probe = random_train(operator.row_shape, 1, operator.dtype, generator())
    image = algebra.evaluate(operator.apply(probe))
    size = algebra.norm(image)
    try:
        skew = algebra.norm(image - adopt_cores(cores_of(operator)).H @ probe)
    except (NotImplementedError, TypeError):  # a matrix-free factor without a transpose; the residual will tell
        skew = 0.0
    if skew > dense.epsilon(operator.dtype) ** 0.5 * size:
        raise InputError(
            f"eigsh needs a Hermitian operator, but ‖({name} − {name}ᴴ)x‖ is {skew / size:.1e} of ‖{name}x‖"
        )
    return operator, size


def _guesses(x0: Any, shape: tuple[int, ...]) -> list[TensorTrain]:
    given = [] if x0 is None else [x0] if isinstance(x0, TensorTrain | LowRankMatrix) else list(x0)
    trains = [TensorTrain.from_matrix(x) if isinstance(x, LowRankMatrix) else x for x in given]
    for train in trains:
        if not isinstance(train, TensorTrain):
            raise InputTypeError(f"x0 must be a train or a list of trains, not {type(train).__name__}")
        checks.require_same_shape(shape, train.shape)
    return [train / size for train in trains if (size := train.norm())]
