"""Operators in the quantised tensor-train (QTT) format.

A vector of ``2**bits`` entries is stored with one axis of size 2 for each bit of the index, the most significant
first. ``TensorTrain.to_qtt`` makes such a train, and ``reshape`` undoes that.
"""

import math
import numbers
from typing import Literal, get_args

import numpy as np

from lowrank import algebra, checks
from lowrank.errors import InputError
from lowrank.formats.train.train import TensorTrain
from lowrank.operators.train import TTOperator
from lowrank.runtime.memory import require_memory

__all__ = ["fourier", "laplacian", "shift"]

Boundary = Literal["dirichlet", "neumann", "periodic"]

# So many Chebyshev nodes interpolate exp(2πit) on [0, 1] to rounding error. It is the rank of the Fourier operator.
_FOURIER_NODES = 24
# Each bit has a core of its own, which with its Python objects takes at least this much.
_BYTES_PER_BIT = 500


def shift(bits: int, steps: int = 1, *, periodic: bool = False) -> TTOperator:
    """The operator that moves entry ``i`` of a vector to place ``i + steps``.

    Parameters
    ----------
    bits : int
        The vector has ``2**bits`` entries.
    steps : int, optional
        How far to move them. It may be negative.
    periodic : bool, optional
        Whether entries that leave at one end enter at the other, as in ``numpy.roll``. By default zeros enter.

    Returns
    -------
    TTOperator
        It is exact, has rank 2, and acts on ``bits`` axes of size 2.

    Raises
    ------
    InputError
        If ``bits`` is not a positive integer, or ``steps`` is not an integer.

    Notes
    -----
    Each core adds one binary digit of ``steps`` to the index, and each bond holds the carry.

    Examples
    --------
    >>> import numpy as np
    >>> import lowrank as lr
    >>> lr.qtt.shift(2, periodic=True) @ np.array([1.0, 2.0, 3.0, 4.0])
    array([4., 1., 2., 3.])
    """
    bits = checks.as_count(bits, "bits", 1)
    if not isinstance(steps, numbers.Integral):
        raise InputError(f"steps must be an integer, not {steps!r}")
    steps = int(steps)
    if steps < 0:
        return shift(bits, -steps, periodic=periodic).T
    what = f"an operator on {checks.scientific(bits)} bits"
    require_memory(_BYTES_PER_BIT * bits, np.uint8, what, "bits is the logarithm of the number of points")

    carry_out, row, column, carry_in = np.indices((2, 2, 2, 2))
    adders = [(2 * carry_out + row == column + digit + carry_in).astype(float) for digit in (0, 1)]
    cores = [adders[(steps >> place) & 1] for place in reversed(range(bits))]
    if periodic:
        # The sum is taken modulo 2**bits, so the last carry may be either.
        cores[0] = cores[0].sum(axis=0, keepdims=True)
    elif steps.bit_length() <= bits:
        # An entry with a last carry has left the vector.
        cores[0] = cores[0][:1]
    else:
        cores[0] = np.zeros_like(cores[0][:1])
    # Nothing is carried into the least significant bit.
    cores[-1] = cores[-1][..., :1]
    return TTOperator(cores)


def laplacian(bits: int, boundary: Boundary = "dirichlet") -> TTOperator:
    """The second-difference matrix, with the stencil (−1, 2, −1).

    Divide it by the squared grid spacing to approximate −d²/dx².

    Parameters
    ----------
    bits : int
        The grid has ``2**bits`` points.
    boundary : {"dirichlet", "neumann", "periodic"}, optional
        The value beyond each end is zero, the last value again, or that at the other end.

    Returns
    -------
    TTOperator
        It is exact, has rank 3 (up to 5 for "neumann"), and acts on ``bits`` axes of size 2.

    Raises
    ------
    InputError
        If ``bits`` is not a positive integer, or ``boundary`` is unknown.

    References
    ----------
    V. A. Kazeev and B. N. Khoromskij, "Low-rank explicit QTT representation of the Laplace operator and its inverse",
    SIAM J. Matrix Anal. Appl. 33, 2012.

    Examples
    --------
    >>> import numpy as np
    >>> import lowrank as lr
    >>> np.rint(lr.qtt.laplacian(2).to_dense()).astype(int)
    array([[ 2, -1,  0,  0],
           [-1,  2, -1,  0],
           [ 0, -1,  2, -1],
           [ 0,  0, -1,  2]])
    >>> max(lr.qtt.laplacian(40).ranks)
    3
    """
    bits = checks.as_count(bits, "bits", 1)
    if boundary not in get_args(Boundary):
        raise InputError(f"unknown boundary {boundary!r}: choose one of {', '.join(get_args(Boundary))}")
    identity = shift(bits, 0)
    forward = shift(bits, 1, periodic=boundary == "periodic")
    stencil = 2 * identity - forward - forward.T
    if boundary == "neumann":
        # All bits of the first point are 0, and all bits of the last are 1.
        for projector in (np.diag([1.0, 0.0]), np.diag([0.0, 1.0])):
            stencil = stencil - TTOperator([projector[None, :, :, None]] * bits)
    return stencil


def fourier(x: TensorTrain, rtol: float = checks.DEFAULT_RTOL, *, inverse: bool = False) -> TensorTrain:
    """The discrete Fourier transform of a vector in QTT format.

    Parameters
    ----------
    x : TensorTrain
        All its axes have size 2, as ``to_qtt`` makes them.
    rtol : float, optional
        The relative error to which the result is truncated.
    inverse : bool, optional
        Whether to take the inverse transform.

    Returns
    -------
    TensorTrain
        A complex train of the same shape, with the signs and scaling of ``numpy.fft.fft`` or ``numpy.fft.ifft``.

    Raises
    ------
    InputError
        If ``x`` is not a train whose axes all have size 2.

    Notes
    -----
    With the bits of the frequency in reverse order, the Fourier matrix has low TT rank. Its cores are built by
    Chebyshev interpolation (Chen and Lindsey), so the cost grows only linearly with the number of bits.

    References
    ----------
    J. Chen and M. Lindsey, "Direct interpolative construction of the discrete Fourier transform as a matrix product
    operator", arXiv:2404.03182, 2024.

    Examples
    --------
    >>> import numpy as np
    >>> import lowrank as lr
    >>> wave = np.cos(2 * np.pi * 5 * np.arange(64) / 64)
    >>> spectrum = lr.qtt.fourier(lr.TensorTrain.from_dense(wave).to_qtt())
    >>> np.allclose(spectrum.to_dense().ravel(), np.fft.fft(wave))
    True
    """
    if not isinstance(x, TensorTrain) or set(x.shape) != {2}:
        raise InputError(f"fourier needs a train whose axes all have size 2, as to_qtt makes it, not {x!r}")
    core = _fourier_core(inverse).astype(np.result_type(x.dtype, 1j))
    cores = [core[:1]] + [core[1:]] * (x.ndim - 1)
    # The Lagrange polynomials add up to 1, so this sum closes the last bond.
    cores[-1] = cores[-1].sum(axis=3, keepdims=True)
    bit_reversed = algebra.truncate(TTOperator(cores).apply(x), rtol)
    return bit_reversed.T


def _fourier_core(inverse: bool) -> np.ndarray:
    """The core with axes (node, bit of the frequency, bit of the position, next node).

    A bond holds the frequency's lower bits as a binary fraction in [0, 1), by the values of the Lagrange polynomials
    there. The first axis has an extra first entry, for the fraction 0 with which the first core starts.
    """
    degrees = np.arange(_FOURIER_NODES)
    angles = math.pi * (degrees + 0.5) / _FOURIER_NODES
    nodes = (1 + np.cos(angles)) / 2
    bit = np.arange(2)
    next_fractions = (np.append(0.0, nodes)[:, None] + bit) / 2

    # The Lagrange polynomials at the next fractions, from their Chebyshev series.
    chebyshev_at_fractions = np.cos(np.arccos(2 * next_fractions - 1)[..., None] * degrees)
    chebyshev_at_nodes = np.cos(np.outer(degrees, angles))
    series_weights = np.where(degrees == 0, 1, 2) / _FOURIER_NODES
    lagrange = (chebyshev_at_fractions * series_weights) @ chebyshev_at_nodes

    phases = np.exp(-2j * math.pi * next_fractions[..., None] * bit)
    if inverse:
        # Each core takes its share of the factor 1/2**bits.
        phases = phases.conj() / 2
    return phases[..., None] * lagrange[:, :, None]
