"""What a solver sees of a vector: `inner`, `norm` and `combine`."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Protocol, Self, TypeAlias, TypeVar, runtime_checkable

import numpy as np

from lowrank import checks
from lowrank.errors import IgnoredOptionWarning, InputError, InputTypeError
from lowrank.kernels import dense
from lowrank.runtime.notices import warn

# A float for real operands, which a type cannot tell from complex ones. As in typeshed, Any keeps both uses legal.
Number: TypeAlias = float | Any


@runtime_checkable
class Vector(Protocol):
    """All that the Krylov methods ask of a vector type. NumPy arrays are accepted as they are."""

    def inner(self, other: Self) -> complex:
        """The inner product with `other`, conjugating `self`."""

    def norm(self) -> float:
        """The norm that belongs to `inner`."""

    @classmethod
    def combine(
        cls, weights: Sequence[complex], vectors: Sequence[Self], *, rtol: float, atol: float, max_rank: int | None
    ) -> Self:
        """A new vector within max(`atol`, `rtol`·‖sum‖) of Σ `weights`[k]·`vectors`[k], unless `max_rank` binds.

        An exact type ignores the keywords.
        """


V = TypeVar("V", bound="Vector | np.ndarray")  # a format, which a call hands on from its arguments to its result
W = TypeVar("W", bound="Vector | np.ndarray")


@dataclass(frozen=True)
class Sum(Generic[V]):
    """Σ `weights`[k]·`terms`[k], unevaluated, as `Operator.apply` returns it. `truncate` rounds it once."""

    weights: tuple[complex, ...]
    terms: tuple[V, ...]

    @staticmethod
    def of(weights: Iterable[complex], vectors: "Iterable[W | Sum[W]]") -> "Sum[W]":
        """Σ `weights`[k]·`vectors`[k], with nested sums flattened."""
        pairs: list[tuple[complex, Any]] = []
        for weight, vector in zip(map(checks.as_scalar, weights), vectors):
            if isinstance(vector, Sum):
                pairs += [(weight * inner_weight, term) for inner_weight, term in zip(vector.weights, vector.terms)]
            else:
                pairs.append((weight, vector))
        return Sum(tuple(weight for weight, _ in pairs), tuple(term for _, term in pairs))

    @property
    def shape(self) -> tuple:
        """That of each term."""
        first: Any = self.terms[0]
        return first.shape


class Exact(ABC):
    """A built-in format: it has a shape, and sums and products that lose nothing."""

    @property
    @abstractmethod
    def shape(self) -> tuple:
        """The size of each axis."""

    @classmethod
    @abstractmethod
    def _exact_sum(cls, weights: Sequence[complex], terms: Sequence[Any]) -> Self: ...

    @abstractmethod
    def _entrywise(self, other: Self) -> Self: ...

    def _entrywise_to_round(self, other: Self) -> "Self | Deferred":
        return self._entrywise(other)


class Deferred:
    """A term of a `Sum` that stands for a vector of the class `format`, and has not been formed."""

    format: ClassVar[type]
    shape: tuple[int, ...]


def _format_of(vectors: Sequence[Any]) -> Any:
    """The class that can combine `vectors`."""
    kinds = {
        np.ndarray if isinstance(x, np.ndarray) else x.format if isinstance(x, Deferred) else type(x) for x in vectors
    }
    if len(kinds) > 1:
        names = " and ".join(sorted(kind.__name__ for kind in kinds))
        raise InputTypeError(f"cannot mix {names}: convert them to one format")
    (kind,) = kinds
    if issubclass(kind, np.ndarray | Exact):
        for other in vectors[1:]:
            checks.require_same_shape(vectors[0].shape, other.shape)
    elif not issubclass(kind, Vector):
        raise InputTypeError(
            f"{kind.__name__} is not a vector: use a NumPy array, or a type with inner, norm and combine"
        )
    return kind


def require_compatible(vectors: Sequence[Any]) -> None:
    _format_of(vectors)


def evaluate(x: Any) -> Any:
    """The exact value of an unevaluated sum. Any other vector is returned as it is."""
    if not isinstance(x, Sum):
        return x
    kind = _format_of(x.terms)
    if issubclass(kind, Exact):
        return kind._exact_sum(x.weights, x.terms)
    return combine(x.weights, x.terms, rtol=0.0)


def combine(
    weights: Iterable[complex],
    vectors: Iterable[V | Sum[V]],
    rtol: float = checks.DEFAULT_RTOL,
    atol: float = 0.0,
    max_rank: int | None = None,
) -> V:
    """Σ `weights`[k]·`vectors`[k] in their format, truncated once. `rtol`, `atol` and `max_rank` are as in `truncate`.

    Sums of many terms are rounded through a random sketch with a fixed seed, so results are reproducible.
    """
    checks.require_tolerances(rtol, atol, max_rank)
    weights, vectors = list(weights), list(vectors)
    if not vectors or len(weights) != len(vectors):
        raise InputError(f"need one weight for each of at least one vector, got {len(weights)} for {len(vectors)}")
    total: Sum[Any] = Sum.of(weights, vectors)
    result: Any
    kind = _format_of(total.terms)
    if kind is np.ndarray:
        result = dense.weighted_sum(total.weights, [checks.floating(term, "a vector") for term in total.terms])
    else:
        result = kind.combine(total.weights, total.terms, rtol=rtol, atol=atol, max_rank=max_rank)
    usable_rank_limit(result, max_rank)
    return result


def usable_rank_limit(x: object, max_rank: int | None) -> int | None:
    """`max_rank`, unless `x` is an array or blocks of arrays. Then it warns, and gives None."""
    if max_rank is None or not (isinstance(x, np.ndarray | Exact) and rank_of(x) is None):
        return max_rank
    warn("max_rank has no effect on arrays: use a LowRankMatrix or a TensorTrain", IgnoredOptionWarning)
    return None


def truncate(x: V | Sum[V], rtol: float = checks.DEFAULT_RTOL, atol: float = 0.0, max_rank: int | None = None) -> V:
    """`x` at a lower rank, within max(atol, rtol·‖x‖) in the Frobenius norm unless `max_rank` binds.

    Directions that hold only rounding error are dropped whatever the tolerance.
    """
    return combine([1.0], [x], rtol, atol, max_rank)


def multiply(
    x: V | Sum[V], y: V | Sum[V], rtol: float = checks.DEFAULT_RTOL, atol: float = 0.0, max_rank: int | None = None
) -> V:
    """The entrywise product of `x` and `y`, truncated by `rtol`, `atol` and `max_rank` as in `truncate`.

    For trains the exact product, of high rank, is never formed.
    """
    first: Any = evaluate(x)
    require_compatible([first, second := evaluate(y)])
    product: Any = first._entrywise_to_round(second) if isinstance(first, Exact) else first * second
    return truncate(product, rtol, atol, max_rank)


def inner(x: V | Sum[V], y: V | Sum[V]) -> Number:
    """The Frobenius inner product Σ conj(x)·y."""
    if isinstance(y, Sum):
        return sum(weight * inner(x, evaluate(Sum((1.0,), (term,)))) for weight, term in zip(y.weights, y.terms))
    if isinstance(x, Sum):
        return inner(y, x).conjugate()
    require_compatible([x, y])
    other: Any = y
    if isinstance(x, np.ndarray):
        return dense.vdot(checks.floating(x, "x"), checks.floating(other, "y"))
    return x.inner(other)


def norm(x: Vector | np.ndarray | Sum) -> float:
    """The Frobenius norm of `x`. It stays accurate for the difference of two nearly equal vectors."""
    value = evaluate(x)
    return dense.frobenius(checks.floating(value, "x")) if _format_of([value]) is np.ndarray else float(value.norm())


def rank_of(x: Any) -> int | None:
    """The largest rank in `x`, or None for a vector that has none."""
    return getattr(x, "rank", None)


def precision_of(x: object) -> np.dtype:
    """The type of the entries of `x`. A user's vector that does not say counts as float64."""
    dtype = getattr(x, "dtype", None)
    return np.dtype(float) if dtype is None else checks.float_dtype(dtype)
