"""Riemannian Gauss–Newton steps at fixed ranks.

ALS moves one core at a time, so it crawls where the samples tie distant slices together only through a chain of others,
as on a band. A Gauss–Newton step moves all cores at once. It converges quadratically at the ranks of exact data.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from lowrank.formats.train.train import TensorTrain
from lowrank.internal import adopt_train
from lowrank.kernels import dense, ranges
from lowrank.solvers.fitting.environments import SampledAxis
from lowrank.solvers.fitting.held_out import Samples
from lowrank.solvers.fitting.tangent import TangentSpace

# CGLS needs about one step for each link of such a chain. The next Gauss–Newton step goes on where these end.
_MAX_STEPS = 60
# It ends when a step lowers the objective by less than this share of the squared misfit.
_MIN_DECREASE = 1e-5


def gauss_newton(
    x: TensorTrain, ranks: Sequence[int], axes: Sequence[SampledAxis], fitted: Samples
) -> Iterator[TensorTrain]:
    """The iterates with these `ranks` at the inner bonds. The damping is the misfit, as in Levenberg–Marquardt."""
    x = _cut(x, ranks)
    while True:
        residuals = fitted.values - x.entries(fitted.indices)
        misfit = dense.frobenius(residuals)
        space = TangentSpace(x, axes, max(misfit / math.sqrt(len(residuals)), dense.epsilon(x.dtype)))
        for step in itertools.islice(space.least_squares(residuals), _MAX_STEPS):
            change, decrease = step
            if decrease < _MIN_DECREASE * misfit**2:
                break
        x = _cut(space.moved(change), ranks)
        yield x


def _cut(x: TensorTrain, ranks: Sequence[int]) -> TensorTrain:
    """TT-SVD to at most these ranks."""
    cores = list(x.orthogonalize().cores)
    for k, rank in enumerate(ranks):
        unfolding = cores[k].reshape(-1, cores[k].shape[2])
        basis = ranges.svd(unfolding)[0][:, :rank]
        cores[k] = basis.reshape(*cores[k].shape[:2], -1)
        cores[k + 1] = np.tensordot(dense.adjoint(basis) @ unfolding, cores[k + 1], 1)
    # A cut may leave the bond before it with more directions than it can carry, and this drops them.
    return adopt_train(cores).orthogonalize()
