"""The places where a coefficient changes from one formula to another, as the random inputs vary."""

from collections.abc import Callable, Iterable
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from discretization.random.values import Deferred, RandomValues

Margin = Callable[[np.ndarray], np.ndarray]

_FIRST_LESS_SECOND = {np.greater, np.greater_equal, np.maximum}
_SECOND_LESS_FIRST = {np.less, np.less_equal, np.minimum}
_SWITCH_AT_ZERO = {np.absolute, np.sign, np.heaviside, np.tanh, np.arctan}
_STAIRS = {np.floor, np.ceil, np.rint, np.trunc, np.floor_divide, np.remainder}


class Switch(NamedTuple):
    """The `values` may have a jump or a kink where the `margin` changes its sign.

    The margin takes outcomes as columns, and gives an array over the points and the outcomes.
    """

    values: Deferred
    margin: Margin


def switches_in(coefficients: Iterable[RandomValues]) -> list[Switch]:
    """Those of all the operations that the `coefficients` were made by."""
    margins: dict[int, Margin | None] = {}
    switches = []
    # A long formula is a deep tree, so it is walked without recursion, operands first.
    pending = [each for each in coefficients if isinstance(each, Deferred)]
    while pending:
        node = pending.pop()
        if id(node) in margins:
            continue
        unvisited = [each for each in node.operands if isinstance(each, Deferred) and id(each) not in margins]
        if unvisited:
            pending += [node, *unvisited]
            continue
        inner = [margin for margin in map(margins.get, map(id, node.operands)) if margin]
        condition = _condition(node, inner)
        margins[id(node)] = condition
        if condition is None:
            switches += [Switch(node, margin) for margin in _other_margins(node)]
        elif condition not in inner:
            switches.append(Switch(node, condition))
    return switches


def _condition(node: Deferred, inner: list[Margin]) -> Margin | None:
    """The margin of a comparison, or of a combination of those with the `inner` margins. It is positive if they hold.

    A product of conditions is their conjunction. That may be rare although each of them is common.
    """
    operation = node.operation
    if operation in _FIRST_LESS_SECOND:
        return partial(_difference, node.operands[0], node.operands[1])
    if operation in _SECOND_LESS_FIRST:
        return partial(_difference, node.operands[1], node.operands[0])
    if operation is np.logical_not and inner:
        return lambda xi: -inner[0](xi)
    if operation in (np.logical_and, np.multiply, np.logical_or) and inner:
        combine = np.maximum if operation is np.logical_or else np.minimum
        return inner[0] if len(inner) == 1 else lambda xi: reduce(combine, (margin(xi) for margin in inner))
    return None


def _other_margins(node: Deferred) -> list[Margin]:
    operation, argument = node.operation, node.operands[0]
    if operation in _SWITCH_AT_ZERO:
        return [argument.at]
    if operation is np.floor:  # the steps on either side of the mean inputs
        step = np.floor(_at_mean_inputs(argument))
        return [lambda xi: argument.at(xi) - step, lambda xi: argument.at(xi) - step - 1]
    is_black_box = not (node.is_smooth or isinstance(operation, np.ufunc) or operation is np.where)
    if operation in _STAIRS or (is_black_box and all(each.is_smooth for each in node.operands)):
        # Where it switches is not known, so its own values stand in.
        usual = _at_mean_inputs(node)
        return [lambda xi: node.at(xi) - usual]
    return []


def _difference(first: RandomValues, second: RandomValues, xi: np.ndarray) -> np.ndarray:
    return first.at(xi) - second.at(xi)


def _at_mean_inputs(values: RandomValues) -> np.ndarray:
    return values.at(np.zeros((len(values.laws), 1)))
