"""The cost: a sum of least-squares terms in the state, plus the regularisation μ/2 · E‖u‖².

With M = Σ weight·CᵀC and V = Σ risk_aversion·CᵀC, the Hessian in the state takes y to M y + V (y − E y). This file
evaluates the cost at outcomes, and `chaos.py` in a polynomial chaos.
"""

import copy
import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

import lowrank as lr
from discretization import Inputs
from discretization.internal import projected
from ocp.objective.least_squares import LeastSquares
from ocp.objective.tracking import sensors, tracking
from ocp.outputs.observation import Outputs
from ocp.problem.statement import Objective, is_uncontrolled_mean, wanted_values

# The solvers hold CᵀC with its indices, in the Hessian, in the mean problem and in the factors of that.
_NORMAL_MATRIX_COPIES = 8


class Quantities(NamedTuple):
    """The quantities of interest of a solution. `tracking` and `variance` belong to the tracking term."""

    mean: np.ndarray
    variance: float
    tracking: float
    control_norm_squared: float
    cost: float


def require_finite(total: float) -> None:
    """`total` is a sum of the cost, the variance or their parts."""
    if not math.isfinite(total):
        raise lr.InputError("the cost or the variance overflows: state the problem in units that make it smaller")


class Term:
    """A `LeastSquares` on the mesh."""

    def __init__(self, stated: LeastSquares, inputs: Inputs, key: str) -> None:
        self.space = inputs.space
        self._key = key
        self.observation = sp.csr_array(stated.observation)
        if self.observation.shape[1] != self.space.size:
            raise lr.InputError(
                f"{key}: its observation needs a column for each of the {self.space.size} unknowns, "
                f"but has {self.observation.shape[1]}"
            )
        self.target = inputs.at(self.space.cells.sites).evaluate(stated.target, f"{key}.target")
        self.data = np.asarray(stated.data)
        self.weight = stated.weight
        self.risk_aversion = stated.risk_aversion

    @cached_property
    def normal_matrix(self) -> sp.csr_array:
        """CᵀC."""
        entries = min(int((np.diff(self.observation.indptr).astype(np.int64) ** 2).sum()), self.space.size**2)
        what = f"the matrix CᵀC of {self._key}, with {entries:,} entries"
        lr.require_memory(_NORMAL_MATRIX_COPIES * entries, float, what, "give its observation sparser rows")
        return sp.csr_array(self.observation.T @ self.observation)

    def target_at(self, xi: np.ndarray) -> np.ndarray:
        """The target's coefficients at the outcomes in the columns of `xi`. One column if it is not random."""
        return projected(self.space, self.target, xi)


class Cost:
    """The first of the `terms` is the tracking term. A block of states has a column for each outcome."""

    def __init__(self, objective: Objective | None, inputs: Inputs, outputs: Outputs) -> None:
        self.regularization = objective.regularization if objective else 0.0
        self.tracks_uncontrolled_mean = objective is not None and is_uncontrolled_mean(objective.target)
        self.target_shift = np.zeros(inputs.space.size)
        self.terms = [Term(tracking(objective, inputs.space), inputs, "objective")]
        for position, make in enumerate(objective.terms if objective else ()):
            key = f"objective.terms[{position}]"
            stated = make(inputs.space)
            if not isinstance(stated, LeastSquares):
                raise lr.InputError(f"{key} must return a LeastSquares, not {type(stated).__name__}")
            self.terms.append(Term(stated, inputs, key))
        at_points = sensors(wanted_values(objective, inputs.constants), outputs)
        if at_points is not None:
            self.terms.append(Term(at_points, inputs, "objective.outputs"))

    def with_target_shift(self, shift: np.ndarray) -> "Cost":
        """The same cost, with the function of these coefficients added to the stated tracking target."""
        first = copy.copy(self.terms[0])
        first.data = first.observation @ shift
        shifted = copy.copy(self)
        shifted.terms = [first, *self.terms[1:]]
        shifted.target_shift = shift
        return shifted

    @cached_property
    def misfit_hessian(self) -> sp.csr_array:
        """M, which is the whole Hessian for a state that is not random."""
        return sp.csr_array(sum(term.weight * term.normal_matrix for term in self.terms))

    @cached_property
    def variance_hessian(self) -> sp.csr_array:
        """V."""
        matrix = sp.csr_array(sum(term.risk_aversion * term.normal_matrix for term in self.terms))
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def outcome_hessian(self) -> sp.csr_array:
        """M + V, the Hessian in the state of one outcome while the mean is held."""
        return self.misfit_hessian + self.variance_hessian

    def residuals(
        self, states: np.ndarray, mean: np.ndarray, targets: Sequence[np.ndarray]
    ) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """For each term, the misfits C (y − target) − data and the deviations C (y − mean)."""
        misfits = []
        deviations = []
        for term, target in zip(self.terms, targets):
            observed = term.observation @ states
            misfits.append(observed - (term.observation @ target + term.data[:, None]))
            deviations.append(observed - (term.observation @ mean)[:, None])
        return misfits, deviations

    def gradient(self, misfits: Sequence[np.ndarray], deviations: Sequence[np.ndarray]) -> np.ndarray:
        """In the state, at each outcome, from its `residuals`."""
        parts = [
            term.observation.T @ (term.weight * misfit + term.risk_aversion * deviation)
            for term, misfit, deviation in zip(self.terms, misfits, deviations)
        ]
        return sum(parts[1:], parts[0])

    def misfit_gradient(self, states: np.ndarray, targets: Sequence[np.ndarray]) -> np.ndarray:
        """The part of the `gradient` that is not due to the variance."""
        at_zero = [
            term.weight * (term.observation.T @ (term.observation @ target + term.data[:, None]))
            for term, target in zip(self.terms, targets)
        ]
        return self.misfit_hessian @ states - sum(at_zero)

    def hessian_product(self, states: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """For a block of states whose expectation is `mean`."""
        return self.outcome_hessian @ states - (self.variance_hessian @ mean)[:, None]

    def cancellation(self, quantities: Quantities) -> float:
        """The size of the observed state over that of its misfit, and at least 1.

        The misfit drives the adjoint, whose relative rounding error is therefore larger than the state's by so much.
        """
        of_state = float(quantities.mean @ (self.outcome_hessian @ quantities.mean))
        of_state += (self.terms[0].weight + self.terms[0].risk_aversion) * quantities.variance
        rounding = float(np.finfo(float).eps) ** 2 * of_state
        return math.sqrt(max(of_state / (2 * quantities.cost + rounding), 1.0)) if of_state > 0 else 1.0

    def quantities(
        self, mean: np.ndarray, misfits: Sequence[float], variances: Sequence[float], control_norm_squared: float
    ) -> Quantities:
        """From each term's E‖C (y − target) − data‖² and E‖C (y − E y)‖²."""
        total = self.regularization * control_norm_squared
        for term, misfit, variance in zip(self.terms, misfits, variances):
            if term.weight or term.risk_aversion:
                total += term.weight * misfit + term.risk_aversion * variance
        of_target = float(misfits[0]) if self.terms[0].weight else 0.0
        return Quantities(mean, float(variances[0]), of_target, float(control_norm_squared), float(total) / 2)
