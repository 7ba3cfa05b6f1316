"""Solvers for block matrices whose blocks are sums of factors, with factorisations shared where they can be."""

from collections.abc import Callable, Collection, Sequence
from graphlib import TopologicalSorter
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from lowrank.errors import InputError, InputTypeError
from lowrank.kernels import dense, lu
from lowrank.operators.factor import Factor

_LARGEST_DENSE = 4000  # rows, or 128 MB; beyond it the zero blocks are worth keeping sparse

Factorize = Callable[[Any], Any]
Entries = dict[tuple[int, int], dict[Factor, complex]]  # block (i, j) is Σ weight·factor


class UserSolver:
    """What a user's `factorize` returned: a function of one vector, or an object as `mean_based` describes."""

    def __init__(self, factorize: Factorize, matrix: Any) -> None:
        self._factorize, self._matrix = factorize, sp.csr_array(matrix) if sp.issparse(matrix) else matrix
        self._solvers: dict[bool, Callable] = {}
        made = self._made(self._matrix)
        self._solve_block = getattr(made, "solve_block", None)
        if not self._solve_block:
            self._solvers[False] = _for_vectors(made)

    def __reduce__(self) -> tuple:
        return UserSolver, (self._factorize, self._matrix)

    def _made(self, matrix: Any) -> Any:
        return self._factorize(sp.csr_array(matrix) if sp.issparse(matrix) else matrix)

    def solve(self, block: np.ndarray, transposed: bool = False) -> np.ndarray:
        if block.dtype.kind == "c" and self._matrix.dtype.kind != "c":
            return self.solve(block.real, transposed) + 1j * self.solve(block.imag, transposed)
        dtype = np.result_type(block, self._matrix.dtype)
        if self._solve_block and block.size:
            out = np.asarray(self._solve_block(block.astype(self._matrix.dtype), transposed), dtype)
            if out.shape != block.shape:
                raise InputError(f"solve_block returned shape {out.shape} for a block of shape {block.shape}")
            return out
        out = np.empty(block.shape, dtype)
        for k in range(block.shape[1]):
            if transposed not in self._solvers:
                self._solvers[transposed] = _for_vectors(self._made(self._matrix.T))
            out[:, k] = np.ravel(self._solvers[transposed](block[:, k].astype(self._matrix.dtype)))
        return out


def _for_vectors(made: Any) -> Callable:
    if not callable(solver := getattr(made, "matvec", None) or getattr(made, "solve", made)):
        raise InputTypeError(f"factorize must return a function, or have solve or matvec; got {type(made).__name__}")
    return solver


def solver_for(matrix: Any, factorize: Factorize | None) -> Any:
    return UserSolver(factorize, matrix) if factorize else lu.factorize(matrix)


def assemble(entries: Entries, sizes: Sequence[int]) -> Any:
    blocks = {place: sum(weight * f.explicit() for f, weight in terms.items()) for place, terms in entries.items()}
    if len(sizes) == 1:
        return blocks.get((0, 0), np.zeros((1, 1)) if sizes[0] == 1 else sp.csr_array((sizes[0],) * 2))
    grid = [[blocks.get((i, j), sp.csr_array((m, n))) for j, n in enumerate(sizes)] for i, m in enumerate(sizes)]
    if any(isinstance(block, np.ndarray) for block in blocks.values()) and sum(sizes) <= _LARGEST_DENSE:
        return np.block([[block.toarray() if sp.issparse(block) else block for block in row] for row in grid])
    return sp.block_array([[sp.csr_array(block) for block in row] for row in grid], format="csc")


def _key(entries: Entries) -> frozenset:
    """Weights count to 13 digits, so that rounding in their scaling does not cost a factorisation."""
    return frozenset(
        (place, factor.fingerprint, f"{complex(weight):.13g}")
        for place, terms in entries.items()
        for factor, weight in terms.items()
    )


class Factorizations:
    """One factorisation serves all matrices that differ by the scale of a block column, or by transposition."""

    def __init__(self, factorize: Factorize | None, earlier: "Factorizations | None" = None) -> None:
        self._factorize = factorize
        self.made: dict[frozenset, Any] = {}
        self._earlier = dict(earlier.made) if earlier else {}

    def __len__(self) -> int:
        return len(self.made)

    def forget_earlier(self) -> None:
        self._earlier = {}

    def get(self, entries: Entries, sizes: Sequence[int]) -> tuple[Any, bool, list[complex]]:
        """A solver, whether to use its transpose, and what to divide each block of its solution by."""
        scales: dict[int, complex] = {}
        for (_, j), terms in sorted(entries.items()):
            scales.setdefault(j, next(iter(terms.values())))
        entries = {(i, j): {f: w / scales[j] for f, w in terms.items()} for (i, j), terms in entries.items()}
        divisors = [scales.get(j, 1.0) for j in range(len(sizes))]
        keys = [_key(entries)]
        if len(sizes) == 1 and all(factor.is_explicit for terms in entries.values() for factor in terms):
            keys.append(_key({place: {f.T: w for f, w in terms.items()} for place, terms in entries.items()}))
        for transposed, key in enumerate(keys):
            if known := self.made.get(key) or self._earlier.get(key):
                self.made[key] = known
                return known, bool(transposed), divisors
        self.made[keys[0]] = solver_for(assemble(entries, sizes), self._factorize)
        return self.made[keys[0]], False, divisors


def coupled_blocks(places: Collection[tuple[int, int]], count: int) -> list[list[int]]:
    """The sets of blocks that must be solved together, each after those that it depends on."""
    pattern = np.zeros((count, count))
    for place in places:
        pattern[place] = 1
    components, label = connected_components(pattern, connection="strong")
    needs = {c: {label[j] for i, j in places if label[i] == c != label[j]} for c in range(components)}
    return [np.flatnonzero(label == c).tolist() for c in TopologicalSorter(needs).static_order()]


class BlockSolver:
    """Solves by substitution as far as the blocks allow, so that only coupled blocks are factorised together."""

    def __init__(self, entries: Entries, sizes: Sequence[int], factorizations: Factorizations) -> None:
        self._entries, self._sizes = entries, list(sizes)
        self.dtype = np.result_type(
            np.float32, *(x for t in entries.values() for f, w in t.items() for x in (f.dtype, w))
        )
        self.components = coupled_blocks(entries, len(sizes))
        self._solvers = []
        for members in self.components:
            local = {(members.index(i), members.index(j)): t for (i, j), t in entries.items() if {i, j} <= set(members)}
            self._solvers.append(factorizations.get(local, [sizes[i] for i in members]))

    def solve(self, blocks: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Each block has one column per right-hand side."""
        solution: dict[int, np.ndarray] = {}
        for members, (solver, transposed, divisors) in zip(self.components, self._solvers):
            parts = [self._remainder(i, blocks[i], solution) for i in members]
            stacked = parts[0] if len(parts) == 1 else np.vstack(parts)
            stacked = _solve_nonzero_columns(
                solver, stacked.astype(np.result_type(stacked, self.dtype), copy=False), transposed
            )
            ends = np.cumsum([self._sizes[i] for i in members])
            for i, end, divisor in zip(members, ends, divisors):
                solution[i] = stacked[end - self._sizes[i] : end]
                if divisor != 1:
                    solution[i] = solution[i] * (1 / divisor)
        return [solution[i] for i in range(len(blocks))]

    def _remainder(self, row: int, block: np.ndarray, solution: dict[int, np.ndarray]) -> np.ndarray:
        for j, known in solution.items():
            for factor, weight in self._entries.get((row, j), {}).items():
                block = dense.weighted_sum([1.0, -weight], [block, factor.times(known)])
        return block


def _solve_nonzero_columns(solver: Any, block: np.ndarray, transposed: bool) -> np.ndarray:
    if block[:: max(len(block) // 8, 1)].any(axis=0).all() or (filled := block.any(axis=0)).all():
        return solver.solve(block, transposed)
    out = np.zeros_like(block)
    out[:, filled] = solver.solve(block[:, filled], transposed)
    return out
