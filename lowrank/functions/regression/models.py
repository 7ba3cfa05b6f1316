"""Two kinds of fit in a regression: a train with dense cores, and a sparse chaos.

A product of many factors has a low rank, and a great many terms. A sum of a few scattered terms is the reverse: its
cores have more entries than a short table determines, so the sweeps lose it.
"""

import dataclasses
import functools
from typing import Protocol

import numpy as np

from lowrank import algebra
from lowrank.formats.train.train import TensorTrain
from lowrank.functions.regression.bayesian import BayesianALS, tail_ridge
from lowrank.functions.regression.chaos import ERROR_FLOOR, Chaos, compressed, sparse_chaos, term_values
from lowrank.functions.regression.linearisation import Linearisation, linear_model, linearised_train
from lowrank.functions.regression.probes import Probes
from lowrank.functions.regression.runs import Runs
from lowrank.internal import adopt_train
from lowrank.solvers.alternating.sweep import sweep
from lowrank.solvers.fitting.environments import BasisAxis, SampledEnvironments

# The train of a chaos drops only the singular values that are rounding errors.
_ROUNDING = 1e-14


class Model(Protocol):
    @property
    def x(self) -> TensorTrain:
        """The coefficients of the orthonormal polynomials."""

    def refitted(self, runs: Runs, sweeps: int) -> "Model":
        """Fitted to other runs, starting from this fit. Only a train needs `sweeps`."""

    def linearised(self, runs: Runs) -> Linearisation:
        """At the runs of its last fit."""


@dataclasses.dataclass(frozen=True)
class ChaosModel:
    """Its train is truncated to `max_rank`. The jackknife counts the way back to the whole chaos as error."""

    chaos: Chaos
    max_rank: int | None

    @functools.cached_property
    def x(self) -> TensorTrain:
        return adopt_train(compressed(self.chaos, _ROUNDING, self.max_rank or len(self.chaos.terms)))

    def refitted(self, runs: Runs, sweeps: int) -> "ChaosModel":
        return ChaosModel(sparse_chaos(runs.bases, runs.values, self.chaos.terms), self.max_rank)

    def linearised(self, runs: Runs) -> Linearisation:
        terms = functools.partial(term_values, terms=self.chaos.terms)
        return linear_model(self.x, self.chaos.coefficients, terms, runs)


@dataclasses.dataclass(frozen=True)
class TrainModel:
    """`error` is that on the validation runs, and `noise` the level of its last fit. `anchors` bound its tails."""

    x: TensorTrain
    error: float
    anchors: Probes | None
    rng: np.random.Generator
    noise: float = ERROR_FLOOR

    def refitted(self, runs: Runs, sweeps: int) -> "TrainModel":
        """No held-out runs watch these sweeps, so the ranks may not grow, and those still on trial are dropped."""
        noise = noise_level(self.error, self.x, runs)
        als = bayesian_als(self.x, self._anchored(runs, noise), noise, None, self.rng)
        als.max_ranks = [max(rank, 1) for rank in algebra.truncate(self.x, als.regularization).ranks[1:-1]]
        for _ in range(sweeps):
            sweep(als, 0.0, update_first=True)
        return dataclasses.replace(self, x=als.environments.to_train(), noise=noise)

    def linearised(self, runs: Runs) -> Linearisation:
        return linearised_train(self.x, self.noise, self._anchored(runs, self.noise))

    def _anchored(self, runs: Runs, noise: float) -> Runs:
        return runs if self.anchors is None else runs.anchored(self.anchors, tail_ridge(noise, runs.values))


def bayesian_als(
    x: TensorTrain, runs: Runs, noise: float, max_rank: int | None, rng: np.random.Generator
) -> BayesianALS:
    axes = [BasisAxis(basis, size) for basis, size in zip(runs.bases, x.shape)]
    environments = SampledEnvironments(axes, x.cores, runs.values.dtype)
    als = BayesianALS(environments, runs.values, [max_rank] * (x.ndim - 1), rng)
    als.anchor_count = len(runs.values) - runs.run_count
    als.set_noise(max(noise, ERROR_FLOOR))
    return als


def noise_level(validation_error: float, x: TensorTrain, fitted: Runs) -> float:
    """The few validation runs may by chance show less than the fitted ones do, and too little noise overfits."""
    return max(validation_error, fitted.error(x).value, ERROR_FLOOR)
