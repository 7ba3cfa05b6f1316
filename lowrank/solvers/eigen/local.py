"""The local eigenproblems: by a dense solver if they are small, and otherwise by a few Krylov steps."""

from collections import defaultdict

import numpy as np
import scipy.linalg

from lowrank.errors import InputError
from lowrank.kernels import dense
from lowrank.operators.cores import identity_core
from lowrank.solvers.alternating.environments import LocalOperator
from lowrank.solvers.alternating.local_preconditioner import LocalPreconditioner, LocalTerm, ModeCache, mode_key
from lowrank.solvers.eigen.iterations import Map, Pairs, davidson, lanczos

# Unknowns. The first costs as much as a few Krylov steps, and the last, at a third of a second, is for when they fail.
_ALWAYS_DIRECT, _DIRECT_IF_STIFF, _LARGEST_DIRECT = 64, 200, 1500
# A sweep gains about a digit of the value, whatever the local solves do; they only have to keep up.
_QUICK = 0.2, 10
_THOROUGH = 0.01, 40  # a reduction of the residual, and the most steps, where a sweep can gain far more
_PULL = 0.01  # of the residual: enough to choose among degenerate levels, too little to hold a slow mode back


class LocalEigensolver:
    """Once `is_stiff` is set, it builds a preconditioner at every core and solves more thoroughly."""

    def __init__(self, is_stiff: bool) -> None:
        self.is_stiff = is_stiff
        self._caches: dict[tuple, ModeCache] = defaultdict(ModeCache)

    def __call__(self, A: LocalOperator, M: LocalOperator | None, active: np.ndarray, tolerance: float) -> Pairs:
        shape, start = active.shape[1:], active.reshape(len(active), -1).T
        if len(start) <= max(_DIRECT_IF_STIFF if self.is_stiff else _ALWAYS_DIRECT, 8 * len(active)):
            return _directly(A, M, start)
        reduction, steps = _THOROUGH if self.is_stiff else _QUICK
        if len(active) == 1 and M is None and not self.is_stiff:
            return lanczos(lambda x: A(x.reshape(shape)).ravel(), start[:, 0], tolerance, reduction, steps)

        def by_columns(function: Map) -> Map:
            return lambda block: np.array([function(column.reshape(shape)).ravel() for column in block.T]).T

        preconditioner_at = (lambda shift: by_columns(self._preconditioner(A, M, shift))) if self.is_stiff else None
        try:
            pairs = davidson(
                by_columns(A.__call__),
                M and by_columns(M.__call__),
                preconditioner_at,
                start,
                tolerance,
                reduction,
                steps,
            )
        except np.linalg.LinAlgError:
            raise InputError("M must be positive definite") from None
        return (
            _directly(A, M, start) if self.is_stiff and not pairs.settled and len(start) <= _LARGEST_DIRECT else pairs
        )

    def _preconditioner(self, A: LocalOperator, M: LocalOperator | None, shift: float) -> Map:
        left, right = (np.eye(len(side), dtype=side.dtype)[:, None] for side in (A.left, A.right))
        mass = M or LocalOperator(left, identity_core(A.core.shape[1]), right)
        terms = [LocalTerm(0, 0, 1.0, A), LocalTerm(0, 0, -shift, mass)]
        try:
            inverse = LocalPreconditioner(terms, 1, self._caches[mode_key(terms)])
        except np.linalg.LinAlgError:
            return lambda x: x
        return lambda x: inverse(x[None])[0]


def _directly(A: LocalOperator, M: LocalOperator | None, start: np.ndarray) -> Pairs:
    """A slight pull towards `start` keeps degenerate levels from mixing anew at every core, which would raise ranks."""
    matrix, mass, count = A.to_dense().astype(start.dtype), M and M.to_dense(), start.shape[1]
    images, weighted = matrix @ start, start if mass is None else mass @ start
    residuals = images - weighted * (np.einsum("ij,ij->j", start.conj(), images).real)
    first = float(
        (dense.column_norms(residuals) / np.maximum(dense.column_norms(weighted), np.finfo(start.dtype).tiny)).max()
    )
    pull = min(_PULL * first, _PULL * abs(np.vdot(start[:, 0], images[:, 0]))) + 16 * dense.epsilon(
        start.dtype
    ) * np.abs(matrix).max() * (mass is None)
    try:
        pulled = matrix - pull * (weighted @ dense.adjoint(weighted))
        vectors = scipy.linalg.eigh(pulled, mass, subset_by_index=(0, count - 1), check_finite=False)[1]
    except np.linalg.LinAlgError:
        raise InputError("M must be positive definite") from None
    values, mixing = np.linalg.eigh(dense.adjoint(vectors) @ matrix @ vectors)
    return Pairs(values, vectors @ mixing, first, True)
