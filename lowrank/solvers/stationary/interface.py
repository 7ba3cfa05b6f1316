"""The entry point for stationary states."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lowrank import algebra, checks
from lowrank.errors import InputError, InputTypeError
from lowrank.formats.matrix import LowRankMatrix
from lowrank.formats.train.gaussian import random_train
from lowrank.formats.train.train import TensorTrain
from lowrank.internal import adopt_cores, adopt_train, cores_of
from lowrank.kernels import dense
from lowrank.operators.axes import AxisOperator
from lowrank.operators.convert import as_operator
from lowrank.operators.cores import Core, SplitCore
from lowrank.operators.factor import Factor
from lowrank.operators.kinds import OperatorLike
from lowrank.operators.train import TTOperator
from lowrank.runtime.notices import warn
from lowrank.runtime.randomness import generator
from lowrank.solvers.monitor import Monitor
from lowrank.solvers.result import Callback, Result, Status, checked
from lowrank.solvers.stationary.estimate import LEAK_ADVICE, Problem
from lowrank.solvers.stationary.local import in_dtype, product_of
from lowrank.solvers.stationary.mean_field import mean_field
from lowrank.solvers.stationary.solver import StationarySolver
from lowrank.solvers.stationary.wells import check_other_wells

# Only the order of magnitude of the norm is needed. Several probes guard against cancellation in one.
_NORM_PROBES = 4
# The sums of a generator's columns are zero to so many roundings of its norm.
_CONSERVATION_ROUNDINGS = 100
# An operator that is no generator has column sums of both signs among so many random columns.
_SAMPLED_COLUMNS = 64


@dataclass(frozen=True)
class StationaryResult(Result[TensorTrain]):
    """The stationary state that `stationary` found.

    It is a `Result` whose ``residual`` is relative to the ``gap``. See the notes of `stationary`.

    Attributes
    ----------
    gap : float
        An estimate, as a rule from above, of the second smallest singular value of the scaled A, in its units. For a
        reversible chain of weakly correlated axes it is about the slowest rate of relaxation.
    """

    gap: float


def stationary(
    A: OperatorLike,
    weights: TensorTrain | LowRankMatrix | ArrayLike | None = None,
    rtol: float = checks.DEFAULT_RTOL,
    x0: TensorTrain | LowRankMatrix | ArrayLike | None = None,
    maxiter: int | None = None,
    callback: Callback | None = None,
    *,
    check: bool = True,
    max_rank: int | None = None,
    seed: int = 0,
) -> StationaryResult:
    """Solve A x = 0 with ⟨weights, x⟩ = 1 for a tensor train: the stationary state of x′ = A x.

    Parameters
    ----------
    A : KroneckerOperator, TTOperator or matrix
        A square singular operator, such as a Lindbladian or a Markov generator whose columns sum to zero. If the rows
        of your generator Q sum to zero, pass ``Q.T``. For a transition matrix, subtract the identity.
    weights : TensorTrain, LowRankMatrix or array, optional
        Ones by default, so that x sums to 1. For a Lindbladian it is vec(I) on each axis, so that the trace is 1.
    rtol : float, optional
        Stop when the residual relative to the gap is within this. It estimates the error of x: see the Notes.
    x0 : TensorTrain, LowRankMatrix or array, optional
        A guess, such as the answer for nearby rates. The default is the mean-field state.
    maxiter : int, optional
        The greatest number of sweeps, 100 by default. A sweep goes once from one end of the train to the other.
    callback : callable, optional
        Called with a `Step` after each sweep.
    check : bool, optional
        Whether to raise if the tolerance is missed. Otherwise the result says so.
    max_rank : int, optional
        A limit on the ranks of x.
    seed : int, optional
        For the subspace expansion, and the searches for the gap and for other wells. Equal calls give equal answers.

    Returns
    -------
    StationaryResult
        With the train ``x``, normalised to rounding, its ``residual``, and the estimated ``gap``.

    Raises
    ------
    ConvergenceError
        If `check` is set and the tolerance is missed, as it is if `A` is not singular. Its ``result`` holds the best
        iterate.
    SingularError
        If a second null vector is found, so that x is not unique, or a process is too slow to be told from one.
    InputError
        If the null vector is orthogonal to the weights, the shapes differ, or `A` is evidently the transpose of a
        generator. With explicit `weights` the last is a warning.
    InputTypeError
        If `A` is not square or has no structure along axes, or a matrix-free factor has no transpose.

    Notes
    -----
    The residual is ‖A x‖ / (gap·‖x‖), an estimate of the relative error that does not change if `A` is scaled. It is
    divided by the cosine between x and the weights, by which normalising magnifies an error.

    The 2-norm hardly controls sums. So where `A` conserves the sum or the trace, the solver works in the norm
    (Σ x²/p)^½, where p is the product of the marginals of x, mixed with a little of the uniform law. That bounds the
    1-norm, or the trace norm. The residual, the gap and the cosine are all in this norm. So the result is an estimate
    of the error in the 1-norm, and no bound. It says nothing of the relative error of a tiny probability.

    If a train of far lower rank lies within the tolerance of the converged one, it is returned instead. Its residual
    is then that of the converged train plus their distance, and is marked as ``estimated``.

    If the gap is zero, x is not unique. It comes from a sparse LU where that is cheap, up to about 200² or 20³ states.
    Otherwise it is the least ‖Aᴴf‖ that a short search finds among observables f of low rank. These include the charges
    that A conserves modulo any number, which are solved for exactly. The bases of the answer are searched for slow
    modes too. If the mean field has several fixed points, as in a switch or an absorbing chain, more solves start from
    those, and lower the gap until they agree. ``iterations`` and the callback leave them out. A well or a closed class
    that none of these finds is missed, so for a large A the result proves neither uniqueness nor a bound on the error.

    The method is a single-site sweep with subspace expansion, whose bases hold the conserved weights exactly. Each
    local problem is solved for a Markov chain, and otherwise gets an implicit Euler step that grows as the residual
    falls. Where sweeps gain little, Gauss–Newton steps on all cores at once look for an answer of lower rank.

    References
    ----------
    S. V. Dolgov, A tensor decomposition algorithm for large ODEs with conservation laws, Comput. Methods Appl. Math.
    19 (2019).

    C. T. Kelley and D. E. Keyes, Convergence analysis of pseudo-transient continuation, SIAM J. Numer. Anal. 35 (1998).

    Examples
    --------
    The exclusion process on 8 sites, whose current is (8 + 2)/(4·8 + 2):

    >>> import numpy as np
    >>> import lowrank as lr
    >>> fill, drain = np.eye(2, k=-1), np.eye(2, k=1)
    >>> empty, full = np.diag([1, 0]), np.diag([0, 1])
    >>> terms = [(1, {0: fill - empty}), (1, {7: drain - full})]
    >>> terms += [(1, {k: drain, k + 1: fill}) for k in range(7)] + [(-1, {k: full, k + 1: empty}) for k in range(7)]
    >>> x = lr.stationary(lr.KroneckerOperator.from_terms([2] * 8, terms)).x
    >>> print(f"{x[..., 1].sum():.6f} {10 / 34:.6f}")
    0.294118 0.294118
    """
    monitor = Monitor(rtol, maxiter, callback, resumable=True)
    monitor.method = "stationary"
    if max_rank is not None:
        max_rank = checks.as_count(max_rank, "max_rank", 1)
    seed = checks.as_count(seed, "seed", 0)

    with monitor.running():
        operator = as_operator(A, "A")
        if not isinstance(operator, AxisOperator) or operator.row_shape != operator.column_shape:
            raise InputTypeError(f"stationary needs a square KroneckerOperator or TTOperator, not {operator!r}")
        shape = operator.row_shape
        given = None if weights is None else _as_train(weights, shape, "weights")
        guess = None if x0 is None else _as_train(x0, shape, "x0")
        if given is not None and not given.norm() > 0:
            raise InputError("the weights are all zero")
        dtype = np.result_type(operator.dtype, *(x.dtype for x in (given, guess) if x is not None))
        double = np.result_type(dtype, float)

        normalised, norm = _normalised(operator, double, seed)
        noise = _CONSERVATION_ROUNDINGS * dense.epsilon(operator.dtype)
        given = None if given is None else in_dtype(given, double)
        conserved = _conserved_weights(normalised, given, noise)
        guess = in_dtype(guess, double) if guess is not None and guess.norm() > 0 else None
        ones = _ones(shape, double)
        leaky_start = _start_if_leak_is_small(normalised, noise, monitor.rtol, seed) if conserved is None else None
        is_leaky = leaky_start is not None
        if is_leaky:
            conserved = ones
        problem = Problem(normalised, ones if given is None else given, conserved, is_leaky, dtype, seed)
        solver = StationarySolver(problem, monitor, max_rank)
        failure = solver.solve(leaky_start if guess is None else guess)
        if monitor.converged:
            failure = check_other_wells(solver)
        if monitor.converged:
            solver.estimator.offer_lower_rank(monitor)
        result = monitor.result(failure, advice=None if monitor.converged else _advice(solver, failure))
    return checked(StationaryResult(**vars(result), gap=solver.estimator.gap * norm), check)


def _advice(solver: StationarySolver, failure: Status) -> str | None:
    if solver.nonzero_eigenvalue is not None:
        return (
            f"A is not singular: the eigenvalue nearest to zero that was found is {solver.nonzero_eigenvalue:.1e} "
            f"times its norm. {LEAK_ADVICE}"
        )
    return solver.estimator.cause_of_stagnation(solver.monitor.best) if failure == "stagnation" else None


def _as_train(value: Any, shape: tuple[int, ...], name: str) -> TensorTrain:
    if isinstance(value, LowRankMatrix):
        value = TensorTrain.from_matrix(value)
    if isinstance(value, np.ndarray | list | tuple):
        array = checks.as_array(value, name)
        value = TensorTrain.from_dense(array.reshape(shape) if array.shape == (math.prod(shape),) else array, 0)
    if not isinstance(value, TensorTrain):
        raise InputTypeError(f"{name} must be a train or an array, not {type(value).__name__}")
    if value.shape != shape:
        raise InputError(f"A acts on shape {shape}, but {name} has shape {value.shape}")
    return value


def _ones(shape: tuple[int, ...], dtype: np.dtype) -> TensorTrain:
    return product_of([np.ones(n, dtype) for n in shape])


def _with_unit_factors(core: Core, dtype: np.dtype) -> SplitCore:
    """The sizes of the factors go into the coefficients, as powers of 2, so that products of factors stay in range."""
    factors = []
    sizes = []
    for factor in core.factors:
        largest = float(abs(factor.matrix).max()) if factor.is_explicit else 0.0
        size = 2.0 ** math.floor(math.log2(largest)) if largest else 1.0
        factors.append(factor if size == 1 else Factor(factor.matrix / size))
        sizes.append(size)
    return SplitCore(factors, (core.coefficients * np.array(sizes)[:, None]).astype(dtype))


def _normalised(operator: AxisOperator, dtype: np.dtype, seed: int) -> tuple[TTOperator, float]:
    """The operator over its gain on random vectors, with most of its spectrum to the right of zero, and that gain."""
    A = adopt_cores([_with_unit_factors(core, dtype) for core in cores_of(operator)])
    rng = generator(seed)
    probes = [random_train(A.row_shape, 1, dtype, rng) for _ in range(_NORM_PROBES)]
    images = [A @ probe for probe in probes]
    norm = max(image.norm() for image in images)
    if not math.isfinite(norm):
        raise InputError("the norm of A overflows: divide it by a large number")
    trace = sum(algebra.inner(probe, image) for probe, image in zip(probes, images))
    return A / math.copysign(norm or 1, trace.real), norm


def _conserved_weights(A: TTOperator, given: TensorTrain | None, noise: float) -> TensorTrain | None:
    """The first left null vector among the `given` weights, ones and vec(I). The user may normalise by any other."""
    shape = A.row_shape
    candidates = [_ones(shape, A.dtype)]
    if all(math.isqrt(n) ** 2 == n for n in shape):
        candidates.append(adopt_train([np.eye(math.isqrt(n), dtype=A.dtype).reshape(1, n, 1) for n in shape]))
    if given is not None:
        candidates.insert(0, given)
    # Cores of norm 1 keep a long train within the range of a float.
    candidates = [adopt_train([core / dense.frobenius(core) for core in w.cores]) for w in candidates]

    def annihilates(operator: TTOperator, w: TensorTrain) -> bool:
        return algebra.norm(operator.apply(w)) <= noise * w.norm()

    try:
        conserved = next((w for w in candidates if annihilates(A.H, w)), None)
    except (NotImplementedError, TypeError) as error:
        raise InputTypeError("stationary needs the adjoint of A: give each matrix-free factor an rmatvec") from error
    if conserved is not None:
        if given is None and conserved is not candidates[0]:
            warn(
                "A conserves the trace and not the sum, but x is normalised to sum to 1: for a density matrix of trace "
                "1, pass vec(I) on each axis as the weights"
            )
        return conserved if conserved.rank == 1 else algebra.truncate(conserved, noise)
    if given is None and annihilates(A, candidates[0]):
        raise InputError(
            "the rows of A sum to zero and its columns do not, so its null vector is constant: for the stationary law "
            "of such a generator pass its transpose, A.T"
        )
    if given is not None and annihilates(A, candidates[0]):
        warn(
            "the weights are themselves the null vector of A: for a stationary state, pass its conjugate transpose A.H"
        )
    return None


def _start_if_leak_is_small(A: TTOperator, noise: float, rtol: float, seed: int) -> TensorTrain | None:
    """The mean field of a generator that loses probability only from rare states, as at the edge of a truncation."""
    shape = A.row_shape
    leak = A.T @ _ones(shape, A.dtype)
    samples = leak.entries(generator(seed).integers(shape, size=(_SAMPLED_COLUMNS, len(shape))))
    is_loss_everywhere = samples.real.min() >= -noise and np.abs(samples.imag).max() <= noise
    if not is_loss_everywhere:
        return None
    leak = algebra.truncate(leak, noise)
    closed = A - TTOperator.diagonal(leak)
    start = product_of([np.abs(marginal) for marginal in mean_field(closed, [np.ones(n, A.dtype) for n in shape])])
    return start if abs(algebra.inner(leak, start)) <= rtol else None
