"""A preconditioner for the local systems of a sweep, by fast diagonalisation.

Lynch, Rice and Thomas, "Direct solution of partial difference equations by tensor product methods", Numer. Math. 6
(1964). A local operator is a sum of Kronecker products over three axes: the left environment, the mode and the right
environment. An axis whose matrices span two dimensions at most becomes exactly diagonal in one basis, so for a
Laplace-like operator this is the exact inverse. Of the other axes the longest is solved for, with one system for each
pair of indices of the remaining two, and those are made as nearly diagonal as one basis can.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from lowrank.errors import SingularError
from lowrank.kernels import dense
from lowrank.operators.factor import Factor
from lowrank.solvers.alternating.combinations import CombinationSolver
from lowrank.solvers.alternating.diagonal_forms import DiagonalForm, approximate_form, exact_form
from lowrank.solvers.alternating.environments import LocalOperator
from lowrank.sparse.protocol import Factorize

_LEFT, _MODE, _RIGHT = range(3)
# For a longer mode, dense changes of basis cost more than sparse solves.
_MAX_DENSE_MODE = 400
# Multiply-adds for inverting every small system: about what the dozen factorisations of `CombinationSolver` cost.
_MAX_INVERSION_WORK = 1e8


class LocalTerm(NamedTuple):
    """`weight` times `operator`, in the block at `row` and `column`."""

    row: int
    column: int
    weight: complex
    operator: LocalOperator


def mode_key(terms: Sequence[LocalTerm]) -> tuple:
    """Equal for modes with the same matrices."""
    return tuple((term.row, term.column, f.fingerprint) for term in terms for f in term.operator.core.factors)


class ModeCache:
    """What is known about one mode's matrices, which stay the same from sweep to sweep."""

    def __init__(self, factorize: Factorize | None = None) -> None:
        self.factorize = factorize
        self.matrices: np.ndarray | None = None
        self.exact_form: DiagonalForm | None = None
        self.approximate_form: DiagonalForm | None = None
        self.solver: CombinationSolver | None = None


class _KroneckerSum:
    """The terms, each as Σ table[a, k, b]·left[a] ⊗ mode[k] ⊗ right[b].

    `matrices[axis]` stacks that axis's matrices for all terms, and `slices[term][axis]` picks those of one. A long mode
    has no such stack, only its `mode_factors`.
    """

    def __init__(self, terms: Sequence[LocalTerm], cache: ModeCache) -> None:
        operators = [term.operator for term in terms]
        self.mode_factors = [factor for operator in operators for factor in operator.core.factors]
        self.matrices = {
            _LEFT: np.concatenate([operator.left.swapaxes(0, 1) for operator in operators]),
            _RIGHT: np.concatenate([operator.right.swapaxes(0, 1) for operator in operators]),
        }
        self.sizes = [self.matrices[_LEFT].shape[1], self.mode_factors[0].shape[0], self.matrices[_RIGHT].shape[1]]
        if self.sizes[_MODE] <= _MAX_DENSE_MODE:
            if cache.matrices is None:
                cache.matrices = np.array([factor.dense() for factor in self.mode_factors])
                cache.exact_form = exact_form(cache.matrices)
            self.matrices[_MODE] = cache.matrices
        self.tables = [term.weight * term.operator.core.coefficients for term in terms]
        ends = np.cumsum([(0, 0, 0), *(table.shape for table in self.tables)], axis=0)
        self.slices = [list(map(slice, first, last)) for first, last in itertools.pairwise(ends)]

    def importance(self, axis: int) -> np.ndarray:
        """For each matrix of an axis, roughly the norm of the largest Kronecker product that it appears in."""
        norms = {each: np.abs(stack).max(axis=(1, 2)) for each, stack in self.matrices.items()}
        other_axes = tuple(each for each in range(3) if each != axis)
        largest = []
        for table, (left, mode, right) in zip(self.tables, self.slices):
            mode_norms = norms[_MODE][mode, None] if _MODE in norms else 1.0
            products = np.abs(table) * norms[_LEFT][left, None, None] * mode_norms * norms[_RIGHT][right]
            largest.append(products.max(axis=other_axes))
        return np.concatenate(largest)

    def decoupled_weights(self, forms: dict[int, DiagonalForm], solved_axis: int | None) -> list[np.ndarray]:
        """For each term, the weights (system, matrix) of the solved axis's matrices, once the others are diagonal."""
        weights = []
        for table, slices in zip(self.tables, self.slices):
            for axis, form in forms.items():
                table = np.moveaxis(np.tensordot(form.diagonals[slices[axis]].T, table, (1, axis)), 0, axis)
            table = table[..., None] if solved_axis is None else np.moveaxis(table, solved_axis, -1)
            weights.append(table.reshape(-1, table.shape[-1]))
        return weights


def _diagonalised(operator: _KroneckerSum, cache: ModeCache) -> tuple[dict[int, DiagonalForm], int | None]:
    """The forms of the axes that are made diagonal, and the axis that is solved for, unless all three are exact."""
    exact_forms = {
        axis: cache.exact_form if axis == _MODE else exact_form(stack) for axis, stack in operator.matrices.items()
    }
    solved_axis: int | None = _MODE
    if _MODE in operator.matrices:
        inexact_axes = [axis for axis, form in exact_forms.items() if form is None]
        solved_axis = max(inexact_axes, key=lambda axis: operator.sizes[axis], default=None)
    forms = {}
    for axis, form in exact_forms.items():
        if axis == solved_axis:
            continue
        if form is None and axis == _MODE:
            if cache.approximate_form is None:
                cache.approximate_form = approximate_form(operator.matrices[axis], operator.importance(axis))
            form = cache.approximate_form
        forms[axis] = form or approximate_form(operator.matrices[axis], operator.importance(axis))
    return forms, solved_axis


class LocalPreconditioner:
    """An approximate inverse of the sum of `terms`, which have so many `blocks` to a side."""

    _solve: Callable[[np.ndarray], np.ndarray]

    def __init__(self, terms: Sequence[LocalTerm], blocks: int, cache: ModeCache) -> None:
        operator = _KroneckerSum(terms, cache)
        self._forms, axis = _diagonalised(operator, cache)
        self._solved_axis = axis
        term_weights = operator.decoupled_weights(self._forms, axis)
        places = [(term.row, term.column) for term, own in zip(terms, term_weights) for _ in range(own.shape[1])]
        weights = np.concatenate(term_weights, axis=1)
        if axis is None:
            # Matrices of size 1, in the type that leaves the precision of the weights as it is.
            self._solve = _Inverses(weights, places, np.ones((len(places), 1, 1), np.float32), blocks)
        elif axis in operator.matrices and len(weights) * (blocks * operator.sizes[axis]) ** 3 < _MAX_INVERSION_WORK:
            self._solve = _Inverses(weights, places, operator.matrices[axis], blocks)
        elif axis == _MODE:
            if cache.solver is None:
                cache.solver = CombinationSolver(operator.mode_factors, places, blocks, cache.factorize)
            self._solve = cache.solver.solver(weights)
        else:
            factors = [Factor(matrix) for matrix in operator.matrices[axis]]
            self._solve = CombinationSolver(factors, places, blocks, None).solver(weights)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """`x` has axes (block, left, mode, right)."""
        dtype = x.dtype
        for axis, form in self._forms.items():
            x = _multiply_along(form.left, x, axis)
        x = self._solve_decoupled(x)
        for axis, form in self._forms.items():
            x = _multiply_along(form.right, x, axis)
        return np.ascontiguousarray(x if dtype.kind == "c" else x.real, dtype)

    def _solve_decoupled(self, x: np.ndarray) -> np.ndarray:
        if self._solved_axis is None:
            return self._solve(x.reshape(len(x), 1, -1)).reshape(x.shape)
        x = np.moveaxis(x, 1 + self._solved_axis, 1)
        x = self._solve(x.reshape(*x.shape[:2], -1)).reshape(x.shape)
        return np.moveaxis(x, 1, 1 + self._solved_axis)


def _multiply_along(matrix: np.ndarray, x: np.ndarray, axis: int) -> np.ndarray:
    if axis == _RIGHT:
        return dense.matmul(x.reshape(-1, x.shape[-1]), matrix.T).reshape(x.shape)
    return (matrix @ x.reshape(math.prod(x.shape[: 1 + axis]), len(matrix), -1)).reshape(x.shape)


class _Inverses:
    """The inverse of Σₖ weights[p, k]·matrices[k] for every p. Matrix k stands in the block at `places[k]`."""

    def __init__(self, weights: np.ndarray, places: list[tuple[int, int]], matrices: np.ndarray, blocks: int) -> None:
        size = matrices.shape[1]
        systems = np.zeros((len(weights), blocks, size, blocks, size), np.result_type(weights, matrices))
        for i, j in set(places):
            in_block = [place == (i, j) for place in places]
            combined = dense.matmul(weights[:, in_block], matrices[in_block].reshape(-1, size**2))
            systems[:, i, :, j] = combined.reshape(-1, size, size)
        systems = systems.reshape(len(weights), blocks * size, -1)
        self._are_scalars = blocks * size == 1
        if self._are_scalars and not systems.all():
            raise SingularError("a diagonal entry is zero")
        self._inverses = 1 / systems if self._are_scalars else np.linalg.inv(systems)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """`x` has axes (block, row, p)."""
        if self._are_scalars:
            return x * self._inverses[:, 0, 0]
        rhs = np.ascontiguousarray(x.reshape(-1, x.shape[2]).T)
        return (self._inverses @ rhs[:, :, None])[:, :, 0].T.reshape(x.shape)
