"""A preconditioner for the local systems of a sweep.

A local operator has three axes: the left interface, the mode and the right interface. Two of them are brought as near
to diagonal form as one change of basis can, and the third is solved for exactly. An axis whose matrices span two
dimensions at most becomes exactly diagonal, so for a Laplace-like operator this is the exact inverse.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from lowrank.errors import SingularError
from lowrank.kernels import dense
from lowrank.operators.factor import Factor
from lowrank.solvers.alternating.diagonal_forms import DiagonalForm, exact_form, rough_form
from lowrank.solvers.alternating.environments import LocalOperator
from lowrank.solvers.alternating.families import SolverFamily
from lowrank.sparse.protocol import Factorize

_LARGEST_DIAGONALISED = 400  # beyond it, dense changes of basis cost more than sparse solves
_BATCHED_WORK = 1e8  # multiply-adds for inverting every small system: about what a dozen factorised centres cost
_TO_FRONT, _FROM_FRONT = [(0, 1, 2, 3), (0, 2, 1, 3), (0, 3, 1, 2)], [(0, 1, 2, 3), (0, 2, 1, 3), (0, 2, 3, 1)]


class LocalTerm(NamedTuple):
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
        self.exact: DiagonalForm | None = None
        self.rough: DiagonalForm | None = None
        self.family: SolverFamily | None = None


class LocalPreconditioner:
    _solve: Callable[[np.ndarray], np.ndarray]

    def __init__(self, terms: Sequence[LocalTerm], blocks: int, cache: ModeCache) -> None:
        operators = [term.operator for term in terms]
        factors = [factor for operator in operators for factor in operator.core.factors]
        stacks = {
            axis: np.concatenate([(o.right if axis else o.left).swapaxes(0, 1) for o in operators]) for axis in (0, 2)
        }
        sizes = [stacks[0].shape[1], factors[0].shape[0], stacks[2].shape[1]]
        if sizes[1] <= _LARGEST_DIAGONALISED and cache.matrices is None:
            cache.matrices = np.array([f.dense() for f in factors])
            cache.exact = exact_form(cache.matrices)
        if cache.matrices is not None:
            stacks[1] = cache.matrices
        tables = [term.weight * term.operator.core.coefficients for term in terms]
        ends = np.cumsum([(0, 0, 0), *(table.shape for table in tables)], axis=0)
        spans = [[slice(ends[k, axis], ends[k + 1, axis]) for axis in range(3)] for k in range(len(terms))]
        exact = {axis: cache.exact if axis == 1 else exact_form(stacks[axis]) for axis in stacks}
        inexact = [axis for axis, form in exact.items() if not form]
        self._axis = 1 if 1 not in stacks else max(inexact, key=lambda axis: sizes[axis], default=None)
        importance = _importance(tables, spans, stacks) if inexact else []
        if 1 in inexact and self._axis != 1:
            exact[1] = cache.rough = cache.rough or rough_form(stacks[1], importance[1])
        self._forms = {
            axis: form or rough_form(stacks[axis], importance[axis])
            for axis, form in exact.items()
            if axis != self._axis
        }

        weights = []  # for each term, with the matrices of the exact axis in place of its index
        for table, span in zip(tables, spans):
            for axis, form in self._forms.items():
                table = np.moveaxis(np.tensordot(form.diagonals[span[axis]].T, table, (1, axis)), 0, axis)
            weights.append(table[..., None] if self._axis is None else np.moveaxis(table, self._axis, -1))
        stacked = np.concatenate([table.reshape(-1, table.shape[-1]) for table in weights], axis=1)
        places = [(term.row, term.column) for term, table in zip(terms, weights) for _ in range(table.shape[-1])]
        size = 1 if self._axis is None else sizes[self._axis]
        if self._axis is None or (self._axis in stacks and len(stacked) * (blocks * size) ** 3 < _BATCHED_WORK):
            matrices = np.ones((len(places), 1, 1), np.float32) if self._axis is None else stacks[self._axis]
            self._solve = _Batched(stacked, places, matrices, blocks)
        elif self._axis == 1:
            cache.family = cache.family or SolverFamily(factors, places, blocks, cache.factorize)
            self._solve = cache.family.solver(stacked)
        else:
            self._solve = SolverFamily(list(map(Factor, stacks[self._axis])), places, blocks, None).solver(stacked)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """`x` has axes (block, left, mode, right)."""
        dtype = x.dtype
        for axis, form in self._forms.items():
            x = _along(form.into, x, axis + 1)
        x = x[:, None] if self._axis is None else x.transpose(_TO_FRONT[self._axis])
        x = self._solve(x.reshape(*x.shape[:2], -1)).reshape(x.shape)
        x = x[:, 0] if self._axis is None else x.transpose(_FROM_FRONT[self._axis])
        for axis, form in self._forms.items():
            x = _along(form.back, x, axis + 1)
        return np.ascontiguousarray(x if dtype.kind == "c" else x.real, dtype)


def _along(matrix: np.ndarray, x: np.ndarray, axis: int) -> np.ndarray:
    if axis == 3:
        return dense.matmul(x.reshape(-1, x.shape[3]), matrix.T).reshape(x.shape)
    return (matrix @ x.reshape(math.prod(x.shape[:axis]), len(matrix), -1)).reshape(x.shape)


def _importance(tables: list[np.ndarray], spans: list[list[slice]], stacks: dict[int, np.ndarray]) -> list[np.ndarray]:
    """For each matrix of each axis, roughly the norm of the part of the operator that it appears in."""
    norms = {axis: np.abs(stack).max(axis=(1, 2)) for axis, stack in stacks.items()}
    sized = []
    for table, span in zip(tables, spans):
        middle = norms[1][span[1], None] if 1 in norms else 1.0
        sized.append(np.abs(table) * norms[0][span[0], None, None] * middle * norms[2][span[2]])
    return [np.concatenate([table.max(axis=others) for table in sized]) for others in ((1, 2), (0, 2), (0, 1))]


class _Batched:
    """The inverses of Σ_k weights[p, k]·matrices[k], placed in their blocks, for every p."""

    def __init__(self, weights: np.ndarray, places: list[tuple[int, int]], matrices: np.ndarray, blocks: int) -> None:
        size = matrices.shape[1]
        systems = np.zeros((len(weights), blocks, size, blocks, size), np.result_type(weights, matrices))
        for i, j in set(places):
            own = [place == (i, j) for place in places]
            systems[:, i, :, j] = dense.matmul(weights[:, own], matrices[own].reshape(-1, size**2)).reshape(
                -1, size, size
            )
        systems = systems.reshape(len(weights), blocks * size, -1)
        if blocks * size == 1 and not systems.all():
            raise SingularError("singular")
        self._inverses = 1 / systems if blocks * size == 1 else np.linalg.inv(systems)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        columns = x.reshape(-1, x.shape[2])
        if len(columns) == 1:
            return x * self._inverses[:, 0, 0]
        return (self._inverses @ np.ascontiguousarray(columns.T)[:, :, None])[:, :, 0].T.reshape(x.shape)
