"""The entry point for making a train from scattered entries."""

import dataclasses
import math
import operator
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from lowrank import checks
from lowrank.errors import InputError
from lowrank.formats.train.train import TensorTrain
from lowrank.internal import adopt_train
from lowrank.kernels import dense
from lowrank.runtime.notices import warn
from lowrank.runtime.randomness import generator
from lowrank.solvers.fitting.solver import Fit
from lowrank.solvers.monitor import Monitor
from lowrank.solvers.result import Callback, Result, checked

# A tenth, within these limits: fifty entries give the error to a fifth, and more than the most add nothing.
_HELD_SHARE, _HELD_LIMITS, _MOST_HELD_SHARE = 0.1, (50, 20_000), 0.25
_FEWEST = 8  # distinct indices, so that two can be held out
_USELESS = 0.9  # of the error of the zero train
_ADVICE = {
    "maxiter": "the limit of sweeps was reached: raise maxiter",
    "max_rank": "max_rank is too low for this tolerance: raise one of them",
    "stagnation": "the data allow no better: give more entries, or raise rtol above their noise",
}


def fit(
    indices: ArrayLike,
    values: ArrayLike,
    shape: Sequence[int],
    rtol: float | None = None,
    maxiter: int | None = None,
    callback: Callback | None = None,
    *,
    check: bool = True,
    max_rank: int | None = None,
    seed: int = 0,
) -> Result[TensorTrain]:
    """A train of this `shape` that has about the `values` at the (m, d) `indices`, and predicts the other entries.

    About a tenth of the entries, chosen by `seed`, is held out to choose the ranks and the regularisation. `residual`
    is the relative error on those, so it includes their noise. Without `rtol` the result is the best that was found.
    With it the fit stops there, and a miss raises. `check`, `maxiter`, `callback` and `max_rank` are as in `solve`.
    """
    monitor, rng = Monitor(0.0 if rtol is None else rtol, maxiter, callback), generator(seed)
    checks.require_shape(shape)
    if max_rank is not None:
        checks.require_count(max_rank, "max_rank", 1)
    sizes, monitor.method = tuple(map(operator.index, shape)), "fit"
    if len(sizes) < 2:
        raise InputError("fit needs two axes or more: along one, no entry says anything of another")
    places, given = checks.as_indices(indices, sizes, "indices"), checks.as_array(values, "values")
    if given.shape not in ((len(places),), (len(places), 1)):
        raise InputError(f"need one value for each of {len(places)} indices, but values has shape {given.shape}")
    order, fitted = _split(places, rng)
    targets = given.ravel()[order].astype(np.result_type(given, float))
    with monitor.running():
        x, error, failure = Fit(places[order], targets, fitted, sizes, monitor, max_rank, rng).run()
    x, gaps = _filled(x, places, given.dtype)
    monitor.rtol = math.inf if rtol is None else rtol
    result = monitor.concluded(x, error.value, error.upper, failure)
    figures = f"error {error.value:.2e} on {len(order) - fitted:,} held-out entries, at most {error.upper:.2e}"
    message = f"fit: {figures}" if result.converged else f"fit missed rtol {rtol:.2g} ({figures}); {_ADVICE[failure]}"
    if gaps:
        warn(gaps := f"no sample has {gaps}: the fit is a guess there, and its residual does not cover that")
    if rtol is None and error.value > _USELESS * _root_mean_square(targets[fitted:]) / (
        _root_mean_square(targets) or 1
    ):
        warn(f"the fit predicts nothing ({figures}): give more entries, or the data have no low rank")
    return checked(dataclasses.replace(result, message="; ".join(filter(None, [message, gaps]))), check)


def _root_mean_square(values: np.ndarray) -> float:
    return dense.frobenius(values) / math.sqrt(len(values))


def _split(indices: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, int]:
    """An order with the held-out samples last. Repeats of an index stay together, and each index value stays fitted."""
    labels = np.zeros(len(indices), np.int64)
    for column in indices.T:
        labels = np.unique(labels * (column.max(initial=0) + 1) + column, return_inverse=True)[1]
    if (count := int(labels.max(initial=-1)) + 1) < _FEWEST:
        raise InputError(f"fit needs at least {_FEWEST} different indices, but got {count}")
    ranks = rng.permutation(count)[labels]
    wanted = int(min(np.clip(_HELD_SHARE * count, *_HELD_LIMITS), _MOST_HELD_SHARE * count))
    is_held = ranks < wanted
    for column in indices.T:
        is_held &= ~np.isin(ranks, ranks[~np.isin(column, column[~is_held])])
    is_held = is_held if is_held.sum() >= 2 else ranks < wanted
    return np.argsort(is_held, kind="stable"), int((~is_held).sum())


def _filled(x: TensorTrain, indices: np.ndarray, dtype: np.dtype) -> tuple[TensorTrain, str]:
    """With the mean of the other slices where no sample lies, and a description of those places."""
    cores, gaps = [core.astype(dtype) for core in x.cores], []
    for axis, (core, column) in enumerate(zip(cores, indices.T)):
        if len(unseen := np.setdiff1d(np.arange(core.shape[1]), column)):
            core[:, unseen] = np.delete(core, unseen, axis=1).mean(axis=1, keepdims=True)
            more = f" and {len(unseen) - 5} more" * (len(unseen) > 5)
            gaps.append(f"index {', '.join(map(str, unseen[:5]))}{more} on axis {axis}")
    return adopt_train(cores), " or ".join(gaps)
