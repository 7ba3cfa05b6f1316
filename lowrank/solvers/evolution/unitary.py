"""Steps for a skew-Hermitian A on a train, composed of sweeps, and each checked against one of twice its length.

Such a flow keeps the norm of every error, so their sum bounds the error of the run.
"""

import math

import numpy as np

from lowrank import algebra
from lowrank.algebra import Sum
from lowrank.formats.matrix import LowRankMatrix
from lowrank.formats.train.train import TensorTrain
from lowrank.internal import cores_of
from lowrank.solvers.alternating.environments import Environments
from lowrank.solvers.evolution.gates import Gate, GateFlow
from lowrank.solvers.evolution.stepper import Problem, Stepper, distance
from lowrank.solvers.evolution.tangent import TangentFlow

# The lengths of alternating sweeps that make a step of order 2, and of order 4: Blanes and Moan, JCAM 142 (2002).
_HALF = [
    0.0792036964311957,
    0.1303114101821663,
    0.2228614958676077,
    -0.3667132690474257,
    0.3246481886897062,
    0.1096884778767498,
]
_WEIGHTS = {2: np.array([0.5, 0.5]), 4: np.array(_HALF + _HALF[::-1])}
_FINE = 2e-6  # a tangent step of order 4 costs six of order 2, and from here on is that much longer
_CUT_SHARE = 0.4  # of a step's error
_CHANGE = 0.3, 3.0  # the limits of a step's change


class Unitary(Stepper):
    amplifies = False

    def __init__(self, problem: Problem, tolerance: float, rate: float, gates: list[Gate] | None) -> None:
        super().__init__(problem, tolerance)
        self._is_matrix, self._size = isinstance(self.x, LowRankMatrix), algebra.norm(self.x)
        start = algebra.truncate(TensorTrain.from_matrix(self.x) if self._is_matrix else self.x, 0.0) / self._size
        dtype, self._order = np.result_type(problem.A.dtype, start.dtype), 4 if gates or tolerance < _FINE else 2
        self._flow: GateFlow | TangentFlow = (
            GateFlow.of(gates, start, dtype, problem.max_rank)
            if gates
            else TangentFlow(Environments([cores_of(problem.A)], [], [start.cores], dtype), problem.max_rank)
        )
        self._span = (4 if self._order == 4 else 1) / rate

    def attempt(self, t: float) -> None:
        order = self._order
        self.require_progress(limit := self._span)
        span = (t - self.t) / math.ceil((t - self.t) / limit)
        allowed, weights = self.allowed(span), _WEIGHTS[order]
        fine = self._flow.moved(span / 2, np.tile(weights, 2), _CUT_SHARE * allowed)
        coarse = self._flow.moved(span, weights, _CUT_SHARE * allowed)
        difference, cuts = distance(x := fine.train(), coarse.train()), math.sqrt(fine.square_loss)
        own = math.sqrt(max(difference**2 - coarse.square_loss - fine.square_loss, 0.0)) / 2 ** (order - 1)
        aim = max((1 - _CUT_SHARE) * allowed, cuts, 8 * self.epsilon * x.ndim)
        change = min(max(0.85 * (aim / own) ** (1 / (order + 1)) if own else math.inf, _CHANGE[0]), _CHANGE[1])
        self._span = max(span * change, limit if change >= 1 else 0.0)
        if own > aim:
            return
        self._flow, self.t, self.steps = fine, t if span == t - self.t else self.t + span, self.steps + 1
        self.error, self.is_capped = self.error + math.hypot(own, cuts), self.is_capped or fine.is_capped
        if self.t == t:  # the flow goes on as it is, so this rounding does not add up
            self.x, self.shown_error = self.rounded(Sum.of([self._size], [x]), self.allowed(0.1 * self.problem.end))
            self.x = self.x.to_matrix() if self._is_matrix else self.x
