"""One-site TT-cross with maxvol pivots, made rank-adaptive by random enrichment.

Each bond has a left and a right index set. A sweep from left to right does this at axis k:

1. Evaluate the fibres f(I, :, J), where I is the left set before the axis, and J the right set after it.
2. Enrich them with the fibres at a few further right indices, so that the rank can grow.
3. Take the leading left singular vectors of all these as core k.
4. Let maxvol choose the next left set among the rows (I, :), which keeps the sets nested.

The next sweep does the same to the mirrored tensor, and the left sets become its right sets. Steps 1 and 4 are the
TT-cross of Oseledets and Tyrtyshnikov, "TT-cross approximation for multidimensional arrays", Linear Algebra Appl. 432
(2010). Step 2 is a randomised range finder by column sampling. The fibres are expressed in orthonormal interface
matrices, and the random ones carry importance weights, so the singular values in step 3 estimate those of the whole
unfolding.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from lowrank.formats.train.drawing import choose
from lowrank.formats.train.reshaping import orthogonalised
from lowrank.formats.train.train import TensorTrain
from lowrank.internal import adopt_train
from lowrank.kernels import dense, ranges
from lowrank.solvers.cross.black_box import BlackBox, all_indices, least_reliable
from lowrank.solvers.cross.proposals import Draws, Proposal

# A rank is accepted once this many further columns add nothing to it. A miss costs only another sweep.
OVERSAMPLING = 3
# Further columns come in batches of this share of the rank, so that a batch adds only that share to the cost.
BATCH_SHARE = 1 / 3
# Columns of the two-site superblock beyond the rank: enough for every value of a short axis.
_SUPERBLOCK_OVERSAMPLING = 24
# Singular values below this many machine epsilons are the function's own rounding errors.
_ROUNDING_EPSILONS = 8
# maxvol stops when no swap raises the volume by this factor. Smaller gains do not show in the error.
_MIN_VOLUME_GAIN = 1.05


def maxvol(matrix: np.ndarray) -> np.ndarray:
    """The rows of a dominant square submatrix: all other rows are combinations of them with coefficients up to about 1.

    Goreinov, Oseledets, Savostyanov, Tyrtyshnikov and Zamarashkin, "How to find a good submatrix" (2010).
    """
    rank = matrix.shape[1]
    rows = scipy.linalg.qr(matrix.T, mode="r", pivoting=True, check_finite=False)[1][:rank]
    coefficients = np.linalg.solve(matrix[rows].T, matrix.T).T
    # After a pivoted QR it needs far fewer swaps than there are rows. The limit only ends cycles of rounding errors.
    for _ in range(len(matrix)):
        row, column = np.unravel_index(np.abs(coefficients).argmax(), coefficients.shape)
        gain = coefficients[row, column]
        if abs(gain) < _MIN_VOLUME_GAIN:
            break
        rows[column] = row
        update = coefficients[row].copy()
        update[column] -= 1
        coefficients -= np.outer(coefficients[:, column], update / gain)
    return rows


class IndexSet(NamedTuple):
    """The pivots on one side of a bond. Each row of `indices` runs from the end of the train to the bond.

    `interface` holds the rows of that side's interface matrix at the pivots. The matrix is exp(`log_scale`) times an
    orthonormal one, whose own entries would underflow on a long train. `core` is its last factor, next to the bond.
    """

    indices: np.ndarray
    interface: np.ndarray
    log_scale: float
    core: np.ndarray

    @classmethod
    def empty(cls) -> "IndexSet":
        return cls(np.zeros((1, 0), np.int64), np.ones((1, 1)), 0.0, np.ones((1, 1, 1)))

    def interpolate(self, values: np.ndarray) -> np.ndarray:
        """The coefficients in the interface matrix of the columns that have these `values` at the pivots."""
        # Pivots in a high and in a low mode differ by many orders of magnitude.
        row_sizes = np.abs(self.interface).max(axis=1, keepdims=True)
        return np.linalg.solve(self.interface / row_sizes, values / row_sizes)

    def candidates(self, core: np.ndarray) -> np.ndarray:
        """The rows of the next interface matrix, (pivot, index on the axis, rank), among which its pivots lie."""
        return dense.matmul(self.interface, core.reshape(len(core), -1)).reshape(core.shape)

    def extended(self, core: np.ndarray, log_row_count: float | None = None) -> "IndexSet":
        """The set at the next bond, beyond a left-orthonormal `core`.

        Given the logarithm of the new interface matrix's number of rows, maxvol sees no row as longer than their root
        mean square. It would otherwise choose the far corners of the tensor, where a basis that was fitted to uniform
        samples is least accurate.
        """
        _, size, rank = core.shape
        candidates = self.candidates(core).reshape(-1, rank)
        if log_row_count is None:
            rows = maxvol(candidates)
        else:
            mean_length = math.sqrt(rank) * math.exp(self.log_scale - log_row_count / 2)
            rows = maxvol(candidates / np.maximum(dense.column_norms(candidates.T), mean_length)[:, None])
        indices = np.column_stack([self.indices[rows // size], rows % size])
        scale = 1 / np.abs(candidates[rows]).max()
        return IndexSet(indices, scale * candidates[rows], self.log_scale + math.log(scale), scale * core)


class Enrichment(NamedTuple):
    """Where a sweep finds further columns.

    Random ones come from the `proposal`. Those through the `required` indices count in full, however small they are.
    A function that `is_concentrated` also gets columns of the two-site superblock, evenly along the next axis. Its
    columns depend most on that axis, whose tails the proposal seldom reaches.
    """

    proposal: Proposal
    required: np.ndarray
    is_concentrated: bool = False


class _Columns(NamedTuple):
    """Columns of an unfolding. With their weights they have about the Gram matrix of all its columns."""

    values: np.ndarray
    log_weights: np.ndarray


class TTCross:
    """Sweeps in alternating directions."""

    def __init__(self, f: BlackBox, rng: np.random.Generator) -> None:
        self._f = f
        self._rng = rng
        self._is_mirrored = False
        # The set at position j spans the last j axes.
        self._right_sets: list[IndexSet] = []
        self._interpolant: TensorTrain | None = None

    def sweep(self, guess: TensorTrain | None, enrichment: Enrichment, threshold: float, max_rank: int) -> TensorTrain:
        """The interpolant. Each bond drops the relative `threshold` of its singular values, or stops at `max_rank`.

        The right index sets come from the `guess`. Without one, the sweep has only its random columns.
        """
        # The last interpolant keeps the sets that it was made with, so most of its fibres are in the cache.
        if guess is not self._interpolant:
            self._right_sets = [] if guess is None else _right_index_sets(guess)
            self._is_mirrored = False

        # The draws run from the far end towards the bond, as right index sets do.
        if self._is_mirrored:
            draws = enrichment.proposal.draw(max_rank + OVERSAMPLING, self._rng)
            required = enrichment.required
        else:
            draws = enrichment.proposal.reversed().draw(max_rank + OVERSAMPLING, self._rng)
            required = enrichment.required[:, ::-1]

        left_sets = [IndexSet.empty()]
        for size, log_row_count in zip(self._shape[:-1], np.cumsum(np.log(self._shape))):
            left = left_sets[-1]
            basis = self._column_basis(left, draws, required, enrichment.is_concentrated, threshold, max_rank)
            core = basis.reshape(len(left.indices), size, -1)
            left_sets.append(left.extended(core, None if enrichment.is_concentrated else log_row_count))
        last_core = self._fibres(left_sets[-1], IndexSet.empty().indices).reshape(-1, self._shape[-1], 1)

        cores = [left.core for left in left_sets[1:]] + [last_core]
        train = adopt_train([core.astype(self._f.dtype) for core in cores])
        if self._is_mirrored:
            train = train.T
        self._interpolant = train
        self._right_sets = left_sets
        self._is_mirrored = not self._is_mirrored
        return train

    @property
    def _shape(self) -> tuple[int, ...]:
        return self._f.shape[::-1] if self._is_mirrored else self._f.shape

    def _fibres(self, left: IndexSet, right_indices: np.ndarray) -> np.ndarray:
        """f(I, :, J) in the left interface matrix, with a row for each (coefficient, index on the axis)."""
        rank, axis = left.indices.shape
        size = self._shape[axis]
        count = len(right_indices)
        indices = np.empty((rank, size, count, len(self._shape)), np.int64)
        view = indices[..., ::-1] if self._is_mirrored else indices
        view[..., :axis] = left.indices[:, None, None]
        view[..., axis] = np.arange(size)[:, None]
        view[..., axis + 1 :] = right_indices[:, ::-1]
        values = self._f(indices.reshape(-1, len(self._shape)))
        return left.interpolate(values.reshape(rank, size * count)).reshape(rank * size, count)

    def _column_basis(
        self, left: IndexSet, draws: Draws, required: np.ndarray, superblock: bool, threshold: float, max_rank: int
    ) -> np.ndarray:
        """Steps 1 to 3. Random columns are added until they stop raising the rank."""
        right_shape = self._shape[: left.indices.shape[1] : -1]
        length = len(right_shape)
        known_rank = len(self._right_sets[length].indices) if self._right_sets else 0
        required_fibres = self._fibres(left, required[:, :length])
        threshold = max(threshold, _ROUNDING_EPSILONS * dense.epsilon(self._f.dtype))

        def leading_vectors(parts: list[_Columns]) -> np.ndarray:
            matrix = np.hstack([_weighted(parts), _equilibrated(required_fibres, self._f.dtype)])
            vectors, values, _ = ranges.svd(matrix)
            rank = ranges.rank_for(values, threshold * dense.frobenius(values), max_rank)
            return vectors[:, : max(rank, 1)]

        fixed = self._pivot_columns(left, length, superblock)
        # Without a right set, the rank of the previous bond is the best guess.
        count = OVERSAMPLING if known_rank else len(left.indices) + OVERSAMPLING
        sampled = required_fibres[:, :0]
        while known_rank + count < math.prod(right_shape):
            sampled = np.hstack([sampled, self._fibres(left, draws.indices[sampled.shape[1] : count, :length])])
            log_probabilities = draws.log_conditionals[:count, :length].sum(axis=1)
            basis = leading_vectors([*fixed, _Columns(sampled, -(log_probabilities + math.log(count)) / 2)])
            rank = basis.shape[1]
            needed = rank + OVERSAMPLING - known_rank
            if needed <= count or rank in (len(basis), max_rank):
                return basis
            # Geometric growth keeps the number of SVDs logarithmic in the rank.
            count = min(max(needed, count + int(BATCH_SHARE * rank)), len(draws.indices))
        every_column = self._fibres(left, all_indices(right_shape))
        return leading_vectors([_Columns(every_column, np.zeros(every_column.shape[1]))])

    def _pivot_columns(self, left: IndexSet, length: int, superblock: bool) -> list[_Columns]:
        """The columns that come from the right index set on the last `length` axes."""
        if not self._right_sets:
            return []
        right = self._right_sets[length]
        coefficients = right.interpolate(self._fibres(left, right.indices).T).T
        parts = [_Columns(coefficients, np.full(len(right.indices), right.log_scale))]
        if superblock:
            indices, log_weights = _superblock_sample(self._right_sets[length - 1], right.core, self._rng)
            parts.append(_Columns(self._fibres(left, indices), log_weights))
        return parts


def _right_index_sets(train: TensorTrain) -> list[IndexSet]:
    cores, _ = orthogonalised(train.cores, 0)
    sets = [IndexSet.empty()]
    for core in reversed(cores[1:]):
        sets.append(sets[-1].extended(core.T))
    return sets


def _superblock_sample(outer: IndexSet, core: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Right indices (a pivot of `outer`, an index on the axis of `core`), and their log weights.

    Two-site cross would take every such pair. This sample is stratified along the axis, and pairs each index with a
    pivot, drawn by its leverage score.
    """
    pivot_count, size, rank = core.shape
    # One pivot for each index serves a chain of neighbours. A rank above the size shows that distant axes are coupled.
    count = min(max(size, rank), rank + _SUPERBLOCK_OVERSAMPLING)
    on_axis = ((np.arange(count) + rng.random()) * size / count).astype(np.int64)
    # What a value at each pivot contributes to the norm of the interpolant.
    pivot_weights = dense.column_norms(outer.interpolate(np.eye(pivot_count)))
    rows = outer.candidates(core)[:, on_axis] * pivot_weights[:, None, None]
    leverages = (np.abs(rows) ** 2).sum(axis=2).T + np.finfo(float).tiny
    pivots = choose(leverages, rng)
    probabilities = leverages[np.arange(count), pivots] / leverages.sum(axis=1)
    # Truncated importance weights: an unlikely pivot stands for no more than all of them.
    multiplicities = np.minimum(1 / probabilities, pivot_count) * size / count
    log_weights = outer.log_scale + np.log(pivot_weights[pivots] * np.sqrt(multiplicities))
    return np.column_stack([outer.indices[pivots], on_axis]), log_weights


def _weighted(parts: list[_Columns]) -> np.ndarray:
    """The columns times their weights, scaled to norm 1. Either factor alone may be beyond the range of a float."""
    matrix = np.hstack([part.values for part in parts])
    sizes = np.maximum(np.abs(matrix).max(axis=0), np.finfo(float).tiny)
    log_sizes = np.log(sizes) + np.concatenate([part.log_weights for part in parts])
    return _normalised(matrix / sizes * np.exp(log_sizes - log_sizes.max()))


def _equilibrated(matrix: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Columns of equal size, so that a low mode is kept beside a high one. Those near underflow have too few digits."""
    sizes = np.abs(matrix).max(axis=0)
    is_kept = sizes > least_reliable(dtype)
    return _normalised(matrix[:, is_kept] / sizes[is_kept])


def _normalised(matrix: np.ndarray) -> np.ndarray:
    return matrix / dense.frobenius(matrix) if matrix.any() else matrix
