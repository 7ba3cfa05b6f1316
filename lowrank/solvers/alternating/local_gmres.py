"""One cycle of GMRES for a local system: Saad and Schultz, SIAM J. Sci. Stat. Comput. 7 (1986).

`solvers/krylov/gmres.py` serves every format, with a Python call for each inner product. A sweep solves hundreds
of small systems, where that overhead would be most of the time. Here the basis is one matrix.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from lowrank.kernels import dense

Map = Callable[[np.ndarray], np.ndarray]

# Classical Gram–Schmidt loses as many digits as cancel. Below this fraction of the norm it takes a second pass.
_REORTHOGONALISE_BELOW = 0.01
# A rate of convergence needs this many steps to show.
_MIN_STEPS_FOR_RATE = 3
# GMRES tends to speed up, so a cycle is given up only if so many times its steps would not do at its present rate.
_RATE_MARGIN = 2


class LocalSolution(NamedTuple):
    x: np.ndarray
    residual_norm: float


def gmres_cycle(
    apply: Map, precondition: Map | None, rhs: np.ndarray, atol: float, max_steps: int, *, stop_if_slow: bool = False
) -> LocalSolution:
    """From a zero guess, preconditioned on the right, until the residual norm is within `atol`."""
    rhs_norm = dense.frobenius(rhs)
    basis = np.empty((max_steps + 1, rhs.size), rhs.dtype)
    basis[0] = rhs.ravel() / rhs_norm
    hessenberg = np.zeros((max_steps + 1, max_steps), rhs.dtype)
    directions = []
    # The least-squares residual is parallel to the left null vector of the Hessenberg matrix. With the first entry of
    # that vector at 1, its norm is the factor by which the residual has fallen.
    null_vector = np.zeros(max_steps + 1, np.result_type(rhs, float))
    null_vector[0] = 1
    for steps in range(1, max_steps + 1):
        vector = basis[steps - 1].reshape(rhs.shape)
        directions.append(precondition(vector) if precondition else vector)
        image = apply(directions[-1]).ravel()
        image_norm = dense.frobenius(image)
        image, overlaps, remainder = _orthogonalised(image, image_norm, basis[:steps])
        hessenberg[:steps, steps - 1] = overlaps
        hessenberg[steps, steps - 1] = remainder
        if not remainder > dense.epsilon(rhs.dtype) * image_norm:
            break
        null_vector[steps] = -(null_vector[:steps] @ overlaps) / remainder
        reduction = float(np.linalg.norm(null_vector))
        if rhs_norm <= atol * reduction:
            break
        if stop_if_slow and steps >= _MIN_STEPS_FOR_RATE:
            rate = math.log(reduction) / steps
            if _RATE_MARGIN * max_steps * rate < math.log(rhs_norm / atol):
                break
        basis[steps] = image / remainder

    hessenberg = hessenberg[: steps + 1, :steps]
    if not np.isfinite(hessenberg).all():
        return LocalSolution(np.zeros_like(rhs), rhs_norm)
    projected_rhs = np.zeros(steps + 1, rhs.dtype)
    projected_rhs[0] = rhs_norm
    weights = scipy.linalg.lstsq(hessenberg, projected_rhs, lapack_driver="gelsy", check_finite=False)[0]
    residual_norm = dense.frobenius(projected_rhs - hessenberg @ weights)
    return LocalSolution(dense.weighted_sum(weights.tolist(), directions), residual_norm)


def _orthogonalised(vector: np.ndarray, norm: float, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The part of `vector` outside the rows of `basis`, its overlaps with them, and the norm of that part."""
    total_overlaps = np.zeros(len(basis), basis.dtype)
    for _ in range(2):
        overlaps = (basis @ vector.conj()).conj()
        vector = vector - overlaps @ basis
        total_overlaps += overlaps
        remainder = dense.frobenius(vector)
        if remainder > _REORTHOGONALISE_BELOW * norm:
            break
    return vector, total_overlaps, remainder
