"""Evidence that A x = b has no solution: a vector y with Aᴴy = 0 and yᴴb ≠ 0, as in the Fredholm alternative.

No x then has a residual below |yᴴb|/‖y‖. A Krylov method comes to rest there, but so it does for a while before it
resolves a small eigenvalue. So its plateau proves nothing, and on a low-rank format waiting raises the ranks without
end. AMEn on Aᴴy = b is a step of inverse iteration, which finds such a y at low rank in a few sweeps.
"""

import itertools
import math
from typing import Any

from lowrank import algebra
from lowrank.formats.block import blocks_of, like
from lowrank.formats.matrix import LowRankMatrix
from lowrank.formats.train.train import TensorTrain
from lowrank.operators.base import Operator
from lowrank.solvers.alternating.amen import iterates, suits_amen
from lowrank.solvers.alternating.local_solve import LocalOptions
from lowrank.solvers.floor import MAX_USEFUL_FLOOR, rounding_floor
from lowrank.solvers.monitor import Trend
from lowrank.solvers.system import System

# Null vectors come from the structure of A, and have low rank. At this one, a sweep costs a few Krylov steps.
_SEARCH_RANK = 8
# A sweep gains about one digit of a null vector, and it needs all of them.
_SEARCH_SWEEPS = 20
# The search ends sooner after a sweep each way that does not halve ‖Aᴴy‖/‖y‖, as it does if there is a solution.
_IDLE_SWEEPS = 2
_SLOW_RATE = 0.5
# As y grows by 1/eps, even a rough residual is tiny beside it.
_SEARCH_RTOL = 0.01
# The limit on the step shifts the local systems, which are singular. No large LU is worth its cost here.
_SEARCH_OPTIONS = LocalOptions(max_direct_size=0, max_relative_step=100)


def least_possible_residual(system: System) -> float:
    """A lower bound on the relative residual of any x. It is 0 if no null vector is found, or none can be sought."""
    if system.left or not suits_amen(system):
        return 0.0
    blocks = blocks_of(system.rhs)
    b = like(system.rhs, [TensorTrain.from_matrix(x) if isinstance(x, LowRankMatrix) else x for x in blocks])
    try:
        y = _null_vector(system.operator.H, b)
    except (NotImplementedError, TypeError, MemoryError, FloatingPointError):
        # A factor may lack a transpose or be too large to factorise. That must not end a solve that needs neither.
        return 0.0
    return 0.0 if y is None else abs(algebra.inner(y, b)) / system.rhs_norm


def _null_vector(A: Operator, start: Any) -> Any:
    """One of norm 1, or None. Rounding errors must all but explain its image, and a graded A has small ones."""
    # The sweeps take `start` as their first guess, and the limit on the step lets that grow only slowly.
    A = A / (algebra.norm(A @ start) / algebra.norm(start) or 1.0)
    trend = Trend(_IDLE_SWEEPS, _SLOW_RATE)
    sweeps = iterates(System(A, start, max_rank=_SEARCH_RANK), _SEARCH_RTOL, _SEARCH_OPTIONS)
    for y in itertools.islice(sweeps, _SEARCH_SWEEPS):
        size = algebra.norm(y)
        if not 0 < size < math.inf:
            break
        unit = y / size
        image = algebra.norm(A @ unit)
        if MAX_USEFUL_FLOOR * image <= rounding_floor(lambda perturbed: algebra.norm(A @ perturbed), unit):
            return unit
        if trend.stalled(image):
            break
    return None
