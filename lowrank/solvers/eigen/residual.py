"""‖A v − λ M v‖ for trains that differ in their last core only, at the cost of one."""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from lowrank.formats.train.chains import normalised, scaled
from lowrank.kernels import dense, triangular
from lowrank.operators.cores import Core, DenseCore, half_product, identity_core

_TRUSTED = 1e3  # a square this many times its rounding error has three digits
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
    if len(operators) == 1 and is_small and expected**2 > floor and scale < np.finfo(lasts.dtype).max ** 0.25:
        squares = _image_squares(A, shared, lasts) - values**2  # several times faster, but it loses half the digits
        if squares.max() > floor:
            return np.sqrt(np.maximum(squares, floor))
    M = operators[1] if len(operators) > 1 else [identity_core(core.shape[1]) for core in A]
    lefts = [np.ones((1, 1, 1), lasts.dtype)] * 2
    for own, *cores in zip(shared, A, M):
        halves = [half_product(left, core, own) for left, core in zip(lefts, cores)]
        r = normalised(triangular.r_factor(np.hstack(halves)))[0]
        lefts = [part.reshape(len(r), -1, own.shape[2]) for part in np.hsplit(r, [halves[0].shape[1]])]
    images = ([half_product(left, cores[-1], last) for left, cores in zip(lefts, (A, M))] for last in lasts)
    return np.array([dense.frobenius(a - value * m) / dense.frobenius(m) for (a, m), value in zip(images, values)])


def _image_squares(A: Sequence[Core], shared: Sequence[np.ndarray], lasts: np.ndarray) -> np.ndarray:
    @cache
    def squared(core: Core) -> Core:
        (a, _, n, b), entries = core.shape, core.to_dense()
        return DenseCore(np.einsum("akib,ckjd->acijbd", entries.conj(), entries).reshape(a * a, n, n, b * b))

    left, total = np.ones((1, 1, 1), lasts.dtype), 0
    for core, own in zip(A, shared):
        rank = own.shape[2]
        left = dense.matmul(dense.adjoint(own.reshape(-1, rank)), half_product(left, squared(core), own))
        exponent = math.frexp(dense.frobenius(left))[1]
        left *= 0.5**exponent
        left, total = left.reshape(rank, -1, rank), total + exponent
    return scaled(np.array([np.vdot(last, half_product(left, squared(A[-1]), last)).real for last in lasts]), total)
