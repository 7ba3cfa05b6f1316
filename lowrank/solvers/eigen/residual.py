"""‖Av − λMv‖ for trains that differ in their last core only, at the cost of one such norm.

There are two ways. The variance ‖Av‖² − λ² needs only products, but loses half the digits. Orthogonalising the trains
Av and Mv together keeps all the digits, and takes several times as long.
"""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from lowrank.formats.train.chains import normalised, scaled
from lowrank.kernels import dense, ranges, triangular
from lowrank.operators.cores import Core, DenseCore, half_product, identity_core
from lowrank.solvers.eigen.pencil import safe_magnitude

# A variance of this many times its rounding error has three digits.
_MIN_VARIANCE_ROUNDINGS = 1e3
# With more entries in a core of AᴴA, the products with it cost more than a QR.
_MAX_SQUARED_CORE = 1 << 16
# From this rank of the train, a product with a core of AᴴA costs more than the pivoted QRs that shrink that core.
_COMPRESS_SQUARE_FROM_RANK = 40


def residual_norms(
    operators: Sequence[Sequence[Core]],
    shared: Sequence[np.ndarray],
    last_cores: np.ndarray,
    values: np.ndarray,
    largest: float,
    expected: float,
) -> np.ndarray:
    """The norms, relative to ‖Mv‖, for vectors of norm 1 in M whose Rayleigh quotients are `values`.

    `operators` has the cores of A, and those of M if there is one. `largest` is about ‖A‖. `expected` is a guess at
    the answer, which only serves to choose the way.
    """
    A = operators[0]
    entries = math.prod(core.shape[1] for core in A)
    # A train whose rank is half the greatest possible or more is about as large as its tensor, and cheaper to form.
    is_formed = entries <= (2 * _rank(shared)) ** 2

    if len(operators) == 1 and not is_formed and _can_square(A, largest, last_cores.dtype):
        least_variance = _MIN_VARIANCE_ROUNDINGS * dense.epsilon(last_cores.dtype) * math.sqrt(len(A)) * largest**2
        if expected > math.sqrt(least_variance):
            variances = _squared_image_norms(A, shared, last_cores) - values**2
            if variances.max() > least_variance:
                return np.sqrt(np.maximum(variances, least_variance))

    M = operators[1] if len(operators) > 1 else [identity_core(core.shape[1]) for core in A]
    return _by_orthogonalisation(A, M, shared, last_cores, values, is_formed)


def _rank(cores: Sequence[np.ndarray]) -> int:
    return max(map(len, cores), default=1)


def _by_orthogonalisation(
    A: Sequence[Core],
    M: Sequence[Core],
    shared: Sequence[np.ndarray],
    last_cores: np.ndarray,
    values: np.ndarray,
    is_formed: bool,
) -> np.ndarray:
    """`A_left` and `M_left` hold the left parts of Av and Mv in one orthonormal basis: the full one if `is_formed`."""
    A_left = M_left = np.ones((1, 1, 1), last_cores.dtype)
    for core, A_core, M_core in zip(shared, A, M):
        A_half = half_product(A_left, A_core, core)
        both = np.hstack([A_half, half_product(M_left, M_core, core)])
        both = normalised(both if is_formed else triangular.r_factor(both))[0]
        A_left, M_left = (part.reshape(len(both), -1, core.shape[2]) for part in np.hsplit(both, [A_half.shape[1]]))

    norms = []
    for core, value in zip(last_cores, values):
        image = half_product(A_left, A[-1], core)
        mass_image = half_product(M_left, M[-1], core)
        norms.append(dense.frobenius(image - value * mass_image) / dense.frobenius(mass_image))
    return np.array(norms)


def _can_square(A: Sequence[Core], largest: float, dtype: np.dtype) -> bool:
    """Whether the cores of AᴴA are small, and the squares of its entries neither overflow nor underflow."""
    squared_core = max(math.prod(core.shape) * core.shape[0] * core.shape[3] for core in A)
    limit = safe_magnitude(dtype)
    return squared_core <= _MAX_SQUARED_CORE and 1 / limit < largest < limit


def _squared_image_norms(A: Sequence[Core], shared: Sequence[np.ndarray], last_cores: np.ndarray) -> np.ndarray:
    """⟨v, AᴴA v⟩ for each vector. Powers of 2 are taken out on the way, as a long chain could overflow."""
    squared = _squared_operator(A, is_compressed=_rank(shared) >= _COMPRESS_SQUARE_FROM_RANK)
    environment = np.ones((1, 1, 1), last_cores.dtype)
    total_exponent = 0
    for operator_core, core in zip(squared, shared):
        rank = core.shape[2]
        half = half_product(environment, operator_core, core)
        environment = dense.matmul(dense.adjoint(core.reshape(-1, rank)), half).reshape(rank, -1, rank)
        exponent = math.frexp(dense.frobenius(environment))[1]
        environment *= 0.5**exponent
        total_exponent += exponent
    squares = [np.vdot(core, half_product(environment, squared[-1], core)).real for core in last_cores]
    return scaled(np.array(squares), total_exponent)


def _squared_operator(A: Sequence[Core], is_compressed: bool) -> list[Core]:
    """AᴴA. Compression drops its linearly dependent channels: two in three, for a Heisenberg chain."""

    @cache
    def squared(core: Core) -> np.ndarray:
        a, _, n, b = core.shape
        entries = core.to_dense()
        return np.einsum("akib,ckjd->acijbd", entries.conj(), entries).reshape(a * a, n, n, b * b)

    arrays = [squared(core) for core in A]
    if is_compressed:
        for _direction in ("right", "left"):
            for k in range(len(arrays) - 1):
                chosen, coefficients = ranges.independent_columns(arrays[k].reshape(-1, arrays[k].shape[3]))
                arrays[k] = arrays[k][..., chosen]
                arrays[k + 1] = np.tensordot(coefficients, arrays[k + 1], 1)
            arrays = [array.swapaxes(0, 3) for array in reversed(arrays)]
    return [DenseCore(array) for array in arrays]
