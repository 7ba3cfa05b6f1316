"""Expectation values in a train, as in a quantum state.

The left and right environments of ⟨x, x⟩ are computed once for each train. An operator that acts on a few neighbouring
axes then costs only those axes.
"""

import math
from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from lowrank import algebra, checks
from lowrank.errors import InputError, InputTypeError
from lowrank.formats.train.chains import normalised, scaled
from lowrank.formats.train.train import TensorTrain
from lowrank.internal import cores_of, terms_of
from lowrank.kernels.dense import adjoint, matmul
from lowrank.operators.axes import AxisOperator
from lowrank.operators.convert import as_operator
from lowrank.operators.cores import half_product
from lowrank.operators.factor import Factor
from lowrank.operators.kinds import MatrixLike, OperatorLike
from lowrank.operators.kronecker import KroneckerOperator
from lowrank.runtime.calls import within_a_call
from lowrank.runtime.threads import one_thread

# The terms are summed one by one if they pass each axis this often at most, on average. That is as much work as the
# cores of a short-ranged operator take, and it spares building them.
_MAX_TERMS_PER_AXIS = 8

_ZERO_STATE = "x is zero, so it has no expectation values"


class _State:
    """A train of norm 1, with the environments of ⟨x, x⟩ at each bond. The left ones are scaled to trace 1."""

    def __init__(self, x: TensorTrain) -> None:
        self.cores: list[np.ndarray] = []
        self.lefts = [np.ones((1, 1), x.dtype)]
        for unscaled in x.cores:
            core = normalised(unscaled)[0]
            left = _transfer(self.lefts[-1][None], core, core)[0]
            trace = left.trace().real.item()
            if not trace > 0:
                raise InputError(_ZERO_STATE)
            self.cores.append(core / math.sqrt(trace))
            self.lefts.append(left / trace)

        self.rights = [np.ones((1, 1), x.dtype)]
        for core in reversed(self.cores):
            self.rights.append(_transfer(self.rights[-1][None], core.T, core.T)[0])
        self.rights.reverse()

    def extended(self, lefts: np.ndarray, axis: int, factor: Factor | None = None) -> np.ndarray:
        """A stack of left environments, moved across an axis on which `factor` acts."""
        core = self.cores[axis]
        return _transfer(lefts, core, factor.along(core, 1) if factor else core)

    def of_product(self, factors: Sequence[Factor], support: range) -> complex:
        """The expectation of a Kronecker product whose factors outside `support` are identities."""
        lefts = self.lefts[support.start][None]
        for axis in support:
            lefts = self.extended(lefts, axis, factors[axis])
        return (lefts[0] * self.rights[support.stop]).sum().item()

    def of_operator(self, operator: AxisOperator) -> complex:
        """The expectation of any operator, through its cores."""
        left = np.ones((1, 1, 1), self.cores[0].dtype)
        total_exponent = 0
        for operator_core, core in zip(cores_of(operator), self.cores):
            rank = core.shape[2]
            half = half_product(left, operator_core, core)
            left, exponent = normalised(matmul(adjoint(core.reshape(-1, rank)), half))
            left = left.reshape(rank, -1, rank)
            total_exponent += exponent
        return scaled(left, total_exponent).item()


def _transfer(environments: np.ndarray, bra: np.ndarray, ket: np.ndarray) -> np.ndarray:
    """Apply the transfer matrix of two cores to a stack of environments, each of shape (bra's rank, ket's rank)."""
    halves = matmul(environments.reshape(-1, len(ket)), ket.reshape(len(ket), -1))
    return adjoint(bra.reshape(-1, bra.shape[2])) @ halves.reshape(len(environments), -1, ket.shape[2])


# A user asks many things of one train, and a train never changes.
_states: WeakKeyDictionary[TensorTrain, _State] = WeakKeyDictionary()


def _state_of(x: TensorTrain) -> _State:
    return _states.get(x) or _states.setdefault(x, _State(x))


def _support(factors: Sequence[Factor]) -> range:
    """The axes from the first factor that is no identity to the last."""
    acting = [axis for axis, factor in enumerate(factors) if not factor.is_identity]
    return range(acting[0], acting[-1] + 1) if acting else range(0)


def expectation(H: OperatorLike, x: algebra.Vector | np.ndarray) -> algebra.Number:
    """The expectation value ⟨x, Hx⟩ / ⟨x, x⟩, which is the Rayleigh quotient.

    Parameters
    ----------
    H : operator, matrix or callable
        A square operator. It need not be Hermitian.
    x : TensorTrain, or any other vector
        The state. It need not be normalised.

    Returns
    -------
    float or complex
        A float unless `H` or `x` is complex.

    Raises
    ------
    InputError
        If `x` is zero, or the shapes do not match.

    Notes
    -----
    On a train the value is exact up to rounding, and Hx is never formed. After the first call for a train, a term of
    `H` that acts on a few neighbouring axes costs only those.

    Examples
    --------
    >>> import numpy as np
    >>> import lowrank as lr
    >>> x = lr.TensorTrain([np.array([2.0, 1.0]).reshape(1, 2, 1)] * 30)
    >>> Z = np.diag([1, -1])
    >>> H = lr.KroneckerOperator.from_terms([2] * 30, [(1, {3: Z, 4: Z})])
    >>> round(lr.expectation(H, x), 6)
    0.36
    """
    operator: Any = as_operator(H, "H")
    checks.require_unmasked(x, "x")
    with one_thread(), within_a_call():
        if isinstance(x, TensorTrain) and isinstance(operator, AxisOperator):
            return _expectation_in_train(operator, x)
        norm = algebra.norm(x)
        if not norm:
            raise InputError(_ZERO_STATE)
        unit = algebra.combine([1 / norm], [x], 0.0)
        return algebra.inner(unit, operator.apply(unit))


def _expectation_in_train(operator: AxisOperator, x: TensorTrain) -> complex:
    checks.require_same_shape(operator.row_shape, x.shape)
    checks.require_same_shape(operator.column_shape, x.shape)
    state = _state_of(x)
    if isinstance(operator, KroneckerOperator):
        terms = [(weight, factors, _support(factors)) for weight, factors in terms_of(operator)]
        if sum(len(support) for *_, support in terms) <= _MAX_TERMS_PER_AXIS * x.ndim:
            return sum(weight * state.of_product(factors, support) for weight, factors, support in terms)
    return state.of_operator(operator)


def correlations(
    x: TensorTrain, A: MatrixLike, B: MatrixLike | None = None, *, within: int | None = None
) -> np.ndarray:
    """The expectation of a matrix on each axis of a train, or of two matrices on each pair of axes.

    Parameters
    ----------
    x : TensorTrain
        The state. Its axes must all have the size of `A`. It need not be normalised.
    A : matrix
        A square matrix that acts on one axis.
    B : matrix, optional
        A second such matrix.
    within : int, optional
        With `B`, leave out the pairs of axes that are farther apart than this. They get NaN.

    Returns
    -------
    numpy.ndarray
        Without `B`, entry i is the expectation of `A` on axis i. With `B`, entry (i, j) is that of `A` on axis i
        times `B` on axis j, so the diagonal has the product AB.

    Raises
    ------
    InputError
        If `x` is zero, or a matrix does not fit an axis.
    InputTypeError
        If `x` is not a train.

    Notes
    -----
    The values are exact up to rounding. They are not connected correlations: the product of the means is not
    subtracted. All pairs come from one pass along the train, or from two if `A` and `B` differ.

    Examples
    --------
    >>> import numpy as np
    >>> import lowrank as lr
    >>> x = lr.TensorTrain([np.array([2.0, 1.0]).reshape(1, 2, 1)] * 3)
    >>> Z = np.diag([1, -1])
    >>> print(lr.correlations(x, Z).round(6))
    [0.6 0.6 0.6]
    >>> print(lr.correlations(x, Z, Z)[0].round(6))
    [1.   0.36 0.36]
    """
    if not isinstance(x, TensorTrain):
        raise InputTypeError(f"correlations needs a TensorTrain, not {type(x).__name__}")
    reach = x.ndim if within is None else checks.as_count(within, "within", 0)
    first = _axis_factor(A, "A", x.shape)
    second = None if B is None else _axis_factor(B, "B", x.shape)

    with one_thread():
        state = _state_of(x)
        if second is None:
            return _on_each_axis(state, first)
        diagonal = _on_each_axis(state, first.after(second))
        upper = _on_ordered_pairs(state, first, second, reach)
        is_symmetric = first.fingerprint == second.fingerprint
        lower = upper if is_symmetric else _on_ordered_pairs(state, second, first, reach)
    return np.triu(upper, 1) + np.diag(diagonal) + np.tril(lower.T, -1)


def _axis_factor(matrix: MatrixLike, name: str, shape: tuple[int, ...]) -> Factor:
    factor = Factor.of(matrix, name)
    for size in shape:
        if factor.shape != (size, size):
            raise InputError(f"a matrix of shape {factor.shape} cannot act on an axis of size {size}: use expectation")
    return factor


def _on_each_axis(state: _State, factor: Factor) -> np.ndarray:
    factors = [factor] * len(state.cores)
    return np.array([state.of_product(factors, range(axis, axis + 1)) for axis in range(len(factors))])


def _on_ordered_pairs(state: _State, first: Factor, second: Factor, reach: int) -> np.ndarray:
    """Entry (i, j), for i < j ≤ i + `reach`, has `first` on axis i and `second` on axis j. The others are NaN."""
    count = len(state.cores)
    table = np.full((count, count), np.nan, np.result_type(state.cores[0], first.dtype, second.dtype))
    # At axis j, there is a left environment for each earlier axis i within reach, with `first` on that axis.
    lefts = np.zeros((0, 1, 1), table.dtype)
    for j, core in enumerate(state.cores):
        if len(lefts):
            right = _transfer(state.rights[j + 1][None], core.T, second.along(core, 1).T)
            table[j - len(lefts) : j, j] = lefts.reshape(len(lefts), -1) @ right.ravel()
        newest = state.extended(state.lefts[j][None], j, first)
        still_in_reach = lefts[max(len(lefts) + 1 - reach, 0) :]
        lefts = np.concatenate([state.extended(still_in_reach, j), newest]) if len(still_in_reach) else newest[:reach]
    return table
