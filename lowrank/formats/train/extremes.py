"""The greatest entry of a train, by beam search: after Chertkov, Ryzhakov, Novikov and Oseledets, arXiv:2209.14808.

An unfinished index is ranked by the mean of the entries that complete it, plus a multiple of their spread. The best
finished ones then climb along the axes. The problem is NP-hard, so this is exact only for a small tensor.
"""

import math
from collections.abc import Sequence

import numpy as np

from lowrank.errors import InputError
from lowrank.formats.train import contractions
from lowrank.formats.train.chains import normalised
from lowrank.formats.train.drawing import unit_rows
from lowrank.kernels import triangular
from lowrank.kernels.dense import matmul

_EXACT_UP_TO = 1 << 21  # entries, which take about as long to form as the search does
_BEAM_ENTRIES, _BEAMS = 1 << 17, (16, 1024)  # candidates times rank at each axis, and the limits on the width
_CLIMBERS = 16  # from each search; more mostly reach the same summits
# Times √(2 log N), the greatest of N normal numbers. Entries of low rank range from near sums to near products.
_OPTIMISM = (0.3, 1.0, 30.0)


def argmax(cores: Sequence[np.ndarray]) -> tuple[int, ...]:
    if cores[0].dtype.kind == "c":
        raise InputError("complex entries have no order: for the largest modulus, use entrywise(np.abs, x)")
    shape, cores = [core.shape[1] for core in cores], [normalised(core.astype(float))[0] for core in cores]
    if math.prod(shape) <= _EXACT_UP_TO:
        middle = int(np.searchsorted(np.cumsum(np.log(shape)), math.log(math.prod(shape)) / 2)) + 1
        halves = [contractions.merged(part) for part in (cores[:middle], cores[middle:]) if part]
        rank = cores[middle - 1].shape[2]
        whole = matmul(halves[0].reshape(-1, rank), halves[1].reshape(rank, -1)) if halves[1:] else halves[0]
        return tuple(map(int, np.unravel_index(whole.argmax(), shape)))
    mirrored = [np.ascontiguousarray(core.T) for core in reversed(cores)]
    indices = np.unique(np.vstack([_search(cores), _search(mirrored)[:, ::-1]]), axis=0)
    best = -math.inf, -math.inf
    while (reached := _climb(cores, indices))[:2] > best:
        best = reached[:2]
    return tuple(indices[reached[2]].tolist())


def _moments(cores: Sequence[np.ndarray]) -> list[np.ndarray]:
    """For each axis, up to a factor: the mean of all later cores, and beside it a root of their covariance."""
    moments = [np.ones((1, 1))]
    for core in cores[:0:-1]:
        images = (core @ moments[-1]) / math.sqrt(core.shape[1])
        mean = images[:, :, 0].mean(axis=1, keepdims=True)
        images[:, :, 0] -= mean
        root = triangular.r_factor(images.reshape(len(core), -1).T).T
        moments.append(normalised(np.hstack([mean * math.sqrt(core.shape[1]), root]))[0])
    return moments[::-1]


def _search(cores: Sequence[np.ndarray]) -> np.ndarray:
    width = int(np.clip(_BEAM_ENTRIES // max(core[0].size for core in cores), *_BEAMS))
    log_rest, rows, choices = sum(math.log(core.shape[1]) for core in cores), np.ones((1, 1)), []
    for core, moments in zip(cores, _moments(cores)):
        size, log_rest = core.shape[1], max(log_rest - math.log(core.shape[1]), 0)
        rows = matmul(rows, core.reshape(len(core), -1)).reshape(-1, core.shape[2])
        figures = matmul(rows, moments)
        spread = math.sqrt(2 * log_rest) * np.sqrt(np.einsum("ij,ij->i", figures[:, 1:], figures[:, 1:]))
        count = min(width if moments.shape[1] > 1 else _CLIMBERS, len(rows))
        kept = np.unique([np.argpartition(-figures[:, 0] - z * spread, count - 1)[:count] for z in _OPTIMISM])
        rows = normalised(rows[kept])[0]
        choices.append(np.divmod(kept, size))
    places, indices = np.arange(len(rows)), np.empty((len(rows), len(cores)), np.int64)
    for axis, (parents, own) in reversed(list(enumerate(choices))):
        indices[:, axis], places = own[places], parents[places]
    return indices


def _climb(cores: Sequence[np.ndarray], indices: np.ndarray) -> tuple[float, float, int]:
    """Improve each axis of each index in turn, in place. Returns the best entry's sign, signed logarithm and row."""
    rights = [np.ones((len(indices), 1))]
    for core, column in zip(cores[:0:-1], indices.T[:0:-1]):
        rights.append(unit_rows(np.einsum("rms,ms->mr", core[:, column], rights[-1])))
    rows, logs = np.ones((len(indices), 1)), np.zeros(len(indices))
    for axis, core in enumerate(cores):
        following = matmul(rows, core.reshape(len(core), -1)).reshape(len(rows), *core.shape[1:])
        indices[:, axis] = np.einsum("mis,ms->mi", following, rights.pop()).argmax(axis=1)
        rows = following[np.arange(len(rows)), indices[:, axis]]
        rows, logs = unit_rows(rows), logs + np.log(np.maximum(np.abs(rows).max(axis=1), np.finfo(float).tiny))
    signs = np.sign(rows[:, 0])
    row = int(np.lexsort([signs * logs, signs])[-1])
    return signs[row], signs[row] * logs[row], row
