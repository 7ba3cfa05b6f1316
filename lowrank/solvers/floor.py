"""The rounding floor of a linear system: the residual that comes of storing its solution in floating point.

Rounding changes each stored number of x by a relative eps, and so the residual by up to eps·‖A‖‖x‖/‖b‖. That bound is
far too high for a graded or diagonal operator, whose large rows meet only small entries of x. So the floor is sampled
instead: the stored numbers get random relative errors, and the residual is measured. This is the statistical condition
estimate of Kenney and Laub, SIAM J. Sci. Comput. 15 (1994). It needs one product with A, and no norm of it.
"""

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

# The relative errors of the sample. They drown the residual that x has, yet act linearly on a train of 1000 cores.
_PERTURBATION = 2.0**-5


def rounding_floor(measure: Callable[[Any], float], x: Any) -> float:
    """What rounding `x` adds to `measure`, the norm of an affine function. It is 0 for a user's own vector type."""
    perturbed = _perturbed(x, generator())
    if perturbed is None:
        return 0.0
    return dense.epsilon(algebra.precision_of(x)) / _PERTURBATION * measure(perturbed)


def _perturbed(x: Any, rng: np.random.Generator) -> Any:
    if isinstance(x, np.ndarray):
        return x * (1 + _PERTURBATION * rng.standard_normal(x.shape)).astype(x.real.dtype)
    if isinstance(x, LowRankMatrix):
        return adopt_matrix(_perturbed(x.left, rng), _perturbed(x.right, rng))
    if isinstance(x, TensorTrain):
        return adopt_train([_perturbed(core, rng) for core in x.cores])
    if isinstance(x, BlockVector):
        blocks = [_perturbed(block, rng) for block in x]
        return None if any(block is None for block in blocks) else adopt_blocks(blocks)
    return None
