"""A Riemannian Gauss–Newton step at fixed ranks, for the regularised problem of the ALS.

ALS moves one core at a time. Along a direction that is a times larger on all entries than on the samples, a sweep
removes only a share 1/a² of the error, so the entries in a gap stay behind. This step moves all cores at once.

Its penalty has the inverse singular values of the present train as weights. So the steps are iteratively reweighted
least squares for the sum of the logarithms of the singular values, which prefers low ranks. Kümmerle and Mayrink
Verdun, "A scalable second order method for ill-conditioned matrix completion from few samples", ICML 2021.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from lowrank.formats.train.train import TensorTrain
from lowrank.internal import adopt_train
from lowrank.kernels import dense, ranges
from lowrank.solvers.fitting.als import MIN_SINGULAR_SHARE
from lowrank.solvers.fitting.environments import SampledAxis
from lowrank.solvers.fitting.tangent import TangentSpace

# CGLS need not finish, as the next Gauss–Newton step goes on where these steps end.
_MAX_STEPS = 60


def gauss_newton_step(
    x: TensorTrain, axes: Sequence[SampledAxis], residuals: np.ndarray, regularization: float
) -> TensorTrain:
    """`residuals` are the values at the samples less those of x."""
    # Noise of this size would change a fit with so many unknowns by the regularisation.
    noise = regularization * math.sqrt(len(residuals) / sum(core.size for core in x.cores))
    space = TangentSpace(x, axes, noise, floor=MIN_SINGULAR_SHARE * regularization)
    for iterate in itertools.islice(space.least_squares(residuals, space.own()), _MAX_STEPS):
        change = iterate
    return _cut(space.moved(change), x.ranks[1:-1])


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
