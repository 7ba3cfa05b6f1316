"""Formulas that can be differentiated, evaluated with NumPy, and written as expressions of a problem file."""

import numpy as np

_OPERATORS = {"+": np.add, "*": np.multiply, "/": np.divide, "^": np.power, "<": np.less}
_FUNCTIONS = {name: getattr(np, name) for name in ("sin", "cos", "exp", "abs", "sign")}
_OPERATIONS = _OPERATORS | _FUNCTIONS | {"min": np.minimum, "max": np.maximum, "atan2": np.arctan2}


class Formula:
    """A name, or an operation on formulas and numbers. A formula without names is a plain number."""

    __array_ufunc__ = None  # so that NumPy's scalars defer to the reflected operators

    def __init__(self, head, *operands):
        self.head = head
        self.operands = operands
        self.names = set().union(*map(names, operands)) if operands else {head}

    def __add__(self, other):
        return self if other == 0 else Formula("+", self, other)

    def __mul__(self, other):
        return 0 if other == 0 else self if other == 1 else Formula("*", self, other)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self):
        return -1 * self

    def __sub__(self, other):
        return self + -other

    def __rsub__(self, other):
        return other + -self

    def __truediv__(self, other):
        return Formula("/", self, other) if isinstance(other, Formula) else self * (1 / other)

    def __rtruediv__(self, other):
        return 0 if other == 0 else Formula("/", other, self)

    def __pow__(self, exponent):
        return self if exponent == 1 else Formula("^", self, exponent)

    def __lt__(self, other):
        return Formula("<", self, other)

    def __gt__(self, other):
        return Formula("<", other, self)


def call(function, *operands):
    if any(isinstance(each, Formula) for each in operands):
        return Formula(function, *operands)
    return float(_OPERATIONS[function](*operands))


def names(formula):
    return formula.names if isinstance(formula, Formula) else set()


def text(formula):
    if not isinstance(formula, Formula):
        return f"({float(formula)!r})"
    operands = [text(each) for each in formula.operands]
    if formula.head in _OPERATORS:
        return f"({formula.head.join(operands)})"
    return f"{formula.head}({', '.join(operands)})" if operands else formula.head


def evaluate(formula, values):
    if not isinstance(formula, Formula):
        return formula
    if not formula.operands:
        return values[formula.head]
    return 1.0 * _OPERATIONS[formula.head](*(evaluate(each, values) for each in formula.operands))


def derivative(formula, name):
    """The classical derivative, away from jumps and kinks."""
    if name not in names(formula):
        return 0
    if not formula.operands:
        return 1
    u, v = formula.operands[0], formula.operands[-1]
    du = derivative(u, name)
    dv = derivative(v, name) if len(formula.operands) == 2 else None
    rules = {
        "+": lambda: du + dv,
        "*": lambda: du * v + u * dv,
        "/": lambda: (du - formula * dv) / v,
        "^": lambda: v * u ** (v - 1) * du,
        "<": lambda: 0,
        "sign": lambda: 0,
        "abs": lambda: call("sign", u) * du,
        "sin": lambda: call("cos", u) * du,
        "cos": lambda: -call("sin", u) * du,
        "exp": lambda: formula * du,
        "atan2": lambda: (v * du - u * dv) / (u**2 + v**2 + 1e-300),  # finite at the origin
    }
    return rules[formula.head]()


def gradient(formula, dimension):
    return [derivative(formula, axis) for axis in "xyz"[:dimension]]


def divergence(vector):
    return sum(derivative(component, axis) for component, axis in zip(vector, "xyz"))


def dot(left, right):
    return sum(a * b for a, b in zip(left, right))
