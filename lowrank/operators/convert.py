"""Whatever a user may pass as an operator, as an Operator."""

import copy
from collections.abc import Callable
from functools import partial
from operator import matmul
from typing import Any

import numpy as np
import scipy.sparse as sp

from lowrank import checks
from lowrank.errors import InputTypeError
from lowrank.operators.base import Function, Operator
from lowrank.operators.factor import Factor
from lowrank.operators.kronecker import KroneckerOperator
from lowrank.operators.unfolding import require_entries
from lowrank.runtime.calls import run_users_code


class Matrix(KroneckerOperator):
    """A plain matrix: the one-axis case, which also acts on the flattened form of a larger array."""

    def _apply(self, x: Any) -> Any:
        if not isinstance(x, np.ndarray):
            raise InputTypeError(
                f"a plain matrix cannot act on {type(x).__name__}: give its factors as a KroneckerOperator"
            )
        if x.size == self.shape[0] == self.shape[1]:
            return super()._apply(x.reshape(-1)).reshape(x.shape)
        if x.ndim == 2 and len(x) == self.shape[1]:  # all columns at once, which a sparse solver is far quicker at
            block = checks.floating(x, "the operand")
            total = np.zeros((self.shape[0], block.shape[1]), np.result_type(self.dtype, block))
            for weight, (factor,) in self._terms:
                total += weight * factor.times(block.astype(total.dtype, copy=False))
            return total
        return super()._apply(x)

    def _truncated(self, rtol: float, atol: float, max_rank: int | None) -> Operator:
        """A copy. It has no rank to lower, and a TTOperator of one axis would not act on a flattened array."""
        require_entries(self._cores, "rounding")
        return copy.deepcopy(self)


def as_operator(value: Any, name: str) -> Operator:
    """`value` may be an Operator, a matrix, a LinearOperator, a function, or an object with `apply` or `@`."""
    if isinstance(value, Operator):
        return value
    if isinstance(value, np.ndarray) or sp.issparse(value) or hasattr(value, "matvec"):
        (factor,) = Factor.shared([(name, value)]).values()
        return Matrix([(factor,)])
    if hasattr(value, "apply"):
        return Function(partial(_call_on_a_copy, value.apply))
    if callable(value):
        return Function(partial(_call_on_a_copy, value))
    if hasattr(value, "__matmul__"):
        return Function(partial(_call_on_a_copy, partial(matmul, value)))
    hint = ": pass its solve, or use inverse(A, factorize=…)" if hasattr(value, "solve") else ""
    raise InputTypeError(f"{name} must be an operator, a matrix or a function, not {type(value).__name__}{hint}")


def _call_on_a_copy(function: Callable[[Any], Any], x: Any) -> Any:
    """A user's function may write into an array, which could be a solver's iterate. Our own formats are immutable."""
    return run_users_code(function, x.copy() if isinstance(x, np.ndarray) else x)
