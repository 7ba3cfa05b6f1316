"""The change of variables v = S y that takes M to the identity, or as near to it as one Kronecker product S can.

The sweeps keep orthonormal bases and truncate by the SVD, which suits an M near the identity. Any other has projections
whose condition number grows exponentially with the number of axes. The pencil (SᴴAS, SᴴMS) has the same values and
the same ranks. On each axis S is L⁻ᴴ, where L Lᴴ is the partial trace of M over the other axes.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from lowrank.errors import InputError
from lowrank.internal import adopt_cores, cores_of
from lowrank.operators.cores import Core, SplitCore
from lowrank.operators.factor import Factor
from lowrank.solvers.eigen.pencil import Pencil, gain

# L⁻¹ is dense. A longer axis is only scaled by its diagonal, which keeps it sparse and suits a finite-element mass.
_MAX_DENSE_AXIS = 400
# Light sites give SᴴAS huge entries, unless A is as light there. The change of variables may cost one digit.
_MAX_NORM_GROWTH = 10


class _Axis(NamedTuple):
    """One factor of S, and its inverse. `is_exact` if it takes the partial trace to the identity."""

    forward: Factor
    inverse: Factor
    is_exact: bool

    def transformed(self, core: Core) -> Core:
        adjoint = self.forward.T.conj()
        return SplitCore([adjoint.after(factor).after(self.forward) for factor in core.factors], core.coefficients)


class Congruence(NamedTuple):
    """The transformed `pencil`, and the factors of S and of its inverse."""

    pencil: Pencil
    forward: Sequence[Factor]
    inverse: Sequence[Factor]


def congruence_for(pencil: Pencil) -> Congruence | None:
    """None if there is no M, if a factor is matrix-free, or if the pencil is better left as it is."""
    if pencil.M is None or not all(f.is_explicit for cores in pencil.cores for core in cores for f in core.factors):
        return None
    axes, mass_cores = _normalised_mass(cores_of(pencil.M), pencil.dtype)
    A = adopt_cores([axis.transformed(core) for axis, core in zip(axes, cores_of(pencil.A))])
    if all(axis.is_exact and core.shape[3] == 1 for axis, core in zip(axes, mass_cores)):
        transformed = pencil._replace(A=A, M=None, A_norm=gain(A), M_norm=1.0)
    else:
        M = adopt_cores(mass_cores)
        transformed = pencil._replace(A=A, M=M, A_norm=gain(A), M_norm=gain(M))
    if not transformed.norm <= _MAX_NORM_GROWTH * pencil.norm:
        return None
    return Congruence(transformed, [axis.forward for axis in axes], [axis.inverse for axis in axes])


def along_modes(factors: Sequence[Factor], cores: Sequence[np.ndarray]) -> list[np.ndarray]:
    """A Kronecker product times a train. A core may have a leading axis for a block."""
    return [np.ascontiguousarray(factor.along(core, core.ndim - 2)) for factor, core in zip(factors, cores)]


def _normalised_mass(M: Sequence[Core], dtype: np.dtype) -> tuple[list[_Axis], list[Core]]:
    """S and the cores of SᴴMS. A partial trace has the axes before it transformed, which fixes the scale."""
    rights = [np.ones(1)]
    for core in M[:0:-1]:
        right = _mean_diagonal(core) @ rights[-1]
        rights.append(right / (np.abs(right).max() or 1))

    left = np.ones(1)
    axes = []
    cores = []
    for core, right in zip(M, reversed(rights)):
        weights = np.einsum("a,atb,b->t", left, core.coefficients, right)
        axes.append(_axis(sum(weight * factor.matrix for weight, factor in zip(weights, core.factors)), dtype))
        cores.append(axes[-1].transformed(core))
        left = left @ _mean_diagonal(cores[-1])
    return axes, cores


def _mean_diagonal(core: Core) -> np.ndarray:
    """For each pair of channels, the trace of its matrix over its size."""
    return np.einsum("atb,t->ab", core.coefficients, [factor.matrix.diagonal().mean() for factor in core.factors])


def _axis(partial_trace: Any, dtype: np.dtype) -> _Axis:
    """Any partial trace of a positive definite matrix is positive definite, so this is a check of M too."""
    mass = Factor.of(partial_trace, "M")
    diagonal = mass.matrix.diagonal().real
    if not (diagonal > 0).all():
        raise InputError("M must be positive definite")
    if mass.diagonal is not None or len(diagonal) > _MAX_DENSE_AXIS:
        roots = np.sqrt(diagonal).astype(np.finfo(dtype).dtype)
        forward, inverse = (Factor(sp.diags_array(entries, format="csr")) for entries in (1 / roots, roots))
        return _Axis(forward, inverse, is_exact=mass.diagonal is not None)
    try:
        upper = scipy.linalg.cholesky(mass.dense(), check_finite=False)
    except np.linalg.LinAlgError:
        raise InputError("M must be positive definite") from None
    forward = scipy.linalg.solve_triangular(upper, np.eye(len(upper)), check_finite=False)
    return _Axis(Factor(forward.astype(dtype)), Factor(upper.astype(dtype)), is_exact=True)
