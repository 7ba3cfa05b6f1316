"""The state of an alternating sweep: orthonormal frames around one active core, and projections onto them.

Several trains share all cores but the active one, which has a leading index for them: the block format of Dolgov,
Khoromskij, Oseledets and Savostyanov, CPC 185 (2014). A second, thin frame may follow the residual, as in AMEn:
Dolgov and Savostyanov, SISC 36 (2014). Sweeps always run to the right; `turn` mirrors everything.
"""

import copy
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from lowrank.formats.train.chains import scaled
from lowrank.formats.train.reshaping import orthogonalised
from lowrank.formats.train.train import TensorTrain
from lowrank.internal import adopt_train
from lowrank.kernels import dense
from lowrank.kernels.dense import matmul
from lowrank.operators.cores import Core, half_product

SOLUTION, RESIDUAL = 0, 1
# Changes the matrix that crosses a bond, given the first operator's projections on its two sides.
Carry = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


class LocalOperator(NamedTuple):
    """Σ left[:, a] ⊗ core[a, :, :, b] ⊗ right[:, b]."""

    left: np.ndarray
    core: Core
    right: np.ndarray

    def __call__(self, x: np.ndarray) -> np.ndarray:
        half = half_product(self.left, self.core, x)
        return matmul(half, self.right.reshape(len(self.right), -1).T).reshape(len(self.left), -1, len(self.right))

    def to_dense(self) -> np.ndarray:
        (s, a, r), (_, rows, columns, b), (t, _, q) = self.left.shape, self.core.shape, self.right.shape
        entries = matmul(self.left.swapaxes(1, 2).reshape(-1, a), self.core.to_dense().reshape(a, -1))
        entries = matmul(entries.reshape(-1, b), self.right.swapaxes(0, 1).reshape(b, -1))
        return entries.reshape(s, r, rows, columns, t, q).transpose(0, 2, 4, 1, 3, 5).reshape(s * rows * t, -1)


class _Bond(NamedTuple):
    """The projections of all that lies on one side of a bond, for each frame as the test space."""

    operators: list[list[np.ndarray]]
    trains: list[list[np.ndarray]]


def _side_by_side(trains: Sequence[Sequence[np.ndarray]]) -> list[np.ndarray]:
    joined = []
    for k, cores in enumerate(zip(*trains)):
        ends = np.cumsum([(0, 0), *(core.shape[::2] for core in cores)], axis=0)
        whole = np.zeros((ends[-1, 0], cores[0].shape[1], ends[-1, 1]), np.result_type(*cores))
        for core, first, last in zip(cores, ends, ends[1:]):
            whole[first[0] : last[0], :, first[1] : last[1]] = core
        joined.append(whole.sum(axis=2, keepdims=True) if k == len(trains[0]) - 1 else whole)
    return joined


class Environments:
    """`active` has axes (block, left, mode, right). It starts at the first core.

    `start` has the cores of each train that it holds at first. Trains that share all but the first stand in its rows.
    """

    def __init__(
        self,
        operators: Sequence[Sequence[Core]],
        trains: Sequence[TensorTrain],
        start: Sequence[Sequence[np.ndarray]],
        dtype: np.dtype,
        thin: TensorTrain | None = None,
    ) -> None:
        self._operators, self._trains = [list(cores) for cores in operators], [list(train.cores) for train in trains]
        self.count, self.mirrored = len(start[0]), False
        self._weights: dict[tuple[int, bool, bool], list[np.ndarray]] = {}
        cores, exponent = orthogonalised([core.astype(dtype) for core in _side_by_side(start)], 0)
        tests = thin and orthogonalised(thin.cores, 0)[0]
        ones = [np.ones((1, 1, 1), dtype)] * len(operators), [np.ones((1, 1), dtype)] * len(trains)
        self._bonds = [_Bond([ones[0]] * 2, [ones[1]] * 2)] * (self.count + 1)
        self._cores, self.position = list(cores), 0
        self.active = scaled(cores[0], exponent)[:, None].astype(dtype)
        self.turn()
        for k in range(self.count - 1):
            self._project(k, np.ascontiguousarray(self._cores[k]), tests[-1 - k].T if tests else None)
        self.turn()

    def copy(self) -> "Environments":
        """No array is ever changed in place, so a copy shares them."""
        other = copy.copy(self)
        vars(other).update(_cores=list(self._cores), _bonds=list(self._bonds))
        return other

    def turn(self) -> None:
        self._operators = [[core.flipped for core in reversed(cores)] for cores in self._operators]
        self._trains = [[core.T for core in reversed(cores)] for cores in self._trains]
        self._cores, self._bonds = [core.T for core in reversed(self._cores)], self._bonds[::-1]
        self.active = np.ascontiguousarray(self.active.transpose(0, 3, 2, 1))
        self.position, self.mirrored = self.count - 1 - self.position, not self.mirrored

    @property
    def rank(self) -> int:
        return max((max(core.shape[::2]) for k, core in enumerate(self._cores) if k != self.position), default=1)

    def operator(self, index: int, left: int = SOLUTION, right: int = SOLUTION) -> LocalOperator:
        before, after = self._bonds[self.position : self.position + 2]
        core = self._operators[index][self.position]
        return LocalOperator(before.operators[left][index], core, after.operators[right][index])

    def channel_weights(self, index: int, moving: bool = False) -> np.ndarray:
        """For each state of an operator's next bond, about how strongly all to its right acts, beside the strongest.

        With `moving` they are absolute, and zero where it is a multiple of the identity, which stays in any frame.
        """
        if (key := (index, self.mirrored, moving)) not in self._weights:
            weights, moves = [np.ones(1)], [np.zeros(1, bool)]
            for core in self._operators[index][:0:-1]:
                weights.append((core.strengths * weights[-1]).max(axis=1))
                weights[-1] /= 1 if moving else weights[-1].max() or 1
                acting = np.array([not factor.is_identity for factor in core.factors])[:, None] | moves[-1]
                moves.append(((core.coefficients != 0) & acting).any(axis=(1, 2)))
            masked = (each * mask if moving else each for each, mask in zip(weights, moves))
            self._weights[key] = [each.astype(self.active.real.dtype) for each in masked][::-1]
        return self._weights[key][self.position]

    def train(self, index: int, left: int = SOLUTION, right: int = SOLUTION) -> np.ndarray:
        before, after = self._bonds[self.position : self.position + 2]
        core, first = self._trains[index][self.position], before.trains[left][index]
        half = matmul(first, core.reshape(len(core), -1)).reshape(-1, core.shape[2])
        return matmul(half, after.trains[right][index].T).reshape(len(first), core.shape[1], -1)

    def _project(self, k: int, trial: np.ndarray, thin: np.ndarray | None) -> None:
        bond, before = _Bond([], []), self._bonds[k]
        for frame, core in enumerate([trial] if thin is None else [trial, thin]):
            test = dense.adjoint(core.reshape(-1, core.shape[2]))
            halves = (
                half_product(left, cores[k], trial) for left, cores in zip(before.operators[frame], self._operators)
            )
            bond.operators.append([matmul(test, half).reshape(len(test), -1, trial.shape[2]) for half in halves])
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

    def advance(self, basis: np.ndarray, thin: np.ndarray | None, carry: Carry) -> None:
        """Move on, and leave behind the orthonormal columns of `basis`, and those of `thin` in the thin frame."""
        k, (count, r, n, _) = self.position, self.active.shape
        carried = matmul(dense.adjoint(basis), self.unfolded(self.active)).reshape(basis.shape[1] * count, -1)
        following, right = self._cores[k + 1], self._bonds[k + 1]
        self._cores[k] = np.ascontiguousarray(basis).reshape(r, n, -1)
        self._project(k, self._cores[k], None if thin is None else thin.reshape(-1, n, thin.shape[1]))
        if self._operators:
            carried = carry(self._bonds[k + 1].operators[SOLUTION][0], carried, right.operators[SOLUTION][0])
        active = matmul(carried, following.reshape(len(following), -1)).reshape(-1, count, *following.shape[1:])
        self.active, self.position = np.ascontiguousarray(active.transpose(1, 0, 2, 3)), k + 1

    def towards_active(self) -> tuple[list[list[Core]], list[np.ndarray], np.ndarray]:
        """The operators, the shared cores and the active ones, read from the far end. For the start of a sweep."""
        operators = [[core.flipped for core in reversed(cores)] for cores in self._operators]
        return operators, [np.ascontiguousarray(core.T) for core in self._cores[:0:-1]], self.active.swapaxes(1, 3)

    def blocks(self) -> list[TensorTrain]:
        k = self.position
        trains = [adopt_train([*self._cores[:k], block.copy(), *self._cores[k + 1 :]]) for block in self.active]
        return [train.T if self.mirrored else train for train in trains]
