"""The rounding floor of a linear system: the residual that comes of storing its solution in floating point.

Rounding changes each stored number of x by a relative eps, and so the residual by up to eps·‖A‖‖x‖/‖b‖. That bound is
far too high for a graded or diagonal operator, whose large rows meet only small entries of x. So the floor is sampled
instead: the stored numbers get random relative errors, and the residual is measured. This is the statistical condition
estimate of Kenney and Laub, SIAM J. Sci. Comput. 15 (1994). It needs one or two products with A, and no norm.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from lowrank import algebra
from lowrank.formats.block import BlockVector
from lowrank.formats.matrix import LowRankMatrix
from lowrank.formats.train.train import TensorTrain
from lowrank.internal import adopt_blocks, adopt_matrix, adopt_train
from lowrank.kernels import dense
from lowrank.runtime.randomness import generator
from lowrank.solvers.monitor import Monitor
from lowrank.solvers.result import Result

# The relative errors of the sample. They drown the residual that x has, yet change a train of 1000 cores little.
_PERTURBATION = 2.0**-5
# A solver rounds several times in each step, and one sample is good to a factor of 2. So this much counts as the floor.
FLOOR_MARGIN = 4
# Residuals at the floor scatter by about this factor, so one so near to rtol may yet meet it.
_LUCKY_GAIN = 3
# If both the residual and its floor are above this, the residual says nothing about the iterate.
MAX_USEFUL_FLOOR = 0.01


def rounding_floor(measure: Callable[[Any], float], x: Any) -> float:
    """What rounding `x` adds to `measure`, the norm of an affine function. It is 0 for a user's own vector type."""
    epsilon = dense.epsilon(algebra.precision_of(x))
    # Errors in several cores multiply, and an ill-conditioned Kronecker product magnifies each of them. Smaller errors
    # act linearly even then, but may not drown the residual. Either fault only adds to the sample, so the least counts.
    sizes = [_PERTURBATION] if algebra.rank_of(x) is None else [_PERTURBATION, epsilon ** (1 / 3)]
    samples = []
    for size in sizes:
        perturbed = _perturbed(x, size, generator())
        if perturbed is None:
            return 0.0
        samples.append(epsilon / size * measure(perturbed))
    return min(filter(math.isfinite, samples), default=math.inf)


def _perturbed(x: Any, size: float, rng: np.random.Generator) -> Any:
    if isinstance(x, np.ndarray):
        return x * np.asarray(rng.normal(1, size, x.shape), x.real.dtype)
    if isinstance(x, LowRankMatrix):
        return adopt_matrix(_perturbed(x.left, size, rng), _perturbed(x.right, size, rng))
    if isinstance(x, TensorTrain):
        return adopt_train([_perturbed(core, size, rng) for core in x.cores])
    if isinstance(x, BlockVector):
        blocks = [_perturbed(block, size, rng) for block in x]
        return None if any(block is None for block in blocks) else adopt_blocks(blocks)
    return None


def is_at_floor(residual: float, floor: float, rtol: float) -> bool:
    """Whether rounding explains a residual that has stopped falling, and keeps it from rtol."""
    return _LUCKY_GAIN * rtol < residual <= FLOOR_MARGIN * floor


def floor_remark(floor: float) -> str:
    """For the message of a solve that stagnates above its floor. There is none if that is unknown."""
    return f"the rounding floor of this iterate is {floor:.1e}" if floor > 0 else ""


def result_at_floor(monitor: Monitor, floor: float, detail: str = "") -> Result:
    """End a solve that rounding errors keep from its tolerance. No other method need try."""
    monitor.is_at_floor = True
    is_single = dense.epsilon(algebra.precision_of(monitor.best)) > dense.epsilon(np.dtype(float))
    precision = "use double precision, " if is_single else ""
    cause = f"the rounding floor of the residual, about eps·‖A‖‖x‖/‖b‖, is {floor:.1e}"
    if floor > MAX_USEFUL_FLOOR:
        advice = (
            f"stagnation: A is singular or too ill-conditioned, as {cause}. If b is not in the range of A, use lstsq; "
            f"otherwise {precision}rescale the equations, or take a coarser grid"
        )
    else:
        reachable = FLOOR_MARGIN * max(floor, monitor.best_residual)
        first_remedy = f"Raise rtol to {reachable:.0e}" if reachable < 1 else "Accept x with check=False"
        advice = (
            f"stagnation on rounding errors: {cause}{detail}. {first_remedy}, {precision}or improve the condition "
            "of A. If A is singular, use lstsq"
        )
    return monitor.result("stagnation", advice=advice)
