"""Expectation values in a train, as in a quantum state."""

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


class _State:
    """A train scaled so that its Gram matrices from the left and from the right have the product 1 at every bond."""

    def __init__(self, x: TensorTrain) -> None:
        self.cores = [normalised(core)[0] for core in x.cores]
        self.lefts, self.rights = [np.ones((1, 1), x.dtype)], [np.ones((1, 1), x.dtype)]
        for k, core in enumerate(self.cores):
            gram = _carried(self.lefts[k][None], core, core)[0]
            if not (size := gram.trace().real.item()) > 0:
                raise InputError("x is zero, so it has no expectation values")
            self.cores[k] = core / size**0.5
            self.lefts.append(gram / size)
        for core in reversed(self.cores):
            self.rights.insert(0, _carried(self.rights[0][None], core.T, core.T)[0])

    def through(self, grams: np.ndarray, axis: int, factor: Factor | None = None) -> np.ndarray:
        core = self.cores[axis]
        return _carried(grams, core, factor.along(core, 1) if factor else core)

    def of_product(self, factors: Sequence[Factor], span: range) -> complex:
        grams = self.lefts[span.start][None]
        for axis in span:
            grams = self.through(grams, axis, factors[axis])
        return (grams[0] * self.rights[span.stop]).sum().item()

    def of_cores(self, operator: AxisOperator) -> complex:
        left, total = np.ones((1, 1, 1), self.cores[0].dtype), 0
        for core, own in zip(cores_of(operator), self.cores):
            rank = own.shape[2]
            left, exponent = normalised(matmul(adjoint(own.reshape(-1, rank)), half_product(left, core, own)))
            left, total = left.reshape(rank, -1, rank), total + exponent
        return scaled(left, total).item()


def _carried(grams: np.ndarray, bra: np.ndarray, ket: np.ndarray) -> np.ndarray:
    """Each of the matrices (bra's rank, ket's rank) moved across these two cores."""
    halves = matmul(grams.reshape(-1, len(ket)), ket.reshape(len(ket), -1)).reshape(len(grams), -1, ket.shape[2])
    return adjoint(bra.reshape(-1, bra.shape[2])) @ halves


_states: WeakKeyDictionary[TensorTrain, _State] = WeakKeyDictionary()  # a user asks many things of one train


def _state_of(x: TensorTrain) -> _State:
    return _states.get(x) or _states.setdefault(x, _State(x))


def _span(factors: Sequence[Factor]) -> range:
    acting = [axis for axis, factor in enumerate(factors) if not factor.is_identity]
    return range(acting[0], acting[-1] + 1) if acting else range(0)


def expectation(H: OperatorLike, x: algebra.Vector | np.ndarray) -> algebra.Number:
    """⟨x, Hx⟩ / ⟨x, x⟩. It is a float unless `H` or `x` is complex.

    On a train, a term of `H` that acts on a few neighbouring axes costs only those.
    """
    operator: Any = as_operator(H, "H")
    with one_thread(), within_a_call():
        if not (isinstance(x, TensorTrain) and isinstance(operator, AxisOperator)):
            if not (size := algebra.norm(x)):
                raise InputError("x is zero, so it has no expectation values")
            unit = algebra.combine([1 / size], [x], 0.0)
            return algebra.inner(unit, operator.apply(unit))
        for shape in (operator.row_shape, operator.column_shape):
            checks.require_same_shape(shape, x.shape)
        state = _state_of(x)
        if isinstance(operator, KroneckerOperator):
            terms = [(weight, factors, _span(factors)) for weight, factors in terms_of(operator)]
            if sum(len(span) for *_, span in terms) <= 8 * x.ndim:  # as much work as a short-ranged operator's cores
                return sum(weight * state.of_product(factors, span) for weight, factors, span in terms)
        return state.of_cores(operator)


def correlations(
    x: TensorTrain, A: MatrixLike, B: MatrixLike | None = None, *, within: int | None = None
) -> np.ndarray:
    """The expectation in `x` of the matrix `A` on each axis, as an array.

    With `B`, entry (i, j) is that of A on axis i times B on axis j. All come from one pass. Axes more than `within`
    apart are left out, and get NaN.
    """
    if not isinstance(x, TensorTrain):
        raise InputTypeError(f"correlations needs a TensorTrain, not {type(x).__name__}")
    if within is not None:
        checks.require_count(within, "within", 0)
    factors = [Factor.of(matrix, name) for name, matrix in (("A", A), ("B", B)) if matrix is not None]
    for factor, size in ((factor, size) for factor in factors for size in set(x.shape)):
        if factor.shape != (size, size):
            raise InputError(f"a matrix of shape {factor.shape} cannot act on an axis of size {size}: use expectation")
    with one_thread():
        state = _state_of(x)
        on_site = [factors[0] if B is None else factors[0].after(factors[1])] * x.ndim
        values = np.array([state.of_product(on_site, range(axis, axis + 1)) for axis in range(x.ndim)])
        if B is None:
            return values
        first, second = factors
        reach = x.ndim if within is None else within
        upper = _pairs(state, first, second, reach)
        lower = upper if first.fingerprint == second.fingerprint else _pairs(state, second, first, reach)
    return np.triu(upper, 1) + np.diag(values) + np.tril(lower.T, -1)


def _pairs(state: _State, first: Factor, second: Factor, within: int) -> np.ndarray:
    """Entry (i, j), for i < j, has `first` on axis i and `second` on axis j."""
    table = np.full((len(state.cores),) * 2, np.nan, np.result_type(state.cores[0], first.dtype, second.dtype))
    started = np.zeros((0, 1, 1), table.dtype)
    for j, core in enumerate(state.cores):
        if len(started):
            ending = _carried(state.rights[j + 1][None], core.T, second.along(core, 1).T)
            table[j - len(started) : j, j] = started.reshape(len(started), -1) @ ending.ravel()
        fresh, going_on = state.through(state.lefts[j][None], j, first), started[max(len(started) + 1 - within, 0) :]
        started = np.concatenate([state.through(going_on, j), fresh]) if len(going_on) else fresh[:within]
    return table
