"""Random indices of a train, drawn one axis after the other from its exact marginals."""

from collections.abc import Callable, Sequence

import numpy as np

from lowrank.errors import InputError
from lowrank.formats.train.chains import normalised
from lowrank.formats.train.reshaping import orthogonalised
from lowrank.kernels.dense import matmul

_CHUNK_ENTRIES = 1 << 20  # 8 MB of candidates at a time
_MOST_NEGATIVE = 0.01  # of the mass: an approximated density dips below zero by its error, but not by this much

Pick = Callable[[int, slice, np.ndarray], np.ndarray]  # from an axis, some rows and their weights to an index for each


def unit_rows(rows: np.ndarray) -> np.ndarray:
    largest = np.abs(rows).max(axis=1, keepdims=True)
    return rows / np.where(largest > 0, largest, 1)


def choose(weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each row, a column in proportion to its weight."""
    totals = weights.cumsum(axis=1)
    return (totals[:, :-1] <= rng.random((len(totals), 1)) * totals[:, -1:]).sum(axis=1)


def sums_to_the_right(cores: Sequence[np.ndarray]) -> list[np.ndarray]:
    """For each axis, the sum of all later cores, up to a positive factor."""
    sums = [np.ones(1, cores[0].dtype)]
    for core in cores[:0:-1]:
        sums.append(normalised(core.sum(axis=1) @ sums[-1])[0])
    return sums[::-1]


def walk(cores: Sequence[np.ndarray], count: int, squared: bool, pick: Pick) -> np.ndarray:
    """`count` indices. `pick` gets the marginal of the entries, or of their squares, given the earlier axes."""
    cores = orthogonalised(cores, 0)[0] if squared else cores
    sums, indices = [] if squared else sums_to_the_right(cores), np.empty((count, len(cores)), np.int64)
    step = max(_CHUNK_ENTRIES // max(core[0].size for core in cores), 1)
    for part in (slice(start, start + step) for start in range(0, count, step)):
        rows = np.ones((len(indices[part]), 1), cores[0].dtype)
        for axis, core in enumerate(cores):
            following = matmul(rows, core.reshape(len(core), -1)).reshape(len(rows), *core.shape[1:])
            weights = np.einsum("mij,mij->mi", following.conj(), following) if squared else following @ sums[axis]
            indices[part, axis] = pick(axis, part, weights.real.astype(float))
            rows = unit_rows(following[np.arange(len(rows)), indices[part, axis]])
    return indices


def sample(cores: Sequence[np.ndarray], count: int, squared: bool, rng: np.random.Generator) -> np.ndarray:
    if cores[0].dtype.kind == "c" and not squared:
        raise InputError("complex entries are no probabilities: pass squared=True")
    negative = np.zeros(len(cores))

    def pick(axis: int, _: slice, weights: np.ndarray) -> np.ndarray:
        sizes, weights = np.abs(weights).sum(axis=1), np.maximum(weights, 0)
        if not sizes.all():
            raise InputError("the entries add up to zero, so they are no distribution")
        negative[axis] += (1 - weights.sum(axis=1) / sizes).sum() / count
        return choose(weights, rng)

    indices = walk(cores, count, squared, pick)
    if negative.max() > _MOST_NEGATIVE:
        raise InputError(
            f"{negative.max():.0%} of the mass is negative: approximate it more closely, or pass squared=True"
        )
    return indices
