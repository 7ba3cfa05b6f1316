"""The state of an alternating sweep: orthonormal frames around one active core, and projections onto them.

Several trains share all cores but the active one, which has a leading index for them: the block format of Dolgov,
Khoromskij, Oseledets and Savostyanov, CPC 185 (2014). A second, thin frame follows the residual and enriches the first,
as in AMEn: Dolgov and Savostyanov, SISC 36 (2014). Sweeps always run to the right; `turn` mirrors everything.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from lowrank.formats.train.chains import Combination, scaled
from lowrank.formats.train.reshaping import orthogonalised
from lowrank.formats.train.train import TensorTrain
from lowrank.internal import adopt_train, chain_of
from lowrank.kernels import dense, ranges, triangular
from lowrank.kernels.dense import matmul
from lowrank.operators.cores import Core
from lowrank.runtime.randomness import generator

SOLUTION, RESIDUAL = 0, 1


def _half_product(left: np.ndarray, core: Core, x: np.ndarray) -> np.ndarray:
    """The left interface (a, s, r) and the core times x (r, n, r′), as a matrix (s·row, b·r′)."""
    (a, s, r), (_, rows, columns, b) = left.shape, core.shape
    block = matmul(left.reshape(a * s, r), x.reshape(r, -1)).reshape(a, s, columns, -1)
    block = core.times(block.transpose(0, 2, 1, 3).reshape(a, columns, -1))
    return block.reshape(b, rows, s, -1).transpose(2, 1, 0, 3).reshape(s * rows, -1)


class LocalOperator(NamedTuple):
    """Σ left[a] ⊗ core[a, :, :, b] ⊗ right[b]."""

    left: np.ndarray
    core: Core
    right: np.ndarray

    def __call__(self, x: np.ndarray) -> np.ndarray:
        right = self.right.transpose(0, 2, 1).reshape(-1, self.right.shape[1])
        return matmul(_half_product(self.left, self.core, x), right).reshape(self.left.shape[1], self.core.shape[1], -1)

    def to_dense(self) -> np.ndarray:
        entries = np.tensordot(np.tensordot(self.left, self.core.to_dense(), (0, 0)), self.right, 1)
        size = self.left.shape[1] * self.core.shape[1] * self.right.shape[1]
        return entries.transpose(0, 2, 4, 1, 3, 5).reshape(size, -1)


class _Bond(NamedTuple):
    """The projections of all that lies on one side of a bond, for each frame as the test space."""

    operators: list[list[np.ndarray]]
    trains: list[list[np.ndarray]]


class Frames:
    def __init__(
        self,
        operators: Sequence[Sequence[Core]],
        trains: Sequence[TensorTrain],
        start: Sequence[TensorTrain],
        residual: TensorTrain,
        dtype: np.dtype,
    ) -> None:
        self._operators, self._trains = [list(cores) for cores in operators], [list(train.cores) for train in trains]
        self._rng, self.count, self.mirrored = generator(), len(residual.shape), False
        cores = Combination([1.0] * len(start), [chain_of(train) for train in start]).formed()
        ends = np.cumsum([train.ranks[1] for train in start]) if self.count > 1 else None
        firsts = np.zeros((len(start), *cores[0].shape[1:]), dtype)
        for block, train in enumerate(start):
            firsts[block, :, slice(None) if ends is None else slice(ends[block] - train.ranks[1], ends[block])] = (
                train.cores[0]
            )
        cores, exponent = orthogonalised([firsts, *cores[1:]], 0)
        tests = orthogonalised(residual.cores, 0)[0]
        ones = [[np.ones((1, 1, 1), dtype)] * len(operators)] * 2, [[np.ones((1, 1), dtype)] * len(trains)] * 2
        self._bonds = [_Bond(*ones)] * (self.count + 1)
        self._cores, self.position = list(cores), 0
        self.active = scaled(cores[0], exponent)[:, None].astype(dtype)
        self.turn()
        for k in range(self.count - 1):
            self._project(k, self._cores[k], tests[-1 - k].T)
        self.turn()

    def turn(self) -> None:
        self._operators = [[core.flipped for core in reversed(cores)] for cores in self._operators]
        self._trains = [[core.T for core in reversed(cores)] for cores in self._trains]
        self._cores, self._bonds = [core.T for core in reversed(self._cores)], self._bonds[::-1]
        self.active = np.ascontiguousarray(self.active.transpose(0, 3, 2, 1))
        self.position, self.mirrored = self.count - 1 - self.position, not self.mirrored

    @property
    def rank(self) -> int:
        return max(len(core) for k, core in enumerate(self._cores) if k != self.position) if self.count > 1 else 1

    def operator(self, index: int, left: int = SOLUTION, right: int = SOLUTION) -> LocalOperator:
        before, after = self._bonds[self.position : self.position + 2]
        core = self._operators[index][self.position]
        return LocalOperator(before.operators[left][index], core, after.operators[right][index])

    def train(self, index: int, left: int = SOLUTION, right: int = SOLUTION) -> np.ndarray:
        before, after = self._bonds[self.position : self.position + 2]
        core, first = self._trains[index][self.position], before.trains[left][index]
        half = matmul(first, core.reshape(len(core), -1)).reshape(-1, core.shape[2])
        return matmul(half, after.trains[right][index].T).reshape(len(first), core.shape[1], -1)

    def _project(self, k: int, trial: np.ndarray, residual_test: np.ndarray) -> None:
        bond, before = _Bond([], []), self._bonds[k]
        for frame, core in enumerate((trial, residual_test)):
            test = dense.adjoint(core.reshape(-1, core.shape[2]))
            bond.operators.append([])
            for left, cores in zip(before.operators[frame], self._operators):
                product = matmul(test, _half_product(left, cores[k], trial))
                bond.operators[-1].append(product.reshape(len(test), -1, trial.shape[2]).transpose(1, 0, 2).copy())
            halves = (
                matmul(left, cores[k].reshape(len(cores[k]), -1))
                for left, cores in zip(before.trains[frame], self._trains)
            )
            bond.trains.append([matmul(test, half.reshape(test.shape[1], -1)) for half in halves])
        self._bonds[k + 1] = bond

    def unfolded(self, blocks: np.ndarray) -> np.ndarray:
        """(block, r, n, r′) as the matrix (r·n, block·r′)."""
        return blocks.transpose(1, 2, 0, 3).reshape(blocks.shape[1] * blocks.shape[2], -1)

    def folded(self, matrix: np.ndarray) -> np.ndarray:
        count, r, n, _ = self.active.shape
        return np.ascontiguousarray(matrix.reshape(r, n, count, -1).transpose(2, 0, 1, 3))

    def advance(self, basis: np.ndarray, residual: Callable[[int], np.ndarray], width: int, kick: int) -> None:
        """Move on. The frame is `basis` and up to `kick` directions of the residual; the thin one has `width`.

        `residual(left)` is the residual of `active`, tested by that frame on the left and the thin one on the right.
        """
        k, (count, r, n, _) = self.position, self.active.shape
        thin = self._leading(self.unfolded(residual(RESIDUAL)), width)
        basis = triangular.qr(np.hstack([basis, self._leading(self.unfolded(residual(SOLUTION)), kick, pad=False)]))[0]
        carried = matmul(dense.adjoint(basis), self.unfolded(self.active)).reshape(basis.shape[1] * count, -1)
        following = self._cores[k + 1]
        self._cores[k] = np.ascontiguousarray(basis).reshape(r, n, -1)
        self._project(k, self._cores[k], thin.reshape(-1, n, thin.shape[1]))
        active = matmul(carried, following.reshape(len(following), -1)).reshape(-1, count, *following.shape[1:])
        self.active, self.position = np.ascontiguousarray(active.transpose(1, 0, 2, 3)), k + 1

    def _leading(self, matrix: np.ndarray, count: int, pad: bool = True) -> np.ndarray:
        if matrix.shape[1] > count:
            return ranges.svd(matrix)[0][:, :count]
        padding = dense.gaussian(self._rng, (len(matrix), (count - matrix.shape[1]) * pad), matrix.dtype)
        return triangular.qr(np.hstack([matrix, padding]))[0] if pad else matrix

    def blocks(self) -> list[TensorTrain]:
        k = self.position
        trains = [adopt_train([*self._cores[:k], block.copy(), *self._cores[k + 1 :]]) for block in self.active]
        return [train.T if self.mirrored else train for train in trains]


def smallest_rank(count: int, acceptable: Callable[[int], bool], guess: int) -> int:
    """About the least acceptable rank up to `count`, which is taken as acceptable. The search starts at `guess`."""
    low, high, step = 0, count, 1
    while high - low > 1 + high // 16:
        guess = guess if low < guess < high else (low + high) // 2
        low, high, guess = (low, guess, guess - step) if acceptable(guess) else (guess, high, guess + step)
        step *= 2
    return high
