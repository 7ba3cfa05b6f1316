"""Trains, and sums and products of them, seen only through contractions with one core at a time.

Rounding needs no more than this, so it never forms the large cores of a sum or a product. The functions at the end
keep a power of 2 apart from an array, as a product along hundreds of cores can leave the range of a float.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from lowrank.kernels.dense import frobenius, matmul, times_maybe_lower
from lowrank.runtime.memory import require_memory
from lowrank.runtime.threads import SMALL

# Entries within 2^±8 of 1 are far from overflow, even squared in float32. Most matrices then need no rescaling.
_HARMLESS_EXPONENT = 8
# A power of 2 that takes any float to infinity or zero, and still fits the C int that ldexp needs.
_MAX_EXPONENT = 4000
# One core may hold this fraction of the exponent range. The rest is room for the sums and products that use it.
_USABLE_EXPONENT_RANGE = 0.9
# Two cores within this fraction of the exponent range have a product that is within half of it.
_MULTIPLIABLE_EXPONENT_RANGE = 0.25


class Chain(ABC):
    """A tensor in TT format whose cores need not exist as arrays."""

    shape: tuple[int, ...]
    ranks: tuple[int, ...]
    dtype: np.dtype
    typical_rank: int  # a guess at the rank after rounding

    @abstractmethod
    def left(self, k: int, matrix: np.ndarray) -> np.ndarray:
        """`matrix` (m, r) times core k, of shape (m, n, r′)."""

    @abstractmethod
    def right(self, k: int, matrix: np.ndarray) -> np.ndarray:
        """Core k times `matrix` (r′, m), of shape (r, n, m)."""

    @abstractmethod
    def core(self, k: int) -> np.ndarray:
        """Core k itself."""

    def _core_shapes(self) -> Iterator[tuple[int, int, int]]:
        return zip(self.ranks, self.shape, self.ranks[1:])

    @property
    def work(self) -> int:
        """The multiply-adds of contracting the largest core."""
        return max(r * n * s * min(r, s) for r, n, s in self._core_shapes())

    def formed(self) -> list[np.ndarray]:
        """All the cores."""
        entries = sum(map(math.prod, self._core_shapes()))
        remedy = "round it without forming it, by combine, multiply or truncate(A.apply(x))"
        require_memory(entries, self.dtype, f"the exact result, of rank {max(self.ranks):,},", remedy)
        return [self.core(k) for k in range(len(self.shape))]


class Cores(Chain):
    """A train whose cores are at hand."""

    def __init__(self, cores: Sequence[np.ndarray]) -> None:
        self.cores = cores
        self.shape = tuple(core.shape[1] for core in cores)
        self.ranks = (1, *(core.shape[2] for core in cores))
        self.dtype = np.result_type(*{core.dtype for core in cores})
        self.typical_rank = max(self.ranks)

    def left(self, k: int, matrix: np.ndarray) -> np.ndarray:
        product = matmul(matrix, self.cores[k].reshape(self.ranks[k], -1))
        return product.reshape(len(matrix), self.shape[k], -1)

    def right(self, k: int, matrix: np.ndarray) -> np.ndarray:
        product = times_maybe_lower(self.cores[k].reshape(-1, self.ranks[k + 1]), matrix)
        return product.reshape(self.ranks[k], self.shape[k], -1)

    def core(self, k: int) -> np.ndarray:
        return self.cores[k]

    def balanced(self) -> "Cores":
        """The same train, with cores that can be multiplied by another's without overflow or underflow.

        A tiny train that was divided by its norm has one tiny core and one huge one.
        """
        exponents = self._exponents
        if max(map(abs, exponents)) < _MULTIPLIABLE_EXPONENT_RANGE * np.finfo(self.dtype).maxexp:
            return self
        shares = _equal_shares(sum(exponents), len(exponents))
        return Cores([scaled(core, share - own) for core, own, share in zip(self.cores, exponents, shares)])

    @cached_property
    def _exponents(self) -> list[int]:
        """The binary exponent of each core's norm."""
        return [math.frexp(frobenius(core))[1] for core in self.cores]


class Combination(Chain):
    """A weighted sum. Its cores are block diagonal, but for a row at the start and a column at the end."""

    def __init__(self, weights: Sequence[complex], parts: Sequence[Chain]) -> None:
        self._weights = weights
        self._parts = parts
        self.shape = parts[0].shape
        # For each bond, the indices that belong to each part. At the two ends all parts share the one index.
        shared = [slice(0, 1)] * len(parts)
        inner_bonds = zip(*(part.ranks[1:-1] for part in parts))
        self._spans = [shared, *map(_consecutive_slices, inner_bonds), shared]
        self.ranks = tuple(spans[-1].stop for spans in self._spans)
        self.dtype = np.result_type(*{part.dtype for part in parts}, *weights)
        self.typical_rank = max(part.typical_rank for part in parts)

    def _is_last(self, k: int) -> bool:
        return k == len(self.shape) - 1

    def _blocks(self, k: int) -> Iterator[tuple[complex, Chain, slice, slice]]:
        """Each part with its weight, rows and columns in core k. The weights go into the last core."""
        weights = self._weights if self._is_last(k) else [1.0] * len(self._parts)
        return zip(weights, self._parts, self._spans[k], self._spans[k + 1])

    def left(self, k: int, matrix: np.ndarray) -> np.ndarray:
        pieces = [part.left(k, weight * matrix[:, rows]) for weight, part, rows, _ in self._blocks(k)]
        return np.sum(pieces, axis=0) if self._is_last(k) else np.concatenate(pieces, axis=2)

    def right(self, k: int, matrix: np.ndarray) -> np.ndarray:
        pieces = [part.right(k, weight * matrix[columns]) for weight, part, _, columns in self._blocks(k)]
        return np.sum(pieces, axis=0) if k == 0 else np.concatenate(pieces)

    def core(self, k: int) -> np.ndarray:
        core = np.zeros((self.ranks[k], self.shape[k], self.ranks[k + 1]), self.dtype)
        for weight, part, rows, columns in self._blocks(k):
            block = part.core(k)
            core[rows, :, columns] += block if weight == 1 else weight * block.astype(self.dtype)
        return core


def _consecutive_slices(lengths: Sequence[int]) -> list[slice]:
    ends = list(itertools.accumulate(lengths))
    return list(map(slice, [0, *ends], ends))


class Entrywise(Chain):
    """A Hadamard product. Each slice of a core is the Kronecker product of the two trains' slices."""

    def __init__(self, first: Cores, second: Cores) -> None:
        self._first = first.balanced()
        self._second = second.balanced()
        self.shape = first.shape
        self.ranks = tuple(a * b for a, b in zip(first.ranks, second.ranks))
        self.dtype = np.result_type(first.dtype, second.dtype)
        self.typical_rank = max(first.typical_rank, second.typical_rank)

    @staticmethod
    def _contract(matrix: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """out[m, i, (c, d)] = Σ matrix[m, (a, b)]·first[a, i, c]·second[b, i, d], summed over b and then over a."""
        m = len(matrix)
        a, n, c = first.shape
        b, _, d = second.shape
        halfway = matmul(matrix.reshape(m * a, b), second.reshape(b, -1)).reshape(m, a, n, d)
        out = np.empty((m, n, c, d), np.result_type(halfway, first))
        if m * a * c * d < SMALL:
            np.matmul(first.transpose(1, 2, 0), halfway.transpose(0, 2, 1, 3), out=out)
        else:
            for i in range(n):
                product = matmul(first[:, i].T, halfway[:, :, i].transpose(1, 0, 2).reshape(a, -1))
                out[:, i] = product.reshape(c, m, d).transpose(1, 0, 2)
        return out.reshape(m, n, -1)

    def left(self, k: int, matrix: np.ndarray) -> np.ndarray:
        return self._contract(matrix, self._first.cores[k], self._second.cores[k])

    def right(self, k: int, matrix: np.ndarray) -> np.ndarray:
        return self._contract(matrix.T, self._first.cores[k].T, self._second.cores[k].T).T

    def core(self, k: int) -> np.ndarray:
        product = self._first.cores[k][:, None, :, :, None] * self._second.cores[k][None, :, :, None, :]
        return product.reshape(self.ranks[k], self.shape[k], -1)


def mirrored(cores: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The cores of the train with its axes in reverse order, in C order."""
    return [np.ascontiguousarray(core.T) for core in reversed(cores)]


def normalised(matrix: np.ndarray) -> tuple[np.ndarray, int]:
    """`matrix` / 2^e and e, with e chosen so that a long product of such matrices neither overflows nor underflows."""
    _, exponent = math.frexp(float(np.abs(matrix).max(initial=0)))
    if abs(exponent) <= _HARMLESS_EXPONENT:
        return matrix, 0
    return scaled(matrix, -exponent), exponent


def scaled(value: Any, exponent: int) -> Any:
    """`value`·2^exponent, which becomes infinite or zero without a warning."""
    exponent = min(max(exponent, -_MAX_EXPONENT), _MAX_EXPONENT)
    with np.errstate(over="ignore", under="ignore"):
        if not np.iscomplexobj(value):
            return np.ldexp(value, exponent)
        # ldexp takes only real numbers.
        real_pairs = np.array(value, order="C", ndmin=1).view(np.real(value).dtype)
        return np.ldexp(real_pairs, exponent).view(value.dtype).reshape(np.shape(value))


def with_scale(cores: list[np.ndarray], exponent: int, home: int = -1) -> list[np.ndarray]:
    """The train times 2^exponent. The factor goes into core `home` if it fits there, and is otherwise shared by all."""
    if exponent == 0:
        return cores
    cores[home], own_exponent = normalised(cores[home])
    exponent += own_exponent
    if abs(exponent) < _USABLE_EXPONENT_RANGE * np.finfo(cores[home].dtype).maxexp:
        cores[home] = scaled(cores[home], exponent)
        return cores
    return [scaled(core, share) for core, share in zip(cores, _equal_shares(exponent, len(cores)))]


def _equal_shares(total: int, count: int) -> list[int]:
    """Integers that add up to `total`, and differ by at most 1."""
    return np.diff(np.linspace(0, total, count + 1).round().astype(int)).tolist()
