"""The edge of the numerical range, from the lowest states of a Hermitian part: how far out it lies, and a start."""

from collections.abc import Sequence

import numpy as np

from lowrank import algebra
from lowrank.formats.train.gaussian import random_train
from lowrank.formats.train.train import TensorTrain
from lowrank.internal import cores_of
from lowrank.operators.train import TTOperator
from lowrank.solvers.eigen.growth import lowest_block_states
from lowrank.solvers.eigen.start import RANK_PER_VECTOR
from lowrank.solvers.nonhermitian.schur import Target

# For "LM" the start looks in so many directions of the complex plane, which misses a modulus by 8 % at most.
_DIRECTIONS = 8
# The rank of `eigsh`'s start for one vector.
_REACH_RANK = 8


def first_iterate(
    A: TTOperator, target: Target, dtype: np.dtype, rng: np.random.Generator
) -> list[Sequence[np.ndarray]]:
    """Random trains, and `eigsh`'s start for the edge of the numerical range, near which the extreme values lie."""
    count = 1 if target.which == "LM" else target.count
    start: list[Sequence[np.ndarray]] = []
    for hermitian in _hermitian_parts(A, target, dtype):
        states = lowest_block_states(
            cores_of(hermitian), count, RANK_PER_VECTOR * count, np.result_type(dtype, hermitian.dtype), rng
        )
        start.append(states if states[0].dtype.kind == dtype.kind else _real_and_imaginary_parts(states))
    return [*start, *(random_train(A.row_shape, 2, dtype, rng).cores for _ in range(target.count))]


def reach(A: TTOperator, target: Target, rng: np.random.Generator) -> float:
    """An estimate from below of how extreme a point of the numerical range of `A`, and so a Ritz value, can be."""
    quotients = []
    for hermitian in _hermitian_parts(A, target, A.dtype):
        state = TensorTrain(lowest_block_states(cores_of(hermitian), 1, _REACH_RANK, hermitian.dtype, rng))
        quotients.append(algebra.inner(state, hermitian @ state).real)
    return -min(quotients) / 2


def _hermitian_parts(A: TTOperator, target: Target, dtype: np.dtype) -> list[TTOperator]:
    """Operators whose lowest values are −2 times the extents of the numerical range in the target's directions."""
    if target.which == "LM":
        # A real operator's spectrum is symmetric about the real axis.
        turns = range(_DIRECTIONS if dtype.kind == "c" else _DIRECTIONS // 2 + 1)
        directions = [complex(np.exp(2j * np.pi * turn / _DIRECTIONS)) for turn in turns]
    else:
        directions = [1.0 if target.which == "LR" else -1.0]
    rotations = [-direction.conjugate() * A for direction in directions]
    return [rotated + rotated.H for rotated in rotations]


def _real_and_imaginary_parts(cores: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Real cores, with twice the rows in the first. Each entry a + ib becomes the matrix [[a, −b], [b, a]]."""
    doubled = [
        np.concatenate([np.dstack([core.real, -core.imag]), np.dstack([core.imag, core.real])]) for core in cores
    ]
    doubled[-1] = doubled[-1][:, :, :1]
    return doubled
