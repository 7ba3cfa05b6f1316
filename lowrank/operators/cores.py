"""The cores of a tensor-train operator, and its unevaluated product with a train."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property, reduce
from operator import add
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from lowrank import checks
from lowrank.formats.train.chains import Chain
from lowrank.kernels import dense
from lowrank.operators.dependence import independent_factors
from lowrank.operators.factor import Factor
from lowrank.runtime.memory import require_memory
from lowrank.runtime.randomness import generator

_SMALL_CORE = 96  # up to this side, a dense product costs about what rearranging its operand would


class Core(ABC):
    """Entries (a, row, column, b). Each also equals Σ_t coefficients[a, t, b]·factors[t]."""

    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    @abstractmethod
    def factors(self) -> Sequence[Factor]: ...

    @property
    @abstractmethod
    def coefficients(self) -> np.ndarray: ...

    @abstractmethod
    def times(self, block: np.ndarray) -> np.ndarray:
        """Contract `block` (a, column, m) to (b, row, m)."""

    @abstractmethod
    def _flip(self) -> "Core": ...

    @cached_property
    def flipped(self) -> "Core":
        """The core with a and b exchanged."""
        flipped = self._flip()
        flipped.__dict__["flipped"] = self
        return flipped

    @cached_property
    def small_matrix(self) -> np.ndarray | None:
        """The entries as a matrix (row·b, a·column), if one dense product is faster than one for each factor."""
        a, rows, columns, b = self.shape
        if max(a * columns, rows * b) > _SMALL_CORE:
            return None
        return np.ascontiguousarray(self.to_dense().transpose(1, 3, 0, 2)).reshape(rows * b, a * columns)

    @cached_property
    def single(self) -> "Core":
        """A dense copy in single precision."""
        return DenseCore(dense.single(self.to_dense()))

    @cached_property
    def strengths(self) -> np.ndarray:
        """For each a and b, roughly the norm of that matrix."""
        probes = generator().choice([-1.0, 1.0], (self.shape[2], 2))
        sizes = [np.abs(factor.times(probes)).max() for factor in self.factors]
        return np.einsum("atb,t->ab", np.abs(self.coefficients), sizes)

    def entry(self, a: int, b: int) -> Factor:
        used = [(weight, f.matrix) for weight, f in zip(self.coefficients[a, :, b].tolist(), self.factors) if weight]
        if any(isinstance(matrix, LinearOperator) for _, matrix in used):
            return Factor(reduce(add, (weight * aslinearoperator(matrix) for weight, matrix in used)))
        zero = sp.csr_array(self.shape[1:3], dtype=self.dtype)
        return Factor.of(sum((weight * matrix.astype(self.dtype) for weight, matrix in used), zero), "a core")

    @abstractmethod
    def mapped(self, transpose: bool, conjugate: bool) -> "Core": ...

    @abstractmethod
    def public(self) -> Any:
        """The core in the form that TTOperator takes."""

    @abstractmethod
    def to_dense(self) -> np.ndarray: ...


class DenseCore(Core):
    def __init__(self, array: np.ndarray) -> None:
        self._array, self.shape, self.dtype = checks.frozen(array), array.shape, array.dtype

    @cached_property
    def _matrix(self) -> np.ndarray:
        return self._array.transpose(3, 1, 0, 2).reshape(self.shape[3] * self.shape[1], -1)

    @cached_property
    def _split(self) -> tuple[list[Factor], np.ndarray]:
        a, rows, columns, b = self.shape
        slices = np.ascontiguousarray(self._array.transpose(0, 3, 1, 2)).reshape(a * b, rows, columns)
        filled = np.flatnonzero(slices.any(axis=(1, 2))) if slices.any() else np.zeros(1, int)
        factors, mixing = independent_factors([Factor(slices[k]) for k in filled])
        coefficients = np.zeros((len(factors), a * b), self.dtype)
        coefficients[:, filled] = mixing
        return factors, coefficients.reshape(-1, a, b).transpose(1, 0, 2)

    @property
    def factors(self) -> Sequence[Factor]:
        return self._split[0]

    @property
    def coefficients(self) -> np.ndarray:
        return self._split[1]

    def times(self, block: np.ndarray) -> np.ndarray:
        return dense.matmul(self._matrix, block.reshape(-1, block.shape[2])).reshape(self.shape[3], self.shape[1], -1)

    def _flip(self) -> Core:
        return DenseCore(self._array.transpose(3, 1, 2, 0))

    def mapped(self, transpose: bool, conjugate: bool) -> Core:
        array = self._array.conj() if conjugate else self._array
        return DenseCore(array.transpose(0, 2, 1, 3) if transpose else array)

    def public(self) -> np.ndarray:
        return self._array

    to_dense = public


class SplitCore(Core):
    """A core that keeps its factors as they are: sparse, matrix-free, or the identity."""

    def __init__(self, factors: Sequence[Factor], coefficients: np.ndarray) -> None:
        self._factors, self._coefficients = factors, coefficients
        self.shape = (len(coefficients), *factors[0].shape, coefficients.shape[2])
        self.dtype = np.result_type(coefficients, *{factor.dtype for factor in factors})

    @property
    def factors(self) -> Sequence[Factor]:
        return self._factors

    @property
    def coefficients(self) -> np.ndarray:
        return self._coefficients

    @cached_property
    def _steps(self) -> list[tuple[Factor, Any, Any, np.ndarray | None]]:
        """Each factor, with the states that it reads and writes and its coefficients between those."""
        steps = []
        for factor, matrix in zip(self.factors, self.coefficients.transpose(1, 2, 0)):
            targets, sources = np.flatnonzero(matrix.any(axis=1)), np.flatnonzero(matrix.any(axis=0))
            if len(sources):
                mixing = matrix[np.ix_(targets, sources)]
                plain = np.array_equal(mixing, np.eye(len(mixing)))
                steps.append((factor, _as_slice(sources), _as_slice(targets), None if plain else mixing))
        return steps

    def times(self, block: np.ndarray) -> np.ndarray:
        if len(self.factors) > 2 and self.shape[1] <= 4 and (matrix := self.small_matrix) is not None:
            product = dense.matmul(matrix, block.reshape(matrix.shape[1], -1))
            return product.reshape(self.shape[1], self.shape[3], -1).swapaxes(0, 1)
        out = np.zeros((self.shape[3], self.shape[1], block.shape[2]), np.result_type(self.dtype, block))
        for factor, sources, targets, mixing in self._steps:
            part = block[sources]
            if mixing is None:
                out[targets] += _each(factor, part)
            elif len(mixing) <= mixing.shape[1]:
                out[targets] += _each(factor, _mixed(mixing, part))
            else:
                out[targets] += _mixed(mixing, _each(factor, part))
        return out

    def _flip(self) -> Core:
        return SplitCore(self.factors, self.coefficients.T)

    def mapped(self, transpose: bool, conjugate: bool) -> Core:
        factors = [factor.conj() if conjugate else factor for factor in self.factors]
        coefficients = self.coefficients.conj() if conjugate else self.coefficients
        return SplitCore([factor.T if transpose else factor for factor in factors], coefficients)

    def public(self) -> Any:
        if all(isinstance(factor.matrix, np.ndarray) or factor.is_identity for factor in self.factors) and any(
            isinstance(factor.matrix, np.ndarray) for factor in self.factors
        ):
            return self.to_dense()

        a, *_, b = self.shape
        grid = [
            [self.entry(i, j).matrix if self.coefficients[i, :, j].any() else None for j in range(b)] for i in range(a)
        ]
        if not self.coefficients.any():
            grid[0][0] = sp.csr_array(self.shape[1:3], dtype=self.dtype)
        return grid

    def to_dense(self) -> np.ndarray:
        require_memory(int(np.prod(self.shape, dtype=float)), self.dtype, "a dense core", "keep it sparse")
        matrices = np.array([factor.dense() for factor in self.factors])
        return np.tensordot(self.coefficients, matrices, (1, 0)).transpose(0, 2, 3, 1)


class DiagonalCore(SplitCore):
    """A train's core (a, n, b) on the diagonal. Its factors are its fibres or the unit entries, whichever are fewer."""

    def __init__(self, array: np.ndarray) -> None:
        a, n, b = array.shape
        self._array, self.shape, self.dtype = array, (a, n, n, b), array.dtype

    @cached_property
    def _split(self) -> tuple[list[Factor], np.ndarray]:
        a, n, b = self._array.shape
        diagonals, coefficients = np.eye(min(n, a * b), dtype=self.dtype), self._array
        if a * b < n:
            diagonals, coefficients = (
                self._array.swapaxes(1, 2).reshape(-1, n),
                diagonals.reshape(a, b, -1).swapaxes(1, 2),
            )
        return [Factor(sp.diags_array(each, format="csr")) for each in diagonals], coefficients

    @property
    def factors(self) -> Sequence[Factor]:
        return self._split[0]

    @property
    def coefficients(self) -> np.ndarray:
        return self._split[1]

    def times(self, block: np.ndarray) -> np.ndarray:
        return (self._array.transpose(1, 2, 0) @ block.swapaxes(0, 1)).swapaxes(0, 1)

    def _flip(self) -> Core:
        return DiagonalCore(self._array.T)

    def mapped(self, transpose: bool, conjugate: bool) -> Core:
        return DiagonalCore(self._array.conj()) if conjugate else self


def half_product(left: np.ndarray, core: Core, x: np.ndarray) -> np.ndarray:
    """An interface (s, a, r) and the core times x (r, n, r′), as a matrix (s·row, b·r′)."""
    (s, a, r), (_, rows, columns, b) = left.shape, core.shape
    block = dense.matmul(left.reshape(s * a, r), x.reshape(r, -1))
    if (matrix := core.small_matrix) is not None:
        return (matrix @ block.reshape(s, a * columns, -1)).reshape(s * rows, -1)
    block = core.times(block.reshape(s, a, columns, -1).transpose(1, 2, 0, 3).reshape(a, columns, -1))
    return block.reshape(b, rows, s, -1).transpose(2, 1, 0, 3).reshape(s * rows, -1)


def identity_core(size: int) -> Core:
    return SplitCore([Factor.identity(size)], np.ones((1, 1, 1), np.float32))


def _as_slice(indices: np.ndarray) -> Any:
    return slice(indices[0], indices[-1] + 1) if indices[-1] - indices[0] == len(indices) - 1 else indices


def _mixed(mixing: np.ndarray, block: np.ndarray) -> np.ndarray:
    if mixing.size == 1:
        return mixing[0, 0] * block
    return dense.matmul(mixing, block.reshape(len(block), -1)).reshape(-1, *block.shape[1:])


def _each(factor: Factor, block: np.ndarray) -> np.ndarray:
    return factor.times(block[0])[None] if len(block) == 1 else factor.along(block, 1)


class Applied(Chain):
    """An operator times a chain. Each bond runs over the operator's state first, and then the chain's."""

    def __init__(self, cores: Sequence[Core], chain: Chain) -> None:
        self._cores, self._chain, self.typical_rank = cores, chain, chain.typical_rank
        self.shape = tuple(core.shape[1] for core in cores)
        self.ranks = (1, *(core.shape[3] * rank for core, rank in zip(cores, chain.ranks[1:])))
        self.dtype = np.result_type(chain.dtype, *{core.dtype for core in cores})

    def left(self, k: int, matrix: np.ndarray) -> np.ndarray:
        (a, rows, columns, b), m = self._cores[k].shape, len(matrix)
        block = self._chain.left(k, matrix.reshape(m * a, -1)).reshape(m, a, columns, -1)
        block = self._cores[k].times(block.transpose(1, 2, 0, 3).reshape(a, columns, -1))
        return block.reshape(b, rows, m, -1).transpose(2, 1, 0, 3).reshape(m, rows, -1)

    def right(self, k: int, matrix: np.ndarray) -> np.ndarray:
        (a, rows, columns, b), m = self._cores[k].shape, matrix.shape[1]
        block = self._chain.right(k, matrix.reshape(b, -1, m).transpose(1, 0, 2).reshape(-1, b * m))
        block = block.reshape(-1, columns, b, m).transpose(2, 1, 0, 3).reshape(b, columns, -1)
        return self._cores[k].flipped.times(block).reshape(a, rows, -1, m).transpose(0, 2, 1, 3).reshape(-1, rows, m)

    def core(self, k: int) -> np.ndarray:
        own, inner = self._cores[k], self._chain.core(k)
        images = np.array([factor.along(inner, 1) for factor in own.factors]).reshape(
            -1, len(inner), own.shape[1], inner.shape[2]
        )
        core = np.tensordot(own.coefficients, images, (1, 0)).transpose(0, 2, 3, 1, 4)
        return core.reshape(self.ranks[k], self.shape[k], self.ranks[k + 1])
