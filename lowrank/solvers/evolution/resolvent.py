"""Solves with I − γA, in the way that suits the format."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from lowrank.algebra import Sum
from lowrank.formats.train.train import TensorTrain
from lowrank.internal import adopt_terms, terms_of
from lowrank.operators.axes import AxisOperator
from lowrank.operators.base import Function, Operator
from lowrank.operators.convert import Matrix
from lowrank.operators.kronecker import KroneckerOperator
from lowrank.solvers.alternating.amen import amen
from lowrank.solvers.monitor import Monitor
from lowrank.solvers.solve import solve
from lowrank.solvers.system import System
from lowrank.sparse import lu

# Unknowns of an array whose sparse LU takes a few seconds at most, with up to two axes, up to four, and more.
_FACTORISED_UP_TO = 1_000_000, 20_000, 4000


def with_axes(A: Operator) -> Operator:
    return adopt_terms(terms_of(A)) if isinstance(A, Matrix) else A


def _assembled(A: Operator, x: Any) -> Any:
    """The matrix of A, if `x` is an array and a factorisation is the better way."""
    if not isinstance(x, np.ndarray) or not isinstance(A, KroneckerOperator):
        return None
    factors = [factor for term in terms_of(A) for factor in term.factors]
    if not all(factor.is_explicit for factor in factors) and (
        len(A.row_shape) > 1 or A.shape[0] > _FACTORISED_UP_TO[2]
    ):
        return None
    if len(A.row_shape) == 1:
        return sum(
            weight * factor.explicit().astype(np.result_type(A.dtype, float)) for weight, (factor,) in terms_of(A)
        )
    is_sparse = all(sp.issparse(f.matrix) or np.count_nonzero(f.matrix) <= 9 * f.shape[0] for f in factors)
    limit = _FACTORISED_UP_TO[(len(A.row_shape) > 2) + (len(A.row_shape) > 4)]
    return A.to_sparse().astype(np.result_type(A.dtype, float)) if is_sparse and A.shape[0] <= limit else None


class Resolvent:
    def __init__(self, A: Operator, pole: float, x: Any, max_rank: int | None) -> None:
        self.pole, self._max_rank, self._factors = pole, max_rank, None
        self._shifted: Operator = Function(lambda v: Sum.of([1.0, -pole], [v, A.apply(v)]))
        if (matrix := _assembled(with_axes(A), x)) is not None:
            identity = sp.eye_array(matrix.shape[0], dtype=matrix.dtype)
            self._factors, self._size = lu.factorize(identity - pole * matrix), matrix.shape[0]
        elif isinstance(A, AxisOperator):
            self._shifted = KroneckerOperator([[sp.eye_array(n) for n in A.row_shape]]) - pole * A

    def __call__(self, b: Any, rtol: float) -> tuple[Any, float]:
        """The solution, and its relative residual."""
        if self._factors:
            return self._factors.solve(b.reshape(self._size, -1)).reshape(b.shape), 0.0
        if isinstance(b, TensorTrain) and isinstance(self._shifted, AxisOperator) and b.norm():
            system, monitor = (
                System(self._shifted, b, None, False, self._max_rank),
                Monitor(rtol, None, None, quiet=True),
            )
            result = amen(system, b, monitor, is_inner=True)
        else:
            result = solve(self._shifted, b, rtol=rtol, check=False, max_rank=self._max_rank)
        return result.x, result.residual
