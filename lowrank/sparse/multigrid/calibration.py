"""The error estimate of the multigrid iteration, from a trial with a manufactured solution.

No residual shows a mode that the cycle misses, but a known solution does. It is the sum of three parts:

- the slowest modes that the cycle finds;
- the constant function, which is large in each floating or insulated region;
- a little noise, which has a share in every other null vector of a singular matrix.

The estimate is the preconditioned residual times the trial's ratio of error to residual. It is no bound.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from lowrank.kernels import dense
from lowrank.runtime.randomness import generator
from lowrank.sparse.multigrid import iteration
from lowrank.sparse.multigrid.cycle import Cycle

# The ratio is measured at this tolerance, the roughest that a preconditioner is asked for.
_FIRST_RTOL = 1e-2
# A second solve, for the error of the first, shows whether the iteration goes on converging.
_SECOND_RTOL = 1e-3
# The error allowed in any entry after both, over the largest entry: 200 times what they aim at.
_MAX_FINAL_ERROR = 2e-3
# The noise, over the largest entry. It is well above that error, and well below the other two parts.
_NOISE = 0.05
# A residual far below the tolerance is luck, and would exaggerate the ratio.
_MIN_RESIDUAL = 0.1 * _FIRST_RTOL
# Even a good cycle leaves this share of the residual as error.
_MIN_ERROR_RATIO = 0.3
# Other right-hand sides have somewhat larger ratios than the trial's.
_SAFETY_FACTOR = 1.5


class Calibration(NamedTuple):
    steps_per_digit: float
    error_ratio: float  # the relative error, over the relative preconditioned residual


def calibrate(matrix: sp.csr_array, cycle: Cycle, constant: np.ndarray, max_steps_per_digit: float) -> Calibration:
    """`constant` holds the coefficients of the constant function. Raises `NotConverging` if the trial fails."""

    def solved_for(x: np.ndarray, rtol: float) -> iteration.Iterate:
        return iteration.solve(cycle, (matrix @ x).astype(cycle.dtype), rtol, max_steps_per_digit)

    known = _manufactured_solution(cycle, constant)
    first = solved_for(known, _FIRST_RTOL)
    error = known - first.x
    second = solved_for(error, _SECOND_RTOL)
    if not np.abs(error - second.x).max() <= _MAX_FINAL_ERROR * np.abs(known).max():
        raise iteration.NotConverging
    digits = -math.log10(_FIRST_RTOL * _SECOND_RTOL)
    ratio = dense.frobenius(error) / dense.frobenius(known) / max(first.residual, _MIN_RESIDUAL)
    return Calibration((first.steps + second.steps) / digits, _SAFETY_FACTOR * max(ratio, _MIN_ERROR_RATIO))


def _manufactured_solution(cycle: Cycle, constant: np.ndarray) -> np.ndarray:
    """One column, in which each field has the size that the cycle gives it."""
    random = generator()
    load: np.ndarray = random.uniform(0, 1, (len(constant), 1)).astype(cycle.dtype)
    slow = cycle.apply(load).reshape(-1, cycle.fields)
    sizes = dense.column_norms(slow.astype(float))
    constant = constant.reshape(-1, cycle.fields)
    smooth = slow + constant * sizes / dense.column_norms(constant)
    noise = _NOISE * np.abs(smooth).max(axis=0) * random.uniform(-1, 1, smooth.shape)
    return (smooth + noise).reshape(-1, 1) / dense.frobenius(sizes)
