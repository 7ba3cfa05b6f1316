"""‖A v − λ M v‖ for trains that differ in their last core only, at the cost of one."""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from lowrank.formats.train.chains import normalised, scaled
from lowrank.kernels import dense, ranges, triangular
from lowrank.operators.cores import Core, DenseCore, half_product, identity_core

_FORMED_UP_TO = 1 << 20  # entries: a vector of nearly full rank is cheaper to form than to compress
_TRUSTED = 1e3  # a square this many times its rounding error has three digits
_REDUCED_FROM_RANK = 40  # where a product with a core costs more than two small pivoted QRs
_LARGEST_SQUARED_CORE = 1 << 16  # entries; beyond that the products with it cost more than a QR


def residual_norms(
    operators: Sequence[Sequence[Core]],
    shared: Sequence[np.ndarray],
    lasts: np.ndarray,
    values: np.ndarray,
    size: float,
    expected: float,
) -> np.ndarray:
    """Relative to ‖M v‖, for vectors of norm 1 in M and their Rayleigh quotients. `size` is about ‖A‖."""
    A, scale = operators[0], max(size, np.abs(values).max())
    floor = _TRUSTED * dense.epsilon(lasts.dtype) * math.sqrt(len(A)) * scale**2
    is_small = max(math.prod(core.shape) * core.shape[0] * core.shape[3] for core in A) <= _LARGEST_SQUARED_CORE
    is_formed = math.prod(core.shape[1] for core in A) <= min(_FORMED_UP_TO, 4 * max(map(len, shared), default=1) ** 2)
    if (
        len(operators) == 1
        and is_small
        and not is_formed
        and expected**2 > floor
        and scale < np.finfo(lasts.dtype).max ** 0.25
    ):
        squares = _image_squares(A, shared, lasts) - values**2  # several times faster, but it loses half the digits
        if squares.max() > floor:
            return np.sqrt(np.maximum(squares, floor))
    M = operators[1] if len(operators) > 1 else [identity_core(core.shape[1]) for core in A]
    lefts = [np.ones((1, 1, 1), lasts.dtype)] * 2
    for own, *cores in zip(shared, A, M):
        halves = [half_product(left, core, own) for left, core in zip(lefts, cores)]
        r = normalised(np.hstack(halves) if is_formed else triangular.r_factor(np.hstack(halves)))[0]
        lefts = [part.reshape(len(r), -1, own.shape[2]) for part in np.hsplit(r, [halves[0].shape[1]])]
    images = ([half_product(left, cores[-1], last) for left, cores in zip(lefts, (A, M))] for last in lasts)
    return np.array([dense.frobenius(a - value * m) / dense.frobenius(m) for (a, m), value in zip(images, values)])


def _squared(A: Sequence[Core], rank: int) -> list[Core]:
    """AᴴA. Beside a train of high `rank` it pays to drop dependent states: two in three, for a Heisenberg chain."""

    @cache
    def squared(core: Core) -> np.ndarray:
        (a, _, n, b), entries = core.shape, core.to_dense()
        return np.einsum("akib,ckjd->acijbd", entries.conj(), entries).reshape(a * a, n, n, b * b)

    arrays = list(map(squared, A))
    if rank >= _REDUCED_FROM_RANK:
        for _ in range(2):
            for k in range(len(arrays) - 1):
                chosen, mixing = ranges.independent_columns(arrays[k].reshape(-1, arrays[k].shape[3]))
                arrays[k], arrays[k + 1] = arrays[k][..., chosen], np.tensordot(mixing, arrays[k + 1], 1)
            arrays = [array.swapaxes(0, 3) for array in reversed(arrays)]
    return list(map(DenseCore, arrays))


def _image_squares(A: Sequence[Core], shared: Sequence[np.ndarray], lasts: np.ndarray) -> np.ndarray:
    left, total, squared = np.ones((1, 1, 1), lasts.dtype), 0, _squared(A, max(map(len, shared), default=1))
    for core, own in zip(squared, shared):
        rank = own.shape[2]
        left = dense.matmul(dense.adjoint(own.reshape(-1, rank)), half_product(left, core, own))
        exponent = math.frexp(dense.frobenius(left))[1]
        left *= 0.5**exponent
        left, total = left.reshape(rank, -1, rank), total + exponent
    return scaled(np.array([np.vdot(last, half_product(left, squared[-1], last)).real for last in lasts]), total)
