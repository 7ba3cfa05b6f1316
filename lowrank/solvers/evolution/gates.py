"""Splitting into even and odd bonds, for a skew-Hermitian A whose terms join only neighbours: Vidal, PRL 93 (2004).

Cores stay orthonormal to the right without any division by singular values: Hastings, J. Math. Phys. 50 (2009).
"""

import math
from typing import NamedTuple

import numpy as np

from lowrank.formats.train.reshaping import orthogonalised
from lowrank.formats.train.train import TensorTrain
from lowrank.internal import adopt_train, terms_of
from lowrank.kernels import dense, ranges
from lowrank.operators.kronecker import KroneckerOperator
from lowrank.solvers.alternating.truncation import gram_is_accurate

_LARGEST_GATE = 100  # rows; longer axes are grids, on which splitting loses its order


class Gate(NamedTuple):
    """One bond's part of iA, by its eigenpairs."""

    values: np.ndarray
    vectors: np.ndarray

    def after(self, span: float, dtype: np.dtype) -> np.ndarray:
        matrix = (self.vectors * np.exp(-1j * span * self.values)) @ dense.adjoint(self.vectors)
        return (matrix if dtype.kind == "c" else matrix.real).astype(dtype)


def gates_of(A: object) -> list[Gate] | None:
    """A term on one axis is shared between the bonds beside it."""
    if not isinstance(A, KroneckerOperator) or len(shape := A.row_shape) < 3:
        return None
    if max(sizes := np.multiply(shape[:-1], shape[1:])) > _LARGEST_GATE:
        return None
    parts = [np.zeros((size, size), complex) for size in sizes]
    for weight, factors in terms_of(A):
        axes = [axis for axis, factor in enumerate(factors) if not factor.is_identity] or [0]
        if axes[-1] - axes[0] > 1:
            return None
        for bond in (bonds := range(max(axes[-1] - 1, 0), min(axes[0] + 1, len(parts)))):
            parts[bond] += 1j * weight / len(bonds) * np.kron(factors[bond].dense(), factors[bond + 1].dense())
    if any(
        np.abs(part - dense.adjoint(part)).max() > 100 * dense.epsilon(A.dtype) * np.abs(part).max() for part in parts
    ):
        return None
    return [Gate(*np.linalg.eigh(part)) for part in parts]


class GateFlow:
    """`roots` weigh each core's left bond: they are the singular values there."""

    def __init__(
        self, gates: list[Gate], cores: list[np.ndarray], roots: list[np.ndarray], max_rank: int | None
    ) -> None:
        self._gates, self._cores, self._roots, self._max_rank = gates, cores, roots, max_rank
        self.square_loss, self.is_capped = 0.0, False

    @classmethod
    def of(cls, gates: list[Gate], x: TensorTrain, dtype: np.dtype, max_rank: int | None) -> "GateFlow":
        """For an `x` of norm 1."""
        cores, roots = (
            [core.astype(dtype) for core in orthogonalised(x.cores, 0)[0]],
            [np.ones(1, np.finfo(dtype).dtype)],
        )
        cores[0] /= dense.frobenius(cores[0])
        for k in range(len(gates)):
            _, values, vh = ranges.svd((roots[k][:, None, None] * cores[k]).reshape(-1, cores[k].shape[2]))
            cores[k], cores[k + 1] = cores[k] @ dense.adjoint(vh), np.tensordot(vh, cores[k + 1], 1)
            roots.append(values)
        return cls(gates, cores, roots, max_rank)

    def moved(self, span: float, weights: np.ndarray, tolerance: float) -> "GateFlow":
        """Each weight is for both sets of bonds, in alternating order, so neighbouring layers merge."""
        flow = GateFlow(self._gates, list(self._cores), list(self._roots), self._max_rank)
        layers = np.convolve(weights, [1, 1]).tolist()
        each = tolerance / math.sqrt(len(layers) * len(self._gates) / 2)
        for layer, weight in enumerate(layers):
            for bond in range(layer % 2, len(self._gates), 2):
                flow.apply(bond, span * weight, each)
        return flow

    def apply(self, bond: int, span: float, tolerance: float) -> None:
        first, second = self._cores[bond : bond + 2]
        pair = dense.matmul(first.reshape(-1, len(second)), second.reshape(len(second), -1))
        pair = self._gates[bond].after(span, pair.dtype) @ pair.reshape(len(first), -1, second.shape[2])
        rows = len(first) * first.shape[1]
        weighted = (self._roots[bond][:, None, None] * pair).reshape(rows, -1)
        if gram_is_accurate(tolerance, pair.dtype):
            squares, vectors = ranges.eigh(dense.gram(weighted))
            values, vectors = np.sqrt(np.maximum(squares[::-1], 0)), vectors[:, ::-1]
        else:
            _, values, vh = ranges.svd(weighted)
            vectors = dense.adjoint(vh)
        losses = np.cumsum(values[::-1] ** 2)
        needed = max(len(values) - int(losses.searchsorted(max(tolerance, 2 * dense.epsilon(pair.dtype)) ** 2)), 1)
        rank = min(needed, self._max_rank or needed)
        self.square_loss += float(losses[-rank - 1]) if rank < len(values) else 0.0
        self.is_capped |= rank < needed
        self._cores[bond] = dense.matmul(pair.reshape(rows, -1), vectors[:, :rank]).reshape(len(first), -1, rank)
        self._cores[bond + 1] = np.ascontiguousarray(dense.adjoint(vectors[:, :rank])).reshape(rank, *second.shape[1:])
        self._roots[bond + 1] = values[:rank]

    def train(self) -> TensorTrain:
        return adopt_train(list(self._cores))
