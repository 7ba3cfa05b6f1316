"""The `TensorFunction` of a regression, from the train of each output in the polynomials of its own variables."""

from collections.abc import Sequence

import numpy as np

from lowrank.formats.train.train import TensorTrain
from lowrank.functions.basis import Basis
from lowrank.functions.function import TensorFunction
from lowrank.functions.inputs import Input
from lowrank.functions.regression.profile import axis_factor
from lowrank.functions.regression.solver import Outcome
from lowrank.functions.regression.unwarping import Source, unwarped
from lowrank.functions.regression.warped import Warped
from lowrank.internal import adopt_train

# Unwarping drops the terms below this share of a fit's error, which may be noise far above the function's own.
_UNWARPING_SHARE = 1e-3
# It also drops those below this, a few rounding errors of its sums.
_ROUNDING = 1e-14


def assembled(
    outcomes: Sequence[Outcome],
    scales: Sequence[float],
    variables: Sequence[Input],
    varying: Sequence[int],
    has_output_axis: bool,
) -> TensorFunction:
    """Each of the `outcomes` fits an output over its scale, and has an axis for each of the `varying` inputs."""
    cores = [list((scale * outcome.fit.x).cores) for outcome, scale in zip(outcomes, scales)]
    piecewise = {}
    for position, axis in enumerate(varying):
        if any(isinstance(outcome.bases[position].variable, Warped) for outcome in outcomes):
            piecewise[axis], matrices = unwarped(variables[axis], [_source(outcome, position) for outcome in outcomes])
            for own, matrix in zip(cores, matrices):
                own[position] = matrix @ own[position]
    trains = [_with_constant_axes(own, varying, len(variables)) for own in cores]
    train = _stacked(trains) if has_output_axis else trains[0]
    bases = [piecewise.get(axis) or Basis(each, train.shape[axis] - 1) for axis, each in enumerate(variables)]
    return TensorFunction(train, bases)


def _source(outcome: Outcome, position: int) -> Source:
    allowed = max(_UNWARPING_SHARE * outcome.fit.error.value, _ROUNDING)
    return Source(outcome.bases[position], axis_factor(outcome.fit.x, position) / allowed)


def _with_constant_axes(fitted_cores: Sequence[np.ndarray], varying: Sequence[int], count: int) -> TensorTrain:
    fitted = dict(zip(varying, fitted_cores))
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
