"""Time-evolving block decimation (TEBD), for a skew-Hermitian A whose terms join only neighbouring axes.

A is split into its even and its odd bonds, and the exponential of each bond is a two-site gate: Vidal, "Efficient
simulation of one-dimensional quantum many-body systems", Phys. Rev. Lett. 93 (2004). The cores stay right-orthonormal
without any division by Schmidt values: Hastings, "Light-cone matrix product", J. Math. Phys. 50 (2009).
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
from lowrank.solvers.evolution.composition import Composition, Swept
from lowrank.solvers.evolution.problem import Problem
from lowrank.solvers.evolution.states import VECTOR_ROUNDINGS

# The rows of a gate. Longer axes are grids, on which splitting loses its order.
MAX_GATE_SIZE = 100
# An operator counts as skew-Hermitian within so many roundings, which its assembly may have made.
SKEW_TOLERANCE = 100


class Gate(NamedTuple):
    """The eigenpairs of one bond's part of the Hamiltonian iA."""

    values: np.ndarray
    vectors: np.ndarray

    def matrix(self, span: float, dtype: np.dtype) -> np.ndarray:
        unitary = (self.vectors * np.exp(-1j * span * self.values)) @ dense.adjoint(self.vectors)
        return (unitary if dtype.kind == "c" else unitary.real).astype(dtype)


def gates_of(A: KroneckerOperator) -> list[Gate] | None:
    """A gate for each bond, or None if A has no such splitting. A term on one axis is shared by the bonds beside it."""
    sizes = [left * right for left, right in zip(A.row_shape, A.row_shape[1:])]
    if len(sizes) < 2 or max(sizes) > MAX_GATE_SIZE:
        return None
    hamiltonians = [np.zeros((size, size), complex) for size in sizes]
    for weight, factors in terms_of(A):
        axes = [axis for axis, factor in enumerate(factors) if not factor.is_identity] or [0]
        if axes[-1] - axes[0] > 1:
            return None
        bonds = range(max(axes[-1] - 1, 0), min(axes[0] + 1, len(sizes)))
        for bond in bonds:
            hamiltonians[bond] += 1j * weight / len(bonds) * np.kron(factors[bond].dense(), factors[bond + 1].dense())
    tolerance = SKEW_TOLERANCE * dense.epsilon(A.dtype)
    if any(np.abs(h - dense.adjoint(h)).max() > tolerance * np.abs(h).max() for h in hamiltonians):
        return None
    return [Gate(*np.linalg.eigh(h)) for h in hamiltonians]


class _CanonicalForm(NamedTuple):
    """Right-orthonormal cores, and the Schmidt values of the bond to the left of each."""

    cores: list[np.ndarray]
    schmidt_values: list[np.ndarray]


class TEBD(Composition):
    def __init__(self, problem: Problem, operator_norm: float, gates: list[Gate]) -> None:
        super().__init__(problem, operator_norm, order=4)
        self._gates = gates

    def _state_of(self, x: TensorTrain, dtype: np.dtype) -> _CanonicalForm:
        cores = [core.astype(dtype) for core in orthogonalised(x.cores, 0)[0]]
        cores[0] /= dense.frobenius(cores[0])
        schmidt_values = [np.ones(1, np.finfo(dtype).dtype)]
        for k in range(len(cores) - 1):
            weighted = schmidt_values[k][:, None, None] * cores[k]
            _, values, vh = ranges.svd(weighted.reshape(-1, weighted.shape[2]))
            cores[k] = cores[k] @ dense.adjoint(vh)
            cores[k + 1] = np.tensordot(vh, cores[k + 1], 1)
            schmidt_values.append(values)
        return _CanonicalForm(cores, schmidt_values)

    def _train_of(self, state: _CanonicalForm) -> TensorTrain:
        return adopt_train(list(state.cores))

    def _sweeps(self, state: _CanonicalForm, spans: np.ndarray, tolerance: float) -> Swept:
        """A sweep is the even bonds and then the odd ones, or the reverse, so the layers of two sweeps merge."""
        state = _CanonicalForm(list(state.cores), list(state.schmidt_values))
        layer_spans = np.convolve(spans, [1, 1]).tolist()
        gate_count = len(layer_spans) * len(self._gates) / 2
        gate_tolerance = max(tolerance / math.sqrt(gate_count), VECTOR_ROUNDINGS * self.epsilon)
        discarded_weight = 0.0
        # The losses at different bonds are orthogonal to first order in the span.
        bond_errors = [0.0] * len(self._gates)
        is_capped = False
        for layer, span in enumerate(layer_spans):
            for bond in range(layer % 2, len(self._gates), 2):
                weight, rank_was_limited = self._apply_gate(state, bond, span, gate_tolerance)
                discarded_weight += weight
                bond_errors[bond] += math.sqrt(weight)
                is_capped = is_capped or rank_was_limited
        return Swept(state, discarded_weight, math.hypot(*bond_errors), is_capped)

    def _apply_gate(self, state: _CanonicalForm, bond: int, span: float, tolerance: float) -> tuple[float, bool]:
        """Replace the two cores at `bond`. Returns the discarded weight, and whether `max_rank` raised it."""
        left, right = state.cores[bond : bond + 2]
        pair = dense.matmul(left.reshape(-1, len(right)), right.reshape(len(right), -1))
        pair = self._gates[bond].matrix(span, pair.dtype) @ pair.reshape(len(left), -1, right.shape[2])
        rows = len(left) * left.shape[1]
        weighted = (state.schmidt_values[bond][:, None, None] * pair).reshape(rows, -1)
        values, vectors = _right_singular_pairs(weighted, tolerance)

        # Entry k is the weight that is lost with the k + 1 smallest values.
        weights = np.cumsum(values[::-1] ** 2)
        needed_rank = max(len(values) - int(weights.searchsorted(tolerance**2)), 1)
        rank = min(needed_rank, self.problem.max_rank or needed_rank)
        discarded_weight = float(weights[-rank - 1]) if rank < len(values) else 0.0

        # Hastings's form: the left core is the unweighted pair, projected on the new right core.
        kept = vectors[:, :rank]
        state.cores[bond] = dense.matmul(pair.reshape(rows, -1), kept).reshape(len(left), -1, rank)
        state.cores[bond + 1] = np.ascontiguousarray(dense.adjoint(kept)).reshape(rank, *right.shape[1:])
        state.schmidt_values[bond + 1] = values[:rank]
        return discarded_weight, rank < needed_rank


def _right_singular_pairs(matrix: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """The descending singular values of a matrix of norm 1, accurate down to `tolerance`, and their right vectors."""
    if gram_is_accurate(tolerance, matrix.dtype):
        squares, vectors = ranges.eigh(dense.gram(matrix))
        return np.sqrt(np.maximum(squares[::-1], 0)), vectors[:, ::-1]
    _, values, vh = ranges.svd(matrix)
    return values, dense.adjoint(vh)
