"""The greatest entry of a train, by beam search and coordinate ascent.

The beam search follows Chertkov, Ryzhakov, Novikov and Oseledets, "Optimization of functions given in the tensor train
format", arXiv:2209.14808. Here a partial index is ranked by the mean of the entries that complete it, plus a multiple
of their standard deviation. The problem is NP-hard, so the answer is certain only for a small tensor.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lowrank.errors import InputError
from lowrank.formats.train import contractions
from lowrank.formats.train.chains import mirrored, normalised
from lowrank.formats.train.drawing import unit_rows
from lowrank.kernels import triangular
from lowrank.kernels.dense import matmul

# So many entries take about as long to form as the search does.
_EXACT_UP_TO = 1 << 21
# Candidates times rank at each axis: 1 MB, which stays in cache.
_BEAM_ENTRIES = 1 << 17
# The number of finished indices that go on to the coordinate ascent. More of them mostly reach the same local maxima.
_ASCENT_STARTS = 16
# This bounds the time for small cores, where the cache would allow a far wider beam.
_MAX_BEAM_WIDTH = 1024
# The greatest of N normal numbers is about √(2 log N) standard deviations above their mean. Entries of low rank range
# from near sums, with lighter tails, to near products, with far heavier ones. So one beam is kept for each factor.
_TAIL_FACTORS = (0.3, 1.0, 30.0)


class _Value(NamedTuple):
    """An entry that may be beyond the range of a float. These compare as the entries do."""

    sign: float
    signed_logarithm: float


def argmax(cores: Sequence[np.ndarray]) -> tuple[int, ...]:
    if cores[0].dtype.kind == "c":
        raise InputError("complex entries have no order: for the largest modulus, use entrywise(np.abs, x)")
    cores = [normalised(core.astype(float))[0] for core in cores]
    shape = [core.shape[1] for core in cores]
    if math.prod(shape) <= _EXACT_UP_TO:
        return tuple(map(int, np.unravel_index(_all_entries(cores).argmax(), shape)))

    from_left = _beam_search(cores)
    from_right = _beam_search(mirrored(cores))[:, ::-1]
    indices = np.unique(np.vstack([from_left, from_right]), axis=0)
    best = _Value(-math.inf, -math.inf)
    while True:
        value, row = _coordinate_ascent_sweep(cores, indices)
        if not value > best:
            return tuple(indices[row].tolist())
        best = value


def _all_entries(cores: Sequence[np.ndarray]) -> np.ndarray:
    """In C order. Two halves are formed first, so that no intermediate is rank times as large as the result."""
    if len(cores) == 1:
        return cores[0]
    split = contractions.balanced_split([core.shape[1] for core in cores])
    rank = len(cores[split])
    left = contractions.merged(cores[:split]).reshape(-1, rank)
    right = contractions.merged(cores[split:]).reshape(rank, -1)
    return matmul(left, right)


def _right_moments(cores: Sequence[np.ndarray]) -> list[np.ndarray]:
    """For each axis, up to a factor: the mean column of the right interface matrix, then a root of the covariance."""
    moments = [np.ones((1, 1))]
    for core in reversed(cores[1:]):
        root_of_size = math.sqrt(core.shape[1])
        images = (core @ moments[-1]) / root_of_size
        mean = images[:, :, 0].mean(axis=1, keepdims=True)
        images[:, :, 0] -= mean
        covariance_root = triangular.r_factor(images.reshape(len(core), -1).T).T
        both, _ = normalised(np.hstack([mean * root_of_size, covariance_root]))
        moments.append(both)
    return moments[::-1]


def _beam_search(cores: Sequence[np.ndarray]) -> np.ndarray:
    """Indices of large entries, one to a row."""
    width = _BEAM_ENTRIES // max(core[0].size for core in cores)
    width = min(max(width, _ASCENT_STARTS), _MAX_BEAM_WIDTH)
    log_completions = sum(math.log(core.shape[1]) for core in cores)
    # For each partial index in the beam, the product of its slices.
    rows = np.ones((1, 1))
    choices = []
    for axis, (core, moments) in enumerate(zip(cores, _right_moments(cores))):
        size = core.shape[1]
        log_completions = max(log_completions - math.log(size), 0)
        candidates = matmul(rows, core.reshape(len(core), -1)).reshape(-1, core.shape[2])
        statistics = matmul(candidates, moments)
        means = statistics[:, 0]
        deviations = np.sqrt(np.einsum("ij,ij->i", statistics[:, 1:], statistics[:, 1:]))
        normal_excess = math.sqrt(2 * log_completions) * deviations
        is_last = axis == len(cores) - 1
        count = min(_ASCENT_STARTS if is_last else width, len(candidates))
        beams = [np.argpartition(-means - factor * normal_excess, count - 1)[:count] for factor in _TAIL_FACTORS]
        kept = np.unique(beams)
        rows, _ = normalised(candidates[kept])
        choices.append(np.divmod(kept, size))

    # Trace each survivor back through its parents.
    places = np.arange(len(rows))
    indices = np.empty((len(rows), len(cores)), np.int64)
    for axis in reversed(range(len(cores))):
        parents, own_indices = choices[axis]
        indices[:, axis] = own_indices[places]
        places = parents[places]
    return indices


def _coordinate_ascent_sweep(cores: Sequence[np.ndarray], indices: np.ndarray) -> tuple[_Value, int]:
    """Improve each axis of each row of `indices` in turn, in place. Returns the best entry and its row."""
    rights = [np.ones((len(indices), 1))]
    for axis in reversed(range(1, len(cores))):
        rights.append(unit_rows(np.einsum("rms,ms->mr", cores[axis][:, indices[:, axis]], rights[-1])))
    rows = np.ones((len(indices), 1))
    logarithms = np.zeros(len(indices))
    for axis, core in enumerate(cores):
        candidates = matmul(rows, core.reshape(len(core), -1)).reshape(len(rows), *core.shape[1:])
        indices[:, axis] = np.einsum("mis,ms->mi", candidates, rights.pop()).argmax(axis=1)
        rows = candidates[np.arange(len(rows)), indices[:, axis]]
        logarithms += np.log(np.maximum(np.abs(rows).max(axis=1), np.finfo(float).tiny))
        rows = unit_rows(rows)
    signs = np.sign(rows[:, 0])
    signed_logarithms = signs * logarithms
    row = int(np.lexsort([signed_logarithms, signs])[-1])
    return _Value(signs[row], signed_logarithms[row]), row
