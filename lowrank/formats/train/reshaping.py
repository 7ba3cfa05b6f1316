"""Orthogonalisation, and what rests on it: a train's singular values, and regrouping its axes."""

import itertools
from collections.abc import Sequence

import numpy as np

from lowrank.formats.train.chains import normalised, scaled, with_scale
from lowrank.formats.train.rounding import Budget, zero_cores
from lowrank.kernels import dense, ranges, triangular
from lowrank.runtime.memory import require_memory


def _sweep(cores: list[np.ndarray], stop: int) -> int:
    """Make the cores before `stop` left-orthogonal in place, and return the power of 2 that was taken out."""
    total = 0
    for k in range(stop):
        q, r = triangular.qr(cores[k].reshape(-1, cores[k].shape[2]))
        (r, exponent), following = normalised(r), cores[k + 1]
        cores[k] = q.reshape(*cores[k].shape[:2], -1)
        cores[k + 1] = dense.matmul(r, following.reshape(len(following), -1)).reshape(-1, *following.shape[1:])
        total += exponent
    return total


def orthogonalised(cores: Sequence[np.ndarray], centre: int) -> tuple[list[np.ndarray], int]:
    """Cores that are orthogonal towards `centre`, and the power of 2 by which to multiply them."""
    backwards = [core.T for core in reversed(cores)]
    exponent = _sweep(backwards, len(cores) - 1 - centre)
    forwards = [core.T for core in reversed(backwards)]
    exponent += _sweep(forwards, centre)
    return forwards, exponent


def reshaped(
    cores: Sequence[np.ndarray], shape: tuple[int, ...], rtol: float, atol: float, max_rank: int | None
) -> list[np.ndarray]:
    """The TT-SVD in a new shape, in C order. Old cores are merged only as far as each new axis needs."""
    remaining, exponent = orthogonalised(cores, 0)
    dtype, budget = remaining[0].dtype, Budget(len(shape) - 1, rtol, atol, max_rank)
    current, made = remaining.pop(0), []
    for position, size in enumerate(shape, 1):
        while remaining and (current.shape[1] % size or position == len(shape)):
            following = remaining.pop(0)
            merged = dense.matmul(current.reshape(-1, len(following)), following.reshape(len(following), -1))
            current = merged.reshape(len(current), -1, following.shape[2])
        if position == len(shape):
            break
        unfolding = current.reshape(len(current) * size, -1)
        singular = ranges.LeftSingular(unfolding)
        if not (rank := budget.rank(singular.values, exponent, 4 * dense.epsilon(dtype) * singular.values[0])):
            return zero_cores(shape, dtype)
        basis, coordinates = singular.split(rank)
        made.append(basis.reshape(-1, size, rank))
        current = coordinates.reshape(rank, -1, current.shape[2])
    return zero_cores(shape, dtype) if max_rank == 0 else with_scale([*made, current.copy()], exponent)


def singular_values(cores: Sequence[np.ndarray]) -> list[np.ndarray]:
    (cores, exponent), spectra = orthogonalised(cores, len(cores) - 1), []
    for k in reversed(range(1, len(cores))):
        u, values, _ = ranges.svd(cores[k].reshape(len(cores[k]), -1))
        cores[k - 1] = cores[k - 1] @ (u * values)
        spectra.append(scaled(values, exponent))
    return spectra[::-1]


def permuted(cores: Sequence[np.ndarray], axes: Sequence[int], rtol: float) -> list[np.ndarray]:
    """Bubble sort, with an SVD for each exchange of neighbours. Their errors may add up, so they share `rtol`."""
    places = np.argsort(axes).tolist()
    count = sum(a > b for a, b in itertools.combinations(places, 2))
    (cores, exponent), centre = orthogonalised(cores, 0), 0
    while unsorted := [k for k in range(len(places) - 1) if places[k] > places[k + 1]]:
        k = min(unsorted, key=lambda k: abs(k + 0.5 - centre))
        span = slice(min(k, centre), max(k + 1, centre) + 1)
        cores[span], shift = orthogonalised(cores[span], k - span.start)
        (r, m, _), (_, n, s) = cores[k].shape, cores[k + 1].shape
        require_memory(4 * r * m * n * s, cores[k].dtype, f"a transpose, now at rank {max(r, s):,},", "raise rtol")
        u, values, vh = ranges.svd(np.tensordot(cores[k], cores[k + 1], 1).swapaxes(1, 2).reshape(r * n, -1))
        error = max(rtol / count, 8 * dense.epsilon(u.dtype)) * dense.frobenius(values)  # never keep rounding noise
        rank = max(ranges.rank_for(values, error), 1)
        cores[k : k + 2] = u[:, :rank].reshape(r, n, rank), (values[:rank, None] * vh[:rank]).reshape(rank, m, s)
        places[k : k + 2], centre, exponent = (places[k + 1], places[k]), k + 1, exponent + shift
    return with_scale(cores, exponent, home=centre)
