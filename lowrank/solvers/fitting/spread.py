"""Whether samples are spread as random ones are. Held-out samples then speak for all entries."""

import collections
import itertools
import math

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator, svds

from lowrank.solvers.fitting.held_out import row_labels

# The norm of a random matrix varies by less than one deviation of its entries, so this many are rarely exceeded.
_DEVIATIONS = 2.0
# Up to this many entries, a dense SVD is quicker than Lanczos's method.
_MAX_DENSE_ENTRIES = 40_000
# Samples of at least this share of the entries are dense: a mask of all entries takes no more room than they do.
DENSE_SHARE = 0.1
# An empty box is a pattern if random samples leave at most this many of its shape empty, on average.
_EMPTY_BY_CHANCE = 1e-3


def looks_random(indices: np.ndarray, shape: tuple[int, ...], rng: np.random.Generator) -> bool:
    """Whether no pair of axes shows a pattern, in any order of their indices, and dense samples leave no box empty.

    Let a share p of the entries be drawn at random. Their counts on a pair of axes, less the mean λ, form a random
    matrix with a spectral norm of about √(λ(1 − p)) (√rows + √columns). A block, a band or missing fibres add a larger
    singular value.
    """
    distinct = indices[np.unique(row_labels(indices), return_index=True)[1]]
    unseen_share = 1 - len(distinct) / math.prod(shape)
    if 0 < unseen_share <= 1 - DENSE_SHARE and _has_empty_box(distinct, shape, unseen_share):
        return False
    for first, second in itertools.combinations(range(len(shape)), 2):
        rows = shape[first]
        columns = shape[second]
        counts = sp.coo_array((np.ones(len(distinct)), (distinct[:, first], distinct[:, second])), (rows, columns))
        mean = len(distinct) / (rows * columns)
        edge = math.sqrt(mean * unseen_share) * (math.sqrt(rows) + math.sqrt(columns) + _DEVIATIONS)
        # With k samples in a row, the fullest rows raise the norm by a term of the order of 1/√k.
        edge += _DEVIATIONS * math.sqrt(unseen_share * max(rows, columns) / len(distinct))
        if _centred_norm(counts, mean, rng) > edge:
            return False
    return True


def _has_empty_box(indices: np.ndarray, shape: tuple[int, ...], unseen_share: float) -> bool:
    """A scan statistic for gaps that are small along every axis, and so hardly change the counts on any pair.

    The box grows by one along each axis in turn, for as long as it is empty at some position (erosion of the mask).
    """
    is_empty = np.ones(shape, bool)
    is_empty[tuple(indices.T)] = False
    widths = [1] * len(shape)
    growing = collections.deque(range(len(shape)))
    while growing:
        axis = growing.popleft()
        along = is_empty.swapaxes(0, axis)
        wider = (along[1:] & along[:-1]).swapaxes(0, axis)
        if wider.any():
            is_empty = wider
            widths[axis] += 1
            growing.append(axis)
            if is_empty.size * unseen_share ** math.prod(widths) < _EMPTY_BY_CHANCE:
                return True
    return False


def _centred_norm(counts: sp.coo_array, mean: float, rng: np.random.Generator) -> float:
    rows, columns = counts.shape
    if rows * columns <= _MAX_DENSE_ENTRIES or min(rows, columns) < 3:
        return float(np.linalg.norm(counts.toarray() - mean, 2))
    means = aslinearoperator(np.full((rows, 1), mean)) @ aslinearoperator(np.ones((1, columns)))
    start = rng.standard_normal(min(rows, columns))
    return float(svds(aslinearoperator(counts.tocsr()) - means, 1, tol=0.1, v0=start, return_singular_vectors=False)[0])
