"""Which integrator suits a problem, found by probing it."""

import math
from functools import partial
from typing import Any

import numpy as np

from lowrank import algebra
from lowrank.algebra import Sum
from lowrank.formats.block import BlockVector, like
from lowrank.formats.matrix import LowRankMatrix
from lowrank.formats.train.train import TensorTrain
from lowrank.internal import adopt_cores, cores_of
from lowrank.kernels import dense
from lowrank.operators.axes import AxisOperator
from lowrank.operators.base import Operator
from lowrank.operators.kronecker import KroneckerOperator
from lowrank.runtime.randomness import generator
from lowrank.solvers.eigen.start import random_train
from lowrank.solvers.evolution.formed import Formed, as_arrays
from lowrank.solvers.evolution.gates import gates_of
from lowrank.solvers.evolution.krylov import Krylov
from lowrank.solvers.evolution.runge_kutta import RungeKutta
from lowrank.solvers.evolution.separable import Separable, parts_of
from lowrank.solvers.evolution.stepper import Method, Problem
from lowrank.solvers.evolution.unitary import Unitary
from lowrank.solvers.result import MethodName

# ‖A‖ times the length of the run is about the number of products that explicit steps need. Beyond these, solves cost
# less: a rounded product is nearer in cost to a solve than a plain one is, and a local product is the cheapest.
_STIFF_WITH_RANK, _STIFF_ARRAY, _STIFF_TANGENT = 60, 1000, 30_000
_SMALL = 1 << 18, 1 << 16, 4000  # entries of a spin chain, a matrix or another train, on which arrays are faster


def choose(problem: Problem) -> tuple[MethodName, Method]:
    A, x0 = problem.A, problem.x0
    if not isinstance(A, Operator):
        return "Runge-Kutta", RungeKutta
    is_free = problem.forcing is None and algebra.norm(x0) > 0 and isinstance(x0, TensorTrain | LowRankMatrix)
    if is_free and (parts := parts_of(A)):
        return "expm", partial(Separable, parts=parts)
    is_cheap = is_free and math.prod(x0.shape) > _SMALL[1] and gates_of(A)
    if isinstance(x0, TensorTrain | LowRankMatrix) and not (problem.max_rank or is_cheap) and _is_small(A, x0.shape):
        name, method = choose(as_arrays(problem))
        return name, partial(Formed, method=method)
    probe = _rough_like(x0)
    image = algebra.evaluate(A.apply(probe))
    rate = algebra.norm(image) / (algebra.norm(probe) or 1) or 1 / (problem.end or 1)
    if is_free and rate * problem.end < _STIFF_TANGENT and isinstance(A, AxisOperator) and _is_skew(A, x0.shape):
        gates = gates_of(A)
        return "TEBD" if gates else "TDVP", partial(Unitary, rate=rate, gates=gates)
    is_stiff = rate * problem.end > (_STIFF_ARRAY if algebra.rank_of(x0) is None else _STIFF_WITH_RANK)
    return "rational Krylov" if is_stiff else "Krylov", partial(Krylov, rate=rate, is_stiff=is_stiff)


def _is_small(A: Operator, shape: tuple[int, ...]) -> bool:
    """A stiff array needs a factorisation, which in three dimensions or more is soon dearer than a train."""
    is_chain = max(shape) <= 4 and _is_skew(A, shape) if isinstance(A, AxisOperator) else False
    return isinstance(A, KroneckerOperator) and math.prod(shape) <= _SMALL[0 if is_chain else 1 + (len(shape) > 2)]


def disturbed(problem: Problem, share: float) -> Problem:
    """With a smooth and a rough part added to the start, which between them reach every mode.

    With a rank they multiply the start: spread over a vast tensor, they would outweigh it once they gather.
    """
    x0, rng = problem.x0, generator()
    if not isinstance(problem.A, Operator) or not algebra.norm(x0):  # a function may not take just any state
        return problem
    if isinstance(x0, TensorTrain | LowRankMatrix):
        bends = [(np.linspace(-1, 1, n) + rng.uniform(-1, 1, n)) / math.sqrt(len(x0.shape)) for n in x0.shape]
        weights: Any = TensorTrain([1 + bend[None, :, None] / 2 for bend in bends])
        weights = weights if isinstance(x0, TensorTrain) else weights.to_matrix()
        part = x0 * weights
    else:
        part = 1 + _rough_like(x0) if isinstance(x0, np.ndarray) else x0
    size = share * algebra.norm(x0) / algebra.norm(part)
    return problem._replace(x0=algebra.combine([1.0, size], [x0, part], 0.0))


def _rough_like(x: Any) -> Any:
    if isinstance(x, BlockVector):
        return like(x, [_rough_like(block) for block in x])
    if isinstance(x, np.ndarray):
        return dense.gaussian(generator(), x.shape, x.dtype)
    if isinstance(x, TensorTrain | LowRankMatrix):
        train = random_train(x.shape, 1, x.dtype, generator())
        return train if isinstance(x, TensorTrain) else train.to_matrix()
    return x


def _is_skew(A: AxisOperator, shape: tuple[int, ...]) -> bool:
    probe = random_train(shape, 2, A.dtype, generator())
    try:
        images = [algebra.evaluate(each.apply(probe)) for each in (A, adopt_cores(cores_of(A)).H)]
    except (NotImplementedError, TypeError):  # a matrix-free factor without a transpose
        return False
    return algebra.norm(Sum.of([1.0, 1.0], images)) <= 100 * dense.epsilon(A.dtype) * algebra.norm(images[0])
