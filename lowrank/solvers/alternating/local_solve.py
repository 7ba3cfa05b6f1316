"""AMEn's local linear systems: directly if they are small, and otherwise by preconditioned GMRES."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import scipy.linalg

from lowrank.kernels import dense
from lowrank.solvers.alternating.local_preconditioner import LocalPreconditioner, LocalTerm, ModeCache, mode_key
from lowrank.sparse.protocol import Factorize

Map = Callable[[np.ndarray], np.ndarray]

_ALWAYS_DIRECT = 300  # unknowns, whose LU costs less than a preconditioner and a dozen steps
_DIRECT_IF_HARD = 900  # once GMRES has been seen to use all its steps
_LARGEST_DIRECT = 3000  # half a second and 70 MB, which is worth it only after GMRES has failed
_STEPS = 30, 100  # what is left after so many is cheaper to leave to the next sweep
_FEW_STEPS = 25  # they cost about what building a preconditioner does
_MOST_EFFORT = 8  # times as many steps, when sweeps are stuck; a direct solve of the largest size costs about that
_BASIS_ENTRIES = 1_000_000  # beyond the cache, orthogonalising costs more than the products
_GAIN = 0.003  # the frames limit a sweep's gain to about this, so solving further is wasted
_FAILURE = 0.1  # a solve that gains less would hold the sweep back


def product(terms: Sequence[LocalTerm], x: np.ndarray) -> np.ndarray:
    if len(terms) == 1:
        return terms[0].operator(x[0])[None]
    return np.array([sum(t.operator(x[t.column]) for t in terms if t.row == row) for row in range(len(x))])


class LocalSolver:
    """With `left`, residuals are measured after the preconditioner. `largest` is the largest one met at the start.

    Cores of one size, at an end of the train or not, are of one kind. A kind gets a preconditioner once a few plain
    steps have not been enough. That can make things worse, so when it fails it races against none, and may be dropped.
    """

    def __init__(self, left: bool, factorize: Factorize | None) -> None:
        self._left, self._direct_up_to, self.largest = left, _ALWAYS_DIRECT, 0.0
        self._caches: dict[tuple, ModeCache] = defaultdict(lambda: ModeCache(factorize))
        self._effort, self.has_failed = 1, False
        self._hard: set[tuple[int, bool]] = set()
        self._dropped: set[tuple[int, bool]] = set()

    def try_harder(self) -> None:
        """An indefinite system may make no progress on rough local solutions. What was dropped gets another chance."""
        self._effort, self.has_failed = min(2 * self._effort, _MOST_EFFORT), False
        self._dropped.clear()

    def _preconditioner(self, terms: Sequence[LocalTerm], blocks: int) -> Map | None:
        try:
            return LocalPreconditioner(terms, blocks, self._caches[mode_key(terms)])
        except np.linalg.LinAlgError:
            return None

    def __call__(
        self, terms: Sequence[LocalTerm], rough: Sequence[LocalTerm], residual: np.ndarray, tolerance: float
    ) -> tuple[np.ndarray | float, float]:
        """The correction, and the norm of the residual that it leaves. `rough` terms are for the preconditioner."""
        apply: Map = partial(product, terms)
        is_large, rhs = residual.size > self._direct_up_to, residual
        if self._left and is_large and (precondition := self._preconditioner(rough, len(residual))):
            apply, rhs = _composed(precondition, apply), precondition(residual)
        size = dense.frobenius(rhs)
        if is_large or not self._left:
            self.largest = max(self.largest, size)
            if size <= tolerance:
                return 0.0, size
        if is_large:
            goal = max(tolerance, _GAIN * size)
            correction, remaining = self._iterate(apply, rough, rhs, goal)
            if remaining > goal:
                self._direct_up_to = _DIRECT_IF_HARD
            has_failed = remaining > max(goal, _FAILURE * size / self._effort)
            if not has_failed or residual.size > _LARGEST_DIRECT:
                self.has_failed |= has_failed
                return correction, remaining
        correction = _solve_directly(terms, residual)
        return correction, 0.0 if self._left else dense.frobenius(residual - product(terms, correction))

    def _iterate(
        self, apply: Map, rough: Sequence[LocalTerm], rhs: np.ndarray, goal: float
    ) -> tuple[np.ndarray, float]:
        kind = rhs.shape[2], 1 in rhs.shape[1::2]
        steps = int(np.clip(_BASIS_ENTRIES * self._effort**2 // rhs.size, _STEPS[0], _STEPS[1] * self._effort))
        if not self._left and kind not in self._hard:
            if (plain := _gmres(apply, None, rhs, goal, _FEW_STEPS, is_trial=True))[1] <= goal:
                return plain
            self._hard.add(kind)
        precondition = None if self._left or kind in self._dropped else self._preconditioner(rough, len(rhs))
        best = _gmres(apply, precondition, rhs, goal, steps)
        if precondition and best[1] > max(goal, _FAILURE * dense.frobenius(rhs)):
            plain = _gmres(apply, None, rhs, goal, steps)
            if plain[1] < best[1] / 2:  # where both fail, either may be ahead by chance
                self._dropped.add(kind)
            return plain if plain[1] < best[1] else best
        return best


def _composed(second: Map, first: Map) -> Map:
    return lambda x: second(first(x))


def _gmres(
    apply: Map, precondition: Map | None, rhs: np.ndarray, goal: float, steps: int, is_trial: bool = False
) -> tuple[np.ndarray, float]:
    """One cycle, on a basis held as one matrix: on arrays this small the general solver is mostly overhead.

    A trial ends as soon as twice its steps would not be enough at its pace.
    """
    size = dense.frobenius(rhs)
    basis, hessenberg = np.empty((steps + 1, rhs.size), rhs.dtype), np.zeros((steps + 1, steps), rhs.dtype)
    normal = np.eye(1, steps + 1, dtype=np.result_type(rhs, float))[0]  # to the Hessenberg matrix's columns
    basis[0], directions = rhs.ravel() / size, []
    for count in range(1, steps + 1):
        known, column = basis[:count], hessenberg[: count + 1, count - 1]
        directions.append((precondition or np.asarray)(known[-1].reshape(rhs.shape)))
        image = apply(directions[-1]).ravel()
        length = dense.frobenius(image)
        for _ in range(2):
            overlaps = (known @ image.conj()).conj()
            image, column[:-1] = image - overlaps @ known, column[:-1] + overlaps
            column[-1] = rest = dense.frobenius(image)
            if rest > 0.01 * length:  # else so much has cancelled that it takes a second pass
                break
        if not rest > dense.epsilon(rhs.dtype) * length:
            break
        normal[count] = -(normal[:count] @ column[:-1]) / rest
        gain = float(np.linalg.norm(normal))
        if size <= goal * gain or (
            is_trial and count >= 3 and 2 * steps * math.log(gain) < count * math.log(size / goal)
        ):
            break
        basis[count] = image / rest
    matrix, first = hessenberg[: count + 1, :count], np.eye(1, count + 1, dtype=rhs.dtype)[0] * size
    if not np.isfinite(matrix).all():
        return np.zeros_like(rhs), size
    weights = scipy.linalg.lstsq(matrix, first, lapack_driver="gelsy", check_finite=False)[0]
    return dense.weighted_sum(weights.tolist(), directions), dense.frobenius(first - matrix @ weights)


def _solve_directly(terms: Sequence[LocalTerm], residual: np.ndarray) -> np.ndarray:
    count, size = len(residual), residual[0].size
    matrix = np.zeros((count, size, count, size), residual.dtype)
    for term in terms:
        matrix[term.row, :, term.column] = term.operator.to_dense()
    matrix = matrix.reshape(residual.size, -1)
    gesv, gecon = (dense.lapack(name, matrix.dtype) for name in ("gesv", "gecon"))
    factors, _, solution, singular = gesv(matrix, residual.ravel())
    if singular or gecon(factors, np.abs(matrix).sum(axis=0).max())[0] < dense.epsilon(matrix.dtype):
        solution = scipy.linalg.lstsq(matrix, residual.ravel(), cond=16 * dense.epsilon(matrix.dtype))[0]
    return solution.reshape(residual.shape)
