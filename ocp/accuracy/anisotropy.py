"""The choice of a richer chaos, with polynomials only in the directions that matter.

If variable i changes the state by a share ρᵢ, the polynomial α has a coefficient of about Π ρᵢ^αᵢ. Those above a
threshold form a weighted total-degree chaos, as in the anisotropic sparse grids of Nobile, Tempone and Webster,
SINUM 46 (2008). The sum of the squares of the others is the tail.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

import lowrank as lr
from discretization import Chaos, TensorChaos, TotalDegreeChaos
from ocp.accuracy.chaos_error import linear_term_sizes
from ocp.models.galerkin.model import GalerkinModel, Start

# True coefficients exceed Π ρᵢ^αᵢ by multinomial factors, so the error falls only as a power of the tail. The first
# refinement assumes this power, and later ones measure it, within these limits.
_FIRST_POWER = 0.6
_POWER_LIMITS = (0.4, 1.0)
# Refinement aims at this share of the tolerance, as the prediction is rough and a miss costs a whole solve.
_AIM = 0.6
# The prediction is trusted for an error that is at most so many times smaller than the last.
_MAX_GAIN = 300
# Beyond these, samples cost less.
_MAX_POLYNOMIALS = 60_000
_MAX_DEGREE = 24
# The limits of ρ. Nearer to 1 it would ask for any degree, and 0 has no logarithm.
_SHARE_LIMITS = (1e-12, 0.7)
# The ρ of the loads' variables, if no variable is in the operator to tell their scale.
_DEFAULT_SHARE = 0.1
# The threshold's logarithm falls in steps that add few polynomials at a time.
_DEPTH_STEP = 0.1
# The tail is a difference, so it is known only to this share of the whole.
_ROUNDING = 1e-14


class Anisotropy:
    """From a model that is solved at degree 1."""

    def __init__(self, model: GalerkinModel) -> None:
        self._laws = model.system.chaos.laws
        self._decay_rates = -np.log(np.clip(_shares(model), *_SHARE_LIMITS))
        self._depth = 0.0
        self._last_excess = math.nan
        self._last_tail: float | None = None

    def richer(self, chaos: Chaos, excess: float) -> Chaos | None:
        """One whose error should be `excess` times smaller, or None if that is too large."""
        if isinstance(chaos, TensorChaos):
            return TensorChaos(self._laws, chaos.degree + 1) if chaos.degree < _MAX_DEGREE else None

        richer = self._chaos(self._depth)
        tail = self._tail(richer)
        power = _FIRST_POWER
        if self._last_tail is not None:
            measured = math.log(excess / self._last_excess) / (math.log(tail / self._last_tail) or -1)
            power = float(np.clip(measured, *_POWER_LIMITS))
        self._last_excess = excess
        self._last_tail = tail

        goal = tail * max((_AIM / min(excess, _MAX_GAIN)) ** (1 / power), 10 * _ROUNDING)
        while self._tail(richer) > goal:
            if richer.shape[0] > _MAX_POLYNOMIALS or richer.degree > _MAX_DEGREE:
                return None
            self._depth += _DEPTH_STEP
            richer = self._chaos(self._depth)
        return richer

    def _chaos(self, depth: float) -> TotalDegreeChaos:
        """The polynomials whose coefficient is above exp(−depth), and every linear one."""
        if not depth:
            return TotalDegreeChaos(self._laws, 1)
        degree = math.ceil(depth / self._decay_rates.min())
        return TotalDegreeChaos(self._laws, degree, np.clip(self._decay_rates * degree / depth, 1, degree).tolist())

    def _tail(self, chaos: TotalDegreeChaos) -> float:
        exponents = (self._decay_rates[chaos.indices.variables] * chaos.indices.degrees).sum(axis=1)
        kept = np.exp(-2 * exponents)[1:].sum()
        # Over all polynomials but the constant, the squares sum to Π 1/(1 − ρᵢ²) − 1.
        whole = math.expm1(-np.log1p(-np.exp(-2 * self._decay_rates)).sum())
        return max(whole - kept, _ROUNDING * kept)


def _shares(model: GalerkinModel) -> np.ndarray:
    """Each variable's ρ, from how strongly its matrix acts on a typical fluctuation, and from its linear term."""
    chaos, matrices = model.system.chaos, model.system.equation.matrices
    fluctuation = chaos.draws(model.state, 1)[:, 0] - chaos.mean(model.state)
    images = np.zeros((len(fluctuation), len(chaos.laws)))
    for variable in range(len(chaos.laws)):
        if ((variable, 1),) in matrices:
            images[:, variable] = matrices[((variable, 1),)] @ fluctuation
    mean = lr.KroneckerOperator([(matrices[()], sp.eye_array(len(chaos.laws)))])
    responses = model.factorizations.mean_based(mean, keep=False) @ images
    in_operator = np.linalg.norm(responses, axis=0) / (lr.norm(fluctuation) or 1)

    # A variable that only drives the state still multiplies those in the operator.
    sizes = linear_term_sizes(chaos, model.state)
    in_state = (lr.norm(in_operator) or _DEFAULT_SHARE) * sizes / (lr.norm(sizes) or 1)
    return np.sqrt((in_operator**2 + in_state**2) / 2)


def prolonged(model: GalerkinModel, richer: Chaos) -> Start | None:
    """The model's state and adjoint in a richer chaos, if they are factored matrices."""
    chaos = model.system.chaos
    if not isinstance(model.state, lr.LowRankMatrix):
        return None
    assert isinstance(chaos, TotalDegreeChaos) and isinstance(richer, TotalDegreeChaos)
    positions = richer.indices.find([chaos.indices[k] for k in range(chaos.shape[0])])
    is_kept = positions >= 0

    def prolong(x: Any) -> lr.LowRankMatrix:
        right = np.zeros((richer.shape[0], x.rank))
        right[positions[is_kept]] = x.right[is_kept]
        return lr.LowRankMatrix(x.left, right)

    return Start(prolong(model.state), None if model.adjoint is None else prolong(model.adjoint))
