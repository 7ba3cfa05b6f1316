"""An A whose terms each act on one axis: its exponential is a Kronecker product, which keeps the ranks."""

import math

import numpy as np
import scipy.linalg

from lowrank import algebra
from lowrank.algebra import Sum
from lowrank.internal import terms_of
from lowrank.operators.kronecker import KroneckerOperator
from lowrank.solvers.evolution.stepper import Problem, Stepper

_LONGEST_AXIS = 400  # a dense exponential then takes a twentieth of a second, for each axis and each time


def parts_of(A: object) -> list[np.ndarray] | None:
    if not isinstance(A, KroneckerOperator) or max(A.row_shape) > _LONGEST_AXIS:
        return None
    parts = [np.zeros((n, n), np.result_type(A.dtype, float)) for n in A.row_shape]
    for weight, factors in terms_of(A):
        axis, *others = [axis for axis, factor in enumerate(factors) if not factor.is_identity] or [0]
        if others:
            return None
        parts[axis] += weight * factors[axis].dense()
    return parts


class Separable(Stepper):
    """Its only errors are roundings, relative to the largest state that the flow could give."""

    amplifies = False

    def __init__(self, problem: Problem, tolerance: float, parts: list[np.ndarray]) -> None:
        super().__init__(problem, tolerance)
        self._parts, self._dtype = parts, np.result_type(problem.A.dtype, problem.x0.dtype)

    def attempt(self, t: float) -> None:
        with np.errstate(all="ignore"):
            start, flows = self.problem.x0, [scipy.linalg.expm(t * part) for part in self._parts]
            self.require_finite(np.prod([np.abs(flow).max() for flow in flows]))
        x = KroneckerOperator([[flow.astype(self._dtype) for flow in flows]]).apply(start)
        self.x, rounding = self.rounded(Sum.of([1.0], [x]), self.allowed(0.1 * self.problem.end))
        sizes, size = [float(scipy.linalg.svdvals(flow)[0]) for flow in flows], algebra.norm(self.x) or math.inf
        own = [self.epsilon + float(np.finfo(float).eps * t * np.abs(part).sum(axis=0).max()) for part in self._parts]
        error = sum(own) * math.prod(sizes) * algebra.norm(start) / size
        if error > rounding:  # each axis magnifies only its own roundings
            others = ([np.eye(len(f)) if j == k else f for j, f in enumerate(flows)] for k in range(len(flows)))
            norms = [algebra.norm(KroneckerOperator([factors]).apply(start)) for factors in others]
            error = float(np.sum(np.multiply(own, sizes) * norms)) / size
        self.t, self.steps, self.error = t, self.steps + 1, rounding + error
