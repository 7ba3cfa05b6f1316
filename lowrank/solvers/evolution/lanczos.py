"""The exponential of a small skew-Hermitian operator, with little overhead."""

import math
from collections.abc import Callable

import numpy as np

from lowrank.kernels import dense

_LANCZOS_STEPS = 30  # without reorthogonalisation, which the exponential does not need


def exponential(apply: Callable[[np.ndarray], np.ndarray], x: np.ndarray, span: float, rtol: float) -> np.ndarray:
    """exp(span·A) x for a skew-Hermitian A. The error is at most the product of the βⱼ·span/j."""
    shape, size = x.shape, dense.frobenius(x)
    basis, diagonal, beside = np.empty((_LANCZOS_STEPS, x.size), x.dtype), list[complex](), list[float]()
    basis[0], bound = x.ravel() / size, 1.0
    for count in range(1, _LANCZOS_STEPS + 1):
        image = apply(basis[count - 1].reshape(shape)).ravel()
        if count > 1:
            image += beside[-1] * basis[count - 2]
        diagonal.append(np.vdot(basis[count - 1], image).item())
        image -= diagonal[-1] * basis[count - 1]
        beside.append(math.sqrt(np.vdot(image, image).real))
        if (bound := bound * beside[-1] * abs(span) / count) <= rtol or count == _LANCZOS_STEPS:
            break
        np.multiply(image, 1 / beside[-1], out=basis[count])
    share = min((rtol / bound) ** (1 / (count - 1)), 1.0) if bound > rtol else 1.0
    values, vectors, _ = dense.lapack("stev", np.dtype(float))([-each.imag for each in diagonal], beside[:-1] or [0.0])
    weights = vectors @ (size * np.exp(-1j * share * span * values) * vectors[0]) * 1j ** np.arange(count)
    x = ((weights if x.dtype.kind == "c" else weights.real).astype(x.dtype) @ basis[:count]).reshape(shape)
    return x if share == 1 else _rest(apply, x, span, share, rtol)


def _rest(
    apply: Callable[[np.ndarray], np.ndarray], x: np.ndarray, span: float, done: float, rtol: float
) -> np.ndarray:
    count = math.ceil(1.2 * (1 - done) / done)
    for _ in range(count):
        x = exponential(apply, x, span * (1 - done) / count, rtol / count)
    return x
