"""Operators on 2^bits points in QTT form: one axis of size 2 for each bit, the most significant first."""

import math
import numbers
from typing import Literal, get_args

import numpy as np

from lowrank import algebra, checks
from lowrank.errors import InputError
from lowrank.formats.train.train import TensorTrain
from lowrank.operators.train import TTOperator

__all__ = ["fourier", "laplacian", "shift"]

Boundary = Literal["dirichlet", "neumann", "periodic"]

_NODES = 24  # Chebyshev points, which interpolate a full turn of exp(2πit) to rounding


def shift(bits: int, steps: int = 1, *, periodic: bool = False) -> TTOperator:
    """Moves 2^`bits` entries `steps` places up. Those that leave come round if `periodic`, as in `numpy.roll`."""
    checks.require_count(bits, "bits", 1)
    if not isinstance(steps, numbers.Integral):
        raise InputError(f"steps must be an integer, not {steps!r}")
    if steps < 0:
        return shift(bits, -steps, periodic=periodic).T
    carry_out, row, column, carry_in = np.indices((2, 2, 2, 2))
    digits = [int(steps) >> place & 1 for place in reversed(range(bits))]
    cores = [1.0 * (2 * carry_out + row == column + digit + carry_in) for digit in digits]  # a binary adder
    cores[0] = cores[0].sum(axis=0, keepdims=True) if periodic else cores[0][:1] * (int(steps) < 2**bits)
    cores[-1] = cores[-1][..., :1]
    return TTOperator(cores)


def laplacian(bits: int, boundary: Boundary = "dirichlet") -> TTOperator:
    """The matrix with the stencil (−1, 2, −1) on 2^`bits` points. Divide it by h² for −d²/dx².

    Beyond each end the `boundary` is zero ("dirichlet"), the last value again ("neumann"), or the other end
    ("periodic").
    """
    if boundary not in get_args(Boundary):
        raise InputError(f"unknown boundary {boundary!r}: choose one of {', '.join(get_args(Boundary))}")
    up = shift(bits, periodic=boundary == "periodic")
    stencil = 2 * shift(bits, 0) - up - up.T
    for corner in np.eye(2) if boundary == "neumann" else ():
        stencil = stencil - TTOperator([np.diag(corner)[None, :, :, None]] * bits)
    return stencil


def fourier(x: TensorTrain, rtol: float = checks.DEFAULT_RTOL, *, inverse: bool = False) -> TensorTrain:
    """The discrete Fourier transform of `x`, or its `inverse`, as `numpy.fft` defines them, truncated to `rtol`.

    The transform has low rank once its bits are reversed: Chen and Lindsey, arXiv:2404.03182.
    """
    if not isinstance(x, TensorTrain) or set(x.shape) != {2}:
        raise InputError(f"fourier needs a train whose axes all have size 2, as to_qtt makes it, not {x!r}")
    # A bond carries the frequency's lower bits as a fraction in [0, 1), by its weights on the nodes.
    angles = math.pi * (np.arange(_NODES) + 0.5) / _NODES
    nodes, degrees = (1 + np.cos(angles)) / 2, np.arange(_NODES)
    following = (np.append(0.0, nodes)[:, None] + np.arange(2)) / 2
    series = np.cos(np.arccos(2 * following - 1)[..., None] * degrees) * np.where(degrees, 2, 1) / _NODES
    phases = np.exp((2j if inverse else -2j) * math.pi * following[..., None] * np.arange(2)) / (1 + inverse)
    core = (phases[..., None] * (series @ np.cos(np.outer(degrees, angles)))[:, :, None]).astype(
        np.result_type(x.dtype, 1j)
    )
    cores = [core[:1], *[core[1:]] * (x.ndim - 1)]
    cores[-1] = cores[-1].sum(axis=3, keepdims=True)
    return algebra.truncate(TTOperator(cores).apply(x), rtol).T
