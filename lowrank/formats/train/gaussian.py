"""Random trains, which solvers use as probes and as first guesses."""

import math
from collections.abc import Sequence

import numpy as np

from lowrank.formats.train.train import TensorTrain
from lowrank.kernels import dense


def random_train(shape: Sequence[int], rank: int, dtype: np.dtype, rng: np.random.Generator) -> TensorTrain:
    """A train of norm 1 with Gaussian cores."""
    ranks = [1, *[rank] * (len(shape) - 1), 1]
    cores = [dense.gaussian(rng, size, dtype) / math.sqrt(size[0] * size[1]) for size in zip(ranks, shape, ranks[1:])]
    train = TensorTrain(cores)
    return train / train.norm()
