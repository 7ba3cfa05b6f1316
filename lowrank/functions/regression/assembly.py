"""The `TensorFunction` of a regression, from the train of each output in the polynomials of its own variables."""

from collections.abc import Sequence

import numpy as np

from lowrank.formats.train.train import TensorTrain
from lowrank.functions.basis import Basis
from lowrank.functions.function import TensorFunction
from lowrank.functions.inputs import Input
from lowrank.internal import adopt_train


def assembled(
    trains: Sequence[TensorTrain], variables: Sequence[Input], varying: Sequence[int], has_output_axis: bool
) -> TensorFunction:
    """The `trains` have an axis for each of the `varying` inputs."""
    trains = [_with_constant_axes(train, varying, len(variables)) for train in trains]
    train = _stacked(trains) if has_output_axis else trains[0]
    return TensorFunction(train, [Basis(variable, size - 1) for variable, size in zip(variables, train.shape)])


def _with_constant_axes(x: TensorTrain, varying: Sequence[int], count: int) -> TensorTrain:
    fitted = dict(zip(varying, x.cores))
    cores: list[np.ndarray] = []
    for axis in range(count):
        rank = cores[-1].shape[2] if cores else 1
        cores.append(fitted.get(axis, np.eye(rank)[:, None]))
    return adopt_train(cores)


def _stacked(trains: Sequence[TensorTrain]) -> TensorTrain:
    """With a last axis that runs over the trains. The sum is not rounded, as their units may differ."""
    shape = np.max([train.shape for train in trains], axis=0)
    terms = []
    for train, unit in zip(trains, np.eye(len(trains))):
        cores = [np.pad(core, ((0, 0), (0, size - core.shape[1]), (0, 0))) for core, size in zip(train.cores, shape)]
        terms.append(adopt_train([*cores, unit[None, :, None]]))
    return sum(terms[1:], terms[0])
