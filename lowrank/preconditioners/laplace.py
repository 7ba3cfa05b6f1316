"""An approximate inverse of a Laplace-like operator, as a short sum of Kronecker products.

1/λ = ∫ exp(−tλ) dt, and the exponential of a Kronecker sum is a Kronecker product: Grasedyck, Computing 72 (2004).
"""

import math
from collections import Counter
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from lowrank import checks
from lowrank.errors import InputError, InputTypeError
from lowrank.internal import adopt_terms, terms_of
from lowrank.kernels import dense
from lowrank.operators.factor import Factor, Inverse
from lowrank.operators.kronecker import KroneckerOperator, Term
from lowrank.runtime.randomness import generator
from lowrank.sparse import lu
from lowrank.sparse.protocol import Solver

# Twenty dense exponentials of this size take about two seconds and 230 MB.
_MAX_DENSE_SIZE = 1200
# Implicit Euler steps for one exponential. The error falls only like 1/steps, and each costs a solve.
_EULER_STEPS = 4
# Steps of the power method, which find an extreme eigenvalue to well within the two margins below.
_POWER_STEPS = 12
# The power method underestimates the largest eigenvalue, and much so, since the top of a spectrum is crowded.
_UPPER_MARGIN = 1.5
# Inverse iteration overestimates the smallest eigenvalue.
_LOWER_MARGIN = 0.9
# This share of the largest eigenvalue shifts a singular axis, so that inverse iteration can factorise it.
_REGULARIZING_SHIFT = 1e-14
# An eigenvalue below this share of the largest is the rounding error of a zero.
_NEGLIGIBLE_EIGENVALUE = 1e-15
# The trapezoidal rule's relative error is this factor times exp(−π²/step), with room for the two truncated ends.
_TRAPEZOIDAL_ERROR_FACTOR = 40
# For a complex eigenvalue the integrand is analytic in a narrower strip, so the step shrinks to this share.
_COMPLEX_STEP_SHARE = 0.6
# The share of the tolerance for the integral beyond the last node.
_TAIL_SHARE = 1 / 8


def laplace_inverse(operator: KroneckerOperator, rtol: float = 1e-2) -> KroneckerOperator:
    """An approximate inverse of a Laplace-like operator, as a short sum of Kronecker products.

    Parameters
    ----------
    operator : KroneckerOperator
        Σₖ M₁ ⊗ … ⊗ Aₖ ⊗ … ⊗ M_d, where each Mₖ is the identity or a mass matrix. Its spectrum must lie in the right
        half-plane, or all of it in the left.
    rtol : float, optional
        If the spectrum is real, each eigenvalue is inverted to this relative error. It lies between 0 and 1.

    Returns
    -------
    KroneckerOperator
        Its number of terms grows with the logarithms of the condition number and of 1/`rtol`.

    Raises
    ------
    InputError
        If a term acts on two axes, or if the spectrum reaches both sides of zero.
    InputTypeError
        If `operator` is not a square `KroneckerOperator`.

    Notes
    -----
    The inverse is an exponential sum, from the trapezoidal rule in log t for 1/λ = ∫ exp(−tλ) dt.

    An axis with more than 1,200 sparse unknowns uses implicit Euler steps in place of the matrix exponential. That
    adds an error of up to a third, which is enough for a preconditioner.

    References
    ----------
    L. Grasedyck, "Existence and computation of low Kronecker-rank approximations for large linear systems of tensor
    product structure", Computing 72 (2004).

    Examples
    --------
    >>> import numpy as np
    >>> import lowrank as lr
    >>> K = 2 * np.eye(10) - np.eye(10, k=1) - np.eye(10, k=-1)
    >>> A = lr.KroneckerOperator([(K, None), (None, K)])
    >>> x = np.ones((10, 10))
    >>> error = lr.laplace_inverse(A, rtol=1e-4) @ (A @ x) - x
    >>> bool(np.linalg.norm(error) < 1e-4 * np.linalg.norm(x))
    True
    """
    checks.require_tolerances(rtol)
    if not 0 < rtol < 1:
        raise InputError(f"rtol must lie between 0 and 1, not {rtol}")
    pencils = _pencils(operator)
    distinct = {(A.fingerprint, M.fingerprint): (A, M) for A, M in pencils}
    made = {key: _Axis(*pencil) for key, pencil in distinct.items()}
    axes = [made[A.fingerprint, M.fingerprint] for A, M in pencils]

    sign = 1.0 if sum(axis.high for axis in axes) > 0 else -1.0
    intervals = [sorted([sign * axis.low, sign * axis.high]) for axis in axes]
    low, high = np.sum(intervals, axis=0)
    if not low > _NEGLIGIBLE_EIGENVALUE * high:
        raise InputError("laplace_inverse needs a definite operator, but its spectrum reaches both sides of zero")
    times, weights = _quadrature(low, high, rtol, is_real=all(A.is_hermitian for A, _ in pencils))

    # These shifts add up to zero and make each axis definite, so that no exponential overflows.
    shifts = {axis: low / len(axes) - axis_low for axis, (axis_low, _) in zip(axes, intervals)}
    terms = []
    for t, weight in zip(times.tolist(), weights.tolist()):
        factors = {axis: axis.exponential(sign * t, sign * shift) for axis, shift in shifts.items()}
        terms.append(Term(sign * weight, tuple(factors[axis] for axis in axes)))
    return adopt_terms(terms)


def _quadrature(low: float, high: float, rtol: float, is_real: bool) -> tuple[np.ndarray, np.ndarray]:
    """Times and weights with Σ weight·exp(−time·λ) ≈ 1/λ between `low` and `high`: the trapezoidal rule in log t."""
    step = math.pi**2 / math.log(_TRAPEZOIDAL_ERROR_FACTOR / rtol)
    if not is_real:
        step *= _COMPLEX_STEP_SHARE
    # The infinitely many nodes before the first are merged into one with their weight and mean. That leaves an error
    # of the order of (first·λ)³.
    first = rtol ** (1 / 3) / high
    last = -math.log(_TAIL_SHARE * rtol) / low
    times = np.exp(np.arange(math.log(first), math.log(last) + step, step))
    merged_weight = step * times[0] / math.expm1(step)
    merged_moment = step * times[0] ** 2 / math.expm1(2 * step)
    return np.append(merged_moment / merged_weight, times), np.append(merged_weight, step * times)


def _pencils(operator: Any) -> list[tuple[Factor, Factor]]:
    """(Aₖ, Mₖ) for each axis."""
    if not isinstance(operator, KroneckerOperator) or operator.row_shape != operator.column_shape:
        raise InputTypeError(f"laplace_inverse needs a square KroneckerOperator, not {operator!r}")
    # The mass matrix of an axis is the identity if that occurs there, and else the factor that most terms have.
    masses = []
    for factors in zip(*(term.factors for term in terms_of(operator))):
        counts = Counter(factor.fingerprint for factor in factors)
        masses.append(max(factors, key=lambda f: (f.is_identity, counts[f.fingerprint], _sign_agreement(f))))
    parts = [0.0 * mass.explicit().astype(operator.dtype) for mass in masses]
    for index, (weight, factors) in enumerate(terms_of(operator)):
        axes = [k for k, (factor, mass) in enumerate(zip(factors, masses)) if factor.fingerprint != mass.fingerprint]
        if len(axes) > 1:
            raise InputError(f"the operator is not Laplace-like: term {index} acts on axes {axes[0]} and {axes[1]}")
        axis = axes[0] if axes else 0
        parts[axis] = parts[axis] + weight * factors[axis].explicit().astype(operator.dtype)
    return [(Factor.of(part, "a factor"), mass) for part, mass in zip(parts, masses)]


def _sign_agreement(factor: Factor) -> float:
    """1 for a mass matrix, whose entries have one sign, and near 0 for a derivative."""
    return float(abs(factor.explicit().sum()) / (abs(factor.explicit()).sum() or 1))


class _Axis:
    """`low` and `high` bound the real parts of the pencil's eigenvalues, or estimate them on a large axis."""

    def __init__(self, A: Factor, M: Factor) -> None:
        self._A = A
        self._M = M
        self._eigen = None
        self._is_large = A.shape[0] > _MAX_DENSE_SIZE and sp.issparse(A.matrix)
        if self._is_large:
            self.low, self.high = self._estimated_interval()
            return
        if A.is_hermitian and M.is_hermitian and lu.is_positive_definite(M.explicit()):
            self._eigen = scipy.linalg.eigh(A.dense(), None if M.is_identity else M.dense())
        values = self._eigen[0] if self._eigen else scipy.linalg.eigvals(A.dense(), M.dense()).real
        self.low = float(values.min())
        self.high = float(values.max())

    def _estimated_interval(self) -> list[float]:
        largest = _UPPER_MARGIN * self._by_power_method(self._M.explicit(), self._A)
        if not largest:
            return [0.0, 0.0]
        shifted = self._A.matrix + _REGULARIZING_SHIFT * largest * self._M.explicit()
        smallest = _LOWER_MARGIN * self._by_power_method(shifted, self._M)
        return sorted([smallest, largest])

    def _by_power_method(self, inverted: Any, applied: Factor) -> float:
        """The pencil's Rayleigh quotient at the dominant eigenvector of inverted⁻¹·applied."""
        solver = lu.factorize(inverted)
        x = generator().uniform(-0.5, 1, (applied.shape[0], 1))  # both rough and with a smooth part
        for _ in range(_POWER_STEPS):
            x = solver.solve(applied.times(x / dense.frobenius(x)))
        return (dense.vdot(x, self._A.times(x)) / dense.vdot(x, self._M.times(x))).real

    def exponential(self, t: float, shift: float) -> Factor:
        """exp(−t(M⁻¹A + shift))·M⁻¹."""
        if self._eigen:
            values, vectors = self._eigen
            return Factor(dense.matmul(vectors * np.exp(-t * (values + shift)), dense.adjoint(vectors)))
        if self._is_large:
            step = t / _EULER_STEPS
            solver = lu.factorize((1 + step * shift) * self._M.explicit() + step * self._A.matrix)
            return Factor(_EulerSteps(solver, self._M, self._A.dtype))
        inverse = np.linalg.inv(self._M.dense().astype(self._A.dtype))
        return Factor(scipy.linalg.expm(-t * (inverse @ self._A.dense() + shift * np.eye(len(inverse)))) @ inverse)


class _EulerSteps(Inverse):
    """(S⁻¹M)ᵏ⁻¹S⁻¹ for k steps, where `solver` inverts the matrix S of one step."""

    def __init__(self, solver: Solver, mass: Factor, dtype: np.dtype, transposed: bool = False) -> None:
        super().__init__(dtype, mass.shape)
        self._solver = solver
        self._mass = mass
        self._transposed = transposed

    def __reduce__(self) -> tuple:
        return _EulerSteps, (self._solver, self._mass, self.dtype, self._transposed)

    def _matmat(self, block: np.ndarray) -> np.ndarray:
        for step in range(_EULER_STEPS):
            block = self._solver.solve(self._mass.times(block) if step else block, self._transposed)
        return block

    def _rmatmat(self, block: np.ndarray) -> np.ndarray:
        return self.T.matmat(block.conj()).conj()

    def _transpose(self) -> "_EulerSteps":
        return _EulerSteps(self._solver, self._mass.T, self.dtype, not self._transposed)
