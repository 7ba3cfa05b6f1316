"""Restarted GMRES, preconditioned from the left by a cycle: Saad and Schultz, SIAM J. Sci. Stat. Comput. 7 (1986).

A block counts as one long vector, so all its columns share one polynomial. The preconditioned residual is close to
the error, and `calibration` measures how close.

This loop is separate from the general GMRES, which minimises the plain residual and works on immutable vectors. It
updates its blocks in place, and needs no cycle for the last residual. SciPy's GMRES takes about a sixth longer. So does
that of AMEn's local systems, which is made for many steps on small vectors.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lowrank.kernels import dense
from lowrank.sparse.multigrid.cycle import Cycle

# The memory for the Krylov basis, which a laptop can spare.
_BASIS_BYTES = 1.5e9
# Shorter runs between restarts stall.
_MIN_RESTART = 10
# Longer runs between restarts gain little.
_MAX_RESTART = 40
# A field that is smaller than this beside the others is held to their accuracy, not to its own.
_MIN_FIELD_SHARE = 1e-4
# The first digit takes more steps than later ones, so even a rough solve gets the steps for so many.
_MIN_DIGITS = 2
# A basis vector is rescaled beyond this length or its inverse, so that its squares stay within single precision.
_MAX_LENGTH = 1e9


class NotConverging(ArithmeticError):
    """The cycle does not suit the matrix."""


class Iterate(NamedTuple):
    x: np.ndarray
    steps: int
    residual: float  # the norm of the preconditioned residual


def solve(cycle: Cycle, b: np.ndarray, rtol: float, max_steps_per_digit: float) -> Iterate:
    """To a relative preconditioned residual of `rtol`. Each field of each column is measured in its own size."""
    by_fields = (-1, cycle.fields * b.shape[1])  # a column for each field of each right-hand side
    # Every step reuses these two, since fresh pages take as long as the product that fills them.
    product = np.empty(b.shape, b.dtype)
    work = np.empty(b.shape, b.dtype)
    residual = cycle.apply(b, work).reshape(by_fields)
    sizes = dense.column_norms(residual).reshape(cycle.fields, -1)
    if not np.isfinite(sizes).all():
        raise NotConverging
    if not sizes.any():
        return Iterate(np.zeros_like(b), 0, 0.0)
    units = np.maximum(sizes, _MIN_FIELD_SHARE * sizes.max(axis=0)).ravel()
    units[units == 0] = 1

    def preconditioned_product(x: np.ndarray) -> np.ndarray:
        if cycle.fields == 1:  # then the units cancel
            return cycle.apply(cycle.times(x, product), work)
        np.multiply(x, units, out=work.reshape(by_fields))
        image = cycle.apply(cycle.times(work, product), work).reshape(by_fields)
        return np.divide(image, units, out=image)

    residual /= units
    first_norm = _norm(residual)
    atol = rtol * first_norm
    max_steps = math.ceil(max_steps_per_digit * max(-math.log10(rtol), _MIN_DIGITS))
    restart = int(np.clip(_BASIS_BYTES // b.nbytes, _MIN_RESTART, _MAX_RESTART))
    x, steps, residual_norm = gmres(preconditioned_product, residual, atol, min(restart, max_steps))
    x *= units
    while residual_norm > atol:
        if steps >= max_steps:
            raise NotConverging
        residual = cycle.apply(b - cycle.times(x.reshape(b.shape), product), work).reshape(by_fields) / units
        correction = gmres(preconditioned_product, residual, atol, min(restart, max_steps - steps))
        x += correction.x * units
        steps += correction.steps
        residual_norm = correction.residual
    return Iterate(x.reshape(b.shape), steps, residual_norm / first_norm)


def gmres(times: Callable[[np.ndarray], np.ndarray], residual: np.ndarray, atol: float, max_steps: int) -> Iterate:
    """One run from zero, which overwrites `residual`. The basis is not normalised, which saves a pass over it."""
    basis = [residual]
    lengths = [_norm(residual)]
    hessenberg = np.zeros((max_steps + 1, max_steps))
    for step in range(max_steps):
        # Arnoldi's step, by modified Gram–Schmidt.
        image = times(basis[step])
        for k, (member, length) in enumerate(zip(basis, lengths)):
            overlap = dense.vdot(member, image).real / length
            dense.add_scaled(image, -overlap / length, member)
            hessenberg[k, step] = overlap / lengths[step]
        basis.append(image)
        lengths.append(_norm(image))
        hessenberg[step + 1, step] = lengths[-1] / lengths[step]
        if not 1 / _MAX_LENGTH < lengths[-1] < _MAX_LENGTH:
            # A power of two adds no rounding error.
            lengths[-1], exponent = math.frexp(lengths[-1])
            image *= 2.0**-exponent

        projected = hessenberg[: step + 2, : step + 1]
        if not np.isfinite(projected).all():
            raise NotConverging
        projected_rhs = lengths[0] * np.eye(step + 2)[0]
        weights = np.linalg.lstsq(projected, projected_rhs)[0]
        projected_residual = projected_rhs - projected @ weights
        residual_norm = float(np.linalg.norm(projected_residual))
        if residual_norm <= atol or not lengths[-1]:
            break
    # The preconditioned residual approximates the error, so adding it is a Richardson step at no further cycle.
    weights = np.append(weights, 0) + projected_residual
    x = residual
    x *= weights[0] / lengths[0]
    for weight, member, length in zip(weights[1:], basis[1:], lengths[1:]):
        dense.add_scaled(x, weight / (length or 1), member)
    return Iterate(x, len(basis) - 1, residual_norm)


def _norm(x: np.ndarray) -> float:
    """Of a block whose size is known to be moderate."""
    return math.sqrt(dense.vdot(x, x).real)
