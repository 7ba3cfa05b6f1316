"""Randomized rounding of a chain, and an estimate of its norm.

The method is randomize-then-orthogonalize, Al Daas et al., SISC 45 (2023), made adaptive. The sketch is a train whose
slices are random signed permutations. It costs as little as a Khatri–Rao sketch, but each slice keeps lengths, so its
variance grows like cores/width and not exponentially.
"""

import math

import numpy as np

from lowrank.formats.train.chains import Chain, Cores, normalised, scaled, with_scale
from lowrank.formats.train.rounding import Scaled, round_chain, rounding_noise, zero_cores
from lowrank.kernels import dense, ranges, triangular
from lowrank.runtime.randomness import generator
from lowrank.runtime.threads import threads_for

_OVERSAMPLING = 12  # spare probes; with about ten, a range finder all but never fails (Halko et al. 2011)
_RANGE_SHARE = 0.3  # of the tolerance; the final truncation gets the rest
_SAFETY = 3.0  # on a sampled norm: twelve probes understate one by that much once in 14,000 times
_WIDEST_SHARE = 0.6  # of the rank; a wider sketch costs more than deterministic rounding
_LEAST_RANK = 80  # below it the spare probes and the second pass cost more than the sketch saves
_GAP = 1000.0  # with every singular value this far above the tolerance, a final truncation would drop none


def sketch(chain: Chain, width: int, rng: np.random.Generator, first: int = 1) -> dict[int, Scaled]:
    """For each bond from `first` on, the part of the chain to its right times `width` probes of total variance 1."""
    last = len(chain.shape) - 1
    probes = dense.gaussian(rng, (chain.shape[last], width), chain.dtype)
    probes /= dense.column_norms(probes.T)[:, None]
    sketches = {
        last: Scaled(*normalised(dense.matmul(chain.right(last, np.ones((1, 1), chain.dtype))[:, :, 0], probes)))
    }
    for k in reversed(range(first, last)):
        size, slices = chain.shape[k], chain.right(k, sketches[k + 1].matrix)
        sources = rng.permuted(np.tile(np.arange(width), (size, 1)), axis=1) + width * np.arange(size)[:, None]
        signs = rng.choice(np.array([-1, 1], probes.dtype), (size, width))
        mixed = np.einsum("rij,ij->rj", slices.reshape(len(slices), -1).take(sources, axis=1), signs)
        matrix, exponent = normalised(mixed)
        sketches[k] = Scaled(matrix, sketches[k + 1].exponent + exponent)
    return sketches


def _widened(old: Scaled, new: Scaled) -> Scaled:
    exponent, width = max(old.exponent, new.exponent), old.matrix.shape[1] + new.matrix.shape[1]
    parts = [scaled(matrix, own - exponent) * math.sqrt(matrix.shape[1] / width) for matrix, own in (old, new)]
    return Scaled(np.hstack(parts), exponent)


def _has_full_rank(chain: Cores) -> bool:
    """Whether the last large bond is well conditioned. Deterministic rounding is then as fast as a sketch."""
    rows = np.ones((1, 1), chain.dtype)
    for k in reversed(range(1, len(chain.shape))):
        if rows.shape[1] > len(rows):
            rows = triangular.r_factor(rows.T).T
        rows = normalised(chain.right(k, rows).reshape(chain.ranks[k], -1))[0]
        if rows.shape[1] > 4 * len(rows) > 2 * max(chain.ranks):
            return triangular.gram_r_factor(rows.T) is not None
        if rows.shape[1] > len(rows) > max(chain.ranks) / 2:
            break
    return False


def sketched_round(chain: Chain, rtol: float, atol: float, max_rank: int | None) -> list[np.ndarray] | None:
    """Like `round_chain`, or None where the ranks do not fall enough for a sketch to pay."""
    count, largest = len(chain.shape), max(chain.ranks)
    # A sum is expected near the rank of its terms, and a single train at a third of its own. The width grows if not.
    guess = chain.typical_rank + _OVERSAMPLING + 4 if chain.typical_rank < largest else largest // 3
    enough = math.inf if max_rank is None else 2 * max_rank + _OVERSAMPLING
    width = int(max(min(guess, enough), count, 2 * _OVERSAMPLING))
    if count < 3 or largest < _LEAST_RANK or width > _WIDEST_SHARE * largest or max_rank == 0:
        return None
    if isinstance(chain, Cores) and max_rank is None and _has_full_rank(chain):
        return None
    rng = generator()
    rights, share = sketch(chain, width, rng), _RANGE_SHARE / _SAFETY / math.sqrt(count - 1)
    cores, carried, exponent, missed = [], np.ones((1, 1), chain.dtype), 0, 0.0
    has_gap, enough_rank = True, max_rank or math.inf
    for k in range(count - 1):
        unfolding = chain.left(k, carried).reshape(-1, chain.ranks[k + 1])
        while True:
            right, right_exponent = rights[k + 1]
            singular = ranges.LeftSingular(unfolding, right)
            tails = ranges.tail_norms(singular.values)
            tolerance = max(rtol * tails[0] / _SAFETY, float(scaled(atol, -exponent - right_exponent)))
            # A basis fits its own sample better than the rest; generalised cross-validation corrects for that.
            errors = tails * width / np.maximum(width - np.arange(len(tails)), 1)
            rank = int(np.argmax((errors <= share * tolerance) | (tails <= rounding_noise(unfolding, right, count))))
            if rank <= width - _OVERSAMPLING or width >= min(enough, min(unfolding.shape) + _OVERSAMPLING):
                break
            extra = max(width // 2, count)
            if (width := width + extra) > _WIDEST_SHARE * largest:
                return None
            rights = {bond: _widened(rights[bond], new) for bond, new in sketch(chain, extra, rng, k + 1).items()}
        if not rank:
            return zero_cores(chain.shape, chain.dtype)
        missed = math.hypot(missed, min(_SAFETY * errors[rank] / tolerance, _SAFETY * share) if tolerance else 0.0)
        has_gap = has_gap and rank <= enough_rank and singular.values[rank - 1] > _GAP * tolerance
        basis, coordinates = singular.split(rank)
        cores.append(basis.reshape(-1, chain.shape[k], rank))
        carried, shift = normalised(coordinates)
        exponent += shift
    cores.append(chain.left(count - 1, carried))
    if has_gap:
        return with_scale(cores, exponent)
    rest, backwards = math.sqrt(1 - missed**2), Cores([np.ascontiguousarray(core.T) for core in reversed(cores)])
    cores = round_chain(backwards, rest * rtol, rest * float(scaled(atol, -exponent)), max_rank, right_orthogonal=True)
    return with_scale([np.ascontiguousarray(core.T) for core in reversed(cores)], exponent, home=0)


def sampled_first_core(chain: Chain, width: int, rng: np.random.Generator) -> np.ndarray:
    """A matrix with a row for each index of the first axis, whose Gram matrix estimates that of the unfolding."""
    matrix, exponent = sketch(chain, width, rng)[1]
    return scaled(chain.right(0, matrix)[0], exponent)


def rounded(chain: Chain, rtol: float, atol: float, max_rank: int | None) -> list[np.ndarray]:
    """By whichever way is faster."""
    with threads_for(chain.work):
        return sketched_round(chain, rtol, atol, max_rank) or round_chain(chain, rtol, atol, max_rank)
