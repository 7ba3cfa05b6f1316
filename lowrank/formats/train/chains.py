"""Trains, and sums and products of them, seen only through contractions with one core at a time.

Rounding needs no more than this, so it never forms the large cores of a sum or a product.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from lowrank.kernels.dense import matmul, times_maybe_lower
from lowrank.runtime.memory import require_memory
from lowrank.runtime.threads import SMALL


class Chain(ABC):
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

    @property
    def work(self) -> int:
        """The multiply-adds of contracting the largest core."""
        return max(r * n * s * min(r, s) for r, n, s in zip(self.ranks, self.shape, self.ranks[1:]))

    def formed(self) -> list[np.ndarray]:
        entries = sum(r * n * s for r, n, s in zip(self.ranks, self.shape, self.ranks[1:]))
        remedy = "round it without forming it, by combine, multiply or truncate(A.apply(x))"
        require_memory(entries, self.dtype, f"the exact result, of rank {max(self.ranks):,},", remedy)
        return [self.core(k) for k in range(len(self.shape))]


class Cores(Chain):
    def __init__(self, cores: Sequence[np.ndarray]) -> None:
        self.cores = cores
        self.shape = tuple(core.shape[1] for core in cores)
        self.ranks = (1, *(core.shape[2] for core in cores))
        self.dtype = np.result_type(*{core.dtype for core in cores})
        self.typical_rank = max(self.ranks)

    def left(self, k: int, matrix: np.ndarray) -> np.ndarray:
        return matmul(matrix, self.cores[k].reshape(self.ranks[k], -1)).reshape(len(matrix), self.shape[k], -1)

    def right(self, k: int, matrix: np.ndarray) -> np.ndarray:
        product = times_maybe_lower(self.cores[k].reshape(-1, self.ranks[k + 1]), matrix)
        return product.reshape(self.ranks[k], self.shape[k], -1)

    def core(self, k: int) -> np.ndarray:
        return self.cores[k]


class Combination(Chain):
    """A weighted sum. Its cores are block diagonal, but for a row at the start and a column at the end."""

    def __init__(self, weights: Sequence[complex], parts: Sequence[Chain]) -> None:
        self._weights, self._parts, self.shape = weights, parts, parts[0].shape
        self._ends = np.cumsum([[0] * (len(self.shape) + 1), *(part.ranks for part in parts)], axis=0).T.tolist()
        self.ranks = (1, *(ends[-1] for ends in self._ends[1:-1]), 1)
        self.dtype = np.result_type(*{part.dtype for part in parts}, *weights)
        self.typical_rank = max(part.typical_rank for part in parts)

    def _spans(self, bond: int) -> list[slice]:
        if bond in (0, len(self.shape)):
            return [slice(0, 1)] * len(self._parts)
        return list(map(slice, self._ends[bond], self._ends[bond][1:]))

    def _terms(self, k: int) -> Any:
        weights = self._weights if k == len(self.shape) - 1 else [1.0] * len(self._parts)
        return zip(weights, self._parts, self._spans(k), self._spans(k + 1))

    def left(self, k: int, matrix: np.ndarray) -> np.ndarray:
        pieces = [part.left(k, weight * matrix[:, rows]) for weight, part, rows, _ in self._terms(k)]
        return np.sum(pieces, axis=0) if k == len(self.shape) - 1 else np.concatenate(pieces, axis=2)

    def right(self, k: int, matrix: np.ndarray) -> np.ndarray:
        pieces = [part.right(k, weight * matrix[columns]) for weight, part, _, columns in self._terms(k)]
        return np.sum(pieces, axis=0) if k == 0 else np.concatenate(pieces)

    def core(self, k: int) -> np.ndarray:
        core = np.zeros((self.ranks[k], self.shape[k], self.ranks[k + 1]), self.dtype)
        for weight, part, rows, columns in self._terms(k):
            core[rows, :, columns] += part.core(k) if weight == 1 else weight * part.core(k).astype(self.dtype)
        return core


class Entrywise(Chain):
    def __init__(self, first: Cores, second: Cores) -> None:
        self._first, self._second, self.shape = first, second, first.shape
        self.ranks = tuple(a * b for a, b in zip(first.ranks, second.ranks))
        self.dtype = np.result_type(first.dtype, second.dtype)
        self.typical_rank = max(first.typical_rank, second.typical_rank)

    @staticmethod
    def _contract(matrix: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        (a, n, c), (b, _, d), m = first.shape, second.shape, len(matrix)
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


def normalised(matrix: np.ndarray) -> tuple[np.ndarray, int]:
    """`matrix` / 2^e and e, with e chosen so that a long product of such matrices neither overflows nor underflows."""
    exponent = math.frexp(float(np.abs(matrix).max(initial=0)))[1]
    return (scaled(matrix, -exponent), exponent) if abs(exponent) > 8 else (matrix, 0)  # most need no pass


def scaled(value: Any, exponent: int) -> Any:
    """`value`·2^exponent, which becomes infinite or zero without a warning."""
    exponent = min(max(exponent, -4000), 4000)  # beyond any float, and within a C int
    with np.errstate(over="ignore", under="ignore"):
        if np.iscomplexobj(value):
            return (
                np.ldexp(np.array(value, order="C", ndmin=1).view(np.real(value).dtype), exponent)
                .view(value.dtype)
                .reshape(np.shape(value))
            )
        return np.ldexp(value, exponent)


def with_scale(cores: list[np.ndarray], exponent: int, home: int = -1) -> list[np.ndarray]:
    """The train times 2^exponent. The factor goes into core `home` if it fits there, and is otherwise shared by all."""
    if abs(exponent) < 0.9 * np.finfo(cores[home].dtype).maxexp:
        cores[home] = scaled(cores[home], exponent) if exponent else cores[home]
        return cores
    shares = np.diff(np.linspace(0, exponent, len(cores) + 1).round().astype(int))
    return [scaled(core, share) for core, share in zip(cores, shares.tolist())]
