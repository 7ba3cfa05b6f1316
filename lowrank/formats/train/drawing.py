"""Random indices of a train, drawn one axis after the other from its exact conditional distributions.

For a density, this is the conditional distribution method of Dolgov, Anaya-Izquierdo, Fox and Scheichl, "Approximation
and sampling of multivariate probability distributions in the tensor train decomposition", Stat. Comput. 30, 2020. For
the squared moduli, it is the perfect sampling of Ferris and Vidal, Phys. Rev. B 85, 2012.
"""

from collections.abc import Callable, Sequence

import numpy as np

from lowrank.errors import InputError
from lowrank.formats.train.chains import normalised
from lowrank.formats.train.reshaping import orthogonalised
from lowrank.kernels.dense import matmul

# 8 MB of candidates at a time, which stays in the last cache.
_BATCH_ENTRIES = 1 << 20
# An approximated density dips below zero by its error. With more of its mass negative than this, it is no density.
_MAX_NEGATIVE_MASS = 0.01

# From an axis, a batch of the draws, and a row of weights for each draw in it, to an index for each.
Pick = Callable[[int, slice, np.ndarray], np.ndarray]


def unit_rows(rows: np.ndarray) -> np.ndarray:
    """Each row divided by its largest modulus. A row of zeros stays."""
    largest = np.abs(rows).max(axis=1, keepdims=True)
    return rows / np.where(largest > 0, largest, 1)


def choose(weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each row, a column in proportion to its weight, by inverting the cumulative distribution."""
    cumulative = weights.cumsum(axis=1)
    thresholds = rng.random((len(cumulative), 1)) * cumulative[:, -1:]
    return np.count_nonzero(cumulative[:, :-1] <= thresholds, axis=1)


def _right_sums(cores: Sequence[np.ndarray]) -> list[np.ndarray]:
    """For each axis, the later cores summed over all their axes, up to a positive factor."""
    sums = [np.ones(1, cores[0].dtype)]
    for core in reversed(cores[1:]):
        total, _ = normalised(core.sum(axis=1) @ sums[-1])
        sums.append(total)
    return sums[::-1]


def walk(cores: Sequence[np.ndarray], count: int, squared: bool, pick: Pick) -> np.ndarray:
    """`count` indices, chosen one axis after the other.

    `pick` gets the marginal of the entries, or of their squares, given the earlier axes. Each row has its own scale.
    """
    # The distribution does not depend on the scale of a core, but its sums and squares could overflow or underflow.
    cores = [normalised(core)[0] for core in cores]
    if squared:
        # The squares then sum to the identity over all later axes.
        cores, _ = orthogonalised(cores, 0)
    right_sums = [] if squared else _right_sums(cores)
    indices = np.empty((count, len(cores)), np.int64)
    batch_size = max(_BATCH_ENTRIES // max(core[0].size for core in cores), 1)
    for start in range(0, count, batch_size):
        batch = slice(start, start + batch_size)
        # For each draw, the product of the slices that were chosen so far.
        rows = np.ones((len(indices[batch]), 1), cores[0].dtype)
        for axis, core in enumerate(cores):
            candidates = matmul(rows, core.reshape(len(core), -1)).reshape(len(rows), *core.shape[1:])
            if squared:
                weights = np.einsum("mij,mij->mi", candidates.conj(), candidates)
            else:
                weights = candidates @ right_sums[axis]
            indices[batch, axis] = pick(axis, batch, weights.real.astype(float))
            rows = unit_rows(candidates[np.arange(len(rows)), indices[batch, axis]])
    return indices


def sample(cores: Sequence[np.ndarray], count: int, squared: bool, rng: np.random.Generator) -> np.ndarray:
    """`count` independent indices, in proportion to the entries or to their squared moduli."""
    if cores[0].dtype.kind == "c" and not squared:
        raise InputError("complex entries are no probabilities: pass squared=True")
    # For each axis, the fraction of the conditional mass that was negative, averaged over the draws.
    negative_mass = np.zeros(len(cores))

    def pick(axis: int, _: slice, weights: np.ndarray) -> np.ndarray:
        absolute_mass = np.abs(weights).sum(axis=1)
        if not absolute_mass.all():
            raise InputError("the entries add up to zero, so they are no distribution")
        positive_part = np.maximum(weights, 0)
        negative_mass[axis] += (1 - positive_part.sum(axis=1) / absolute_mass).sum() / count
        return choose(positive_part, rng)

    indices = walk(cores, count, squared, pick)
    if negative_mass.max() > _MAX_NEGATIVE_MASS:
        raise InputError(
            f"{negative_mass.max():.0%} of the mass is negative: approximate it more closely, or pass squared=True"
        )
    return indices
