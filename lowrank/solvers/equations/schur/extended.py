"""Residuals of Lyapunov and Riccati equations in more than double precision.

The rounding errors of a plain residual are no small change of A, and the equation of a filter can magnify them 1e14
times. With more digits, the correction that a residual gives is the error of X itself.
"""

import math
import sys
from collections.abc import Callable

import numpy as np

from lowrank.kernels import compensated, dense
from lowrank.kernels.compensated import two_sum
from lowrank.solvers.equations.balancing import power_of_two
from lowrank.solvers.equations.constants import TINY
from lowrank.solvers.equations.pencil import Pencil


def extended_residual(pencil: Pencil, X: np.ndarray, tail: np.ndarray | None = None) -> np.ndarray:
    """Of the Hermitian matrix X + `tail`, where the tail lies below the last digit of X."""
    product = _product_for(pencil)
    ex, ex_tail = product(pencil.E.dense(), X)
    if tail is not None:
        ex_tail = ex_tail + pencil.E.times(tail)
    xe, xe_tail = dense.adjoint(ex), dense.adjoint(ex_tail)
    half, half_tail = product(pencil.A.dense(), xe)
    half_tail = half_tail + pencil.A.times(xe_tail)
    feedback, feedback_tail = product(dense.adjoint(pencil.G), xe)
    gain = dense.adjoint(feedback)
    half_tail = half_tail - dense.matmul(gain, feedback_tail + pencil.sensed(xe_tail))
    constant, constant_tail = product(np.hstack([pencil.B, -gain]), np.vstack([dense.adjoint(pencil.B), feedback]))
    linear, linear_tail = two_sum(half, dense.adjoint(half))
    return (linear + constant) + (linear_tail + constant_tail + half_tail + dense.adjoint(half_tail))


def extended_residual_of_factor(pencil: Pencil, factor: np.ndarray) -> np.ndarray:
    return extended_residual(pencil, *_product_for(pencil)(factor, dense.adjoint(factor)))


def _product_for(pencil: Pencil) -> Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """Twice the precision where that is cheap, and else what the BLAS can give."""
    return compensated.product if pencil.is_small else _split_product


def _split_product(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """a @ b as a rounded value and what that lacks, to about 20 more bits, at the cost of three matrix products.

    The leading bits of a's rows and of b's columns multiply without rounding: Ozaki, Ogita, Oishi and Rump, "Error-free
    transformations of matrix multiplication by using fast routines of matrix multiplication and its applications",
    Numer. Algorithms, 2012.
    """
    # The leading bits are those of the largest entry. With the rows of b at like sizes, that is the largest term.
    inner = power_of_two(_largest(b, axis=1))
    a = a * inner.T
    b = b / inner
    # A complex product adds up twice as many real terms.
    bits = (sys.float_info.mant_dig - math.ceil(math.log2(2 * len(b) + 1))) // 2 - 1
    a_head = _leading_bits(a, bits, axis=1)
    b_head = _leading_bits(b, bits, axis=0)
    exact = dense.matmul(a_head, b_head)
    rest = dense.matmul(a_head, b - b_head) + dense.matmul(a - a_head, b)
    return two_sum(exact, rest)


def _largest(matrix: np.ndarray, axis: int) -> np.ndarray:
    return np.abs(matrix).max(axis=axis, keepdims=True, initial=TINY)


def _leading_bits(matrix: np.ndarray, bits: int, axis: int) -> np.ndarray:
    unit = power_of_two(_largest(matrix, axis)) / 2.0**bits
    return np.round(matrix / unit) * unit
