"""Operators in tensor-train form."""

from collections.abc import Iterable, Sequence
from typing import Any, Self, TypeAlias

import numpy as np
import scipy.sparse as sp

from lowrank import checks
from lowrank.errors import InputError, InputTypeError
from lowrank.formats.matrix import LowRankMatrix
from lowrank.formats.train.train import TensorTrain, abridged
from lowrank.operators import minimal
from lowrank.operators.axes import AxisOperator
from lowrank.operators.base import Operator
from lowrank.operators.cores import Core, DenseCore, DiagonalCore, SplitCore
from lowrank.operators.factor import Factor
from lowrank.operators.kinds import MatrixLike
from lowrank.runtime.memory import require_memory

_Grid: TypeAlias = Sequence[Sequence[MatrixLike | None]]


class TTOperator(AxisOperator):
    """An operator with cores of shape (r, rows, columns, r′).

    A core is a 4-D array, dense or sparse, or an r × r′ nested list of matrices in which None is zero. Dense arrays
    are copied; the matrices of a nested list are shared with the caller and stay sparse or matrix-free.
    Sums and products are exact, and have minimal ranks.
    """

    def __init__(self, cores: Iterable[MatrixLike | _Grid]) -> None:
        parsed = [_core(core, f"core {k}") for k, core in enumerate(cores)]
        checks.require_chain([core.shape for core in parsed])
        self._set_cores(parsed)

    @classmethod
    def diagonal(cls, x: TensorTrain) -> Self:
        """The operator that multiplies by `x`, entry by entry. It has the ranks of `x`."""
        if not isinstance(x, TensorTrain):
            raise InputTypeError(f"a diagonal operator is made from a TensorTrain, not from {type(x).__name__}")
        return cls._adopt([DiagonalCore(core) for core in x.cores])

    def _set_cores(self, cores: Sequence[Core]) -> None:
        self._known_cores = tuple(cores)
        self._set_shapes(*zip(*(core.shape[1:3] for core in cores)))
        self.dtype = np.result_type(*{core.dtype for core in cores})

    def _factors(self) -> Iterable[Factor]:
        return (factor for core in self._known_cores if isinstance(core, SplitCore) for factor in core.factors)

    def _follow_changes(self) -> None:
        self._known_cores = tuple(
            SplitCore([f.current() for f in core.factors], core.coefficients) if isinstance(core, SplitCore) else core
            for core in self._known_cores
        )

    @property
    def _cores(self) -> tuple[Core, ...]:
        self._look()
        return self._known_cores

    @classmethod
    def _adopt(cls, cores: Sequence[Core]) -> Self:
        operator = cls.__new__(cls)
        operator._set_cores(cores)
        return operator

    @property
    def cores(self) -> list[np.ndarray | _Grid]:
        """Dense cores as arrays, and the others as nested lists."""
        return [core.public() for core in self._cores]

    @property
    def ranks(self) -> tuple[int, ...]:
        """One more than there are axes, starting and ending with 1."""
        return (1, *(core.shape[3] for core in self._known_cores))

    def _apply(self, x: Any) -> Any:
        if isinstance(x, np.ndarray):
            return self._times_array(x)
        if isinstance(x, LowRankMatrix):
            return (self @ TensorTrain.from_matrix(x)).to_matrix()
        return self._times_train(x)

    def _times_tensor(self, x: np.ndarray) -> np.ndarray:
        block = x.reshape(1, -1)
        for core in self._cores:  # each finished axis moves to the end
            block = core.times(block.reshape(core.shape[0], core.shape[2], -1)).transpose(0, 2, 1)
        return block.reshape(self.row_shape)

    @property
    def T(self) -> Self:
        return self._adopt([core.mapped(transpose=True, conjugate=False) for core in self._cores])._made_of(self)

    def conj(self) -> Self:
        return self._adopt([core.mapped(transpose=False, conjugate=True) for core in self._cores])._made_of(self)

    def _scaled(self, weight: complex) -> Self:
        first, *rest = self._cores
        if isinstance(first, DenseCore):
            return self._adopt([DenseCore(weight * first.to_dense().astype(self.dtype)), *rest])._made_of(self)
        return self._adopt([SplitCore(first.factors, weight * first.coefficients.astype(self.dtype)), *rest])._made_of(
            self
        )

    def _plus(self, other: Operator) -> Operator:
        if not isinstance(other, AxisOperator):
            return super()._plus(other)
        self._require_same_axes(other)
        cores = []
        for k, (first, second) in enumerate(zip(self._cores, other._cores)):
            a, b = first.coefficients, second.coefficients
            both = np.zeros(np.add(a.shape, b.shape), np.result_type(a, b))
            both[: len(a), : a.shape[1], : a.shape[2]], both[len(a) :, a.shape[1] :, a.shape[2] :] = a, b
            ends = (0,) * (k == 0) + (2,) * (k == len(self.row_shape) - 1)
            cores.append(SplitCore([*first.factors, *second.factors], both.sum(axis=ends, keepdims=True)))
        return self._adopt(minimal.reduced(cores, np.result_type(self.dtype, other.dtype)))._made_of(
            self, other, by_entries=True
        )

    def _after(self, other: Operator) -> Operator:
        if not isinstance(other, AxisOperator):
            return super()._after(other)
        self._require_accepts(other.row_shape)
        cores = [
            SplitCore([f.after(g) for f in a.factors for g in b.factors], np.kron(a.coefficients, b.coefficients))
            for a, b in zip(self._cores, other._cores)
        ]
        return self._adopt(minimal.reduced(cores, np.result_type(self.dtype, other.dtype)))._made_of(
            self, other, by_entries=True
        )

    def to_sparse(self) -> sp.csr_array:
        remedy = "apply the operator instead"
        require_memory(16 * self.shape[0], self.dtype, "the assembled matrix", remedy)
        partial = [sp.csr_array(np.ones((1, 1), self.dtype))]
        for core in self._cores:
            matrices = [sp.csr_array(factor.explicit()) for factor in core.factors]
            entries = sum(part.nnz for part in partial) * sum(matrix.nnz for matrix in matrices)
            require_memory(2 * entries, self.dtype, "the assembled matrix", remedy)
            partial = [
                sum(
                    sp.kron(sum(w * part for w, part in zip(weights, partial)), matrix, "csr")
                    for weights, matrix in zip(table.T, matrices)
                )
                for table in core.coefficients.transpose(2, 0, 1)
            ]
        partial[0].eliminate_zeros()
        return sp.csr_array(partial[0])

    def __repr__(self) -> str:
        shapes = f"{abridged(self.column_shape)} -> {abridged(self.row_shape)}"
        return f"TTOperator({shapes}, ranks={abridged(self.ranks)}, dtype={self.dtype})"


def _core(value: Any, name: str) -> Core:
    checks.require_unmasked(value, name)
    if sp.issparse(value):
        if value.ndim != 4:
            raise InputError(f"{name} has shape {value.shape}: give 4 dimensions, or a nested list like [[matrix]]")
        return _core(_sparse_slices(value), name)
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    nested = isinstance(value, list | tuple) and all(isinstance(row, list | tuple) for row in value)
    if not nested or all(isinstance(entry, list | tuple) for row in value for entry in row):  # numbers, four deep
        return DenseCore(checks.as_array(value, name, ndim=4).copy())
    matrices = Factor.shared((f"a matrix in {name}", entry) for row in value for entry in row)
    factors = list(matrices.values())
    if len({len(row) for row in value}) != 1 or len({factor.shape for factor in factors}) != 1:
        raise InputError(f"{name} needs equally long rows, and at least one matrix, all of one shape")
    coefficients = [[[id(entry) == key for entry in row] for key in matrices] for row in value]
    return SplitCore(factors, np.array(coefficients, np.float32))


def _sparse_slices(core: Any) -> list[list[Any]]:
    a, rows, columns, b = core.coords
    masks = [[(a == i) & (b == j) for j in range(core.shape[3])] for i in range(core.shape[0])]
    return [[sp.csr_array((core.data[m], (rows[m], columns[m])), core.shape[1:3]) for m in row] for row in masks]
