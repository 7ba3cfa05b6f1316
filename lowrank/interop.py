"""Exchange with TensorLy, which is imported only when these are called."""

from typing import TYPE_CHECKING

import numpy as np

from lowrank import checks
from lowrank.errors import InputTypeError
from lowrank.formats.matrix import LowRankMatrix
from lowrank.formats.train.train import TensorTrain
from lowrank.internal import cores_of
from lowrank.operators.kronecker import KroneckerOperator
from lowrank.operators.train import TTOperator

if TYPE_CHECKING:
    from tensorly.cp_tensor import CPTensor
    from tensorly.tt_matrix import TTMatrix
    from tensorly.tt_tensor import TTTensor
    from tensorly.tucker_tensor import TuckerTensor


def from_tensorly(tensor: "TTTensor | TTMatrix | CPTensor | TuckerTensor") -> TensorTrain | TTOperator:
    """`tensor` to within rounding: a TTTensor, CPTensor or TuckerTensor as a train, or a TTMatrix as a TTOperator."""
    import tensorly
    from tensorly.cp_tensor import CPTensor
    from tensorly.tt_matrix import TTMatrix
    from tensorly.tt_tensor import TTTensor
    from tensorly.tucker_tensor import TuckerTensor

    if not isinstance(tensor, TTTensor | TTMatrix | CPTensor | TuckerTensor):
        raise InputTypeError(
            f"need a TensorLy TTTensor, TTMatrix, CPTensor or TuckerTensor, not {type(tensor).__name__}"
        )
    parts = [*tensor.factors, getattr(tensor, "core", None), getattr(tensor, "weights", None)]
    checks.require_unmasked(parts, "tensor")  # to_numpy drops masks
    factors = [checks.as_array(tensorly.to_numpy(factor), "a factor") for factor in tensor.factors]
    if isinstance(tensor, TTTensor | TTMatrix):
        return TensorTrain(factors) if isinstance(tensor, TTTensor) else TTOperator(factors)
    if isinstance(tensor, TuckerTensor):
        small = TensorTrain.from_dense(tensorly.to_numpy(tensor.core), rtol=0.0)
        return TensorTrain(factor @ core for factor, core in zip(factors, small.cores))
    factors = [factor.reshape(len(factor), -1) for factor in factors]
    identity = np.eye(factors[0].shape[1], dtype=factors[0].dtype)
    cores = [identity[:, None, :] * factor for factor in factors]
    cores[0] = np.tensordot(tensorly.to_numpy(tensor.weights), cores[0], 1)[None]
    cores[-1] = cores[-1].sum(axis=2, keepdims=True)
    return TensorTrain(cores)


def to_tensorly(x: TensorTrain | LowRankMatrix | TTOperator | KroneckerOperator) -> "TTTensor | TTMatrix":
    """`x` as a TTTensor if it is a train or a factored matrix, and as a TTMatrix with dense cores if an operator."""
    import tensorly
    from tensorly.tt_matrix import TTMatrix
    from tensorly.tt_tensor import TTTensor

    if isinstance(x, TTOperator | KroneckerOperator):
        return TTMatrix([tensorly.tensor(np.array(core.to_dense())) for core in cores_of(x)])
    x = TensorTrain.from_matrix(x) if isinstance(x, LowRankMatrix) else x
    if not isinstance(x, TensorTrain):
        raise InputTypeError(f"TensorLy has no counterpart of {type(x).__name__}")
    return TTTensor([tensorly.tensor(np.array(core)) for core in x.cores])
