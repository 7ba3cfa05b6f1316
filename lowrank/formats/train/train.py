"""The tensor-train format."""

import itertools
import math
import operator
from collections.abc import Iterable, Sequence
from types import EllipsisType
from typing import Any, Self, TypeAlias, overload

import numpy as np
from numpy.typing import ArrayLike

from lowrank import checks
from lowrank.algebra import Deferred, Number
from lowrank.errors import InputError
from lowrank.formats.base import Format, compression, require_dense_fits
from lowrank.formats.matrix import LowRankMatrix
from lowrank.formats.train import contractions, drawing, extremes, reshaping, rounding, sketching
from lowrank.formats.train.chains import Chain, Combination, Cores, Entrywise, with_scale
from lowrank.runtime.randomness import generator
from lowrank.runtime.threads import one_thread, threads_for

_Selection: TypeAlias = slice | EllipsisType | list[int] | np.ndarray
_Weights: TypeAlias = Sequence[ArrayLike] | np.ndarray


class TensorTrain(Format):
    """A tensor whose entry (i, j, ...) is the product of the matrices cores[0][:, i, :], cores[1][:, j, :], ...

    Cores have shape (r, n, r′), with r = 1 first and r′ = 1 last. They are copied, and integers become float64.
    """

    def __init__(self, cores: Iterable[ArrayLike]) -> None:
        arrays = [checks.as_array(core, f"core {k}", ndim=3) for k, core in enumerate(cores)]
        checks.require_chain([array.shape for array in arrays])
        dtype = np.result_type(*{array.dtype for array in arrays})
        if not all(array.size for array in arrays):
            arrays = rounding.zero_cores(tuple(array.shape[1] for array in arrays), dtype)
        self._chain = Cores(tuple(checks.frozen(np.array(array, dtype, order="C")) for array in arrays))

    @classmethod
    def _adopt(cls, cores: Sequence[np.ndarray]) -> Self:
        train, dtype = cls.__new__(cls), np.result_type(*{core.dtype for core in cores})
        train._chain = Cores(tuple(checks.frozen(np.ascontiguousarray(core, dtype)) for core in cores))
        return train

    def __reduce__(self) -> tuple:
        return self._adopt, (self.cores,)

    @classmethod
    def from_dense(
        cls, array: ArrayLike, rtol: float = checks.DEFAULT_RTOL, atol: float = 0.0, max_rank: int | None = None
    ) -> Self:
        """The TT-SVD of `array`, truncated by `rtol`, `atol` and `max_rank` as in `truncate`."""
        checks.require_tolerances(rtol, atol, max_rank)
        values = checks.as_array(array, "array")
        if not values.ndim or not values.size:
            raise InputError(f"a train needs at least one axis and one entry, but the array has shape {values.shape}")
        return cls._adopt(reshaping.reshaped([values.reshape(1, -1, 1)], values.shape, rtol, atol, max_rank))

    @classmethod
    def from_matrix(cls, matrix: LowRankMatrix) -> Self:
        """The train of two cores that equals `matrix`."""
        return cls([matrix.left[None], matrix.right.T[:, :, None]])

    def to_matrix(self, split: int = 1) -> LowRankMatrix:
        """The unfolding whose rows run over the first `split` axes."""
        if not 0 < split < self.ndim:
            raise InputError(f"split must lie between 1 and {self.ndim - 1} for a train of {self.ndim} axes")
        rank = self.ranks[split]
        require_dense_fits((math.prod(self.shape[:split]) + math.prod(self.shape[split:]), rank), self.dtype)
        left, right = contractions.merged(self.cores[:split]), contractions.merged(self.cores[split:])
        return LowRankMatrix._adopt(left.reshape(-1, rank), right.reshape(rank, -1).T)

    def to_dense(self) -> np.ndarray:
        """The whole tensor as an array."""
        require_dense_fits(self.shape, self.dtype)
        if self.ndim == 1:
            return self.cores[0].flatten()
        sizes = np.cumsum(np.log(self.shape))
        middle = int(np.argmin(np.abs(sizes[:-1] - sizes[-1] / 2))) + 1
        return self.to_matrix(middle).to_dense().reshape(self.shape)

    @property
    def cores(self) -> tuple[np.ndarray, ...]:
        """The read-only cores."""
        return tuple(self._chain.cores)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._chain.shape

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @property
    def ranks(self) -> tuple[int, ...]:
        """One more than there are axes, starting and ending with 1. The zero tensor has ranks of 1."""
        return self._chain.ranks

    @property
    def rank(self) -> int:
        """The largest of `ranks`."""
        return max(self.ranks)

    @property
    def dtype(self) -> np.dtype:
        """The type of the entries."""
        return self._chain.dtype

    def conj(self) -> Self:
        """The complex conjugate."""
        return self._adopt([core.conj() for core in self.cores])

    @property
    def T(self) -> Self:
        """The axes in reverse order."""
        return self._adopt([core.T for core in reversed(self.cores)])

    def transpose(self, axes: Sequence[int] | None = None, rtol: float = 0.0) -> Self:
        """The train whose axis k is `axes`[k] of this one, truncated to `rtol`. By default the axes are reversed.

        Ranks can grow fast when coupled axes move apart.
        """
        checks.require_tolerances(rtol)
        checks.require_unmasked(axes, "axes")
        order = [
            contractions.axis_number(axis, self.ndim) for axis in (range(self.ndim)[::-1] if axes is None else axes)
        ]
        if sorted(order) != list(range(self.ndim)):
            raise InputError(f"axes must name each of the {self.ndim} axes once, not {axes}")
        if 4 * sum(a > b for a, b in itertools.combinations(order, 2)) > self.ndim * (
            self.ndim - 1
        ):  # over half the pairs
            return self.T.transpose([self.ndim - 1 - axis for axis in order], rtol)
        return self._adopt(reshaping.permuted(self.cores, order, rtol))

    def singular_values(self) -> list[np.ndarray]:
        """For each of the ndim − 1 bonds, the singular values of the unfolding there, in falling order."""
        with threads_for(self._chain.work):
            return reshaping.singular_values(self.cores)

    def orthogonalize(self, centre: int = 0) -> Self:
        """The same tensor with left-orthogonal cores before `centre` and right-orthogonal ones after it."""
        centre = contractions.axis_number(centre, self.ndim)
        return self._adopt(with_scale(*reshaping.orthogonalised(self.cores, centre), home=centre))

    def reshape(self, shape: Sequence[int], rtol: float = 0.0) -> Self:
        """The same entries in C order under a new shape, truncated to `rtol`. This also undoes `to_qtt`."""
        checks.require_tolerances(rtol)
        checks.require_unmasked(shape, "shape")
        shape = tuple(map(operator.index, np.ravel(shape)))
        if shape.count(-1) == 1 and all(shape):
            shape = tuple(math.prod(self.shape) // -math.prod(shape) if n == -1 else n for n in shape)
        if not shape or min(shape) < 1 or math.prod(shape) != math.prod(self.shape):
            raise InputError(f"cannot reshape a train of shape {self.shape} to {shape}")
        require_dense_fits((max(shape),), self.dtype)
        return self._adopt(reshaping.reshaped(self.cores, shape, rtol, 0.0, None))

    def to_qtt(self, rtol: float = checks.DEFAULT_RTOL) -> Self:
        """Each axis of size 2^L as L axes of size 2, the most significant bit first, truncated to `rtol`."""
        if any(n & (n - 1) for n in self.shape):
            raise InputError(f"QTT needs sizes that are powers of 2, not {self.shape}: use reshape for other factors")
        return self.reshape([2] * (math.prod(self.shape).bit_length() - 1) or [1], rtol)

    @overload
    def __getitem__(self, index: int | tuple[int, ...]) -> Any: ...  # a number, if there is an integer for each axis

    @overload
    def __getitem__(self, index: _Selection | tuple[int | _Selection, ...]) -> Self: ...

    def __getitem__(self, index: int | _Selection | tuple[int | _Selection, ...]) -> Self | np.inexact:
        """Index by integers, slices and `...`. A 1-D integer array selects along its own axis alone."""
        return self._train_or_number(contractions.indexed(self.cores, index))

    def entries(self, indices: ArrayLike) -> np.ndarray:
        """The entries at the rows of `indices`, an (m, ndim) integer array."""
        return contractions.entries(self.cores, checks.unmasked(indices, "indices"))

    @overload
    def sum(self, axes: None = None, weights: _Weights | None = None) -> np.inexact: ...

    @overload
    def sum(self, axes: int | Sequence[int], weights: _Weights | None = None) -> Self: ...

    def sum(self, axes: int | Sequence[int] | None = None, weights: _Weights | None = None) -> Self | np.inexact:
        """The sum over `axes`, with one vector of `weights` for each of them if given.

        It is a train of the other axes, or a number if none is left, as by default.
        """
        return self._train_or_number(contractions.summed(self.cores, axes, weights))

    def argmax(self) -> tuple[int, ...]:
        """The index of the greatest entry. Beyond two million entries this is a search, which can miss a peak."""
        with one_thread():
            return extremes.argmax(self.cores)

    def argmin(self) -> tuple[int, ...]:
        """The index of the least entry, found as in `argmax`."""
        return (-self).argmax()

    def sample(self, count: int, seed: int | np.random.Generator | None = 0, *, squared: bool = False) -> np.ndarray:
        """`count` random indices from `seed`, one to a row, in proportion to the entries or to their `squared` moduli.

        Slightly negative entries, as an approximated density has them, count as zero.
        """
        checks.require_count(count, "count", 0)
        if isinstance(seed, np.random.Generator | None):
            seed = int(np.random.default_rng(seed).integers(2**63))
        checks.require_count(seed, "seed", 0)
        with one_thread():
            return drawing.sample(self.cores, count, squared, generator(seed))

    def _constant(self, value: complex) -> Self:
        first, *rest = (np.ones((1, n, 1), self.dtype) for n in self.shape)
        return self._adopt([value * first, *rest])

    def _train_or_number(self, value: Any) -> Any:
        return self._adopt(value) if isinstance(value, list) else value

    def inner(self, other: Self) -> Number:
        """Σ conj(self)·`other`, as `lowrank.inner`."""
        checks.require_same_shape(self.shape, other.shape)
        with threads_for(math.sqrt(self._chain.work * other._chain.work)):
            return contractions.inner(self._chain, other._chain)

    def norm(self) -> float:
        """The Frobenius norm."""
        with threads_for(self._chain.work):
            return rounding.norm(self._chain)

    @classmethod
    def combine(
        cls, weights: Sequence[complex], vectors: Sequence[Self], *, rtol: float, atol: float, max_rank: int | None
    ) -> Self:
        """Σ `weights`[k]·`vectors`[k], truncated by `rtol`, `atol` and `max_rank`. Call it as `lowrank.combine`."""
        return cls._adopt(sketching.rounded(_combination(weights, vectors), rtol, atol, max_rank))

    @classmethod
    def _exact_sum(cls, weights: Sequence[complex], terms: Sequence[Self]) -> Self:
        return cls._adopt(_combination(weights, terms).formed())

    def _entrywise(self, other: Self) -> Self:
        return self._adopt(Entrywise(self._chain, other._chain).formed())

    def _entrywise_to_round(self, other: Self) -> "Unevaluated":
        return Unevaluated(Entrywise(self._chain, other._chain))

    def __repr__(self) -> str:
        saving = compression(self.shape, sum(core.size for core in self.cores))
        return f"TensorTrain(shape={abridged(self.shape)}, ranks={abridged(self.ranks)}, dtype={self.dtype}, {saving})"


class Unevaluated(Deferred):
    """A train whose cores have not been formed."""

    format = TensorTrain

    def __init__(self, chain: Chain) -> None:
        self._chain, self.shape = chain, chain.shape


def _combination(weights: Sequence[complex], terms: Sequence[Any]) -> Chain:
    return terms[0]._chain if tuple(weights) == (1,) else Combination(weights, [term._chain for term in terms])


def abridged(sizes: tuple[int, ...]) -> str:
    if len(sizes) <= 12:
        return str(sizes)
    middle = f"... {len(sizes) - 6} more up to {max(sizes[3:-3])} ..."
    return f"({', '.join(map(str, [*sizes[:3], middle, *sizes[-3:]]))})"
