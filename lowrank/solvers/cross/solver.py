"""Rank-adaptive TT-cross, after Oseledets and Tyrtyshnikov, LAA 432 (2010).

At each bond, random columns of the unfolding are sampled until they stop adding rank, so one sweep often suffices.
Frames are orthonormal in the mean over the indices: singular values then measure the root-mean-square error.
"""

import math
import operator
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from lowrank import algebra, checks
from lowrank.errors import InputError
from lowrank.formats.train.rounding import zero_cores
from lowrank.formats.train.train import TensorTrain
from lowrank.internal import adopt_train
from lowrank.kernels import dense, ranges
from lowrank.runtime.randomness import Measured, generator, sampled_norm
from lowrank.solvers.cross.sampler import BudgetSpent, Sampler
from lowrank.solvers.monitor import Monitor, Trend
from lowrank.solvers.result import Callback, Result, Status, checked

_DEFAULT_MAXITER = 30
_TEST_SAMPLES = 2000
_WORST_KEPT = 3
_OVERSAMPLING = 3


@dataclass(frozen=True)
class CrossResult(Result[TensorTrain]):
    """`evaluations` counts the distinct entries asked of the function, those that measured the error included."""

    evaluations: int


def cross(
    f: Callable[[np.ndarray], ArrayLike],
    shape: Sequence[int],
    rtol: float = checks.DEFAULT_RTOL,
    maxiter: int | None = None,
    callback: Callback | None = None,
    *,
    check: bool = True,
    max_rank: int | None = None,
    max_evaluations: int = 10_000_000,
    executor: Executor | None = None,
    seed: int = 0,
) -> CrossResult:
    """A train of this `shape` that approximates `f`, which maps an (m, d) integer array of indices to m values.

    No entry is evaluated twice, and never more than `max_evaluations`; an `executor` shares each batch among workers.
    `residual` is the relative Frobenius error on fresh random entries, or on all entries of a small tensor. Sampling
    cannot see a feature that covers a tiny share of the entries. `seed` picks the samples. `rtol`, `maxiter`,
    `callback`, `check` and `max_rank` are as in `solve`.
    """
    monitor = Monitor(rtol, maxiter, callback)
    if not len(shape):
        raise InputError("shape needs at least one axis")
    for name, value in [*(("each size in shape", n) for n in shape), ("max_evaluations", max_evaluations)]:
        checks.require_count(value, name, 1)
    if max_rank is not None:
        checks.require_count(max_rank, "max_rank", 1)
    sizes, monitor.method = tuple(map(operator.index, shape)), "cross"
    sampler = Sampler(f, sizes, max_evaluations, executor)
    with monitor.running():
        result = _Cross(sampler, sizes, monitor, seed).run(max_rank, max_evaluations)
    return checked(CrossResult(**vars(result), evaluations=sampler.evaluations), check)


class _Pivots(NamedTuple):
    """Indices on one side of a bond, and the values of that side's frame there."""

    indices: np.ndarray
    frame: np.ndarray


class _Cross:
    def __init__(self, sampler: Sampler, shape: tuple[int, ...], monitor: Monitor, seed: int) -> None:
        self._sampler, self._shape, self._monitor = sampler, shape, monitor
        self._rng, self._mirrored = generator(seed), False
        self._pivots: list[_Pivots] = []
        self._worst = np.zeros((0, len(shape)), np.int64)

    def run(self, max_rank: int | None, budget: int) -> Result:
        monitor, progress = self._monitor, Trend(patience=4, factor=0.8)
        monitor.offer(adopt_train(zero_cores(self._shape, np.dtype(float))), 1.0)
        threshold, cap = 0.01 * monitor.rtol / math.sqrt(len(self._shape)), 0
        failure: Status = "maxiter"
        try:
            while not monitor.converged and not monitor.exhausted(_DEFAULT_MAXITER):
                affordable = (
                    math.isqrt((budget - self._sampler.evaluations) * 3 // (4 * sum(self._shape))) - _OVERSAMPLING
                )
                wanted = min(2 * cap + 16, 2 * max_rank if max_rank else budget)
                previous, cap = cap, max(min(wanted, affordable), cap, 1)
                swept = self._sweep(threshold, cap)
                x = algebra.truncate(swept, 0.3 * monitor.rtol, max_rank=max_rank)
                residual, bound = self._measure(x, min(_TEST_SAMPLES, max(budget // 8, 2)))
                monitor.iterations += 1
                monitor.offer(x, residual, bound)
                capped = swept.rank >= cap
                if progress.stalled(residual) and (not capped or cap == previous):
                    failure = "max_rank" if x.rank == max_rank else "budget" if capped else "stagnation"
                    break
                threshold, cap = threshold * (1 if capped else 0.1), swept.rank
        except BudgetSpent:
            failure = "budget"
        return monitor.result(failure)

    def _random(self, count: int, shape: Sequence[int]) -> np.ndarray:
        return self._rng.integers(0, shape, (count, len(shape)), np.int64)

    def _measure(self, x: TensorTrain, count: int) -> Measured:
        everything = math.prod(self._shape) <= 2 * count
        indices = _all_indices(self._shape) if everything else self._random(count, self._shape)
        exact = self._sampler(indices)
        errors = np.abs(x.entries(indices) - exact).astype(float)
        self._worst = indices[np.argsort(-errors)[:_WORST_KEPT]]
        squares = (errors / (dense.frobenius(exact) or dense.frobenius(errors) or 1.0)) ** 2
        if everything:
            return Measured(math.sqrt(squares.sum()))
        unseen = self._certain_error(x, count // 2, squares.sum()) ** 2 - squares.sum()
        return sampled_norm(squares, certain=max(unseen, 0.0))

    def _certain_error(self, x: TensorTrain, count: int, sampled_square: float) -> float:
        """A lower bound on the relative error, from all known entries and some that uniform samples seldom meet."""
        size = math.prod(self._shape)
        if math.log(size) - math.log(self._sampler.evaluations) > -2 * math.log(1e-3 * self._monitor.rtol + 1e-300):
            return 0.0  # too small a share of the entries to matter
        centres, widths = self._rng.random((2, count, 1))
        near_diagonal = np.clip(centres + widths * self._rng.uniform(-0.5, 0.5, (count, len(self._shape))), 0, 1 - 1e-9)
        self._sampler((near_diagonal * self._shape).astype(np.int64))
        indices, values = self._sampler.known()
        errors = np.abs(x.entries(indices) - values)
        error = dense.frobenius(errors) / (max(x.norm(), dense.frobenius(values)) or 1.0)
        if error**2 > sampled_square:
            self._worst = indices[np.argsort(-errors)[: 2 * _WORST_KEPT]].astype(np.int64)
        return error

    def _fibres(self, left: _Pivots, size: int, columns: np.ndarray) -> np.ndarray:
        """The coefficients (r·n, column), in the left frame, of the function at these right indices."""
        (rank, k), count = left.indices.shape, len(columns)
        indices = np.empty((rank, size, count, len(self._shape)), np.int64)
        view = indices[..., ::-1] if self._mirrored else indices
        view[..., :k], view[..., k], view[..., k + 1 :] = left.indices[:, None, None], np.arange(size)[:, None], columns
        values = self._sampler(indices.reshape(-1, len(self._shape))).reshape(rank, -1)
        return np.linalg.solve(left.frame, values).reshape(rank * size, count)

    def _sweep(self, threshold: float, cap: int) -> TensorTrain:
        shape, worst = (self._shape[::-1], self._worst[:, ::-1]) if self._mirrored else (self._shape, self._worst)
        left, pivots, cores = _Pivots(np.zeros((1, 0), np.int64), np.ones((1, 1))), [], []
        for k, size in enumerate(shape[:-1]):
            basis = self._basis(left, size, shape[k + 1 :], worst[:, k + 1 :], threshold, cap) * math.sqrt(size)
            cores.append(basis.reshape(-1, size, basis.shape[1]))
            frame = dense.matmul(left.frame, basis.reshape(len(left.frame), -1)).reshape(basis.shape)
            rows = _pivot_rows(frame)
            left = _Pivots(np.column_stack([left.indices[rows // size], rows % size]), frame[rows])
            pivots.append(_Pivots(left.indices[:, ::-1], left.frame))
        cores.append(self._fibres(left, shape[-1], np.zeros((1, 0), np.int64)).reshape(-1, shape[-1], 1))
        train = adopt_train([core.astype(self._sampler.dtype) for core in cores])
        self._pivots, self._mirrored = pivots, not self._mirrored
        return train if self._mirrored else train.T

    def _basis(
        self, left: _Pivots, size: int, rest: Sequence[int], worst: np.ndarray, threshold: float, cap: int
    ) -> np.ndarray:
        rows, parts = len(left.frame) * size, []
        if self._pivots:
            right = self._pivots.pop()
            parts.append(np.linalg.solve(right.frame, self._fibres(left, size, right.indices).T).T)
        known = sum(part.shape[1] for part in parts)
        wanted = _OVERSAMPLING if parts else min(len(left.frame) + _OVERSAMPLING, cap + _OVERSAMPLING)
        columns, sampled = np.zeros((0, len(rest)), np.int64), np.zeros((rows, 0))
        while True:
            everything = math.prod(rest) <= 1.5 * (len(columns) + wanted + known)
            if everything:
                parts, sampled = [], self._fibres(left, size, _all_indices(rest))
            else:
                new = np.vstack([self._random(wanted, rest), worst[: 0 if len(columns) else None]])
                sampled, columns = (
                    np.hstack([sampled, self._fibres(left, size, new)]),
                    np.unique(np.vstack([columns, new]), axis=0),
                )
            u, values, _ = ranges.svd(np.hstack([*parts, sampled / math.sqrt(sampled.shape[1])]))
            floor = 8 * dense.epsilon(self._sampler.dtype)
            rank = max(ranges.rank_for(values, max(threshold, floor) * dense.frobenius(values), cap), 1)
            if everything or rank in (rows, cap) or rank + _OVERSAMPLING <= known + len(columns):
                return u[:, :rank]
            wanted = max(rank + _OVERSAMPLING - known - len(columns), rank // 3)


def _pivot_rows(frame: np.ndarray) -> np.ndarray:
    """Rows of large volume, once those longer than average have been cut to that length.

    The longest rows lie in the far corners of the tensor, where a frame fitted in the mean is least accurate.
    """
    rank = frame.shape[1]
    rows = frame / np.maximum(dense.column_norms(frame.T), math.sqrt(rank))[:, None]
    chosen = scipy.linalg.qr(rows.T, mode="r", pivoting=True, check_finite=False)[1][:rank]
    weights = np.linalg.solve(rows[chosen].T, rows.T).T
    for _ in range(4 * rank):
        row, place = np.unravel_index(np.abs(weights).argmax(), weights.shape)
        if abs(weights[row, place]) < 1.05:
            break
        chosen[place] = row
        weights -= np.outer(weights[:, place], weights[row] - (np.arange(rank) == place)) / weights[row, place]
    return chosen


def _all_indices(shape: Sequence[int]) -> np.ndarray:
    strides = [math.prod(shape[k + 1 :]) for k in range(len(shape))]
    return np.arange(math.prod(shape), dtype=np.int64)[:, None] // strides % shape
