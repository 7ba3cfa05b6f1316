"""What Kronecker and tensor-train operators have in common."""

import math
from abc import abstractmethod
from collections.abc import Iterable
from typing import Any, Self

import numpy as np

from lowrank import checks
from lowrank.algebra import Sum
from lowrank.errors import InputError, InputTypeError
from lowrank.formats.train.train import TensorTrain, Unevaluated
from lowrank.operators.base import Structured
from lowrank.operators.cores import Applied, Core
from lowrank.operators.factor import Factor
from lowrank.runtime.calls import current_call, within_a_call


class AxisOperator(Structured):
    """An operator between tensors with equally many axes."""

    row_shape: tuple[int, ...]
    column_shape: tuple[int, ...]
    _seen_in: object = None
    _derived_from: tuple[Factor, ...] = ()  # shared factors whose entries went into this operator's own

    @property
    @abstractmethod
    def _cores(self) -> tuple[Core, ...]: ...

    @abstractmethod
    def _factors(self) -> Iterable[Factor]:
        """As they were at the last look."""

    @abstractmethod
    def _follow_changes(self) -> None: ...

    def _look(self) -> None:
        """Follow what the user has changed in place, once in each call."""
        call = current_call()
        if call is None or call is not self._seen_in:
            with within_a_call():
                if any(factor.current() is not factor for factor in self._derived_from):
                    raise InputError(
                        "a matrix was changed in place after this operator had been worked out from it, by @, to_tt or "
                        "a sum of TTOperators: repeat that step"
                    )
                if any(factor.source and factor.source() is not factor for factor in self._factors()):
                    self._follow_changes()
            self._seen_in = call

    def _made_of(self, *parents: "AxisOperator", by_entries: bool = False) -> Self:
        used = [f for parent in parents for f in (*parent._derived_from, *(parent._factors() if by_entries else ()))]
        self._derived_from = tuple(factor for factor in dict.fromkeys(used) if factor.source)
        return self

    def __getstate__(self) -> dict[str, Any]:
        self._look()
        return vars(self) | {"_derived_from": (), "_seen_in": None}

    def _set_shapes(self, rows: Iterable[int], columns: Iterable[int]) -> None:
        self.row_shape, self.column_shape = tuple(rows), tuple(columns)
        self.shape = (math.prod(self.row_shape), math.prod(self.column_shape))

    def _require_accepts(self, shape: tuple[int, ...]) -> None:
        if shape != self.column_shape:
            raise InputError(f"the operator acts on shape {self.column_shape}, but the operand has shape {shape}")

    def _require_same_axes(self, other: "AxisOperator") -> None:
        checks.require_same_shape(self.row_shape, other.row_shape)
        checks.require_same_shape(self.column_shape, other.column_shape)

    @abstractmethod
    def _times_tensor(self, x: np.ndarray) -> np.ndarray: ...

    def _times_array(self, x: np.ndarray) -> np.ndarray:
        """The product with a tensor, a flattened tensor, or a matrix whose columns are flattened tensors."""
        x = checks.floating(x, "the operand")
        if x.shape != self.column_shape and x.ndim in (1, 2) and len(x) == self.shape[1]:
            if x.ndim == 2:
                return np.column_stack([self._times_array(column) for column in x.T])
            return self._times_tensor(x.reshape(self.column_shape)).reshape(-1)
        self._require_accepts(x.shape)
        return self._times_tensor(x)

    def _times_train(self, x: Any) -> Sum:
        if not isinstance(x, TensorTrain):
            raise InputTypeError(f"a {type(self).__name__} cannot act on {type(x).__name__}")
        self._require_accepts(x.shape)
        product: Any = Unevaluated(Applied(self._cores, x._chain))
        return Sum((1.0,), (product,))
