"""Exact inverses, by factorisation."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from lowrank.errors import InputError, InputTypeError, SingularError
from lowrank.formats.block import blocks_of, like
from lowrank.internal import adopt_blocks, adopt_terms, terms_of
from lowrank.operators.base import Operator, shape_of
from lowrank.operators.convert import as_operator
from lowrank.operators.factor import Factor, Inverse
from lowrank.operators.kinds import OperatorLike
from lowrank.operators.kronecker import KroneckerOperator, Term
from lowrank.sparse.protocol import Factorize, solver_for


def inverse(operator: OperatorLike, *, factorize: Factorize | None = None) -> Operator:
    """The inverse of a matrix or an operator, as an operator.

    A single Kronecker product is inverted factor by factor, and the inverse keeps ranks. Anything else is assembled
    and factorised as a whole, and the inverse acts on arrays only. `factorize` is as in `mean_based`.
    """
    operator = as_operator(operator, "operator")
    if not shape_of(operator) or operator.shape[0] != operator.shape[1]:
        raise InputError(f"only a square operator with known entries has an inverse, not {operator!r}")
    if not isinstance(operator, KroneckerOperator) or len(terms_of(operator)) > 1:
        return _Assembled(Solve(solver_for(operator.to_sparse(), factorize), operator.shape, operator.dtype))
    ((weight, factors),) = terms_of(operator)
    if operator.row_shape != operator.column_shape or not weight:
        raise SingularError(f"{operator!r} is singular: it is zero, or has a factor that is not square")
    inverses = {factor: inverse_factor(factor, factorize) for factor in set(factors)}
    return adopt_terms([Term(1 / weight, tuple(inverses[factor] for factor in factors))], type(operator))


def inverse_factor(factor: Factor, factorize: Factorize | None = None) -> Factor:
    if factor.diagonal is not None and factor.diagonal.all():
        return Factor(sp.diags_array(1 / factor.diagonal, format="csr"))
    return Factor(Solve(solver_for(factor.explicit(), factorize), factor.shape, factor.dtype))


class Solve(Inverse):
    def __init__(self, solver: Any, shape: tuple[int, int], dtype: np.dtype, transposed: bool = False) -> None:
        super().__init__(dtype, shape)
        self._solver, self._transposed = solver, transposed

    def __reduce__(self) -> tuple:
        return Solve, (self._solver, self.shape, self.dtype, self._transposed)

    def _matmat(self, block: np.ndarray) -> np.ndarray:
        return self._solver.solve(block, self._transposed).astype(np.result_type(self.dtype, block), copy=False)

    def _rmatmat(self, block: np.ndarray) -> np.ndarray:
        return self.T.matmat(block.conj()).conj()

    def _rmatvec(self, vector: np.ndarray) -> np.ndarray:
        return self._rmatmat(vector.reshape(-1, 1))

    def _transpose(self) -> "Solve":
        return Solve(self._solver, self.shape, self.dtype, not self._transposed)


class _Assembled(Operator):
    def __init__(self, solve: Solve) -> None:
        self._solve, self.shape, self.dtype = solve, solve.shape, solve.dtype

    def apply(self, x: Any) -> Any:
        blocks = blocks_of(x)
        if not all(isinstance(block, np.ndarray) for block in blocks):
            raise InputTypeError(
                "the inverse of a sum acts on arrays only: use mean_based, laplace_inverse or inner_solve"
            )
        flat = adopt_blocks(blocks).to_dense()
        if len(flat) != self.shape[1]:
            raise InputError(f"the operator has shape {self.shape}, but the operand has shape {x.shape}")
        parts = np.split(self._solve @ flat, np.cumsum([math.prod(block.shape) for block in blocks[:-1]], dtype=int))
        return like(x, [part.reshape(block.shape) for part, block in zip(parts, blocks)])

    @property
    def T(self) -> Operator:
        return _Assembled(self._solve.T)
