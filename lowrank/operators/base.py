"""The operator interface, and sums and products of operators that have no structure in common."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, Self, overload

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from lowrank import checks
from lowrank.algebra import LinearMap, Sum, V, evaluate
from lowrank.errors import InputError, InputTypeError
from lowrank.runtime.calls import within_a_call
from lowrank.runtime.memory import require_memory


class Operator(LinearMap, ABC):
    """The base class of linear maps.

    A subclass defines ``apply``, and gains ``@``, ``+``, ``-`` and scaling. ``A @ x`` is the exact product with a
    vector, and ``A @ B`` is the composition of two operators.

    Attributes
    ----------
    shape : tuple of two int
        That of the matrix, which acts on flattened vectors. A subclass need not set it.
    dtype : numpy.dtype
        The type of its entries. A subclass that sets both can be handed to SciPy's iterative solvers.

    Examples
    --------
    >>> import numpy as np
    >>> import lowrank as lr
    >>> class Reverse(lr.Operator):
    ...     def apply(self, x):
    ...         return x[::-1]
    >>> A = Reverse()
    >>> (10 * A + A @ A) @ np.array([1.0, 2.0])
    array([21., 12.])
    """

    __array_ufunc__ = None  # a NumPy scalar on the left then defers to __rmul__
    shape: tuple[int, int]
    dtype: np.dtype

    @abstractmethod
    def apply(self, x: Any) -> Any:
        """The product with a vector, which may be left unevaluated.

        Parameters
        ----------
        x : vector
            In a format that this operator takes. It must not be changed.

        Returns
        -------
        vector or Sum
            ``truncate`` and ``combine`` round a ``Sum`` without forming it, so ``truncate(A.apply(x))`` costs less than
            ``truncate(A @ x)``.
        """

    @property
    def T(self) -> "Operator":
        """The transpose. A subclass that has one overrides this."""
        raise InputTypeError(f"{type(self).__name__} has no transpose")

    def conj(self) -> "Operator":
        """The complex conjugate."""
        return _Conjugate(self)

    @property
    def H(self) -> "Operator":
        """The conjugate transpose."""
        return self.T.conj()

    # The operators below check their operands, and then call these. A subclass overrides them to keep its structure.

    def _plus(self, other: "Operator") -> "Operator":
        return _Combination((1.0, 1.0), (self, other))

    def _scaled(self, weight: complex) -> "Operator":
        return _Combination((weight,), (self,))

    def _after(self, other: "Operator") -> "Operator":
        return Composition(self, other)

    @overload
    def __matmul__(self, other: "Operator") -> "Operator": ...

    @overload
    def __matmul__(self, other: V | Sum[V]) -> V: ...

    def __matmul__(self, other: "Operator | V | Sum[V]") -> "Operator | V":
        if not isinstance(other, Operator):
            with within_a_call():
                return evaluate(self.apply(without_mask(evaluate(other), "the operand")))
        if shape_of(self) and shape_of(other) and self.shape[1] != other.shape[0]:
            raise InputError(f"cannot multiply operators of shapes {self.shape} and {other.shape}")
        return self._after(other)

    def __add__(self, other: "Operator") -> "Operator":
        self._refuse_matrix(other)
        if not isinstance(other, Operator):
            return NotImplemented
        if shape_of(self) and shape_of(other):
            checks.require_same_shape(self.shape, other.shape)
        return self._plus(other)

    def __radd__(self, other: int) -> Self:
        self._refuse_matrix(other)
        is_start_of_builtin_sum = isinstance(other, int) and other == 0
        return self if is_start_of_builtin_sum else NotImplemented

    def __sub__(self, other: "Operator") -> "Operator":
        self._refuse_matrix(other)
        return self + -other if isinstance(other, Operator) else NotImplemented

    def __rsub__(self, other: "Operator") -> "Operator":
        self._refuse_matrix(other)
        return NotImplemented

    def _refuse_matrix(self, term: object) -> None:
        """NumPy's own error for such a sum would speak of ufuncs."""
        if isinstance(term, np.ndarray) or sp.issparse(term):
            raise InputTypeError(
                f"cannot add or subtract an array and a {type(self).__name__.lstrip('_')}: make the array an operator "
                "with the same axes, by TTOperator.identity(shape) or TTOperator.from_dense(matrix, shape)"
            )

    def __neg__(self) -> "Operator":
        return self._scaled(-1.0)

    def __mul__(self, weight: complex) -> "Operator":
        return self._scaled(checks.as_scalar(weight)) if checks.is_scalar(weight) else NotImplemented

    def __rmul__(self, weight: complex) -> "Operator":
        return self.__mul__(weight)

    def __truediv__(self, weight: complex) -> "Operator":
        return self._scaled(1 / checks.as_scalar(weight)) if checks.is_scalar(weight) else NotImplemented

    def matvec(self, x: np.ndarray) -> np.ndarray:
        """The product with a flat array, under the name that SciPy looks for.

        Parameters
        ----------
        x : ndarray
            With one entry for each column.

        Returns
        -------
        ndarray
            With one entry for each row.
        """
        return self @ checks.unmasked(x, "x").reshape(-1)

    def rmatvec(self, x: np.ndarray) -> np.ndarray:
        """The product of the conjugate transpose with a flat array.

        Parameters
        ----------
        x : ndarray
            With one entry for each row.

        Returns
        -------
        ndarray
            With one entry for each column.
        """
        return self.H.matvec(x)

    def to_linear_operator(self) -> LinearOperator:
        """This operator as a ``scipy.sparse.linalg.LinearOperator`` on flat arrays."""
        self._require_shape()
        return LinearOperator(self.shape, matvec=self.matvec, rmatvec=self.rmatvec, dtype=self.dtype)

    def to_sparse(self) -> sp.csr_array:
        """The sparse matrix that acts on ``x.to_dense().ravel()``."""
        return sp.csr_array(self.to_dense())

    def to_dense(self) -> np.ndarray:
        """The dense matrix that acts on ``x.to_dense().ravel()``."""
        self._require_shape()
        require_memory(
            math.prod(self.shape), self.dtype, f"a dense matrix of shape {self.shape}", "apply the operator instead"
        )
        can_assemble = type(self).to_sparse is not Operator.to_sparse
        if can_assemble:
            return self.to_sparse().toarray()
        return np.column_stack([self.matvec(unit) for unit in np.eye(self.shape[1], dtype=self.dtype)])

    def _require_shape(self) -> None:
        if shape_of(self) is None or dtype_of(self) is None:
            raise InputTypeError(f"{type(self).__name__.lstrip('_')} has no matrix, as it sets no shape and dtype")

    def __repr__(self) -> str:
        name = type(self).__name__.lstrip("_")
        return f"{name}(shape={self.shape}, dtype={dtype_of(self)})" if shape_of(self) else f"{name}()"


class Structured(Operator):
    """A built-in kind of operator. It takes every format, and its sums, products and multiples are of its own kind."""

    def apply(self, x: V) -> V | Sum[V]:
        with within_a_call():
            return self._apply(without_mask(x, "the operand"))

    @abstractmethod
    def _apply(self, x: Any) -> Any:
        """`apply`, for an operand without a mask."""

    def _require_same_kind(self, other: LinearMap, kind: type) -> None:
        """For an inner product with an operator that should be of this `kind`."""
        if not isinstance(other, Structured):
            raise other._lacks_entries("an inner product")
        if not isinstance(other, kind):
            raise InputTypeError(f"cannot mix {type(self).__name__} and {type(other).__name__} in an inner product")

    if TYPE_CHECKING:

        @overload  # type: ignore[override]  # mypy takes the narrower first case for a conflict
        def __matmul__(self, other: Self) -> Self: ...
        @overload
        def __matmul__(self, other: Operator) -> Operator: ...
        @overload
        def __matmul__(self, other: V | Sum[V]) -> V: ...
        def __matmul__(self, other: Any) -> Any: ...
        @overload
        def __add__(self, other: Self) -> Self: ...
        @overload
        def __add__(self, other: Operator) -> Operator: ...
        def __add__(self, other: Any) -> Any: ...
        @overload
        def __sub__(self, other: Self) -> Self: ...
        @overload
        def __sub__(self, other: Operator) -> Operator: ...
        def __sub__(self, other: Any) -> Any: ...
        def __neg__(self) -> Self: ...
        def __mul__(self, weight: complex) -> Self: ...
        def __rmul__(self, weight: complex) -> Self: ...
        def __truediv__(self, weight: complex) -> Self: ...
        @property
        def H(self) -> Self: ...


def without_mask(x: Any, name: str) -> Any:
    """A masked array that hides nothing as a plain array, and a vector of any other type as it is."""
    return checks.unmasked(x, name) if isinstance(x, np.ma.MaskedArray) else x


def shape_of(operator: Operator) -> tuple[int, int] | None:
    """A function, or a user's subclass, need not know its shape."""
    return getattr(operator, "shape", None)


def dtype_of(operator: Operator) -> np.dtype | None:
    return getattr(operator, "dtype", None)


def common_dtype(operators: Iterable[Operator], *weights: complex) -> np.dtype:
    """That of all the operators together. One that does not say counts as float64."""
    dtypes = [dtype_of(operator) for operator in operators]
    return np.result_type(*(np.dtype(float) if dtype is None else dtype for dtype in dtypes), *weights)


class _Combination(Operator):
    """Σ weights[k]·parts[k]."""

    def __init__(self, weights: tuple[complex, ...], parts: tuple[Operator, ...]) -> None:
        self._weights = weights
        self._parts = parts
        if all(shape_of(part) for part in parts):
            self.shape = parts[0].shape
            self.dtype = common_dtype(parts, *weights)

    def apply(self, x: Any) -> Sum:
        return Sum.of(self._weights, [part.apply(x) for part in self._parts])

    @property
    def T(self) -> Operator:
        return _Combination(self._weights, tuple(part.T for part in self._parts))

    def _lacks_entries(self, what: str) -> InputTypeError:
        kinds = " and ".join(dict.fromkeys(type(part).__name__.lstrip("_") for part in self._parts))
        return InputTypeError(
            f"{what} needs the operator's entries, but a linear combination of {kinds} is matrix-free: combine only "
            "Kronecker and TT operators, or only BlockOperators of those"
        )


class Composition(Operator):
    """x ↦ outer(inner(x))."""

    def __init__(self, outer: Operator, inner: Operator) -> None:
        self._outer = outer
        self._inner = inner
        if shape_of(outer) and shape_of(inner):
            self.shape = (outer.shape[0], inner.shape[1])
            self.dtype = common_dtype([outer, inner])

    def apply(self, x: Any) -> Any:
        return self._outer.apply(self._inner @ x)

    @property
    def T(self) -> Operator:
        return Composition(self._inner.T, self._outer.T)


class _Conjugate(Operator):
    """x ↦ conj(original(conj(x)))."""

    def __init__(self, original: Operator) -> None:
        self._original = original
        if shape_of(original):
            self.shape = original.shape
            self.dtype = common_dtype([original])

    def apply(self, x: Any) -> Any:
        return (self._original @ x.conj()).conj()

    @property
    def T(self) -> Operator:
        return _Conjugate(self._original.T)


class Function(Operator):
    """A function from vectors to vectors, which is taken to be linear. Its shape is unknown."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function = function

    def apply(self, x: Any) -> Any:
        return without_mask(self._function(without_mask(x, "the operand")), "the operator's result")
