"""A preconditioner for the local systems of a sweep.

A local operator has three axes: the left interface, the mode and the right interface. Two of them are brought as near
to diagonal form as one change of basis can, and the third is solved for exactly. An axis whose matrices span two
dimensions at most becomes exactly diagonal, so for a Laplace-like operator this is the exact inverse.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from lowrank.errors import SingularError
from lowrank.kernels import dense, lu, ranges
from lowrank.operators.factor import Factor
from lowrank.preconditioners.factorizations import Factorize
from lowrank.solvers.alternating.families import SolverFamily
from lowrank.solvers.alternating.frames import LocalOperator

_LARGEST_DIAGONALISED = 400  # beyond it, dense changes of basis cost more than sparse solves
_BATCHED_WORK = 1e8  # multiply-adds for inverting every small system: about what a dozen factorised centres cost
_WORST_CONDITION = 1e6  # of a basis of eigenvectors; one that is worse is no longer an exact inverse


class LocalTerm(NamedTuple):
    row: int
    column: int
    weight: complex
    operator: LocalOperator


class _Diagonalised(NamedTuple):
    """into @ matrices[k] @ back has the diagonal `diagonals[k]`, and is diagonal if `exact`."""

    into: np.ndarray
    back: np.ndarray
    diagonals: np.ndarray
    exact: bool


def _diagonalise(matrices: np.ndarray, importance: np.ndarray) -> _Diagonalised:
    size, flat = matrices.shape[1], matrices.reshape(len(matrices), -1)
    if not (matrices * (1 - np.eye(size))).any():
        return _Diagonalised(np.eye(size, dtype=flat.dtype), np.eye(size, dtype=flat.dtype), flat[:, :: size + 1], True)
    lengths = dense.column_norms(flat.T)
    flat = flat / np.where(lengths > 0, lengths, 1)[:, None]
    _, values, span = ranges.svd(flat)
    exact = len(values) <= 2 or bool(values[2] <= math.sqrt(dense.epsilon(flat.dtype)) * values[0])
    bases = _pencil_bases(span[: 1 + (len(values) > 1 and values[1] > 1e-10 * values[0])], size) if exact else None
    if bases is None:
        traceless = flat - np.outer(flat[:, :: size + 1].mean(axis=1), np.eye(size))
        mix = ranges.svd(traceless * importance[:, None])[0][:, 0]
        main = dense.matmul((mix.conj() * importance / mix[np.abs(mix).argmax()].conj())[None], traceless).reshape(
            size, size
        )
        back = scipy.linalg.eigh(main + dense.adjoint(main), check_finite=False)[1].astype(flat.dtype)
        bases, exact = (dense.adjoint(back), back), False
    into, back = bases
    images = dense.matmul(matrices.reshape(-1, size), back).reshape(matrices.shape)
    return _Diagonalised(into, back, np.einsum("ij,kji->ki", into, images), exact)


def _pencil_bases(span: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Bases that diagonalise two orthonormal matrices together, unless they are badly conditioned."""
    overlap = span[:, :: size + 1].sum(axis=1).conj()
    if not (length := dense.frobenius(overlap)) > 0:
        return None
    near_identity = (overlap @ span).reshape(size, size)
    other = (overlap[::-1].conj() * [1, -1][: len(span)] @ span).reshape(size, size) / length
    try:
        plain = abs(length**2 - size) < 1e-10 * size  # the identity itself lies in the span
        ratio = other if plain else lu.DenseLU(near_identity).solve(other)
        if np.abs(ratio - dense.adjoint(ratio)).max() <= 1e-10 * np.abs(ratio).max():
            back = scipy.linalg.eigh(ratio, driver="evd", check_finite=False)[1]
            if plain:
                return dense.adjoint(back), back
        else:
            back = scipy.linalg.eig(ratio, check_finite=False)[1]
        into = lu.DenseLU(dense.matmul(near_identity, back)).inverse
    except np.linalg.LinAlgError:
        return None
    return (into, back) if dense.frobenius(into) < _WORST_CONDITION * math.sqrt(size) else None


def mode_key(terms: Sequence[LocalTerm]) -> tuple:
    """Equal for modes with the same matrices."""
    return tuple((term.row, term.column, f.fingerprint) for term in terms for f in term.operator.core.factors)


class ModeCache:
    """What is known about one mode's matrices, which stay the same from sweep to sweep."""

    def __init__(self, factorize: Factorize | None = None) -> None:
        self.factorize = factorize
        self.matrices: np.ndarray | None = None
        self.diagonalised: _Diagonalised | None = None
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
        if sizes[1] <= _LARGEST_DIAGONALISED:
            stacks[1] = cache.matrices = (
                np.array([f.dense() for f in factors]) if cache.matrices is None else cache.matrices
            )
        tables = [term.weight * term.operator.core.coefficients for term in terms]
        ends = np.cumsum([(0, 0, 0), *(table.shape for table in tables)], axis=0)
        spans = [[slice(ends[k, axis], ends[k + 1, axis]) for axis in range(3)] for k in range(len(terms))]
        importance = _importance(tables, spans, stacks)
        if 1 in stacks and cache.diagonalised is None:
            cache.diagonalised = _diagonalise(stacks[1], importance[1])
        forms = {axis: _diagonalise(stacks[axis], importance[axis]) for axis in (0, 2)}
        if cache.diagonalised is not None:
            forms[1] = cache.diagonalised
        inexact = [axis for axis, form in forms.items() if not form.exact]
        self._axis = 1 if 1 not in forms else max(inexact, key=lambda axis: sizes[axis], default=None)
        self._forms = {axis: form for axis, form in forms.items() if axis != self._axis}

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
            x = Factor(form.into).along(x, axis + 1)
        x = x[:, None] if self._axis is None else np.moveaxis(x, self._axis + 1, 1)
        x = self._solve(x.reshape(*x.shape[:2], -1)).reshape(x.shape)
        x = x[:, 0] if self._axis is None else np.moveaxis(x, 1, self._axis + 1)
        for axis, form in self._forms.items():
            x = Factor(form.back).along(x, axis + 1)
        return np.ascontiguousarray(x if dtype.kind == "c" else x.real, dtype)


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
        return np.einsum("pij,jp->ip", self._inverses, x.reshape(-1, x.shape[2])).reshape(x.shape)
