"""A start that has looked along the whole chain, since local updates alone stay in the first valley that they find.

From one end, each basis keeps the lowest states of all that lies behind it, for each of several random product
states ahead of it. For a classical chain that is dynamic programming, and exact. In general it keeps the sectors
that compete, where a sweep would have settled on one.
"""

import math
from collections.abc import Sequence

import numpy as np

from lowrank.formats.train.train import TensorTrain
from lowrank.internal import adopt_train
from lowrank.kernels import dense, ranges, triangular
from lowrank.operators.cores import Core, half_product

_FUTURES = 16  # half are basis states, which cover every setting of the next three binary axes
_SHORT_AXIS = 8  # on one, the other half are extremes of its terms, for a chain that is diagonal in another basis
_LARGEST = 400  # rows of a dense eigenproblem for each future; a larger axis starts from random vectors instead
_ALL_FUTURES_BELOW = 64  # rows; larger eigenproblems would make the start dearer than the sweeps
_COMFORTABLE = 48  # up to so many rows, the eigenproblems cost less than a sweep


def random_train(shape: Sequence[int], rank: int, dtype: np.dtype, rng: np.random.Generator) -> TensorTrain:
    ranks = [1, *[rank] * (len(shape) - 1), 1]
    cores = [dense.gaussian(rng, size, dtype) / math.sqrt(size[0] * size[1]) for size in zip(ranks, shape, ranks[1:])]
    train = adopt_train(cores)
    return train / train.norm()


def _futures(cores: Sequence[Core], dtype: np.dtype, rng: np.random.Generator) -> list[np.ndarray]:
    """For each bond, the expectation of each of the operator's right parts (rows) in each product state (columns).

    They come in pairs that differ on the next axis, so that any first few pull the past in opposite directions.
    """
    latest, period, half = np.ones((1, _FUTURES), dtype), 1, _FUTURES // 2
    futures, counting = [latest], np.arange(half)
    for core in cores[:0:-1]:
        size = core.shape[1]
        states = dense.gaussian(rng, (size, _FUTURES), dtype).astype(dtype)
        if dtype.kind == "c":
            states += 1j * dense.gaussian(rng, states.shape, dtype)
        period = period if period * size <= half else 1
        if size <= _SHORT_AXIS:
            weights = rng.standard_cauchy((core.shape[0], half // 2)).astype(states.real.dtype)
            matrices = np.einsum("am,aijb,bm->mij", weights, core.to_dense(), latest[:, half::2])
            extremes = np.linalg.eigh(matrices + matrices.conj().swapaxes(1, 2))[1][:, :, [0, -1]]
            states[:, half:] = np.hstack(list(extremes))
        states[:, :half] = np.arange(size)[:, None] == rng.permutation(size)[counting // period % size]
        states = states / dense.column_norms(states)
        latest = np.einsum("aim,im->am", core.flipped.times(latest[:, None, :] * states), states.conj())
        pairs = np.argsort(counting % period, kind="stable").reshape(-1, 2), half + counting.reshape(-1, 2)
        futures.append(latest[:, np.hstack(pairs).ravel()])
        period *= size
    return futures[::-1]


def _lowest(matrices: np.ndarray, count: int, rank: int) -> np.ndarray:
    """At most `rank` orthonormal columns that come nearest to holding the `count` lowest vectors of every matrix."""
    if matrices.shape[1] <= rank:
        return np.eye(matrices.shape[1], dtype=matrices.dtype)
    vectors = np.linalg.eigh(matrices)[1][:, :, : count + 1]
    vectors[:, :, count:] *= 0.1  # one more level fills what room is left
    u, values, _ = ranges.svd(np.hstack(list(vectors)))
    return u[:, : min(rank, ranges.rank_for(values, 1e-6))]


def explored(
    cores: Sequence[Core], count: int, rank: int, dtype: np.dtype, rng: np.random.Generator
) -> list[np.ndarray]:
    """Cores of ranks up to `rank`. The first has a row for each of up to `count` orthonormal trains."""
    cores, made, left = [core.flipped for core in reversed(cores)], [], np.ones((1, 1, 1), dtype)
    for position, (core, future) in enumerate(zip(cores, _futures(cores, dtype, rng))):
        (before, _, _), size, is_last = left.shape, core.shape[1], position == len(cores) - 1
        modes = _modes(core, left, future, max(_COMFORTABLE // before, count + 1, 4), rng)
        trial = np.einsum("ab,ij->aibj", np.eye(before, dtype=dtype), modes).reshape(before * size, -1)
        halves = dense.matmul(dense.adjoint(trial), half_product(left, core, trial.reshape(before, size, -1)))
        halves = halves.reshape(len(halves), -1, len(halves))
        afforded = 1 if is_last else 2 * max(_FUTURES // 2 // (1 + len(halves) // _ALL_FUTURES_BELOW), 2)
        matrices = np.einsum("sbr,bm->msr", halves, future[:, :afforded])
        basis = np.linalg.eigh(matrices[0])[1][:, :count] if is_last else _lowest(matrices, count, rank)
        made.append(dense.matmul(trial, basis).reshape(before, size, -1))
        left = np.tensordot(basis.conj(), halves @ basis, (0, 0))
    return [core.T for core in reversed(made)]


def _modes(core: Core, left: np.ndarray, future: np.ndarray, most: int, rng: np.random.Generator) -> np.ndarray:
    """At most so many vectors that stand for a large axis: its lowest states, between pasts and futures."""
    size, dtype = core.shape[1], left.dtype
    if size <= most:
        return np.eye(size, dtype=dtype)
    if size > _LARGEST:
        return triangular.qr(np.hstack([np.ones((size, 1), dtype), dense.gaussian(rng, (size, most - 1), dtype)]))[0]
    count = max(min(_FUTURES, _FUTURES * _COMFORTABLE // size // 2), 2)
    pasts = np.einsum("sas->as", left)[:, rng.integers(len(left), size=count)]
    weights = np.einsum("am,atb,bm->mt", pasts, core.coefficients, future[:, rng.permutation(_FUTURES)[:count]])
    matrices = np.tensordot(weights, np.array([factor.dense() for factor in core.factors]), 1).astype(dtype)
    vectors = np.linalg.eigh(matrices)[1][:, :, :most] * 0.5 ** np.arange(most, dtype=left.real.dtype)
    return ranges.svd(np.hstack(list(vectors)))[0][:, :most]
