"""The choice between multigrid and a factorisation, and the order of the unknowns."""

import contextlib
import threading
from typing import Any

import numpy as np
import scipy.sparse as sp

from lowrank import checks
from lowrank.errors import InputError
from lowrank.kernels import dense
from lowrank.operators.factor import Factor
from lowrank.operators.kinds import MatrixLike
from lowrank.sparse import lu
from lowrank.sparse.accelerator import LoopsFailed, accelerator
from lowrank.sparse.multigrid.cycle import Cycle
from lowrank.sparse.multigrid.iteration import Iteration, TooSlow
from lowrank.sparse.ordering import Graph

_STRIP = 32  # columns at a time: the loops gain little from more, and the Krylov basis grows with them
_LANES = 8  # a vector register or two: so many columns take no longer than one
_SINGLE_FROM, _MOST_HIDDEN = 1e-3, 4  # single precision halves the time, unless the trial finds more error than this
_FLOOR = 1e-12  # of a column's size, added in single precision: some processors take ages over subnormal numbers
_MOST_SPREAD = 1e6  # of the rows' sizes, in single precision: beyond it, that floor would swamp the small ones
_FINEST = 1e-13  # GMRES cannot tell a smaller residual from rounding
_CHEAP = 15  # a factorisation's work for each entry of the matrix, which no cycle beats
_PATIENCE = 3  # times the steps that pay, before a solve gives up what the set-up has cost
_MOST_STEPS = 150  # for a digit: what a user would wait for


def _steps_that_pay(graph: Graph, matrix: Any) -> float:
    """For a digit, so that a few hundred columns take as long as by a factorisation. Fitted on 2-D and 3-D meshes."""
    work = graph.work / (matrix.nnz or 1)
    return 0.3 * work**0.42 + work / 500 if work > _CHEAP else 0.0


def _checked(coarse: MatrixLike, rows: int) -> sp.csr_array:
    matrix = sp.csr_array(Factor.of(coarse, "coarse").explicit())
    if matrix.shape[0] != rows:
        raise InputError(f"coarse needs a row for each of a field's {rows} unknowns, not {matrix.shape[0]}")
    if not matrix.count_nonzero():
        raise InputError("coarse is zero, and so spans nothing")
    return matrix


class Multigrid:
    """Solves with a large sparse `matrix` from a mesh, to a relative error of about `rtol`, at a nearly linear cost.

    It factorises the matrix instead where that is quicker, or where a trial or a later solve shows that the cycle
    fails on it; `is_direct` then says so. Pass it as `factorize`, with `functools.partial` for the options.

    The matrix may couple several `fields` of equal size, one after the other. In each, `block_size` consecutive
    unknowns belong together, as those of a cell do. The columns of `coarse` span a smoother space for one field; by
    default it is found by aggregation. Its rows should add up to the constant function.

    The error is an estimate, from a trial with a known solution, and rounding limits it as it does for a factorisation.
    A complex or dense matrix is factorised. At a loose `rtol` the solver is not a linear map, which `gmres` and
    `projection` allow, and the other methods do not.
    """

    def __init__(
        self,
        matrix: MatrixLike,
        *,
        rtol: float = 1e-10,
        fields: int = 1,
        block_size: int = 1,
        coarse: MatrixLike | None = None,
    ) -> None:
        self._matrix = matrix = Factor.of(matrix, "matrix").explicit()
        self._options = {"rtol": rtol, "fields": fields, "block_size": block_size, "coarse": coarse}
        checks.require_count(fields, "fields", 1)
        checks.require_count(block_size, "block_size", 1)
        size = matrix.shape[0]
        if size != matrix.shape[1]:
            raise InputError(f"matrix must be square, but has shape {matrix.shape}")
        if size % (fields * block_size):
            raise InputError(f"the {size} rows are no multiple of fields × block_size = {fields} × {block_size}")
        if not 0 < rtol < 1:
            raise InputError(f"rtol must lie between 0 and 1, got {rtol}")
        self._coarse = None if coarse is None else _checked(coarse, size // fields)
        self._rtol, self._fields, self._block = max(rtol, _FINEST), fields, fields * block_size
        self._iterations: dict[bool, Iteration] = {}
        self._row_scales: dict[bool, np.ndarray] = {}
        self._factors: lu.SparseLU | lu.DenseLU | None = None
        self._graph: Graph | None = None
        self._lock, self._most_steps = threading.RLock(), 0.0
        if size and sp.issparse(matrix) and matrix.dtype.kind != "c":
            self._graph = Graph(matrix, np.arange(size).reshape(fields, -1).T.reshape(-1, self._block))
            self._order, self._most_steps = self._graph.banded_order, _steps_that_pay(self._graph, matrix)
            self._places, self._unit = np.argsort(self._order), float(np.abs(matrix.data).max(initial=0)) or 1.0
        self._solver(False)

    def __reduce__(self) -> tuple:
        return _rebuilt, (self._matrix, self._options)

    @property
    def is_direct(self) -> bool:
        """Whether it solves by a factorisation."""
        return self._factors is not None

    def _solver(self, transposed: bool) -> Iteration | lu.SparseLU | lu.DenseLU:
        with self._lock:
            while not (solver := self._factors or self._iterations.get(transposed)):
                if found := self._most_steps and self._iteration(transposed):
                    self._iterations[transposed] = found
                else:
                    self._give_up(transposed)
            return solver

    def _give_up(self, transposed: bool) -> None:
        """Factorise. If that cannot fit, the cycle first gets all the steps that a user would wait for."""
        with self._lock:
            self._iterations.pop(transposed, None)
            if self._graph and self._most_steps < _MOST_STEPS and not self._graph.fits:
                self._most_steps = _MOST_STEPS
            elif not self._factors:
                order, self._iterations = self._graph.elimination_order() if self._graph else None, {}
                self._factors = lu.factorize(self._matrix, order=order)

    def _iteration(self, transposed: bool) -> Iteration | None:
        matrix = sp.csr_array(self._matrix.T if transposed else self._matrix, dtype=float)[self._order][:, self._order]
        matrix.data /= self._unit
        rows = abs(matrix).sum(axis=1)
        may_be_single = self._rtol >= _SINGLE_FROM and rows.max() <= _MOST_SPREAD * rows.min()
        if may_be_single and (single := self._tried(matrix, np.float32)) and single.hidden <= _MOST_HIDDEN:
            return single
        self._row_scales.pop(transposed, None)
        if (found := self._tried(matrix, np.float64)) or self._coarse is not None or not matrix.diagonal().all():
            return found
        # Rows in units of their own, such as a Dirichlet row of the identity, hide the symmetry from the aggregation.
        scales = 1 / matrix.diagonal()
        self._row_scales[transposed] = scales[self._places, None]
        return self._tried(sp.diags_array(scales) @ matrix, np.float64) if np.ptp(scales) else None

    def _tried(self, matrix: sp.csr_array, dtype: type) -> Iteration | None:
        with (
            contextlib.suppress(TooSlow, LoopsFailed, np.linalg.LinAlgError, FloatingPointError),
            np.errstate(all="ignore"),
        ):
            coarse, patience = self._prolongation(), min(_PATIENCE * self._most_steps, _MOST_STEPS)
            constant = np.ones(matrix.shape[0]) if coarse is None else coarse.sum(axis=1)
            cycle = Cycle(matrix, self._fields, self._block, coarse, dtype)
            iteration = Iteration(matrix, cycle, self._fields, patience, constant)
            return iteration if iteration.steps <= self._most_steps else None
        return None

    def _prolongation(self) -> sp.csr_array | None:
        """For alternating fields, with its columns in the order of the rows that first use them."""
        if self._coarse is None:
            return None
        rows = self._coarse[self._order[:: self._fields]]
        used, first = np.unique(rows.indices, return_index=True)
        return sp.kron(rows[:, used[np.argsort(first)]], sp.eye_array(self._fields), format="csr").astype(float)

    def solve(self, b: np.ndarray) -> np.ndarray:
        """The solution for a vector `b`, or for each column of a matrix."""
        b = checks.as_array(b, "b")
        return self.solve_block(b[:, None])[:, 0] if b.ndim == 1 else self.solve_block(b)

    def solve_block(self, block: np.ndarray, transposed: bool = False) -> np.ndarray:
        """The solution for each column of a `block`, with the matrix or with its `transposed` form."""
        if block.ndim != 2 or len(block) != self._matrix.shape[0]:
            got = len(block) if block.ndim == 2 else f"shape {block.shape}"
            raise InputError(f"the right-hand sides need {self._matrix.shape[0]} rows, got {got}")
        if not isinstance(iteration := self._solver(transposed), Iteration):
            return iteration.solve(block, transposed)
        if block.dtype.kind == "c":
            return self.solve_block(block.real, transposed) + 1j * self.solve_block(block.imag, transposed)
        out, count = np.empty(block.shape, np.result_type(block, self._matrix.dtype)), block.shape[1]
        scaled = block * self._row_scales[transposed] if transposed in self._row_scales else block
        try:
            for start in range(0, count, _STRIP):
                self._solve_strip(iteration, scaled[:, start : start + _STRIP], out[:, start : start + _STRIP])
        except (TooSlow, LoopsFailed):
            self._give_up(transposed)
            return self.solve_block(block, transposed)
        return out

    def _solve_strip(self, iteration: Iteration, block: np.ndarray, out: np.ndarray) -> None:
        width, sizes = block.shape[1], dense.column_norms(block).astype(float)
        b = np.zeros((len(block), width + -width % _LANES * (width > 1)), iteration.dtype)
        floor = _FLOOR / len(b) * (b.dtype == np.float32)
        accelerator.require("place_rows", block, self._places, 1 / np.where(sizes > 0, sizes, 1), floor, b)
        with np.errstate(all="ignore"):
            x = iteration.solve(b, self._rtol)
        accelerator.require("place_rows", x[:, :width], self._order, sizes / self._unit, 0.0, out)


def _rebuilt(matrix: Any, options: dict[str, Any]) -> Multigrid:
    return Multigrid(matrix, **options)
