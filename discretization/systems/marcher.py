"""Radau IIA steps for a batch of outcomes, forwards in time and exactly transposed."""

import contextlib
import hashlib
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

import lowrank as lr
from discretization.time.grid import SLOPES, STAGES, WEIGHTS, TimeGrid
from lowrank.runtime.memory import allowed_bytes

# The factors of a marcher's steps may take this share of the memory. Those beyond it are made anew in each march.
_MEMORY_SHARE = 0.15
# The factors of a step on a plane mesh take about so many bytes for each entry of the matrix.
_BYTES_PER_ENTRY = 300
# An even capacity gives a diagonal matrix, but for entries below this share of the largest in their cell.
_ROUNDING = 1e-14

# The slopes for coefficients in place of values.
_SLOPES = SLOPES * np.sqrt(np.divide.outer(WEIGHTS, WEIGHTS))


class Matrices(NamedTuple):
    """The entries of A and of the capacity C, in a column for each outcome or in one for all.

    Those of A are in the order of the pattern. C is block diagonal, and runs over (cell, row, column, outcome).
    """

    stiffness: np.ndarray
    capacity: np.ndarray


class StepPatterns:
    """What all marchers on one `pattern` share. `last` is the latest LU of a step, whose analysis the next reuses."""

    def __init__(self, pattern: sp.csr_array, local_size: int) -> None:
        self.pattern = pattern
        self.size = pattern.shape[0]
        #: About what the factors of one step and one outcome take.
        self.factor_bytes = _BYTES_PER_ENTRY * pattern.nnz
        unknowns = np.arange(self.size).reshape(-1, local_size)
        keys = np.repeat(np.arange(self.size), np.diff(pattern.indptr)) * self.size + pattern.indices
        self.in_cells = np.searchsorted(keys, (unknowns[:, :, None] * self.size + unknowns[:, None, :]).ravel())
        self.diagonal = np.searchsorted(keys, np.arange(self.size) * (self.size + 1))

        # The stages' blocks of A come first, and then the two blocks of C that couple them.
        rows, columns = np.divmod(keys, self.size)
        own_rows, own_columns = rows[self.in_cells], columns[self.in_cells]
        all_rows = np.concatenate([rows, rows + self.size, own_rows, own_rows + self.size])
        all_columns = np.concatenate([columns, columns + self.size, own_columns + self.size, own_columns])
        numbered = sp.csr_array((np.arange(len(all_rows)), (all_rows, all_columns)))
        self.order = numbered.data
        self.of_step = sp.csr_array((np.ones(numbered.nnz), numbered.indices, numbered.indptr))
        self.last: lr.BatchLU | None = None

    def matrix(self, entries: np.ndarray) -> sp.csr_array:
        return sp.csr_array((entries, self.pattern.indices, self.pattern.indptr), self.pattern.shape)

    def combined(self, matrices: Matrices, factor: float) -> np.ndarray:
        """The entries of A + factor·C."""
        capacity = factor * matrices.capacity.reshape(len(self.in_cells), -1)
        total = matrices.stiffness + np.zeros(capacity.shape[1])
        total[self.in_cells] += capacity
        return total


class _Step:
    """Both stages in one system, for any matrices."""

    def __init__(self, patterns: StepPatterns, stages: list[Matrices], length: float) -> None:
        slopes = _SLOPES / length
        blocks = [patterns.combined(matrices, slopes[k, k]) for k, matrices in enumerate(stages)]
        blocks += [
            slopes[k, 1 - k] * each.capacity.reshape(len(patterns.in_cells), -1) for k, each in enumerate(stages)
        ]
        count = max(block.shape[1] for block in blocks)
        values = np.vstack([np.broadcast_to(block, (len(block), count)) for block in blocks])[patterns.order]
        if count > 1:
            patterns.last = lu = lr.BatchLU(patterns.of_step, values, reuse=patterns.last)
            self._solve: Callable[[np.ndarray, bool], np.ndarray] = lu.solve
            self.nbytes = lu.nbytes
        else:
            inverse = lr.inverse(sp.csr_array((values[:, 0], patterns.of_step.indices, patterns.of_step.indptr)))
            transpose = inverse.T
            self._solve = lambda block, transposed: (transpose if transposed else inverse) @ block
            self.nbytes = patterns.factor_bytes

    def solve(self, loads: np.ndarray, transposed: bool) -> np.ndarray:
        return self._solve(loads.reshape(-1, loads.shape[2]), transposed).reshape(loads.shape)


class Marcher:
    """Solves C ∂y/∂t + A y = load, for coefficients over (time, space) in a column for each outcome.

    `matrices_at` takes the number of a time. The first block of a load is the initial state, or with `is_steady` the
    load of the steady equation that gives it.
    """

    def __init__(
        self,
        grid: TimeGrid,
        patterns: StepPatterns,
        matrices_at: Callable[[int], Matrices],
        is_constant: bool,
        is_steady: bool,
    ) -> None:
        self.grid = grid
        self._patterns = patterns
        self._matrices_at = matrices_at
        self._is_constant = is_constant
        self._is_steady = is_steady
        self._constant: Matrices | None = None
        self._capacities: dict[bytes, np.ndarray] = {}
        self._digests: dict[int, tuple[bytes, bytes]] = {}
        self._steps: dict[tuple, _Step] = {}
        self._budget = _MEMORY_SHARE * allowed_bytes()
        self._steady: lr.BatchLU | None = None
        self._on_start = grid.derivative[
            np.arange(STAGES * grid.steps), np.arange(STAGES * grid.steps) // STAGES * STAGES
        ]

    @property
    def nbytes(self) -> int:
        """Of the factors that it keeps. Those of the first step stand for the others until they are made."""
        if self._whole_run:
            return len(set(self.grid.lengths)) * self._patterns.factor_bytes
        if not self._steps:
            self._step(0)
        expected = len(set(self.grid.lengths)) * next(iter(self._steps.values())).nbytes
        return int(max(self._kept_bytes, min(expected if self._is_constant else np.inf, self._budget)))

    @property
    def _kept_bytes(self) -> int:
        return sum(step.nbytes for step in self._steps.values())

    def shifted(self, reaction: np.ndarray) -> "Marcher":
        """With this diagonal added to A, and an initial state that is given."""

        def matrices_at(time: int) -> Matrices:
            matrices = self._matrices(time)
            stiffness = matrices.stiffness.copy()
            stiffness[self._patterns.diagonal] += reaction[:, None]
            return matrices._replace(stiffness=stiffness)

        return Marcher(self.grid, self._patterns, matrices_at, self._is_constant, is_steady=False)

    def solve(self, loads: np.ndarray, transposed: bool = False) -> np.ndarray:
        x = np.array(loads, order="C").reshape(len(self.grid.times), self._patterns.size, -1)
        if not transposed:
            x[0] = self._initial(x[0], transposed=False)
        if self._whole_run:
            self._solve_at_once(x, transposed)
        elif transposed:
            for step in reversed(range(self.grid.steps)):
                stages = x[STAGES * step + 1 : STAGES * (step + 1) + 1]
                if stages.any():
                    stages[...] = self._step(step).solve(stages, transposed=True)
                    x[STAGES * step] -= sum(self._from_start(step, k, stage) for k, stage in enumerate(stages))
        else:
            for step in range(self.grid.steps):
                stages = x[STAGES * step + 1 : STAGES * (step + 1) + 1]
                stages[...] = self.advance(step, x[STAGES * step], stages)
        if transposed:
            x[0] = self._initial(x[0], transposed=True)
        return x.reshape(loads.shape)

    @cached_property
    def _whole_run(self) -> tuple[lr.Operator, sp.sparray] | None:
        """The inverse over all nodes and the capacity, if there is one matrix for all times and outcomes."""
        if not self._is_constant:
            return None
        stiffness, capacity = self._matrices(0)
        if stiffness.shape[1] > 1 or capacity.shape[3] > 1:
            return None
        cells = np.arange(len(capacity) + 1)
        mass = sp.csr_array(sp.bsr_array((capacity[..., 0], cells[:-1], cells)))
        mass.data[np.abs(mass.data) <= _ROUNDING * np.abs(capacity).max(axis=(1, 2, 3)).repeat(capacity[0].size)] = 0
        mass.eliminate_zeros()
        derivative = self.grid.derivative[:, 1:]
        terms = [(self._patterns.matrix(stiffness[:, 0]), sp.eye_array(*derivative.shape)), (mass, derivative)]
        with _naming_a_singular_step():
            return lr.marching(lr.KroneckerOperator(terms)), mass

    def _solve_at_once(self, x: np.ndarray, transposed: bool) -> None:
        assert self._whole_run is not None
        inverse, mass = self._whole_run
        first = x[1 : STAGES + 1]
        if not transposed:
            first -= np.multiply.outer(self._on_start[:STAGES], mass @ x[0])
        x[1:] = ((inverse.T if transposed else inverse) @ x[1:].transpose(1, 0, 2)).transpose(1, 0, 2)
        if transposed:
            x[0] -= mass @ np.tensordot(self._on_start[:STAGES], first, 1)

    def advance(self, step: int, start: np.ndarray, loads: np.ndarray) -> np.ndarray:
        """The stages of a step, from the state at its `start`. `loads` run over (stage, space, column)."""
        if not (start.any() or loads.any()):
            return loads
        solver = self._step(step)
        return solver.solve(loads - [self._from_start(step, k, start) for k in range(STAGES)], transposed=False)

    def _from_start(self, step: int, stage: int, block: np.ndarray) -> np.ndarray:
        """The block that couples a stage to the start of its step. It is symmetric."""
        node = STAGES * step + stage
        capacity = self._capacities[self._digests[0 if self._is_constant else node + 1][1]]
        by_cell = self._on_start[node] * block.reshape(len(capacity), -1, block.shape[1])
        if capacity.shape[3] == 1:
            return (capacity[..., 0] @ by_cell).reshape(block.shape)
        return np.einsum("cijs,cjs->cis", capacity, by_cell).reshape(block.shape)

    def _initial(self, load: np.ndarray, transposed: bool) -> np.ndarray:
        if not (self._is_steady and load.any()):
            return load
        if self._steady is None:
            self._steady = lr.BatchLU(self._patterns.pattern, self._matrices(0).stiffness)
        return self._steady.solve(load, transposed)

    def _matrices(self, time: int) -> Matrices:
        if not self._is_constant:
            return self._matrices_at(time)
        self._constant = self._constant or self._matrices_at(0)
        return self._constant

    def _step(self, step: int) -> _Step:
        """Steps of one length and equal matrices share their factors."""
        times = [0 if self._is_constant else STAGES * step + 1 + stage for stage in range(STAGES)]
        stages = {time: self._matrices(time) for time in times if time not in self._digests}
        for time, matrices in stages.items():
            of_stiffness, of_capacity = (hashlib.sha1(np.ascontiguousarray(each).data).digest() for each in matrices)
            self._digests[time] = of_stiffness, of_capacity
            self._capacities.setdefault(of_capacity, matrices.capacity)

        digests = tuple(self._digests[time] for time in times)
        length = self.grid.lengths[step]
        key = length, digests
        if key in self._steps:
            return self._steps[key]
        both = [stages.get(time) or self._matrices(time) for time in times]
        with _naming_a_singular_step():
            made = _Step(self._patterns, both, length)
        if self._steps and self._kept_bytes + made.nbytes > self._budget:
            self._steps.popitem()  # the latest, so that a run of equal steps is still factorised once
        self._steps[key] = made
        return made


@contextlib.contextmanager
def _naming_a_singular_step() -> Iterator[None]:
    try:
        yield
    except lr.SingularError:
        raise lr.SingularError("the equation of a time step is singular: check the range of its coefficients") from None
