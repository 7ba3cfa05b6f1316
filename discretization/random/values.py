"""Values that depend on the random variables, with the arithmetic that keeps their chaos expansion known."""

import contextlib
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

import lowrank as lr
from discretization.random.indices import IndexSet, Modes
from discretization.random.laws import Law, Normal

Slopes = dict[int, Any]  # the coefficient of each standardised variable
# Polynomials follow these well. Roots, logarithms and sigmoids can be as hard for them as a kink.
_SMOOTH = {np.add, np.subtract, np.multiply, np.divide, np.negative, np.positive, np.square, np.exp, np.sin, np.cos}


class Exponential(NamedTuple):
    """scale·exp(Σ slopes[i]·ξᵢ)."""

    scale: Any
    slopes: Slopes


class NotAffine(lr.InputError):
    """A coefficient has no known chaos expansion, because of this `operation`. An `Ensemble` can still sample it."""

    def __init__(self, operation: str) -> None:
        super().__init__(
            f"it is not affine in the random inputs ({operation}); the only other form allowed is exp of normal inputs"
        )


def _added(first: Slopes, second: Slopes) -> Slopes:
    return first | {k: first[k] + slope if k in first else slope for k, slope in second.items()}


def _same(first: Slopes, second: Slopes) -> bool:
    return first.keys() == second.keys() and all(np.array_equal(first[k], second[k]) for k in first)


class RandomValues(np.lib.mixins.NDArrayOperatorsMixin):
    """offset + Σ slopes[i]·ξᵢ + Σ exponentials, at many points. It takes part in NumPy arithmetic."""

    is_smooth = True

    def __init__(
        self, laws: Sequence[Law], offset: Any, slopes: Slopes, exponentials: Sequence[Exponential] = ()
    ) -> None:
        self.laws, self.offset, self.slopes, self.exponentials = laws, offset, slopes, list(exponentials)

    @property
    def is_random(self) -> bool:
        return bool(self.slopes or self.exponentials)

    @property
    def typical(self) -> Any:
        return self.modes(0)[()]

    def _lifted(self, value: Any) -> "RandomValues":
        return value if isinstance(value, RandomValues) else RandomValues(self.laws, value, {})

    def map(self, linear: Callable[[Any], Any], on_exponents: Callable[[Any], Any] = lambda x: x) -> "RandomValues":
        exponentials = [
            Exponential(linear(scale), {k: on_exponents(s) for k, s in slopes.items()})
            for scale, slopes in self.exponentials
        ]
        return RandomValues(
            self.laws, linear(self.offset), {k: linear(s) for k, s in self.slopes.items()}, exponentials
        )

    def _plus(self, other: "RandomValues") -> "RandomValues":
        slopes = _added(self.slopes, other.slopes)
        exponentials = list(self.exponentials)
        for new in other.exponentials:  # merged, the terms of a wind's normal component show which sign it keeps
            if (k := next((k for k, old in enumerate(exponentials) if _same(old.slopes, new.slopes)), None)) is None:
                exponentials.append(new)
            else:
                exponentials[k] = Exponential(exponentials[k].scale + new.scale, new.slopes)
        return RandomValues(self.laws, self.offset + other.offset, slopes, exponentials)

    def _times(self, other: "RandomValues") -> "RandomValues":
        if not other.is_random:
            return self.map(lambda values: values * other.offset)
        if not self.is_random:
            return other._times(self)
        if self.slopes or other.slopes or len(self.exponentials) * len(other.exponentials) > 64:
            raise NotAffine("a product of two random factors")
        both = [
            Exponential(a.scale * b.scale, _added(a.slopes, b.slopes))
            for a in self.exponentials
            for b in other.exponentials
        ]
        mixed = self.map(lambda values: values * other.offset)._plus(other.map(lambda values: values * self.offset))
        kept = [each for each in mixed.exponentials if np.any(each.scale)]
        return RandomValues(self.laws, self.offset * other.offset, {}, kept + both)

    def _exp(self) -> "RandomValues":
        if self.exponentials or not all(isinstance(self.laws[k], Normal) for k in self.slopes):
            raise NotAffine("exp of an input that is not normal")
        return RandomValues(self.laws, 0.0, {}, [Exponential(np.exp(self.offset), self.slopes)])

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        if method != "__call__" or keywords.keys() - {"out"} or ufunc.signature or ufunc.nout > 1:
            raise NotAffine(ufunc.__name__)
        operands = [self._lifted(each) for each in inputs]
        if not any(isinstance(each, Deferred) for each in operands):
            with contextlib.suppress(NotAffine):
                return self._expanded(ufunc, operands)
        base, exponent = operands[0], operands[-1]
        is_whole = not exponent.is_random and not np.any(np.mod(exponent.offset, 1))
        is_smooth = ufunc in _SMOOTH or (ufunc is np.power and (is_whole or not base.is_random))
        return Deferred(ufunc, operands, f"{ufunc.__name__} of a random input", is_smooth)

    def _expanded(self, ufunc: np.ufunc, inputs: list["RandomValues"]) -> "RandomValues":
        first, second = inputs[0], inputs[-1]
        if not any(each.is_random for each in inputs):
            return self._lifted(1.0 * ufunc(*(each.offset for each in inputs)))
        if ufunc in (np.add, np.subtract):
            return first._plus(second if ufunc is np.add else second.map(np.negative))
        if ufunc in (np.negative, np.positive):
            return first.map(ufunc)
        if ufunc is np.multiply:
            return first._times(second)
        if ufunc is np.divide and not second.is_random:
            return first.map(lambda values: values / second.offset)
        if ufunc is np.power and not second.is_random and np.all(second.offset == 1):
            return first
        if ufunc is np.exp:
            return first._exp()
        raise NotAffine(f"{ufunc.__name__} of a random input")

    def __array_function__(self, function: Callable, types: Any, arguments: tuple, keywords: dict) -> Any:
        if function is not np.where:
            raise NotAffine(f"{function.__name__} of a random input")
        operands = [self._lifted(each) for each in arguments]
        if operands[0].is_random or any(isinstance(each, Deferred) for each in operands):
            return Deferred(np.where, operands, "a condition on a random input", not operands[0].is_random)
        condition, first, second = self._lifted(arguments[0]).offset, *arguments[1:]
        first = self._lifted(first).map(lambda values: np.where(condition, values, 0.0))
        return first._plus(self._lifted(second).map(lambda values: np.where(condition, 0.0, values)))

    def __bool__(self) -> bool:
        raise NotAffine("a condition on a random input")

    def arrays(self) -> list[Any]:
        nested = [part for scale, slopes in self.exponentials for part in (scale, *slopes.values())]
        return [self.offset, *self.slopes.values(), *nested]

    @property
    def filled_rows(self) -> np.ndarray:
        """Whether each row of points has a value that is not always zero."""
        parts = [self.offset, *self.slopes.values(), *(scale for scale, _ in self.exponentials)]
        return np.any([part.any(axis=1) for part in parts], axis=0)

    @property
    def overflows(self) -> bool:
        """Whether the second moment of an exponential is beyond the floats."""
        largest = math.log(np.finfo(float).max)
        return any(np.any(2 * sum(s**2 for s in slopes.values()) > largest) for _, slopes in self.exponentials)

    @cached_property
    def _stacked(self) -> list[tuple[list[int], np.ndarray]]:
        sets = [self.slopes, *(each.slopes for each in self.exponentials)]
        return [(list(s), np.stack(np.broadcast_arrays(*s.values()), axis=-1) if s else np.zeros(0)) for s in sets]

    def at(self, xi: np.ndarray) -> Any:
        """At one outcome, or with a last axis over the columns of `xi`. That axis has size 1 if nothing is random."""
        if (xi := np.asarray(xi)).ndim == 1:
            return self.at(xi[:, None])[..., 0]
        linear, *exponents = (np.tensordot(slopes, xi[own], 1) if own else 0.0 for own, slopes in self._stacked)
        total = np.asarray(self.offset)[..., None] + linear
        for each, exponent in zip(self.exponentials, exponents):
            total = total + np.asarray(each.scale)[..., None] * np.exp(exponent)
        return total

    def modes(self, degree: int) -> Modes:
        """The chaos expansion. An exponential is cut after total `degree`, and the affine part is always whole."""
        modes: Modes = {(): self.offset} | {((k, 1),): slope for k, slope in self.slopes.items()}
        for scale, slopes in self.exponentials:
            variables = sorted(slopes)
            count = math.comb(len(variables) + degree, degree)
            what = f"the Hermite expansion in {len(variables)} variables, with {count:,} terms,"
            lr.require_memory(count * np.size(scale) * 16, float, what, "use fewer terms or a lower chaos degree")
            mean = scale * np.exp(sum(slope**2 for slope in slopes.values()) / 2)
            indices = IndexSet([1.0] * len(variables), degree)
            for position in range(len(indices)):
                index = tuple((variables[k], power) for k, power in indices[position])
                factors = (slopes[k] ** power / math.sqrt(math.factorial(power)) for k, power in index)
                modes[index] = modes.get(index, 0.0) + mean * math.prod(factors)
        return modes

    def least(self) -> Any:
        """A lower bound over all outcomes, attained by an affine function."""
        bound = self.offset
        for k, slope in self.slopes.items():
            low, high = self.laws[k].support
            bound = bound + slope * np.where(slope > 0, low, np.where(slope < 0, high, 0.0))
        return bound + sum(np.where(scale < 0, -np.inf, 0.0) for scale, _ in self.exponentials)


class Deferred(RandomValues):
    """Any other function of the random variables. It has no expansion, and is worked out at each outcome.

    `operation` gets the `operands` with a last axis over the outcomes. `cause` says why it is not affine.
    """

    def __init__(
        self, operation: Callable, operands: Sequence[RandomValues], cause: str, is_smooth: bool, shape: Any = None
    ) -> None:
        shapes = (np.shape(array) for each in operands for array in each.arrays())
        super().__init__(
            operands[0].laws, np.broadcast_to(0.0, np.broadcast_shapes(*shapes) if shape is None else shape), {}
        )
        self._operation, self._operands = operation, operands
        self.cause: str = next((each.cause for each in operands if isinstance(each, Deferred)), cause)
        self.is_smooth = is_smooth and all(each.is_smooth for each in operands)

    @property
    def is_random(self) -> bool:
        return True

    @property
    def typical(self) -> Any:
        return self._trials.mean(axis=-1)

    @property
    def filled_rows(self) -> np.ndarray:
        return np.asarray(self._trials.any(axis=(1, 2)))

    @property
    def _trials(self) -> np.ndarray:
        return self.at(np.array([law.quantile(np.array([0.2, 0.45, 0.8])) for law in self.laws]))

    def map(self, linear: Callable[[Any], Any], on_exponents: Callable[[Any], Any] = lambda x: x) -> "RandomValues":
        def each_outcome(values: np.ndarray) -> np.ndarray:
            return np.stack([linear(values[..., k]) for k in range(values.shape[-1])], axis=-1)

        return Deferred(each_outcome, [self], "", True, np.shape(linear(self.offset)))

    def finished(self, shape: tuple[int, ...], name: str) -> "Deferred":
        """Spread over the points, and checked at every outcome."""

        def checked(values: np.ndarray) -> np.ndarray:
            if not np.isfinite(values).all():
                raise lr.InputError(f"{name}: it is infinite or NaN somewhere on the mesh, for some outcomes")
            return np.broadcast_to(values, (*shape, values.shape[-1]))

        (whole := Deferred(checked, [self], "", True, shape)).cause = f"in {name}: {self.cause}"
        return whole

    def at(self, xi: np.ndarray) -> Any:
        if (xi := np.asarray(xi)).ndim == 1:
            return self.at(xi[:, None])[..., 0]
        with np.errstate(all="ignore"):
            return np.asarray(self._operation(*(each.at(xi) for each in self._operands)), float)

    def modes(self, degree: int) -> Modes:
        raise NotAffine(self.cause)

    def least(self) -> Any:
        raise NotAffine(self.cause)


Expand = Callable[[RandomValues], Modes]


def outcome(xi: Sequence[float] | np.ndarray) -> Expand:
    return lambda values: {(): values.at(np.asarray(xi))}


def nonzero(modes: Modes) -> Modes:
    return {index: values for index, values in modes.items() if np.any(values)}
