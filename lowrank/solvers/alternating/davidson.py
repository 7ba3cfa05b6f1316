"""Block Davidson iteration for the local eigenproblems.

They start from an accurate guess and need a few steps, where SciPy's LOBPCG spends most of its time on set-up.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from lowrank.kernels import dense, ranges, triangular

Map = Callable[[np.ndarray], np.ndarray]

_MOST_STEPS = 40
_REDUCTION = 0.01


def davidson(
    apply: Map, preconditioner_at: Callable[[float], Map], start: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray, bool]:
    """As many of the smallest Ritz pairs as `start` has columns, and whether their residual fell as far as asked."""
    count, basis = start.shape[1], triangular.qr(start)[0]
    images, precondition = apply(basis), None
    for _ in range(_MOST_STEPS):
        values, mixing = scipy.linalg.eigh(dense.matmul(dense.adjoint(basis), images), check_finite=False)
        vectors = dense.matmul(basis, mixing[:, :count])
        residuals = dense.matmul(images, mixing[:, :count]) - vectors * values[:count]
        sizes = dense.column_norms(residuals)
        if precondition is None:
            tolerance = max(tolerance, _REDUCTION * sizes.max())
        if sizes.max() <= tolerance:
            return values[:count], vectors, True
        # A shift below the spectrum keeps the preconditioner definite, and so steers towards the smallest values.
        lowest = float(values[0])
        precondition = precondition or preconditioner_at(0.0 if lowest > 0 else 1.01 * lowest - float(sizes[0]))
        if basis.shape[1] > 4 * count + 12:
            basis, images = (dense.matmul(each, mixing[:, : 2 * count + 2]) for each in (basis, images))
        corrections = precondition(residuals[:, sizes > tolerance])
        new = ranges.new_directions(basis, corrections / np.maximum(dense.column_norms(corrections), 1e-30))
        if not new.size:
            break
        basis, images = np.hstack([basis, new]), np.hstack([images, apply(new)])
    return values[:count], vectors, False
