"""Whatever a user may pass as an operator, as an Operator."""

from functools import partial
from operator import matmul
from typing import Any

import numpy as np
import scipy.sparse as sp

from lowrank.errors import InputTypeError
from lowrank.operators.base import Function, Operator
from lowrank.operators.factor import Factor
from lowrank.operators.kronecker import KroneckerOperator
from lowrank.runtime.calls import run_users_code


class Matrix(KroneckerOperator):
    """A plain matrix: the one-axis case, which also acts on the flattened form of a larger array."""

    def _apply(self, x: Any) -> Any:
        if isinstance(x, np.ndarray) and x.size == self.shape[0] == self.shape[1]:
            return super()._apply(x.reshape(-1)).reshape(x.shape)
        if not isinstance(x, np.ndarray):
            raise InputTypeError(
                f"a plain matrix cannot act on {type(x).__name__}: give its factors as a KroneckerOperator"
            )
        return super()._apply(x)


def as_operator(value: Any, name: str) -> Operator:
    if isinstance(value, Operator):
        return value
    if isinstance(value, np.ndarray) or sp.issparse(value) or hasattr(value, "matvec"):
        return Matrix([tuple(Factor.shared([(name, value)]).values())])
    if hasattr(value, "apply"):
        return Function(partial(run_users_code, value.apply))
    if callable(value):
        return Function(partial(run_users_code, value))
    if hasattr(value, "__matmul__"):
        return Function(partial(run_users_code, matmul, value))
    hint = ": pass its solve, or use inverse(A, factorize=…)" if hasattr(value, "solve") else ""
    raise InputTypeError(f"{name} must be an operator, a matrix or a function, not {type(value).__name__}{hint}")
