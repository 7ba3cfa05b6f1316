"""Two tests of whether a train has a part in the null space of A. Each costs less than removing that part."""

import math

from lowrank import algebra
from lowrank.formats.train.train import TensorTrain
from lowrank.kernels import dense
from lowrank.operators.axes import AxisOperator
from lowrank.operators.train import TTOperator
from lowrank.solvers.alternating.amen import amen
from lowrank.solvers.alternating.local_solve import LocalOptions
from lowrank.solvers.eigen.interface import eigsh
from lowrank.solvers.least_squares.normal import formed_normal_operator
from lowrank.solvers.least_squares.work import WorkBudget
from lowrank.solvers.system import System

# A search that has not converged counts only if it stays above this share of the mean eigenvalue of AᴴA.
_SMALL_EIGENVALUE = 0.01
# Null vectors come from the structure of A, and have low rank. Two sweeps each way bring the one digit needed.
_SEARCH_RANK = 4
_SEARCH_SWEEPS = 4
_SEARCH_RTOL = 0.1
# A preimage gets at least two sweeps each way, and over twice the rank of x.
_MIN_PREIMAGE_SWEEPS = 4
# Where GMRES fails on a local system, there is hardly a preimage, and a large LU would be wasted.
_NO_LARGE_LU = LocalOptions(max_direct_size=0)


def is_far_from_singular(A: AxisOperator) -> bool:
    """By a few sweeps of DMRG for the least eigenvalue of AᴴA. That is evidence, and no proof."""
    mean = (algebra.norm(A) * math.exp(-math.log(A.shape[1]) / 2)) ** 2
    # The shift keeps the least eigenvalue from zero, which has no relative accuracy. One below it counts as zero.
    shift = math.sqrt(dense.epsilon(A.dtype)) * mean
    shifted = formed_normal_operator(A, math.sqrt(shift))
    assert shifted is not None
    lowest = eigsh(shifted, rtol=_SEARCH_RTOL, maxiter=_SEARCH_SWEEPS, max_rank=_SEARCH_RANK, check=False)
    return bool(lowest.values[0] - shift > (shift if lowest.converged else _SMALL_EIGENVALUE * mean))


def has_preimage(normal: TTOperator, x: TensorTrain, rtol: float, sweeps: int, budget: WorkBudget) -> bool:
    """Whether so many sweeps solve AᴴA z = x. No z changes the residual's part in the null space, so rtol bounds it."""
    monitor = budget.monitor(normal, rtol, max(sweeps, _MIN_PREIMAGE_SWEEPS))
    system = System(normal, x, max_rank=2 * (x.rank + _SEARCH_RANK))
    return amen(system, x, monitor, is_inner=True, options=_NO_LARGE_LU).converged
