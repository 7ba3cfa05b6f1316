"""A change of variables x = T y, axis by axis, in whose 2-norm a stationary state is well measured.

The 2-norm of a probability vector says little about its sums, which can be √N times as large. With T = diag(√p) for
the product p of the marginals, ‖y‖² = Σ x²/p is the χ² norm, which bounds the 1-norm. The generator T⁻¹AT is then
dissipative if p is the stationary law, and its Galerkin projections are stable. For a density matrix T is the map
Y ↦ ρ^¼ Y ρ^¼, with the product ρ of the reduced states, and ‖y‖ bounds the trace norm.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from lowrank.formats.train.train import TensorTrain
from lowrank.internal import adopt_cores, adopt_train, cores_of
from lowrank.kernels import dense
from lowrank.operators.cores import SplitCore
from lowrank.operators.factor import Factor
from lowrank.operators.train import TTOperator

# Small entries of a marginal are unreliable or zero, so the d marginals each get this over d as a uniform part. That
# weakens the bound on the 1-norm by √e at most.
_SPREAD_MASS = 1.0
# A reduced state of more levels is replaced by its diagonal, so that sparse factors stay sparse.
_MAX_DENSE_LEVELS = 8
# Weights that are this close to a multiple of vec(I) are one, also in single precision.
_TRACE_RTOL = 1e-6


class _Axis(NamedTuple):
    """One axis's factor of T, and its inverse."""

    forward: Factor
    inverse: Factor


class Scaling:
    """T, as a Kronecker product. No axes stand for the identity."""

    def __init__(self, axes: Sequence[_Axis] = ()) -> None:
        self.axes = axes

    @classmethod
    def by_marginals(cls, weights: Sequence[np.ndarray], marginals: Sequence[np.ndarray]) -> "Scaling":
        return cls([_axis(w, m, _SPREAD_MASS / len(weights)) for w, m in zip(weights, marginals)])

    def operator(self, A: TTOperator) -> TTOperator:
        """T⁻¹AT."""
        if not self.axes:
            return A
        cores = []
        for core, (forward, inverse) in zip(cores_of(A), self.axes):
            factors = [f if f.is_identity else inverse.after(f).after(forward) for f in core.factors]
            cores.append(SplitCore(factors, core.coefficients))
        return adopt_cores(cores)

    def scaled(self, x: TensorTrain) -> TensorTrain:
        """T⁻¹x."""
        return _times([axis.inverse for axis in self.axes], x)

    def unscaled(self, y: TensorTrain) -> TensorTrain:
        """T y. As T is Hermitian, this also takes weights for x to weights for y."""
        return _times([axis.forward for axis in self.axes], y)

    def distortion(self, other: "Scaling") -> float:
        """The largest factor by which the two differ in what they make of a state of one axis."""
        largest = 1.0
        for own, others in zip(self.axes, other.axes):
            quotient = own.inverse.after(others.forward)
            gains = np.linalg.svd(quotient.dense())[1] if quotient.diagonal is None else np.abs(quotient.diagonal)
            largest = max(largest, gains.max(), 1 / gains.min())
        return largest


def _times(factors: Sequence[Factor], x: TensorTrain) -> TensorTrain:
    return adopt_train([f.along(core, 1) for f, core in zip(factors, x.cores)]) if factors else x


def _axis(weights: np.ndarray, marginal: np.ndarray, spread: float) -> _Axis:
    """`weights` has 1 as its largest entry."""
    if weights.all():
        return _diagonal(np.sqrt(_probabilities(weights * marginal, spread)) / np.abs(weights))
    levels = math.isqrt(len(weights))
    if levels**2 != len(weights) or np.abs(weights - np.eye(levels).ravel()).max() > _TRACE_RTOL:
        return _diagonal(np.full(len(weights), 1 / dense.frobenius(weights)))
    state = marginal.reshape(levels, levels)
    if levels > _MAX_DENSE_LEVELS:
        roots = _probabilities(state.diagonal(), spread) ** 0.25
        return _diagonal(np.kron(roots, roots))
    values, vectors = np.linalg.eigh(state + state.conj().T)
    root = (vectors * _probabilities(values, spread) ** 0.25) @ vectors.conj().T
    forward = np.kron(root, root.T)
    return _Axis(Factor(forward), Factor(np.linalg.inv(forward)))


def _diagonal(entries: np.ndarray) -> _Axis:
    return _Axis(Factor(sp.diags_array(entries, format="csr")), Factor(sp.diags_array(1 / entries, format="csr")))


def _probabilities(masses: np.ndarray, spread: float) -> np.ndarray:
    masses = np.abs(masses)
    masses = masses / (masses.sum() or 1) + spread / len(masses)
    return masses / masses.sum()


def marginals_of(x: TensorTrain, weights: Sequence[np.ndarray]) -> list[np.ndarray]:
    """For each axis, the weighted sum of `x` over all others, up to a factor that makes its own sum positive."""
    sums = [np.tensordot(w.conj(), core, (0, 1)) for w, core in zip(weights, x.cores)]
    rights = [np.ones(1)]
    for matrix in sums[:0:-1]:
        rights.append(_unit(matrix @ rights[-1]))
    left = np.ones(1)
    marginals = []
    for w, core, matrix in zip(weights, x.cores, sums):
        marginal = left @ (core @ rights.pop())
        marginals.append(marginal / (np.vdot(w, marginal) or 1))
        left = _unit(left @ matrix)
    return marginals


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / (dense.frobenius(vector) or 1)
