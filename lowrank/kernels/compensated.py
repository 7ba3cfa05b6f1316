"""Small matrix products as if in twice the precision.

This is Dot2 of Ogita, Rump and Oishi, "Accurate sum and dot product", SIAM J. Sci. Comput. 26, 2005. It rests on
error-free transformations, which give the rounding error of a sum or a product exactly.
"""

import numpy as np

# Multiplying by this splits the 53 bits of a float64 into two halves, whose products are exact.
_SPLITTER = 2.0**27 + 1


def _split(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Veltkamp's splitting into a high and a low half."""
    stretched = _SPLITTER * x
    high = stretched - (stretched - x)
    return high, x - high


def _two_product(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Dekker's TwoProduct: a·b rounded, and its rounding error. One factor must be real."""
    rounded = a * b
    a_high, a_low = _split(a)
    b_high, b_low = _split(b)
    return rounded, a_high * b_high - rounded + a_high * b_low + a_low * b_high + a_low * b_low


def two_sum(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Knuth's TwoSum: a + b rounded, and its rounding error."""
    rounded = a + b
    part_of_b = rounded - a
    return rounded, (a - (rounded - part_of_b)) + (b - part_of_b)


def product(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """a @ b as a rounded value, and what that lacks."""
    if b.dtype.kind == "c":
        a = np.hstack([a, 1j * a])
        b = np.vstack([b.real, b.imag])
    terms, term_errors = _two_product(a.T[:, :, None], b[:, None, :])
    total = np.zeros(terms.shape[1:], terms.dtype)
    error = term_errors.sum(axis=0)
    for term in terms:
        total, sum_error = two_sum(total, term)
        error += sum_error
    return two_sum(total, error)
