"""The time-dependent variational principle, for a skew-Hermitian A: Haegeman et al., PRB 94 (2016).

Each core moves forward in time, and each bond back. Bases take in every direction in which the operator's left half
leads out of them, so ranks grow also under long-range terms.
"""

import math

import numpy as np

from lowrank.formats.train.train import TensorTrain
from lowrank.kernels import dense, ranges
from lowrank.operators.cores import half_product
from lowrank.solvers.alternating.environments import Environments
from lowrank.solvers.alternating.schedule import Aim
from lowrank.solvers.alternating.sweep import SweepMethod, sweep
from lowrank.solvers.alternating.truncation import Truncation, split, suits_gram
from lowrank.solvers.evolution.lanczos import exponential

_LOCAL_SHARE = 0.05  # of a cut's: the errors of the local exponentials add up along the chain, not in squares


class TangentFlow(SweepMethod):
    def __init__(self, environments: Environments, max_rank: int | None) -> None:
        self.environments, self.truncation = environments, Truncation(max_rank)
        self.span, self.square_loss, self.is_capped = 0.0, 0.0, False

    def moved(self, span: float, weights: np.ndarray, tolerance: float) -> "TangentFlow":
        flow = TangentFlow(self.environments.copy(), self.truncation.max_rank)
        for weight in weights.tolist():
            flow.span = span * weight
            sweep(flow, Aim(tolerance / math.sqrt(len(weights)), 0.0), is_updated=False)
            flow.square_loss += sum(loss**2 for loss, _ in flow.truncation.cuts)
            flow.is_capped |= flow.truncation.is_capped
        return flow

    def train(self) -> TensorTrain:
        return self.environments.blocks()[0]

    def update(self, tolerance: float) -> None:
        self._tolerance = max(tolerance, 4 * dense.epsilon(self.environments.active.dtype))
        moved = exponential(
            self.environments.operator(0).__call__,
            self.environments.active[0],
            self.span,
            _LOCAL_SHARE * self._tolerance,
        )
        self.environments.active = moved[None]

    def cut(self, tolerance: float) -> np.ndarray:
        self._basis = self.truncation(self.environments, None, tolerance)
        return self._basis

    def enrich(self, aim: Aim, rank: int) -> tuple[np.ndarray, None]:
        environments, basis = self.environments, self._basis / dense.column_norms(self._basis)
        left, core, _ = environments.operator(0)
        weights = environments.channel_weights(0, moving=True)
        half = half_product(left, core, environments.active[0]).reshape(len(basis), len(weights), -1)
        leads = (half[:, weights > 0] * (self.span * weights[weights > 0, None])).reshape(len(basis), -1)
        leads = ranges.project_out(basis, leads.astype(basis.dtype, copy=False))
        if (size := dense.frobenius(leads)) <= self._tolerance or len(basis) == rank:
            return leads[:, :0], None
        directions, values, _ = split(leads, suits_gram(self._tolerance / size, leads.dtype))
        return directions[:, : ranges.rank_for(values, self._tolerance, self.truncation.max_rank)], None

    def carry(self, left: np.ndarray, matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
        first, last = left.reshape(-1, left.shape[2]), right.reshape(len(right), -1).T

        def apply(x: np.ndarray) -> np.ndarray:
            return dense.matmul(dense.matmul(first, x).reshape(len(left), -1), last)

        return exponential(apply, matrix, -self.span, _LOCAL_SHARE * self._tolerance)
