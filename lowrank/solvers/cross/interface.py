"""The entry points for making a train from a function."""

import operator
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from lowrank import checks
from lowrank.errors import InputError, InputTypeError
from lowrank.formats.train.train import TensorTrain
from lowrank.runtime.notices import warn
from lowrank.solvers.cross.sampler import Sampler
from lowrank.solvers.cross.solver import Cross
from lowrank.solvers.monitor import Monitor
from lowrank.solvers.result import Callback, Result, checked

_MOST_EVALUATIONS = 10_000_000  # a few seconds of our own, and with 40 axes half a gigabyte
_DRAWS = 100  # from each argument of an entrywise function: enough to meet a mode with a few per cent of the norm


@dataclass(frozen=True)
class CrossResult(Result[TensorTrain]):
    """`evaluations` counts the distinct entries asked of the function, those that measured the error included."""

    evaluations: int


def cross(
    f: Callable[[np.ndarray], ArrayLike],
    shape: Sequence[int],
    rtol: float = checks.DEFAULT_RTOL,
    maxiter: int | None = None,
    callback: Callback | None = None,
    *,
    check: bool = True,
    max_rank: int | None = None,
    max_evaluations: int = _MOST_EVALUATIONS,
    executor: Executor | None = None,
    seed: int = 0,
    pivots: ArrayLike | None = None,
    x0: TensorTrain | None = None,
) -> CrossResult:
    """A train of this `shape` that approximates `f`, which maps an (m, d) integer array of indices to m values.

    `residual` is the relative Frobenius error on fresh random entries, or on all entries of a small tensor. If `f` is
    concentrated, its modes are searched for and the error is sampled there too; if it is also non-negative, the sum of
    the entries has to be right as well. A feature that leaves no trace in any sample is missed, unless `pivots`, an
    (m, d) array, holds an index in it, or `x0`, a train like the answer, has it.

    No entry is evaluated twice, and never more than `max_evaluations`; an `executor` shares each batch among workers.
    `seed` picks the samples. `rtol`, `maxiter`, `callback`, `check` and `max_rank` are as in `solve`.
    """
    monitor = Monitor(rtol, maxiter, callback)
    if not callable(f):
        raise InputTypeError(f"f must be a function of an array of indices, not {type(f).__name__}")
    if not len(shape):
        raise InputError("shape needs at least one axis")
    for name, value in [*(("each size in shape", n) for n in shape), ("max_evaluations", max_evaluations)]:
        checks.require_count(value, name, 1)
    if max_rank is not None:
        checks.require_count(max_rank, "max_rank", 1)
    sizes, monitor.method = tuple(map(operator.index, shape)), "cross"
    if x0 is not None:
        _require_trains([x0], sizes, "x0")
    sampler = Sampler(f, sizes, max_evaluations, executor)
    with monitor.running():
        solver = Cross(sampler, monitor, max_rank, seed)
        result = solver.run(_as_pivots(pivots, sizes), x0)
    if result.converged and not solver.is_exact and not sampler.values.any():
        warn(
            f"f was zero at all {sampler.evaluations:,} entries tried, so the result is zero. If f underflows or is "
            "confined to a small region, pass pivots, an array of indices where it is not zero, or x0"
        )
    return checked(CrossResult(**vars(result), evaluations=sampler.evaluations), check)


def entrywise(
    f: Callable[..., ArrayLike],
    *trains: TensorTrain,
    rtol: float = checks.DEFAULT_RTOL,
    maxiter: int | None = None,
    callback: Callback | None = None,
    check: bool = True,
    max_rank: int | None = None,
    max_evaluations: int = _MOST_EVALUATIONS,
) -> CrossResult:
    """`f` of the entries of `trains`, which all have one shape. It takes one array of entries for each of them.

    This is `cross`, told where each train is greatest, least and large, and so has its `rtol`, `maxiter`, `callback`,
    `check`, `max_rank` and `max_evaluations`.
    """
    if not callable(f) or not trains:
        raise InputTypeError("entrywise needs a function, and then a train for each of its arguments")
    _require_trains(trains, getattr(trains[0], "shape", ()), "each argument of entrywise")
    pivots = [np.zeros((1, trains[0].ndim), np.int64)]
    for x in (x for x in trains if x.norm() > 0):
        pivots += [
            x.sample(_DRAWS, squared=True),
            *([np.array([x.argmax(), x.argmin()])] if x.dtype.kind == "f" else []),
        ]
    return cross(
        lambda indices: f(*(x.entries(indices) for x in trains)),
        trains[0].shape,
        rtol,
        maxiter,
        callback,
        check=check,
        max_rank=max_rank,
        max_evaluations=max_evaluations,
        pivots=np.vstack(pivots),
    )


def _require_trains(trains: Sequence[TensorTrain], shape: tuple[int, ...], name: str) -> None:
    for train in trains:
        if not isinstance(train, TensorTrain):
            raise InputTypeError(f"{name} must be a TensorTrain, not {type(train).__name__}")
        checks.require_same_shape(shape, train.shape)


def _as_pivots(pivots: ArrayLike | None, shape: tuple[int, ...]) -> np.ndarray:
    if pivots is None or not np.size(pivots):
        return np.zeros((0, len(shape)), np.int64)
    return checks.as_indices(pivots, shape, "pivots")
