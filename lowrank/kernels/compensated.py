"""Small matrix products in twice the precision: Ogita, Rump and Oishi, SISC 26 (2005)."""

import numpy as np

_SPLITTER = 2.0**27 + 1


def _halves(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    high = _SPLITTER * x - (_SPLITTER * x - x)
    return high, x - high


def product(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """a @ b as a rounded value, and what that lacks."""
    if b.dtype.kind == "c":
        a, b = np.hstack([a, 1j * a]), np.vstack([b.real, b.imag])
    left, right = a.T[:, :, None], b[:, None, :]
    (lh, ll), (rh, rl), terms = _halves(left), _halves(right), left * right
    total, error = np.zeros(terms.shape[1:], terms.dtype), (lh * rh - terms + lh * rl + ll * rh + ll * rl).sum(axis=0)
    for term in terms:
        before, total = total, total + term
        taken = total - before
        error += (before - (total - taken)) + (term - taken)
    return total + error, error - (total + error - total)
