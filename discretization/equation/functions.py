"""Coefficients that are a user's Python functions."""

import contextlib
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

import lowrank as lr
from discretization.arrays import masked_as_nan
from discretization.equation.expressions import resolve
from discretization.random.values import Deferred, RandomValues


def call_with_named_values(function: Callable, scope: Mapping[str, Any], shape: tuple[int, ...]) -> Any:
    """`function` of the values that its required parameters name, at points of this `shape`."""
    # numpy.vectorize hides the signature of the function that it wraps.
    parameters = inspect.signature(getattr(function, "pyfunc", function)).parameters.values()
    required = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD) and p.default is p.empty]
    arguments = [scope[resolve(p.name, list(scope), "parameter")] for p in required]

    def call(*values: Any) -> Any:
        positional = [value for p, value in zip(required, values) if p.kind is not p.KEYWORD_ONLY]
        keywords = {p.name: value for p, value in zip(required, values) if p.kind is p.KEYWORD_ONLY}
        return masked_as_nan(function(*positional, **keywords))

    try:
        if not any(_is_random(each) for each in arguments):
            return call(*arguments)
        # A function that uses only NumPy's arithmetic takes random values, and its expansion may then be known.
        with contextlib.suppress(TypeError, AttributeError, ValueError):
            return call(*arguments)
        return _outcome_by_outcome(call, arguments, shape)
    except TypeError as error:
        raise lr.InputError(f"the function receives whole arrays, so use NumPy or np.vectorize ({error})") from error


def _is_random(value: Any) -> bool:
    return isinstance(value, RandomValues) and value.is_random


def _outcome_by_outcome(function: Callable, arguments: Sequence[Any], shape: tuple[int, ...]) -> Deferred:
    """For a function that cannot take random values. It may return a list of components."""
    positions = [k for k, each in enumerate(arguments) if _is_random(each)]
    operands = [arguments[k] for k in positions]
    fixed = [each.offset if isinstance(each, RandomValues) else each for each in arguments]

    def at_each_point(value: Any) -> np.ndarray:
        if isinstance(value, list | tuple):
            return np.array([at_each_point(each) for each in value])
        return np.broadcast_to(value, np.broadcast_shapes(np.shape(value), shape))

    def at_outcomes(*values: np.ndarray) -> np.ndarray:
        results = []
        for outcome in zip(*(np.moveaxis(each, -1, 0) for each in values)):
            own = list(fixed)
            for position, value in zip(positions, outcome):
                own[position] = value
            results.append(at_each_point(function(*own)))
        return np.stack(results, axis=-1)

    # One call at the mean shows the shape of the result, and any error in the function.
    at_mean = at_outcomes(*(each.at(np.zeros((len(each.laws), 1))) for each in operands))
    return Deferred(at_outcomes, operands, "a function of a random input", is_smooth=False, shape=at_mean.shape[:-1])
