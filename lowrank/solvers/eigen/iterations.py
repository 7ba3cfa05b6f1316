"""A few Krylov steps from a good guess. SciPy's solvers would spend most of their time on setting up."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from lowrank.kernels import dense, ranges, triangular

Map = Callable[[np.ndarray], np.ndarray]

_INDEPENDENT = 0.05  # the least square of a singular value; orthogonality is then lost to twenty roundings at most


class Pairs(NamedTuple):
    """`vectors` are columns. `first` is the largest residual at the start, and `settled` if it then fell as asked."""

    values: np.ndarray
    vectors: np.ndarray
    first: float
    settled: bool


def lanczos(apply: Map, start: np.ndarray, tolerance: float, reduction: float, steps: int) -> Pairs:
    """The lowest Ritz pair. `apply` and `start` are flat."""
    basis, diagonal, beside = np.empty((steps, len(start)), start.dtype), [], []
    basis[0], values, mixing = start / dense.frobenius(start), np.zeros(1), np.ones((1, 1))
    stev, noise = dense.lapack("stev", np.dtype(float)), 8 * dense.epsilon(start.dtype)
    for count in range(1, steps + 1):
        known, image = basis[:count], apply(basis[count - 1])
        diagonal.append(np.vdot(known[-1], image).real.item())
        image -= diagonal[-1] * known[-1]
        image -= (known @ image.conj()).conj() @ known
        beside.append(math.sqrt(np.vdot(image, image).real))
        values, mixing = stev(diagonal, beside[:-1])[:2] if count > 1 else (np.array(diagonal), mixing)
        goal = max(tolerance, reduction * beside[0], noise * abs(diagonal[-1]))
        if (settled := beside[-1] * abs(mixing[-1, 0]) <= goal) or count == steps:
            break
        basis[count] = image / beside[-1]
    return Pairs(values[:1], (mixing[:, 0].astype(start.real.dtype) @ known)[:, None], beside[0], settled)


def davidson(
    apply: Map,
    mass: Map | None,
    preconditioner_at: Callable[[float], Map] | None,
    start: np.ndarray,
    tolerance: float,
    reduction: float,
    steps: int,
) -> Pairs:
    """As many of the lowest Ritz pairs as `start` has columns. The maps take columns too."""
    count, basis = start.shape[1], triangular.q_factor(start)
    images, masses, precondition, first = apply(basis), mass(basis) if mass else basis, None, 0.0
    for step in range(steps):
        projected = dense.matmul(dense.adjoint(basis), images)
        if mass:
            values, mixing = scipy.linalg.eigh(
                projected, dense.matmul(dense.adjoint(basis), masses), check_finite=False
            )
        else:
            values, mixing = ranges.eigh(projected)
        vectors = dense.matmul(basis, mixing[:, :count])
        weighted = dense.matmul(masses, mixing[:, :count]) if mass else vectors
        residuals = dense.matmul(images, mixing[:, :count]) - weighted * values[:count]
        sizes = dense.column_norms(residuals) / (dense.column_norms(weighted) if mass else 1)
        first = first or float(sizes.max())
        unsettled = sizes > max(tolerance, reduction * first)
        if not unsettled.any() or step == steps - 1:
            break
        corrections = residuals[:, unsettled]
        if preconditioner_at:
            precondition = precondition or preconditioner_at(_shift_below(float(values[0]), float(sizes[0])))
            corrections = precondition(corrections)
        if basis.shape[1] > 4 * count + 12:  # restart, with as many vectors again as are wanted and a few more
            kept = triangular.qr(mixing[:, : 2 * count + 2])[0]
            basis, images, masses = (dense.matmul(each, kept) for each in (basis, images, masses))
        new = _outside(basis, corrections)
        if not new.size:
            break
        basis, images = np.hstack([basis, new]), np.hstack([images, apply(new)])
        masses = np.hstack([masses, mass(new)]) if mass else basis
    return Pairs(values[:count], vectors, first, not unsettled.any())


def _outside(basis: np.ndarray, block: np.ndarray) -> np.ndarray:
    """Orthonormal directions. A few independent residuals, the usual case, need no search for their rank."""
    block = block / np.maximum(dense.column_norms(block), np.finfo(block.dtype).tiny)
    outside = ranges.project_out(basis, block)
    squares, vectors = ranges.eigh(dense.adjoint(outside) @ outside)
    return outside @ (vectors / np.sqrt(squares)) if squares[0] > _INDEPENDENT else ranges.new_directions(basis, block)


def _shift_below(value: float, residual: float) -> float:
    """Below the spectrum a preconditioner is definite, and steers to the lowest values. A stiff one starts at zero."""
    shift = value - 2 * residual - 1e-3 * abs(value)
    return max(shift, 0.0) if value > 0 else shift
