"""What a user may pass as a matrix or an operator, for type checkers."""

from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike


class _Sparse(Protocol):
    """A SciPy sparse array or matrix."""

    def tocsr(self) -> object: ...


class _MatrixFree(Protocol):
    """A SciPy LinearOperator, or anything that `aslinearoperator` takes for one."""

    def matvec(self, x: np.ndarray, /) -> object: ...


class _Applicable(Protocol):
    """An Operator, or an object that acts like one."""

    def apply(self, x: Any, /) -> object: ...


MatrixLike: TypeAlias = ArrayLike | _Sparse | _MatrixFree
OperatorLike: TypeAlias = np.ndarray | _Sparse | _MatrixFree | _Applicable | Callable[[Any], object]
