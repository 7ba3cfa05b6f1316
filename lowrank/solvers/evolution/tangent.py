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
from lowrank.solvers.alternating.sweep import Enrichment, SweepMethod, sweep
from lowrank.solvers.alternating.truncation import Truncation, gram_is_accurate, singular_factors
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
            flow.truncation.reset()
            sweep(flow, tolerance / math.sqrt(len(weights)), update_first=True)
            flow.square_loss += sum(loss**2 for loss, _ in flow.truncation.discarded)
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

    def truncate(self, tolerance: float) -> np.ndarray:
        return self.truncation.truncate(self.environments, tolerance)

    def enrichment(self, basis: np.ndarray) -> Enrichment:
        environments, basis = self.environments, basis / dense.column_norms(basis)
        left, core, _ = environments.operator(0)
        weights = environments.nontrivial_channel_norms(0)
        half = half_product(left, core, environments.active[0]).reshape(len(basis), len(weights), -1)
        leads = (half[:, weights > 0] * (self.span * weights[weights > 0, None])).reshape(len(basis), -1)
        leads = ranges.project_out(basis, leads.astype(basis.dtype, copy=False))
        if (size := dense.frobenius(leads)) <= self._tolerance or len(basis) == basis.shape[1]:
            return Enrichment(leads[:, :0])
        directions, values, _ = singular_factors(leads, gram_is_accurate(self._tolerance / size, leads.dtype))
        return Enrichment(directions[:, : ranges.rank_for(values, self._tolerance, self.truncation.max_rank)])

    def update_bond(self, left: np.ndarray, matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
        first, last = left.reshape(-1, left.shape[2]), right.reshape(len(right), -1).T

        def apply(x: np.ndarray) -> np.ndarray:
            return dense.matmul(dense.matmul(first, x).reshape(len(left), -1), last)

        return exponential(apply, matrix, -self.span, _LOCAL_SHARE * self._tolerance)
