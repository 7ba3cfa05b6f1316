"""Coefficients that are a user's Python functions."""

import contextlib
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

import lowrank as lr
from discretization.equation.expressions import resolve
from discretization.random.values import Deferred, RandomValues


def called(formula: Callable, scope: Mapping[str, Any], shape: tuple[int, ...]) -> Any:
    """With the values that its parameters name, at points of this `shape`."""
    parameters = inspect.signature(getattr(formula, "pyfunc", formula)).parameters.values()
    named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD) and p.default is p.empty]
    arguments = [scope[resolve(p.name, list(scope), "parameter")] for p in named]

    def call(*values: Any) -> Any:
        keywords = {p.name: value for p, value in zip(named, values) if p.kind is p.KEYWORD_ONLY}
        return formula(*values[: len(values) - len(keywords)], **keywords)

    try:
        if any(isinstance(each, RandomValues) and each.is_random for each in arguments):
            with contextlib.suppress(TypeError, AttributeError, ValueError):
                return call(*arguments)
            plain = [a.offset if isinstance(a, RandomValues) and not a.is_random else a for a in arguments]
            return _outcome_by_outcome(call, plain, shape)
        return call(*arguments)
    except TypeError as error:
        raise lr.InputError(f"the function receives whole arrays, so use NumPy or np.vectorize ({error})") from error


def _outcome_by_outcome(function: Callable, arguments: Sequence[Any], shape: tuple[int, ...]) -> Deferred:
    """For a user's function that cannot take random values. It may return a list of components."""
    random = {k: each for k, each in enumerate(arguments) if isinstance(each, RandomValues)}

    def spread(value: Any) -> np.ndarray:
        if isinstance(value, list | tuple):
            return np.array([spread(each) for each in value])
        return np.broadcast_to(value, np.broadcast_shapes(np.shape(value), shape))

    def operation(*values: np.ndarray) -> np.ndarray:
        outcomes = (dict(zip(random, own)) for own in zip(*(np.moveaxis(each, -1, 0) for each in values)))
        return np.stack(
            [spread(function(*(own.get(k, each) for k, each in enumerate(arguments)))) for own in outcomes], -1
        )

    operands = list(random.values())
    trial = operation(*(each.at(np.zeros((len(each.laws), 1))) for each in operands))
    return Deferred(operation, operands, "a function of a random input", False, trial.shape[:-1])
