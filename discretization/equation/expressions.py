"""Formulas from problem files. They are parsed into a tree of known operations, and never run as Python."""

import ast
import math
import re
import threading
from collections.abc import Callable, Collection, Mapping
from functools import partial, reduce
from typing import Any
from unicodedata import normalize

import numpy as np

import lowrank as lr
from discretization import validation

_LONGEST = 100_000  # characters: far beyond any formula, and still parsed in a moment
_NUMBER_AT_A_WORD = re.compile(r"(?<!\w)((?:\d[\d_]*\.?[\d_]*|\.\d+)(?:[eE][+-]?\d+)?)(?=if|else|and|or|not|in|is|for)")
_PARSING = threading.Lock()  # Python 3.11 counts the depth of a parse in one place for all threads
_CONSTANTS = {"pi": math.pi, "e": math.e}
_ONE_ARGUMENT = ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "log10", "sqrt", "abs", "sign", "floor")
_FUNCTIONS: dict[str, tuple[Callable, int]] = {
    **{name: (getattr(np, name), 1) for name in _ONE_ARGUMENT},
    **{short + name: (getattr(np, "arc" + name), 1) for name in ("sin", "cos", "tan") for short in ("a", "arc")},
    "atan2": (np.arctan2, 2),
    "hypot": (np.hypot, 2),
    "min": (np.minimum, 2),
    "max": (np.maximum, 2),
    "where": (np.where, 3),
}
_OPERATORS: dict[type, Callable] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.Mod: np.mod,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Not: np.logical_not,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
RESERVED = {*_FUNCTIONS, "x", "y", "z", "pi"}


def _as_number(value: Any) -> Any:
    return value * 1.0 if getattr(value, "dtype", None) == np.bool_ else value


def _entry(index: tuple[int, ...], array: Any) -> Any:
    """Data have their components in front of the two axes of the points."""
    shape = array.shape[:-2] if isinstance(array, np.ndarray) else ()
    if len(shape) != len(index) or any(k >= size for k, size in zip(index, shape)):
        raise lr.InputError(f"{list(index)} is no component of a value of shape {shape}; they count from 0")
    return array[index]


class Expression:
    """Arithmetic, comparisons, and the functions above. `^` is a power. All numbers are floats, so nothing can hang."""

    def __init__(self, text: str) -> None:
        if len(text) > _LONGEST:
            raise lr.InputError(f"an expression may have at most {_LONGEST:,} characters")
        source = " ".join(text.split()).replace("^", "**").replace("−", "-")
        if "#" in source or "\\" in source:
            raise lr.InputError("an expression cannot hold a comment or a backslash")
        # Python warns of `1if`, and to silence a warning would change the filters of every thread.
        source = _NUMBER_AT_A_WORD.sub(r"\1 ", source)
        self._source = source.encode()
        # Postfix order: (name or number, 0) pushes a value, and (function, count) replaces that many.
        self._program: list[tuple[Any, int]] = []
        try:
            with _PARSING:
                pending: list[Any] = [ast.parse(source, mode="eval").body]
        except (SyntaxError, ValueError) as error:
            raise lr.InputError(f"not a valid expression ({getattr(error, 'msg', error)})") from None
        except (RecursionError, MemoryError):
            raise lr.InputError("the expression is too long or too deeply nested") from None
        while pending:
            step, operands = self._translate(pending.pop())
            self._program.append((step, len(operands)))
            pending += operands
        self._program.reverse()

    def _translate(self, node: ast.expr) -> tuple[Any, list[ast.expr]]:
        match node:
            case ast.Constant(value=int() | float() as value):
                return np.float64(value if value < 1e308 else math.inf), []
            case ast.Name():  # as it was typed: Python's own `id` makes the symbol ϕ into the letter φ
                return self._source[node.col_offset : node.end_col_offset].decode(), []
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                return _OPERATORS[type(operator)], [left, right]
            case ast.UnaryOp(operator, operand) if type(operator) in _OPERATORS:
                return _OPERATORS[type(operator)], [operand]
            case ast.BoolOp(operator, operands):
                return lambda *values: reduce(_OPERATORS[type(operator)], values), operands
            case ast.Compare(left, operators, rest) if all(type(each) in _OPERATORS for each in operators):
                tests = [_OPERATORS[type(each)] for each in operators]
                return lambda *v: reduce(np.logical_and, (t(a, b) for t, a, b in zip(tests, v, v[1:]))), [left, *rest]
            case ast.Subscript(ast.Name() as array, place):
                index: list[Any] = [getattr(each, "value", None) for each in getattr(place, "elts", [place])]
                if all(type(each) is int for each in index):
                    return partial(_entry, tuple(index)), [array]
            case ast.IfExp(test, body, orelse):
                return np.where, [test, body, orelse]
            case ast.Call(ast.Name(id=name), arguments, []):
                if name not in _FUNCTIONS:
                    raise validation.unknown("function", name, _FUNCTIONS)
                function, count = _FUNCTIONS[name]
                if len(arguments) != count:
                    raise lr.InputError(f"{name} takes {count} argument{'s' * (count > 1)}, not {len(arguments)}")
                return function, arguments
        kind = type(getattr(node, "op", node)).__name__
        raise lr.InputError(f"only numbers, names, arithmetic, <, > and known functions are allowed (found {kind})")

    def __call__(self, variables: Mapping[str, Any]) -> Any:
        stack: list[Any] = []
        for step, count in self._program:
            if count:
                stack[-count:] = [_as_number(step(*stack[-count:]))]
            elif not isinstance(step, str):
                stack.append(step)
            else:
                name = resolve(step, [*variables, *_CONSTANTS], "name")
                stack.append(variables[name] if name in variables else _CONSTANTS[name])
        return stack[0]


def resolve(name: str, known: Collection[str], kind: str) -> str:
    """`name` if it is known, or else the one known name that is another way to write it, as µ is of μ."""
    alike = (
        [name]
        if name in known
        else sorted({each for each in known if normalize("NFKC", each) == normalize("NFKC", name)})
    )
    if len(alike) != 1:
        raise validation.unknown(kind, name, known)
    return alike[0]
