"""QR factorisations, most of which never form Q."""

import math

import numpy as np

from lowrank.kernels.dense import blas, column_norms, epsilon, gram, lapack, matmul
from lowrank.runtime.randomness import generator

_QR_PANEL = 32  # LAPACK's own block size
_QR_BLOCK_ENTRIES = 1 << 20  # 8 MB, which stays in the last cache
_GRAM_CONDITION = 3e4  # singular values then keep seven digits, which is ample for choosing a rank
_GRAM_FROM_ENTRIES = 1 << 15  # on less, the checks cost what the Gram matrix saves
_TALL = 4  # rows to a column: the Gram matrix then saves half the time, and a sketch keeps lengths to a factor of 3


class HouseholderQR:
    """A thin QR factorisation whose Q stays in the form of reflectors."""

    def __init__(self, a: np.ndarray) -> None:
        self._width = min(a.shape)
        self._reflectors = np.array(a, order="F")
        if self._width:
            geqrt = lapack("geqrt", a.dtype)
            self._reflectors, self._t, _ = geqrt(min(_QR_PANEL, self._width), self._reflectors, overwrite_a=True)
        self.r = np.triu(self._reflectors[: self._width])

    def q_times(self, small: np.ndarray) -> np.ndarray:
        padded = np.zeros((len(self._reflectors), small.shape[1]), self.r.dtype, order="F")
        padded[: self._width] = small
        if not small.size:
            return padded
        gemqrt = lapack("gemqrt", padded.dtype)
        return gemqrt(self._reflectors[:, : self._width], self._t, padded, overwrite_c=True)[0]


def q_factor(a: np.ndarray) -> np.ndarray:
    """Orthonormal columns whose span holds those of `a`, with little overhead."""
    width = min(a.shape)
    reflectors, t, _ = lapack("geqrt", a.dtype)(min(_QR_PANEL, width), a)
    return lapack("gemqrt", a.dtype)(
        reflectors[:, :width], t, np.eye(len(a), width, 0, a.dtype, "F"), overwrite_c=True
    )[0]


def qr(a: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    factored = HouseholderQR(a)
    return factored.q_times(np.eye(min(a.shape))), factored.r


def r_factor(a: np.ndarray) -> np.ndarray:
    """R of a QR factorisation, from blocks of rows that stay in cache. Q is never formed."""
    rows = max(8 * a.shape[1], _QR_BLOCK_ENTRIES // max(a.shape[1], 1))
    r = HouseholderQR(a[:rows]).r
    for start in range(rows, len(a), rows):
        block = np.array(a[start : start + rows], order="F")
        r = lapack("tpqrt", a.dtype)(0, min(_QR_PANEL, len(r)), r, block, overwrite_a=True, overwrite_b=True)[0]
    return r


def cholesky_r_factor(square: np.ndarray, max_condition: float) -> np.ndarray | None:
    """R from a Gram matrix, or None unless R, with unit columns, is conditioned well enough for that.

    The singular values of R, and of R times any matrix, then have a relative error of about eps·max_condition².
    """
    lengths = np.sqrt(square.diagonal().real)
    safe = math.sqrt(np.finfo(square.dtype).tiny) / epsilon(square.dtype)
    if not (lengths.min() > safe and lengths.max() < 1 / safe):
        return None
    r, failed = lapack("potrf", square.dtype)(square / lengths / lengths[:, None], overwrite_a=True)
    if failed or lapack("trcon", square.dtype)(r)[0] * max_condition < 1:
        return None
    return r * lengths


def gram_r_factor(a: np.ndarray) -> np.ndarray | None:
    """R from the Gram matrix, if `a` is large and tall enough for that to pay, and conditioned well enough."""
    worthwhile = a.dtype.char in "dD" and a.size > _GRAM_FROM_ENTRIES and len(a) > _TALL * a.shape[1]
    return cholesky_r_factor(gram(a), _GRAM_CONDITION) if worthwhile else None


def quick_r_factor(a: np.ndarray) -> np.ndarray:
    """R by the fastest way that keeps its singular values accurate enough to choose a rank."""
    height = _TALL * a.shape[1]
    # A sketch pays only for a matrix that is out of cache, and far taller than the sketch.
    if a.dtype.char not in "dD" or a.size <= 4 * _QR_BLOCK_ENTRIES or len(a) < 8 * height:
        r = gram_r_factor(a)
        return r_factor(a) if r is None else r
    sketch, signs = np.zeros((height, a.shape[1]), a.dtype), generator().choice([-1.0, 1.0], (len(a), 1))
    for start in range(0, len(a), height):
        sketch[: len(a) - start] += signs[start : start + height] * a[start : start + height]
    if cholesky_r_factor(gram(sketch), 3 * _GRAM_CONDITION) is not None:  # the sketch's distortion
        r = gram_r_factor(a)
    else:
        r = _preconditioned_r_factor(a, r_factor(sketch))
    return r_factor(a) if r is None else r


def _preconditioned_r_factor(a: np.ndarray, rough: np.ndarray) -> np.ndarray | None:
    """Dividing by the R of a sketch makes the Gram matrix safe: Balabanov, arXiv:2210.09953."""
    if not (np.abs(rough.diagonal()) > 16 * epsilon(a.dtype) * column_norms(rough)).all():
        return None
    rows, rough = max(_QR_BLOCK_ENTRIES // a.shape[1], a.shape[1]), np.asfortranarray(rough)
    blocks = (blas("trsm", a.dtype)(1.0, rough, a[start : start + rows], side=1) for start in range(0, len(a), rows))
    r = cholesky_r_factor(sum(map(gram, blocks), np.zeros(rough.shape)), _GRAM_CONDITION)
    return None if r is None else matmul(r, rough)
