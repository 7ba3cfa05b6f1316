"""Solves with I − γA: by sparse LU for an array of moderate size, by AMEn for a train, and otherwise by `solve`."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from lowrank.algebra import Sum
from lowrank.errors import SingularError
from lowrank.formats.train.train import TensorTrain
from lowrank.internal import terms_of
from lowrank.operators.axes import AxisOperator
from lowrank.operators.base import Function, Operator
from lowrank.operators.factor import Factor
from lowrank.operators.kronecker import KroneckerOperator
from lowrank.solvers.alternating.amen import amen
from lowrank.solvers.monitor import Monitor
from lowrank.solvers.solve import solve
from lowrank.solvers.system import System
from lowrank.sparse import lu

# The numbers of unknowns whose LU takes a few seconds at most. Its fill grows with the number of axes.
_MAX_LU_SIZE_TWO_AXES = 1_000_000
_MAX_LU_SIZE_FOUR_AXES = 20_000
# The largest matrix that is treated as dense. Its LU takes seconds, and its exponential a minute and a gigabyte.
MAX_DENSE_SIZE = 4000
# A dense factor counts as sparse with up to this many entries to a row, as in a difference stencil of order 8.
_MAX_STENCIL_WIDTH = 9


class PoleAtEigenvalue(ArithmeticError):
    """1/γ is an eigenvalue of A, or so near one that solves with I − γA are of no use."""


def _is_sparse(factor: Factor) -> bool:
    if not factor.is_explicit:
        return False
    return sp.issparse(factor.matrix) or int(np.count_nonzero(factor.matrix)) <= _MAX_STENCIL_WIDTH * factor.shape[0]


def _matrix_to_factorise(A: KroneckerOperator) -> Any:
    """The matrix of A in double precision, or None if an iteration would cost less than its LU."""
    dtype = np.result_type(A.dtype, float)
    factors = [factor for term in terms_of(A) for factor in term.factors]
    axes = len(A.row_shape)
    if axes == 1:
        if A.shape[0] > MAX_DENSE_SIZE and not all(factor.is_explicit for factor in factors):
            return None
        return sum(weight * factor.explicit().astype(dtype) for weight, (factor,) in terms_of(A))
    if axes == 2:
        max_size = _MAX_LU_SIZE_TWO_AXES
    elif axes <= 4:
        max_size = _MAX_LU_SIZE_FOUR_AXES
    else:
        max_size = MAX_DENSE_SIZE
    if A.shape[0] > max_size or not all(_is_sparse(factor) for factor in factors):
        return None
    return A.to_sparse().astype(dtype)


class Resolvent:
    """(I − `shift`·A)⁻¹ for vectors in the format of `x`."""

    def __init__(self, A: Operator, shift: float, x: Any, max_rank: int | None) -> None:
        self._max_rank = max_rank
        self._factors: Any = None
        self._shifted: Operator
        matrix = _matrix_to_factorise(A) if isinstance(x, np.ndarray) and isinstance(A, KroneckerOperator) else None
        if matrix is not None:
            self._size = matrix.shape[0]
            try:
                self._factors = lu.factorize(sp.eye_array(self._size, dtype=matrix.dtype) - shift * matrix)
            except SingularError as error:
                raise PoleAtEigenvalue from error
        elif isinstance(A, AxisOperator):
            self._shifted = KroneckerOperator([[sp.eye_array(n) for n in A.row_shape]]) - shift * A
        else:
            self._shifted = Function(lambda v: Sum.of([1.0, -shift], [v, A.apply(v)]))

    def solve(self, b: Any, rtol: float) -> tuple[Any, float]:
        """The solution, and its relative residual."""
        if self._factors is not None:
            return self._factors.solve(b.reshape(self._size, -1)).reshape(b.shape), 0.0
        if isinstance(b, TensorTrain) and isinstance(self._shifted, AxisOperator) and b.norm():
            # The shift is small, so b is a good first guess.
            system = System(self._shifted, b, max_rank=self._max_rank)
            result = amen(system, b, Monitor(rtol, None, None, quiet=True), is_inner=True)
        else:
            result = solve(self._shifted, b, rtol=rtol, check=False, max_rank=self._max_rank)
        return result.x, result.residual
