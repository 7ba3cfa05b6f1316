"""Polynomials only in the directions that matter.

If variable i changes the state by a share ρᵢ, the polynomial α has a coefficient of about Π ρᵢ^αᵢ. Those above a
threshold are a weighted total-degree chaos: Nobile, Tempone and Webster, SINUM 46 (2008).
"""

import dataclasses
import math
from typing import Any

import numpy as np
import scipy.sparse as sp

import lowrank as lr
from discretization import Chaos, RandomFunction, TensorChaos, TotalDegreeChaos
from ocp.accuracy.chaos_error import first_order_sizes
from ocp.models.galerkin.factorizations import Factorizations
from ocp.models.galerkin.system import DiscreteProblem
from ocp.solution import Solution

_FIRST_POWER = 0.6  # the error falls as this power of the model's, which counts no order of a product's factors
_AIM = 0.6  # of rtol: the model is rough, and a miss costs a whole solve
_FURTHEST = 300  # times smaller than the last error: the model is not trusted further in one step
_MOST_POLYNOMIALS, _HIGHEST = 60_000, 24  # beyond these, samples cost less
_LARGEST_SHARE = 0.7  # nearer to 1, the model would ask for any degree


class Anisotropy:
    """From the solution at degree 1."""

    def __init__(self, discrete: DiscreteProblem, solution: Solution, factorizations: Factorizations) -> None:
        self._laws, matrices, sizes = discrete.chaos.laws, discrete.galerkin.matrices, first_order_sizes(solution)
        outcome = discrete.chaos.draws(solution.x, 1)[:, 0] - discrete.chaos.mean(solution.x)
        linear = [((k, 1),) for k in range(len(sizes))]
        images = np.column_stack([matrices[index] @ outcome if index in matrices else 0 * outcome for index in linear])
        mean = lr.KroneckerOperator([(matrices[()], sp.eye_array(len(sizes)))])
        acting = np.linalg.norm(factorizations.mean_based(mean, keep=False) @ images, axis=0) / (lr.norm(outcome) or 1)
        # A variable that only drives the state still multiplies those in the operator.
        driving = (lr.norm(acting) or 0.1) * sizes / (lr.norm(sizes) or 1)
        self._rates = -np.log(np.clip(np.sqrt((acting**2 + driving**2) / 2), 1e-12, _LARGEST_SHARE))
        self._depth = 0.0
        self._earlier: tuple[float, float] | None = None

    def _chaos(self, depth: float) -> TotalDegreeChaos:
        """The polynomials with Σ αᵢ·ratesᵢ ≤ depth, and every linear one."""
        degree = max(math.ceil(depth / self._rates.min()), 1)
        return TotalDegreeChaos(self._laws, degree, np.clip(self._rates * degree / (depth or 1e-9), 1, degree).tolist())

    def _left_out(self, chaos: TotalDegreeChaos) -> float:
        kept = np.exp(-2 * (self._rates[chaos.indices.variables] * chaos.indices.degrees).sum(axis=1))[1:].sum()
        return max(math.expm1(-np.log1p(-np.exp(-2 * self._rates)).sum()) - kept, 1e-14 * kept)

    def richer(self, chaos: Chaos, excess: float) -> Chaos | None:
        """One whose error should be `excess` times smaller, or None if that is too large."""
        if isinstance(chaos, TensorChaos):
            return TensorChaos(self._laws, chaos.degree + 1) if chaos.degree < _HIGHEST else None
        left_out, power = self._left_out(self._chaos(self._depth)), _FIRST_POWER
        if self._earlier:
            power = float(
                np.clip(math.log(excess / self._earlier[0]) / (math.log(left_out / self._earlier[1]) or -1), 0.4, 1)
            )
        self._earlier, goal = (excess, left_out), left_out * (_AIM / min(excess, _FURTHEST)) ** (1 / power)
        while self._left_out(richer := self._chaos(self._depth)) > max(goal, 1e-13 * left_out):
            self._depth += 0.1
            if richer.shape[0] > _MOST_POLYNOMIALS or richer.degree > _HIGHEST:
                return None
        return richer


def as_start(solution: Solution, chaos: Chaos) -> Solution | None:
    """The same polynomials in a richer chaos."""
    old = solution.state.chaos
    if not (isinstance(old, TotalDegreeChaos) and isinstance(chaos, TotalDegreeChaos)) or isinstance(
        solution.x, np.ndarray
    ):
        return None
    places = chaos.indices.find([old.indices[k] for k in range(old.shape[0])])

    def moved(function: Any) -> RandomFunction:
        right = np.zeros((chaos.shape[0], function.coefficients.rank))
        right[places[places >= 0]] = function.coefficients.right[places >= 0]
        return RandomFunction(
            function.space, chaos, lr.LowRankMatrix(function.coefficients.left, right), function.variables
        )

    state = moved(solution.state)
    return dataclasses.replace(
        solution, x=state.coefficients, state=state, adjoint=solution.adjoint and moved(solution.adjoint)
    )
