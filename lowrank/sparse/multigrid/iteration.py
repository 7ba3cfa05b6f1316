"""GMRES after a multigrid cycle, with one polynomial for all columns of a block.

The general GMRES would spend as long on copies of these blocks as the cycle takes. This one works in place.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from lowrank.kernels import dense
from lowrank.runtime.randomness import generator
from lowrank.sparse.multigrid.cycle import Cycle

_BASIS_BYTES, _RESTARTS = 1.5e9, (10, 40)  # what a laptop can spare; shorter runs stall, and longer ones gain little
_LEAST_FIELD = 1e-4  # a field that is smaller beside the others is held to their accuracy
_TRIAL, _FINER = 1e-2, 1e-3  # the trial solves to the first, and goes on by the second
_MOST_LEFT = 2e-3  # in any entry, after the trial: 200 times what it aims at
_LEAST_HIDDEN = 0.3  # a good cycle leaves this share of the last estimate
_SAFETY = 1.5  # other loads hide somewhat more error than the trial's


class TooSlow(ArithmeticError):
    """The cycle does not suit the matrix."""


def _norm(x: np.ndarray) -> float:
    """Of a block whose size is known to be moderate."""
    return math.sqrt(dense.vdot(x, x).real)


def _gmres(
    times: Callable[[np.ndarray], np.ndarray], residual: np.ndarray, goal: float, most: int
) -> tuple[np.ndarray, int, float]:
    """The solution, its steps and the norm of what is left. The basis is orthogonal, but not normalised."""
    basis, lengths, hessenberg = [residual], [_norm(residual)], np.zeros((most + 1, most))
    for step in range(most):
        image = times(basis[step])
        for k, (member, length) in enumerate(zip(basis, lengths)):
            overlap = dense.vdot(member, image).real / length
            dense.add_scaled(image, -overlap / length, member)
            hessenberg[k, step] = overlap / lengths[step]
        basis.append(image)
        lengths.append(_norm(image))
        hessenberg[step + 1, step] = lengths[-1] / lengths[step]
        if not np.isfinite(small := hessenberg[: step + 2, : step + 1]).all():
            raise TooSlow
        weights = np.linalg.lstsq(small, start := lengths[0] * np.eye(step + 2)[0])[0]
        if (left := float(np.linalg.norm(small @ weights - start))) <= goal or not lengths[-1]:
            break
    weights = np.append(weights, 0) + start - small @ weights  # what is left estimates the error, at no further cycle
    residual *= weights[0] / lengths[0]
    for weight, member, length in zip(weights[1:], basis[1:], lengths[1:]):
        dense.add_scaled(residual, weight / (length or 1), member)
    return residual, len(weights) - 1, left


class Iteration:
    """A trial finds the `steps` for a digit, of which `most_steps` are allowed, and the error's `hidden` factor.

    Its solution is known, since no residual shows a mode that the cycle misses. It holds the slowest modes that the
    cycle finds, and the `constant` function, which is large in each floating or insulated part.
    """

    def __init__(
        self, matrix: sp.csr_array, cycle: Cycle, fields: int, most_steps: float, constant: np.ndarray
    ) -> None:
        self._cycle, self._fields, self._most_steps, self.dtype = cycle, fields, most_steps, cycle.dtype
        slow = cycle.apply(generator().uniform(0, 1, (matrix.shape[0], 1)).astype(cycle.dtype)).reshape(-1, fields)
        sizes, constant = dense.column_norms(slow.astype(float)), constant.reshape(-1, fields)
        known = (slow + constant * sizes / dense.column_norms(constant)).reshape(-1, 1) / dense.frobenius(sizes)
        x, steps, reached = self._run((matrix @ known).astype(cycle.dtype), _TRIAL)
        error = known - x
        correction, more, _ = self._run((matrix @ error).astype(cycle.dtype), _FINER)
        if not np.abs(error - correction).max() <= _MOST_LEFT * np.abs(known).max():
            raise TooSlow
        self.steps = (steps + more) / -math.log10(_TRIAL * _FINER)
        self.hidden = _SAFETY * max(
            dense.frobenius(error) / dense.frobenius(known) / max(reached, 0.1 * _TRIAL), _LEAST_HIDDEN
        )

    def solve(self, b: np.ndarray, rtol: float) -> np.ndarray:
        return self._run(b, rtol / self.hidden)[0]

    def _run(self, b: np.ndarray, rtol: float) -> tuple[np.ndarray, int, float]:
        """Each field of each column is measured in its own size."""
        cycle, shape = self._cycle, (-1, self._fields * b.shape[1])
        # Every step reuses these two, since fresh pages take as long as the product that fills them.
        load, work = np.empty(b.shape, b.dtype), np.empty(b.shape, b.dtype)
        first = cycle.apply(b, work).reshape(shape)
        if not np.isfinite(sizes := dense.column_norms(first).reshape(self._fields, -1)).all():
            raise TooSlow
        if not sizes.any():
            return np.zeros_like(b), 0, 0.0
        units = np.maximum(sizes, _LEAST_FIELD * sizes.max(axis=0)).ravel()
        units[units == 0] = 1

        def times(x: np.ndarray) -> np.ndarray:
            if self._fields == 1:  # then the units cancel
                return cycle.apply(cycle.times(x, load), work)
            np.multiply(x, units, out=work.reshape(shape))
            image = cycle.apply(cycle.times(work, load), work).reshape(shape)
            return np.divide(image, units, out=image)

        first /= units
        size, limit = _norm(first), math.ceil(self._most_steps * max(-math.log10(rtol), 2))
        restart = int(np.clip(_BASIS_BYTES // b.nbytes, *_RESTARTS))
        x, steps, left = _gmres(times, first, rtol * size, min(restart, limit))
        x *= units
        while left > rtol * size:
            if steps >= limit:
                raise TooSlow
            residual = cycle.apply(b - cycle.times(x.reshape(b.shape), load), work).reshape(shape) / units
            change, more, left = _gmres(times, residual, rtol * size, min(restart, limit - steps))
            x, steps = x + change * units, steps + more
        return x.reshape(b.shape), steps, left / size
