"""The inverse of a space–time operator by marching: block substitution along the time axis."""

import math
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from lowrank import checks
from lowrank.errors import InputError, InputTypeError
from lowrank.formats.matrix import LowRankMatrix
from lowrank.formats.train.train import TensorTrain
from lowrank.internal import adopt_train, terms_of
from lowrank.kernels import dense, ranges
from lowrank.operators.base import Operator
from lowrank.operators.factor import Factor
from lowrank.operators.kronecker import KroneckerOperator
from lowrank.preconditioners.factorizations import Entries, Factorizations
from lowrank.preconditioners.mean_part import mean_diagonal
from lowrank.runtime.memory import require_memory
from lowrank.runtime.randomness import Measured, generator, sampled_norm
from lowrank.sparse.lu import SparseLU
from lowrank.sparse.protocol import Factorize

# The stages of a step are factorised together. No usual scheme has more, and the work grows as their cube.
_MAX_STAGES = 8
# Eigenvalues nearer to the real axis than this angle may have nearly parallel eigenvectors.
_MIN_ANGLE = 0.1
# The slices of a factored vector, their solutions, and the work of factoring those again.
_SLICE_COPIES = 4
# Each probe is a whole trajectory, which holds many directions in space. So many fill the vector registers of a solve.
_PROBES = 8
# With at most so many parameters each is its own probe, and a norm is exact.
_MAX_EXACT = 16
# A core that earlier products have formed has about so many roundings as noise, of full rank.
_ROUNDINGS = 32

SpaceTimeTerm = tuple[Factor, sp.csr_array]


def marching(operator: KroneckerOperator, *, factorize: Factorize | None = None) -> Operator:
    """The inverse of a space–time operator, which marches through the time steps.

    Parameters
    ----------
    operator : KroneckerOperator
        Its first axis is space and its second time. The time factors must be block triangular, as those of every
        time-stepping scheme and of its adjoint are. Any further axes hold parameters.
    factorize : callable, optional
        For the matrix of one step, as in `inverse`.

    Returns
    -------
    Operator
        With two axes it is the exact inverse. Each factor on a further axis is replaced by the mean of its diagonal,
        which gives the mean-based preconditioner of a stochastic Galerkin system in time. With two axes, an array may
        have a third over several right-hand sides. It computes and answers in double precision.

    Raises
    ------
    InputError
        If the time factors couple more than 8 indices both ways, as periodic ones do.
    SingularError
        If the matrix of a step is singular.

    Notes
    -----
    Steps with equal matrices share one factorisation, and the transpose shares them all. A product forms the whole
    space–time array for each of a train's second ranks. ``solve`` with three axes needs only a few such arrays.

    Examples
    --------
    Three steps of the implicit Euler method for y′ + 2y = 2, with y(0) = 0:

    >>> import numpy as np
    >>> import lowrank as lr
    >>> D = np.eye(3) - np.eye(3, k=-1)
    >>> A = lr.KroneckerOperator([(np.eye(1), D), (2 * np.eye(1), np.eye(3))])
    >>> (lr.marching(A) @ np.full((1, 3), 2.0)).round(4).tolist()
    [[0.6667, 0.8889, 0.963]]
    """
    if not is_space_time(operator):
        raise InputTypeError(
            f"marching needs a square KroneckerOperator with explicit factors on its second axis; got {operator!r}"
        )
    terms = mean_terms(operator)
    if time_steps(terms) is None:
        raise InputError(
            f"marching needs time factors that are block triangular, with blocks of at most {_MAX_STAGES} rows"
        )
    return Marching(BlockSubstitution(terms, factorize), operator.row_shape, operator.dtype)


def is_space_time(operator: Any) -> bool:
    if not isinstance(operator, KroneckerOperator) or operator.row_shape != operator.column_shape:
        return False
    return len(operator.row_shape) > 1 and all(term.factors[1].is_explicit for term in terms_of(operator))


def mean_terms(operator: KroneckerOperator) -> list[SpaceTimeTerm]:
    """Each space factor with its time factor, after the other factors have been replaced by their means."""
    in_time: dict[Factor, Any] = {}
    for weight, (space, time, *others) in terms_of(operator):
        weight = weight * math.prod(mean_diagonal(factor) for factor in others)
        matrix = sp.csr_array(time.matrix, dtype=np.result_type(operator.dtype, float))
        in_time[space] = in_time.get(space, 0) + weight * matrix
    terms = [(space, sp.csr_array(time)) for space, time in in_time.items() if time.count_nonzero()]
    return terms or [(space, sp.csr_array(time)) for space, time in in_time.items()]


def time_steps(terms: Sequence[SpaceTimeTerm]) -> list[slice] | None:
    """The diagonal blocks, in the order of their solution. None if one is too large."""
    rows, columns = np.hstack([time.nonzero() for _, time in terms])
    size = terms[0][1].shape[0]
    forward = _diagonal_blocks(rows, columns, size)
    backward = _diagonal_blocks(columns, rows, size)[::-1]
    steps = max(forward, backward, key=len)
    return steps if all(step.stop - step.start <= _MAX_STAGES for step in steps) else None


def _diagonal_blocks(rows: np.ndarray, columns: np.ndarray, size: int) -> list[slice]:
    """The finest for which these entries lie in the block lower triangle."""
    reach = np.arange(size)
    np.maximum.at(reach, rows, columns)
    ends = np.flatnonzero(np.maximum.accumulate(reach) == np.arange(size)) + 1
    return [slice(start, end) for start, end in pairwise([0, *ends.tolist()])]


def parameter_probes(count: int, rng: np.random.Generator) -> np.ndarray:
    """Columns Ω with E[Ω Ωᵀ] = I, for an axis of `count` parameters.

    Each row is a random unit vector. Rows of random signs would repeat, and miss the difference of their parameters.
    """
    if count <= _MAX_EXACT:
        return np.eye(count)
    probes = rng.standard_normal((count, _PROBES))
    return probes / np.linalg.norm(probes, axis=1, keepdims=True)


def slices_of(train: TensorTrain, probes: np.ndarray) -> np.ndarray:
    """The product of its third axis with the `probes`, over (time, space, probe)."""
    size, times, _ = train.shape
    what = f"marching {probes.shape[1]} slices of {size:,} × {times:,} unknowns"
    require_memory(_SLICE_COPIES * probes.shape[1] * size * times, train.dtype, what, "use fewer steps or unknowns")
    first, second, third = train.cores
    return _slices(first[0], np.tensordot(second, third[..., 0] @ probes, 1))


def _slices(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The product of two cores, over (time, space, last rank).

    A sum of trains has a high first rank, but often few profiles in time. The large product is then one with those.
    """
    rank, times, last_rank = second.shape
    # With these sizes in it, what is rounding in the second core is rounding in the product.
    sizes = dense.column_norms(first)
    unfolding = (sizes[:, None, None] * second).transpose(1, 0, 2).reshape(times, -1)
    noise = _ROUNDINGS * dense.epsilon(unfolding.dtype) * dense.frobenius(unfolding)
    profiles = ranges.sampled_range(unfolding[:, :0], unfolding, noise, generator())
    count = profiles.shape[1]
    if not 0 < count < rank:
        return _by_time(first, second)
    weights = dense.matmul(dense.adjoint(profiles), unfolding).reshape(count, rank, last_rank)
    of_profiles = _by_time(first / np.where(sizes > 0, sizes, 1), weights.transpose(1, 0, 2))
    return dense.matmul(profiles, of_profiles.reshape(count, -1)).reshape(times, len(first), last_rank)


def _by_time(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    columns = dense.matmul(first, second.reshape(len(second), -1))
    return np.ascontiguousarray(columns.reshape(len(first), *second.shape[1:]).transpose(1, 0, 2))


def norm_from_slices(slices: np.ndarray, probes: np.ndarray) -> Measured:
    norms = dense.column_norms(slices.reshape(-1, slices.shape[2]))
    size = dense.frobenius(norms)
    if len(probes) <= _MAX_EXACT or not 0 < size < math.inf:
        return Measured(size)
    return sampled_norm((norms / size) ** 2).over(1 / size)


class _Coupling(NamedTuple):
    """What solved time indices add to a step: `space` times their combinations. They begin at its `offset`."""

    space: Factor
    offset: int
    weights: np.ndarray


class _Step:
    """The solver of one diagonal block, for arrays over (stage, space, right-hand side).

    Two stages of two real terms, with conjugate eigenvalues in time, take one complex solve: Butcher, BIT 16 (1976).
    """

    def __init__(
        self, blocks: list[tuple[Factor, np.ndarray]], factorizations: Factorizations, may_split: bool
    ) -> None:
        self._eigenvectors = None
        if may_split and len(blocks) == 2 and blocks[0][1].shape == (2, 2):
            (first, scalar), (second, stages) = sorted(blocks, key=lambda block: abs(block[1][0, 1]))
            values, vectors = np.linalg.eig(stages)
            if np.array_equal(scalar, scalar[0, 0] * np.eye(2)) and abs(values[0].imag) > _MIN_ANGLE * abs(values[0]):
                self._eigenvectors = np.linalg.inv(vectors)[0], vectors[:, 0]
                blocks = [(first, scalar[:1, :1]), (second, values[:1, None])]
        entries: Entries = {}
        for space, block in blocks:
            for i, j in np.argwhere(block).tolist():
                entries.setdefault((i, j), {})[space] = block[i, j]
        self.shared = factorizations.get(entries, [blocks[0][0].shape[0]] * len(blocks[0][1]))

    def solve(self, loads: np.ndarray, transposed: bool) -> np.ndarray:
        if self._eigenvectors is None:
            return self._solve(loads, transposed)
        if loads.dtype.kind == "c":
            return self.solve(loads.real, transposed) + 1j * self.solve(loads.imag, transposed)
        into, out_of = self._eigenvectors[:: -1 if transposed else 1]
        (solved,) = self._solve((into[0] * loads[0] + into[1] * loads[1])[None], transposed)
        return np.array([(2 * factor * solved).real for factor in out_of])

    def _solve(self, loads: np.ndarray, transposed: bool) -> np.ndarray:
        """The factors are those of the matrix with each block column over its divisor."""
        solver, is_of_transpose, divisors = self.shared
        scales = 1 / np.reshape(divisors, (-1, 1, 1))
        rhs = (loads * scales if transposed else loads).reshape(-1, loads.shape[2])
        solved = solver.solve(rhs, transposed != is_of_transpose).reshape(loads.shape)
        return solved if transposed else solved * scales


class BlockSubstitution:
    """Solves with Σ space ⊗ time, for arrays over (time, space, right-hand side)."""

    def __init__(self, terms: Sequence[SpaceTimeTerm], factorize: Factorize | None = None) -> None:
        steps = time_steps(terms)
        assert steps is not None
        self._terms = terms
        self._steps = steps
        self._dtype = np.result_type(*(part.dtype for term in terms for part in term))
        self._couplings: dict[bool, list[list[_Coupling]]] = {}

        factorizations = Factorizations(factorize)
        # A user's solver need not take a complex matrix.
        may_split = factorize is None and self._dtype.kind != "c"
        made: dict[tuple, _Step] = {}
        self._solvers = []
        for step in steps:
            key = _pattern(step, terms)
            if key not in made:
                blocks = [(space, _rows(time, step, step)) for space, time in terms]
                made[key] = _Step([block for block in blocks if block[1].any()] or blocks, factorizations, may_split)
            self._solvers.append(made[key])
        for solver, count in Counter(step.shared.solver for step in self._solvers).items():
            if isinstance(solver, SparseLU):
                solver.repeats = count

    def _couplings_of(self, transposed: bool) -> list[list[_Coupling]]:
        if transposed not in self._couplings:
            terms = [(space.T, sp.csr_array(time.T)) if transposed else (space, time) for space, time in self._terms]
            made: dict[tuple, list[_Coupling]] = {}
            keys = [_pattern(step, terms) for step in self._steps]
            for key, step in dict(zip(keys, self._steps)).items():
                made[key] = _couplings_to(step, terms)
            self._couplings[transposed] = [made[key] for key in keys]
        return self._couplings[transposed]

    def solve(self, loads: np.ndarray, transposed: bool = False) -> np.ndarray:
        x = np.array(loads, np.result_type(loads, self._dtype), order="C")
        plan = list(zip(self._steps, self._solvers, self._couplings_of(transposed)))
        for step, solver, couplings in plan[:: -1 if transposed else 1]:
            stages = x[step]
            for space, offset, weights in couplings:
                earlier = x[step.start + offset :][: weights.shape[1]]
                known = dense.matmul(weights, earlier.reshape(len(earlier), -1))
                for stage, part in zip(stages, known.reshape(stages.shape)):
                    stage -= space.times(part)
            if stages.any():
                x[step] = solver.solve(stages, transposed)
        return x


def _pattern(step: slice, terms: Sequence[SpaceTimeTerm]) -> tuple:
    """Equal for steps whose rows are shifts of each other."""
    parts = []
    for _, time in terms:
        starts = time.indptr[step.start : step.stop + 1]
        entries = slice(starts[0], starts[-1])
        parts += [starts - starts[0], time.indices[entries] - step.start, time.data[entries]]
    return tuple(part.tobytes() for part in parts)


def _rows(matrix: sp.csr_array, rows: slice, columns: slice) -> np.ndarray:
    """A dense block. SciPy's slicing would take longer than a small step's solve."""
    block = np.zeros((rows.stop - rows.start, columns.stop - columns.start), matrix.dtype)
    for row, (start, end) in zip(block, pairwise(matrix.indptr[rows.start : rows.stop + 1])):
        places = matrix.indices[start:end] - columns.start
        is_inside = (places >= 0) & (places < len(row))
        row[places[is_inside]] = matrix.data[start:end][is_inside]
    return block


def _couplings_to(step: slice, terms: Sequence[SpaceTimeTerm]) -> list[_Coupling]:
    couplings = []
    for space, time in terms:
        entries = slice(time.indptr[step.start], time.indptr[step.stop])
        columns = time.indices[entries][time.data[entries] != 0]
        columns = columns[(columns < step.start) | (columns >= step.stop)]
        if len(columns):
            earlier = slice(columns.min(), columns.max() + 1)
            couplings.append(_Coupling(space, earlier.start - step.start, _rows(time, step, earlier)))
    return couplings


class Marching(Operator):
    def __init__(
        self, substitution: BlockSubstitution, axes: tuple[int, ...], dtype: np.dtype, transposed: bool = False
    ) -> None:
        self._substitution = substitution
        self._axes = axes
        self._transposed = transposed
        self.shape = (math.prod(axes),) * 2
        self.dtype = dtype

    @property
    def T(self) -> Operator:
        return Marching(self._substitution, self._axes, self.dtype, not self._transposed)

    def on_slices(self, slices: np.ndarray) -> np.ndarray:
        """For an array over (time, space, right-hand side)."""
        return self._substitution.solve(slices, self._transposed)

    def norm_of_product(self, train: TensorTrain) -> Measured:
        """For a train of three axes."""
        probes = parameter_probes(train.shape[2], generator(1))
        return norm_from_slices(self.on_slices(slices_of(train, probes)), probes)

    def apply(self, x: Any) -> Any:
        size, times = self._axes[:2]
        if isinstance(x, np.ndarray):
            has_several_columns = len(self._axes) == 2 and x.shape[:-1] == self._axes
            if x.shape != self.shape[1:] and not has_several_columns:
                checks.require_same_shape(self._axes, x.shape)
            solved = self.on_slices(x.reshape(size, times, -1).transpose(1, 0, 2))
            return solved.transpose(1, 0, 2).reshape(x.shape)
        if not isinstance(x, LowRankMatrix | TensorTrain):
            raise InputTypeError(f"marching acts on arrays, factored matrices or trains, not on {x!r}")
        checks.require_same_shape(self._axes, x.shape)
        if isinstance(x, LowRankMatrix):
            return (self @ TensorTrain.from_matrix(x)).to_matrix()
        first, second, *others = x.cores
        require_memory(_SLICE_COPIES * size * second[0].size, x.dtype, "marching this train", "truncate it first")
        solved = self.on_slices(_slices(first[0], second))
        columns = solved.transpose(1, 0, 2).reshape(size, -1)
        factored = LowRankMatrix.from_dense(columns, rtol=dense.epsilon(solved.dtype))
        middle = factored.right.T.reshape(factored.rank, times, second.shape[2])
        if not factored.rank:
            return 0 * x
        return adopt_train([factored.left[None], middle, *others])
