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

_LARGEST_DENSE = 1200  # twenty dense exponentials of this size take about two seconds and 230 MB
_EULER_STEPS = 4  # the error falls only like 1/steps, and each costs a solve
_POWER_STEPS = 12  # they find an extreme eigenvalue to well within the margins of 1.5 and 0.9 below


def laplace_inverse(operator: KroneckerOperator, rtol: float = 1e-2) -> KroneckerOperator:
    """The inverse of an `operator` Σₖ M₁ ⊗ … ⊗ Aₖ ⊗ … ⊗ M_d, where each Mₖ is the identity or a mass matrix.

    The spectrum must lie in the right half-plane, or all of it in the left. If it is real, each eigenvalue is inverted
    to a relative error of `rtol`. An axis with more than 1,200 sparse unknowns uses implicit Euler steps in place of
    the matrix exponential, which adds an error of up to a third: enough for a preconditioner.
    """
    checks.require_tolerances(rtol)
    if not 0 < rtol < 1:
        raise InputError(f"rtol must lie between 0 and 1, not {rtol}")
    pencils = _pencils(operator)
    distinct = {(a.fingerprint, m.fingerprint): (a, m) for a, m in pencils}
    made = {key: _Axis(*pencil) for key, pencil in distinct.items()}
    axes = [made[a.fingerprint, m.fingerprint] for a, m in pencils]
    sign = 1.0 if sum(axis.high for axis in axes) > 0 else -1.0
    ends = [sorted([sign * axis.low, sign * axis.high]) for axis in axes]
    low, high = np.sum(ends, axis=0)
    if not low > 1e-15 * high:
        raise InputError("laplace_inverse needs a definite operator, but its spectrum reaches both sides of zero")
    times, weights = _quadrature(low, high, rtol, all(a.is_hermitian for a, _ in pencils))
    # An axis that is indefinite alone borrows from the others, so that no exponential overflows.
    shifts = [low / len(axes) - own for own, _ in ends]
    terms = []
    for t, weight in zip(times.tolist(), weights.tolist()):
        factors = {axis: axis.exponential(sign * t, sign * shift) for axis, shift in dict(zip(axes, shifts)).items()}
        terms.append(Term(sign * weight, tuple(factors[axis] for axis in axes)))
    return adopt_terms(terms)


def _quadrature(low: float, high: float, rtol: float, is_real: bool) -> tuple[np.ndarray, np.ndarray]:
    """The trapezoidal rule in log t. Its infinitely many smallest nodes are merged into one."""
    # The rule's error falls like exp(−π²/step), in a narrower strip if λ is complex. Each end is cut below rtol.
    step = math.pi**2 / math.log(40 / rtol) * (1 if is_real else 0.6)
    first, last = math.log(rtol ** (1 / 3) / high), math.log(math.log(8 / rtol) / low)
    times = np.exp(np.arange(first, last + step, step))
    weight, moment = step * times[0] / math.expm1(step), step * times[0] ** 2 / math.expm1(2 * step)
    return np.append(moment / weight, times), np.append(weight, step * times)


def _pencils(operator: Any) -> list[tuple[Factor, Factor]]:
    """(Aₖ, Mₖ) for each axis."""
    if not isinstance(operator, KroneckerOperator) or operator.row_shape != operator.column_shape:
        raise InputTypeError(f"laplace_inverse needs a square KroneckerOperator, not {operator!r}")
    masses = []
    for factors in zip(*(term.factors for term in terms_of(operator))):
        counts = Counter(factor.fingerprint for factor in factors)
        masses.append(max(factors, key=lambda f: (f.is_identity, counts[f.fingerprint], _dominance(f))))
    parts = [0.0 * mass.explicit().astype(operator.dtype) for mass in masses]
    for index, (weight, factors) in enumerate(terms_of(operator)):
        axes = [k for k, (factor, mass) in enumerate(zip(factors, masses)) if factor.fingerprint != mass.fingerprint]
        if len(axes) > 1:
            raise InputError(f"the operator is not Laplace-like: term {index} acts on axes {axes[0]} and {axes[1]}")
        axis = axes[0] if axes else 0
        parts[axis] = parts[axis] + weight * factors[axis].explicit().astype(operator.dtype)
    return [(Factor.of(part, "a factor"), mass) for part, mass in zip(parts, masses)]


def _dominance(factor: Factor) -> float:
    """1 for a mass matrix, whose entries have one sign, and near 0 for a derivative."""
    return float(abs(factor.explicit().sum()) / (abs(factor.explicit()).sum() or 1))


class _Axis:
    """`low` and `high` bound the real parts of the pencil's eigenvalues, or estimate them on a large axis."""

    def __init__(self, A: Factor, M: Factor) -> None:
        self._A, self._M, self._eigen = A, M, None
        self._is_large = A.shape[0] > _LARGEST_DENSE and sp.issparse(A.matrix)
        if self._is_large:
            self.low, self.high = self._estimates()
            return
        if A.is_hermitian and M.is_hermitian:
            self._eigen = scipy.linalg.eigh(A.dense(), None if M.is_identity else M.dense())
        values = self._eigen[0] if self._eigen else scipy.linalg.eigvals(A.dense(), M.dense()).real
        self.low, self.high = float(values.min()), float(values.max())

    def _estimates(self) -> list[float]:
        def dominant(solver: Any, factor: Factor) -> float:
            x = generator().uniform(-0.5, 1, (factor.shape[0], 1))
            for _ in range(_POWER_STEPS):
                x = solver.solve(factor.times(x / dense.frobenius(x)))
            return (dense.vdot(x, self._A.times(x)) / dense.vdot(x, self._M.times(x))).real

        largest = 1.5 * dominant(lu.factorize(self._M.explicit()), self._A)
        if not largest:
            return [0.0, 0.0]
        return sorted(
            [0.9 * dominant(lu.factorize(self._A.matrix + 1e-14 * largest * self._M.explicit()), self._M), largest]
        )

    def exponential(self, t: float, shift: float) -> Factor:
        """exp(−t(M⁻¹A + shift))·M⁻¹."""
        if self._eigen:
            values, vectors = self._eigen
            return Factor(dense.matmul(vectors * np.exp(-t * (values + shift)), dense.adjoint(vectors)))
        if self._is_large:
            step = t / _EULER_STEPS
            return Factor(
                _EulerSteps(
                    lu.factorize((1 + step * shift) * self._M.explicit() + step * self._A.matrix),
                    self._M,
                    self._A.dtype,
                )
            )
        inverse = np.linalg.inv(self._M.dense().astype(self._A.dtype))
        return Factor(scipy.linalg.expm(-t * (inverse @ self._A.dense() + shift * np.eye(len(inverse)))) @ inverse)


class _EulerSteps(Inverse):
    def __init__(self, solver: Any, mass: Factor, dtype: np.dtype, transposed: bool = False) -> None:
        super().__init__(dtype, mass.shape)
        self._solver, self._mass, self._transposed = solver, mass, transposed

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
