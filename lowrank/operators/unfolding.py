"""Between an operator and the train of its entries, whose axis k runs over the matrices of axis k, row by row."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from lowrank import checks
from lowrank.errors import InputError, InputTypeError
from lowrank.formats.train.train import TensorTrain
from lowrank.operators.cores import Core, DenseCore, DiagonalCore, SplitCore
from lowrank.runtime.memory import require_memory

# The dense matrix, its entries in the order of the train, and the TT-SVD's copy.
_COPIES_TO_COMPRESS = 3


def require_entries(cores: Sequence[Core], what: str) -> None:
    """Refuse a matrix-free factor, whose entries would take a product with every unit vector."""
    for axis, core in enumerate(cores):
        may_be_matrix_free = isinstance(core, SplitCore) and not isinstance(core, DiagonalCore)
        if may_be_matrix_free and not all(factor.is_explicit for factor in core.factors):
            raise InputTypeError(
                f"{what} needs the operator's entries, but a factor of axis {axis} is matrix-free: give it as an "
                "array or a sparse matrix"
            )


def to_train(cores: Sequence[Core]) -> TensorTrain:
    require_entries(cores, "to_train")
    dtype = np.result_type(*{core.dtype for core in cores})
    remedy = "a train has dense cores, so keep it as an operator, which norm, inner and truncate take too"
    require_memory(sum(math.prod(core.shape) for core in cores), dtype, "the train of the operator's entries", remedy)
    return TensorTrain._adopt([core.to_dense().reshape(core.shape[0], -1, core.shape[3]) for core in cores])


def from_train(x: TensorTrain, row_shape: Sequence[int]) -> list[Core]:
    checks.require_instance(x, TensorTrain, "x")
    row_shape = checks.as_shape(row_shape)
    if len(row_shape) != x.ndim or any(size % rows for size, rows in zip(x.shape, row_shape)):
        raise InputError(f"row_shape {row_shape} must have a divisor of each size in the train's shape {x.shape}")
    return [DenseCore(core.reshape(len(core), rows, -1, core.shape[2])) for core, rows in zip(x.cores, row_shape)]


def interleaved(matrix: Any, row_shape: tuple[int, ...], column_shape: tuple[int, ...]) -> np.ndarray:
    """The entries of `matrix` as the dense tensor that `to_train` would give."""
    ndim = len(row_shape)
    if len(column_shape) != ndim:
        raise InputError(f"shape {row_shape} and column_shape {column_shape} must have equally many axes")
    if sp.issparse(matrix):
        entries = _COPIES_TO_COMPRESS * math.prod(matrix.shape)
        remedy = "build the operator from its factors, as a KroneckerOperator"
        require_memory(entries, checks.float_dtype(matrix.dtype), "a dense copy of the sparse matrix", remedy)
    array = checks.as_array(matrix, "matrix", ndim=2)
    expected = (math.prod(row_shape), math.prod(column_shape))
    if array.shape != expected:
        axes = f"on shape {row_shape}"
        if column_shape != row_shape:
            axes = f"from column_shape {column_shape} to shape {row_shape}"
        message = f"the matrix has shape {array.shape}, but an operator {axes} has {expected}"
        if column_shape == row_shape and len(array) == expected[0]:
            message += ": a rectangular matrix needs a column_shape too"
        raise InputError(message)
    order = [axis for k in range(ndim) for axis in (k, ndim + k)]
    sizes = [rows * columns for rows, columns in zip(row_shape, column_shape)]
    return array.reshape(row_shape + column_shape).transpose(order).reshape(sizes)
