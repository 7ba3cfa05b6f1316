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
    """Convert a decomposition from TensorLy, without forming its entries.

    Parameters
    ----------
    tensor : TTTensor, TTMatrix, CPTensor or TuckerTensor
        On any of TensorLy's backends.

    Returns
    -------
    TensorTrain or TTOperator
        A ``TTOperator`` for a ``TTMatrix``, and otherwise a train. It equals ``tensor`` up to rounding error. A CP
        tensor of rank R gives TT ranks of R, which ``truncate`` may lower.

    Raises
    ------
    InputTypeError
        If ``tensor`` is of none of these classes.

    Examples
    --------
    >>> import numpy as np
    >>> import lowrank as lr
    >>> from tensorly.cp_tensor import CPTensor
    >>> x = lr.from_tensorly(CPTensor((np.array([1.0, 2.0]), [np.eye(2)] * 3)))
    >>> x.ranks, float(x[1, 1, 1])
    ((1, 2, 2, 1), 2.0)
    """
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
    if isinstance(tensor, TTTensor):
        return TensorTrain(factors)
    if isinstance(tensor, TTMatrix):
        return TTOperator(factors)
    if isinstance(tensor, TuckerTensor):
        return _from_tucker(tensorly.to_numpy(tensor.core), factors)
    return _from_cp(tensorly.to_numpy(tensor.weights), factors)


def _from_tucker(tucker_core: np.ndarray, factors: list[np.ndarray]) -> TensorTrain:
    """The TT-SVD of the small Tucker core, with each factor applied to its axis."""
    small = TensorTrain.from_dense(tucker_core, rtol=0.0)
    return TensorTrain(factor @ core for factor, core in zip(factors, small.cores))


def _from_cp(weights: np.ndarray, factors: list[np.ndarray]) -> TensorTrain:
    """Slice i of each core is diagonal, and holds row i of the factor. The two ends sum over the terms."""
    factors = [factor.reshape(len(factor), -1) for factor in factors]
    identity = np.eye(factors[0].shape[1], dtype=factors[0].dtype)
    cores = [identity[:, None, :] * factor for factor in factors]
    cores[0] = np.tensordot(weights, cores[0], 1)[None]
    cores[-1] = cores[-1].sum(axis=2, keepdims=True)
    return TensorTrain(cores)


def to_tensorly(x: TensorTrain | LowRankMatrix | TTOperator | KroneckerOperator) -> "TTTensor | TTMatrix":
    """Convert to TensorLy's tensor-train classes, on its current backend.

    Parameters
    ----------
    x : TensorTrain, LowRankMatrix, TTOperator or KroneckerOperator
        Its entries are copied.

    Returns
    -------
    TTTensor or TTMatrix
        A ``TTTensor`` for a train or a factored matrix, and a ``TTMatrix`` with dense cores for an operator.

    Raises
    ------
    InputTypeError
        If TensorLy has no counterpart of ``x``.

    Examples
    --------
    >>> import numpy as np
    >>> import lowrank as lr
    >>> lr.to_tensorly(lr.LowRankMatrix([1, 2], [3, 4])).to_tensor()
    array([[3., 4.],
           [6., 8.]])
    """
    import tensorly
    from tensorly.tt_matrix import TTMatrix
    from tensorly.tt_tensor import TTTensor

    if isinstance(x, TTOperator | KroneckerOperator):
        return TTMatrix([tensorly.tensor(np.array(core.to_dense())) for core in cores_of(x)])
    if isinstance(x, LowRankMatrix):
        x = TensorTrain.from_matrix(x)
    if not isinstance(x, TensorTrain):
        raise InputTypeError(f"TensorLy has no counterpart of {type(x).__name__}")
    return TTTensor([tensorly.tensor(np.array(core)) for core in x.cores])
