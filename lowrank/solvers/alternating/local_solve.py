"""AMEn's local linear systems. They are solved by the first of these that suits:

1. dense LU, for a small system;
2. a few steps of plain GMRES, until those have been too few for a core of this kind;
3. GMRES with the preconditioner of `local_preconditioner.py`, or without it where it does harm;
4. dense LU after all, if GMRES has failed and the system is of moderate size.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg

from lowrank.kernels import dense
from lowrank.solvers.alternating.local_gmres import LocalSolution, Map, gmres_cycle
from lowrank.solvers.alternating.local_preconditioner import LocalPreconditioner, LocalTerm, ModeCache, mode_key
from lowrank.sparse.protocol import Factorize

# The other cores limit what a sweep gains to about this factor, so solving further is wasted.
_REDUCTION = 0.003
# A solve that gains less than this factor holds the sweep back, and counts as failed.
_FAILED_REDUCTION = 0.1
# Where GMRES fails both with and without the preconditioner, either may be ahead by this factor by chance.
_CHANCE_FACTOR = 2
# A cycle has as many steps as keep its basis in the cache, beyond which orthogonalising costs more than the products.
_BASIS_ENTRIES = 1_000_000
# Within these limits. What is left after so many steps is cheaper to leave to the next sweep.
_MIN_STEPS = 30
_MAX_STEPS = 100
# Singular values below so many roundings of the largest are those of a singular matrix.
_SINGULAR_ROUNDINGS = 16


@dataclass(frozen=True)
class LocalOptions:
    """The sizes are numbers of unknowns."""

    # An LU of this size costs less than a preconditioner and a dozen steps.
    direct_size: int = 300
    # One of this size costs less than a whole cycle. It applies once a cycle has missed its goal.
    direct_size_if_slow: int = 900
    # One of this size takes half a second and 70 MB, which is worth it only after GMRES has failed.
    max_direct_size: int = 3000
    # So many plain steps cost about what building a preconditioner does.
    plain_steps: int = 25
    # For a semidefinite operator: no local step may exceed this many times the norm of the iterate.
    max_relative_step: float | None = None


class _CoreKind(NamedTuple):
    """Cores that agree in these tend to have equally hard systems."""

    mode_size: int
    is_at_end: bool


def product(terms: Sequence[LocalTerm], x: np.ndarray) -> np.ndarray:
    """The block operator of `terms`, whose weights are 1, times `x` with axes (block, left, mode, right)."""
    if len(terms) == 1:
        return terms[0].operator(x[0])[None]
    rows = [[term for term in terms if term.row == row] for row in range(len(x))]
    return np.array([sum(term.operator(x[term.column]) for term in row) for row in rows])


class LocalSolver:
    """It learns from each solve how to treat the next. With `left`, residuals are measured after the preconditioner."""

    def __init__(self, left: bool, factorize: Factorize | None, options: LocalOptions) -> None:
        self._left = left
        self._options = options
        self._caches: dict[tuple, ModeCache] = defaultdict(lambda: ModeCache(factorize))
        self._direct_size = options.direct_size
        self._too_hard_for_plain_steps: set[_CoreKind] = set()
        self._harmed_by_preconditioner: set[_CoreKind] = set()
        self._has_failed = False
        # The largest residual norm that a solve of this sweep started from.
        self.largest_initial_residual = 0.0

    def begin_sweep(self) -> None:
        if self._has_failed:  # the bases have changed, so the preconditioner gets another chance
            self._harmed_by_preconditioner.clear()
        self._has_failed = False
        self.largest_initial_residual = 0.0

    def solve(
        self, terms: Sequence[LocalTerm], approximate_terms: Sequence[LocalTerm], rhs: np.ndarray, atol: float
    ) -> LocalSolution:
        """A rough solution, or one within `atol`. The preconditioner is built from `approximate_terms`."""
        is_small = rhs.size <= self._direct_size
        if is_small and self._left:  # its preconditioned residual would cost more than the solution
            return self._solve_directly(terms, rhs)
        apply: Map = partial(product, terms)
        measured_rhs = rhs
        precondition = self._preconditioner(approximate_terms, len(rhs)) if self._left else None
        if precondition:
            apply = _composed(precondition, apply)
            measured_rhs = precondition(rhs)
        rhs_norm = dense.frobenius(measured_rhs)
        self.largest_initial_residual = max(self.largest_initial_residual, rhs_norm)
        if rhs_norm <= atol:
            return LocalSolution(np.zeros_like(rhs), rhs_norm)
        if is_small:
            return self._solve_directly(terms, rhs)

        goal = max(atol, _REDUCTION * rhs_norm)
        if self._left:
            solution = gmres_cycle(apply, None, measured_rhs, goal, _cycle_length(rhs))
        else:
            solution = self._gmres_preconditioned_if_useful(apply, approximate_terms, rhs, goal)
        if solution.residual_norm > goal:
            self._direct_size = self._options.direct_size_if_slow
        if solution.residual_norm > max(goal, _FAILED_REDUCTION * rhs_norm):
            if rhs.size <= self._options.max_direct_size:
                return self._solve_directly(terms, rhs)
            self._has_failed = True
        return solution

    def _gmres_preconditioned_if_useful(
        self, apply: Map, approximate_terms: Sequence[LocalTerm], rhs: np.ndarray, goal: float
    ) -> LocalSolution:
        _, left_rank, mode_size, right_rank = rhs.shape
        kind = _CoreKind(mode_size, is_at_end=1 in (left_rank, right_rank))
        if kind not in self._too_hard_for_plain_steps:
            plain = gmres_cycle(apply, None, rhs, goal, self._options.plain_steps, stop_if_slow=True)
            if plain.residual_norm <= goal:
                return plain
            self._too_hard_for_plain_steps.add(kind)

        steps = _cycle_length(rhs)
        is_harmed = kind in self._harmed_by_preconditioner
        precondition = None if is_harmed else self._preconditioner(approximate_terms, len(rhs))
        solution = gmres_cycle(apply, precondition, rhs, goal, steps)
        if precondition is None or solution.residual_norm <= max(goal, _FAILED_REDUCTION * dense.frobenius(rhs)):
            return solution

        plain = gmres_cycle(apply, None, rhs, goal, steps)
        if _CHANCE_FACTOR * plain.residual_norm < solution.residual_norm:
            self._harmed_by_preconditioner.add(kind)
        return plain if plain.residual_norm < solution.residual_norm else solution

    def _preconditioner(self, terms: Sequence[LocalTerm], blocks: int) -> Map | None:
        try:
            return LocalPreconditioner(terms, blocks, self._caches[mode_key(terms)])
        except np.linalg.LinAlgError:  # an approximation may be singular where the system is not
            return None

    def _solve_directly(self, terms: Sequence[LocalTerm], rhs: np.ndarray) -> LocalSolution:
        x = _dense_solution(terms, rhs)
        return LocalSolution(x, 0.0 if self._left else dense.frobenius(rhs - product(terms, x)))


def _cycle_length(rhs: np.ndarray) -> int:
    return min(max(_BASIS_ENTRIES // rhs.size, _MIN_STEPS), _MAX_STEPS)


def _composed(second: Map, first: Map) -> Map:
    return lambda x: second(first(x))


def _dense_solution(terms: Sequence[LocalTerm], rhs: np.ndarray) -> np.ndarray:
    """By LU, or by least squares where the projection of an indefinite or singular operator is singular."""
    blocks = len(rhs)
    block_size = rhs[0].size
    matrix = np.zeros((blocks, block_size, blocks, block_size), rhs.dtype)
    for term in terms:
        matrix[term.row, :, term.column] += term.operator.to_dense()
    matrix = matrix.reshape(rhs.size, rhs.size)
    epsilon = dense.epsilon(matrix.dtype)
    factors, _, x, is_singular = dense.lapack("gesv", matrix.dtype)(matrix, rhs.ravel())
    one_norm = np.abs(matrix).sum(axis=0).max()
    if is_singular or dense.lapack("gecon", matrix.dtype)(factors, one_norm)[0] < epsilon:
        x = scipy.linalg.lstsq(matrix, rhs.ravel(), cond=_SINGULAR_ROUNDINGS * epsilon)[0]
    return x.reshape(rhs.shape)
