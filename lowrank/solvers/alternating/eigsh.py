"""The smallest eigenpairs of a Hermitian operator, by alternating minimisation of the block Rayleigh quotient."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg

from lowrank import algebra, checks
from lowrank.errors import InputError, InputTypeError
from lowrank.formats.block import BlockVector
from lowrank.formats.matrix import LowRankMatrix
from lowrank.formats.train import rounding
from lowrank.formats.train.chains import Combination
from lowrank.formats.train.train import TensorTrain
from lowrank.internal import adopt_blocks, adopt_train, chain_of, cores_of
from lowrank.kernels import dense, ranges
from lowrank.operators.axes import AxisOperator
from lowrank.operators.convert import as_operator
from lowrank.operators.cores import Applied, identity_core
from lowrank.operators.kinds import OperatorLike
from lowrank.runtime.randomness import generator
from lowrank.solvers.alternating.davidson import davidson
from lowrank.solvers.alternating.frames import RESIDUAL, SOLUTION, Frames, smallest_rank
from lowrank.solvers.alternating.local_preconditioner import LocalPreconditioner, LocalTerm, ModeCache, mode_key
from lowrank.solvers.monitor import Monitor, Trend
from lowrank.solvers.result import Callback, Result, Status, checked

_DEFAULT_MAXITER = 100
_LEAST_KICK, _FIRST_RANK, _DISTURBANCE = 4, 8, 1e-2
_ALWAYS_DIRECT, _LARGEST_DIRECT = 128, 1500
_OPERATOR, _IDENTITY = 0, 1


@dataclass(frozen=True)
class EigenResult(Result[BlockVector[TensorTrain]]):
    """`values` ascend, and `vectors` are their orthonormal trains. `x` holds the same trains as a BlockVector."""

    values: np.ndarray

    @property
    def vectors(self) -> list[TensorTrain]:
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
) -> EigenResult:
    """The `k` algebraically smallest eigenpairs of a Hermitian Kronecker or TT operator.

    `residual` is the largest ‖Av − λv‖ / |λ|. For an eigenvalue that is zero to working precision, an estimate of ‖A‖
    replaces |λ|. A small residual proves an eigenpair, but no iterative method proves that none lies below it.
    `x0` is a train or a list of them. `rtol`, `maxiter`, `callback`, `check` and `max_rank` are as in `solve`; an
    iteration is one sweep.
    """
    monitor, operator = Monitor(rtol, maxiter, callback), as_operator(A, "A")
    checks.require_count(k, "k", 1)
    if max_rank is not None:
        checks.require_count(max_rank, "max_rank", k)
    if not isinstance(operator, AxisOperator) or operator.row_shape != operator.column_shape:
        raise InputTypeError(f"eigsh needs a square KroneckerOperator or TTOperator, not {operator!r}")
    if k > operator.shape[0]:
        raise InputError(f"an operator of size {operator.shape[0]} has fewer than {k} eigenvalues")
    monitor.method = "eigsh"
    with monitor.running():
        return checked(_Eigensolver(operator, k, monitor, max_rank).run(x0), check)


def _random_train(shape: tuple[int, ...], rank: int, dtype: np.dtype, rng: np.random.Generator) -> TensorTrain:
    ranks = [1, *[rank] * (len(shape) - 1), 1]
    cores = [dense.gaussian(rng, size, dtype) / math.sqrt(size[0] * size[1]) for size in zip(ranks, shape, ranks[1:])]
    train = adopt_train(cores)
    return train / train.norm()


class _Eigensolver:
    def __init__(self, operator: AxisOperator, count: int, monitor: Monitor, max_rank: int | None) -> None:
        self._operator, self._count, self._monitor, self._max_rank = operator, count, monitor, max_rank
        self._caches: dict[tuple, ModeCache] = defaultdict(ModeCache)
        self._rng, self._epsilon = generator(), dense.epsilon(operator.dtype)
        probe = _random_train(operator.row_shape, 1, operator.dtype, self._rng)
        image = operator.apply(probe)
        self._size = algebra.norm(image)
        try:
            skew = algebra.norm(algebra.Sum.of([1.0, -1.0], [image, operator.H.apply(probe)]))
        except (NotImplementedError, TypeError):  # a matrix-free factor without a transpose; the residual will tell
            skew = 0.0
        if skew > math.sqrt(self._epsilon) * self._size:
            raise InputError(f"eigsh needs a Hermitian operator, but ‖(A − Aᴴ)x‖ is {skew / self._size:.1e} of ‖Ax‖")

    def _start(self, x0: Any) -> list[TensorTrain]:
        given = [] if x0 is None else [x0] if isinstance(x0, TensorTrain | LowRankMatrix) else list(x0)
        trains = [TensorTrain.from_matrix(x) if isinstance(x, LowRankMatrix) else x for x in given[: self._count]]
        for train in trains:
            if not isinstance(train, TensorTrain):
                raise InputTypeError(f"x0 must be a train or a list of trains, not {type(train).__name__}")
            checks.require_same_shape(self._operator.column_shape, train.shape)
        shape, dtype = self._operator.row_shape, self._operator.dtype
        rank = max(min(_FIRST_RANK, (self._max_rank or _FIRST_RANK * self._count) // self._count), 1)
        starts = [_random_train(shape, rank, dtype, self._rng) for _ in range(self._count)]
        # A guess that is exactly some higher eigenvector would never be left.
        for index, train in enumerate(trains):
            weights, max_rank = (
                [1 / (train.norm() or 1), _DISTURBANCE],
                self._max_rank and self._max_rank // self._count,
            )
            starts[index] = algebra.combine(weights, [train, starts[index]], 0.0, max_rank=max_rank)
        return starts

    def run(self, x0: Any) -> EigenResult:
        monitor, operator, start = self._monitor, self._operator, self._start(x0)
        operators = [cores_of(operator), [identity_core(n) for n in operator.row_shape]]
        dtype = np.result_type(operator.dtype, *(train.dtype for train in start))
        tests = _random_train(operator.row_shape, _LEAST_KICK, dtype, self._rng)
        self._frames = frames = Frames(operators, [], start, tests, dtype)
        progress, values, best_values = Trend(patience=8, factor=0.9), self._solve_local(math.inf), np.zeros(0)
        residual, tightness = math.inf, 0.5
        failure: Status | None = None
        while failure is None:
            x = adopt_blocks(frames.blocks())
            before, residual = residual, self._measure(x, values)
            monitor.offer(x, residual)
            best_values = values if monitor.best is x else best_values
            if monitor.converged or monitor.exhausted(_DEFAULT_MAXITER):
                failure = "maxiter"
            elif progress.stalled(residual):
                failure = "max_rank" if x.rank == self._max_rank else "stagnation"
            else:
                tightness *= 0.4 if 0.5 * before < residual < 100 * monitor.rtol else 1
                # Ranks need not serve the final tolerance while the iterate is far from it.
                tolerance = tightness * max(monitor.rtol, 1e-3 * min(residual, 1)) / math.sqrt(frames.count)
                values = self._sweep(values, tolerance, max(_LEAST_KICK, (x.rank or 0) // 4))
                monitor.iterations += 1
        return EigenResult(**vars(monitor.result(failure)), values=best_values)

    def _scales(self, values: np.ndarray) -> np.ndarray:
        return np.where(np.abs(values) > 16 * self._epsilon * self._size, np.abs(values), self._size or 1.0)

    def _measure(self, x: Sequence[TensorTrain] | BlockVector, values: np.ndarray) -> float:
        pairs = zip(x, values.tolist())
        chains = (
            Combination([1.0, -value], [Applied(cores_of(self._operator), chain_of(v)), chain_of(v)])
            for v, value in pairs
        )
        return float(max(np.array([rounding.norm(chain) for chain in chains]) / self._scales(values)))

    def _local_residual(
        self, x: np.ndarray, values: np.ndarray, left: int = SOLUTION, right: int = SOLUTION
    ) -> np.ndarray:
        operator, identity = (self._frames.operator(index, left, right) for index in (_OPERATOR, _IDENTITY))
        masses = x if left == right == SOLUTION else map(identity.__call__, x)
        return np.array([operator(block) - value * mass for block, value, mass in zip(x, values.tolist(), masses)])

    def _sweep(self, values: np.ndarray, tolerance: float, kick: int) -> np.ndarray:
        frames = self._frames
        while frames.position < frames.count - 1:
            error = max(tolerance * self._scales(values).min(), 4 * self._epsilon * self._size)
            basis = self._truncate(values, error)
            room = kick if self._max_rank is None else min(kick, self._max_rank - basis.shape[1])
            frames.advance(basis, partial(self._local_residual, frames.active, values, right=RESIDUAL), kick, room)
            values = self._solve_local(0.3 * error)
        if frames.count == 1:
            values = self._solve_local(0.3 * tolerance * self._scales(values).min())
        frames.turn()
        return values

    def _truncate(self, values: np.ndarray, error: float) -> np.ndarray:
        frames = self._frames
        u, singular, vh = ranges.svd(frames.unfolded(frames.active))

        def cut(rank: int) -> np.ndarray:
            return frames.folded(dense.matmul(u[:, :rank] * singular[:rank], vh[:rank]))

        def acceptable(rank: int) -> bool:  # the second test keeps the vectors independent
            change = self._local_residual(frames.active - cut(rank), values)
            return dense.frobenius(change) <= error and dense.frobenius(singular[rank:]) < 0.01

        most = len(singular) if self._max_rank is None else max(self._max_rank - 1, self._count)
        rank = smallest_rank(min(len(singular), most), acceptable, guess=min(len(singular), most) - 1)
        frames.active = cut(rank)
        return u[:, :rank]

    def _solve_local(self, tolerance: float) -> np.ndarray:
        frames, shape = self._frames, self._frames.active.shape
        operator, vectors = frames.operator(_OPERATOR), frames.active.reshape(self._count, -1).T
        settled = False
        if len(vectors) > max(_ALWAYS_DIRECT, 8 * self._count):

            def by_columns(function: Callable[[np.ndarray], np.ndarray]) -> Callable[[np.ndarray], np.ndarray]:
                return lambda block: np.array([function(column.reshape(shape[1:])).ravel() for column in block.T]).T

            values, vectors, settled = davidson(
                by_columns(operator.__call__), lambda shift: by_columns(self._preconditioner(shift)), vectors, tolerance
            )
            settled = settled or len(vectors) > _LARGEST_DIRECT
        if not settled:
            values, vectors = scipy.linalg.eigh(operator.to_dense(), subset_by_index=(0, self._count - 1))
        frames.active = np.ascontiguousarray(vectors.T, frames.active.dtype).reshape(shape)
        return values

    def _preconditioner(self, shift: float) -> Callable[[np.ndarray], np.ndarray]:
        frames = self._frames
        terms = [LocalTerm(0, 0, 1.0, frames.operator(_OPERATOR)), LocalTerm(0, 0, -shift, frames.operator(_IDENTITY))]
        try:
            inverse = LocalPreconditioner(terms, 1, self._caches[mode_key(terms)])
        except np.linalg.LinAlgError:
            return lambda x: x
        return lambda x: inverse(x[None])[0]
