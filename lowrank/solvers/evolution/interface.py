"""The entry point for evolution in time."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lowrank import algebra, checks
from lowrank.algebra import Exact, Sum, V
from lowrank.errors import InputError, InputTypeError
from lowrank.operators.base import Function, Operator
from lowrank.operators.convert import as_operator
from lowrank.operators.kinds import OperatorLike
from lowrank.runtime.calls import run_users_code
from lowrank.runtime.memory import expect_large_temporaries
from lowrank.solvers.evolution.run import EvolutionResult, EvolutionStep, Run, total_of
from lowrank.solvers.evolution.stepper import Problem
from lowrank.solvers.monitor import Monitor
from lowrank.solvers.result import checked

_MOST_STEPS = 100_000  # besides one for each time: minutes for an array, and far beyond anyone's patience for a train


def evolve(
    A: OperatorLike | Callable[[float, V], V | Sum[V]],
    x0: V,
    times: float | Sequence[float] | ArrayLike,
    rtol: float = 1e-6,
    forcing: V | Sum[V] | Callable[[float], V | Sum[V]] | None = None,
    maxiter: int | None = None,
    callback: Callable[[EvolutionStep], object] | None = None,
    *,
    check: bool = True,
    max_rank: int | None = None,
    conserve: bool = False,
    keep: bool = True,
) -> EvolutionResult[V]:
    """Solve x′ = A x + forcing from `x0` at t = 0, and return the states at the ascending `times`, in its format.

    `A` is an operator or a matrix, such as -1j * H, or a function of t and x that returns x′. `forcing` is a vector or
    a function of t. `rtol` is for each state's error relative to its norm, over the whole run. Steps and ranks follow
    from it, up to `maxiter` steps and `max_rank`. With `conserve` every state has the sum of the entries of `x0`.

    `callback` receives a step with the time `t` and the state `x` for each of the times. Unless `keep` is set, the
    result has no `states`, only `x`. A miss raises `ConvergenceError` if `check` is set. That, and any other exception
    that ends the run, Ctrl-C too, has a `result` with the states that were reached.
    """
    monitor, wanted = Monitor(rtol, maxiter, callback), _as_times(times)  # type: ignore[arg-type]
    if max_rank is not None:
        checks.require_count(max_rank, "max_rank", 1)
    if conserve and forcing is not None:
        raise InputError("conserve keeps the sum of the entries, which a forcing would change")
    with monitor.running():
        start = _as_state(x0, "x0")
        if conserve and not (isinstance(start, np.ndarray | Exact) and total_of(start)):
            raise InputError("conserve needs an x0 whose entries have a sum other than zero")
        steps = _MOST_STEPS + len(wanted) if maxiter is None else maxiter
        limit = algebra.usable_rank_limit(start, max_rank)
        run = Run(
            Problem(_as_rate(A, start), _as_forcing(forcing, start), start, wanted[-1], limit, steps),
            wanted,
            monitor,
            keep,
            conserve,
        )
        expect_large_temporaries()
        try:
            result = run()
        except BaseException as error:
            vars(error)["result"] = run.result("breakdown", f"it was ended by {type(error).__name__}")
            raise
    return checked(result, check)


def _as_times(times: Any) -> list[float]:
    array = checks.as_array(np.atleast_1d(times), "times", ndim=1)
    if array.dtype.kind == "c" or not len(array) or array[0] < 0 or (np.diff(array) < 0).any():
        raise InputError("times must be one or more real numbers that ascend from 0 or later; to go back, negate A")
    return array.astype(float).tolist()


def _as_state(x: Any, name: str) -> Any:
    x = checks.as_array(x, name).copy() if isinstance(x, np.ndarray | list | tuple) else algebra.evaluate(x)
    algebra.require_compatible([x])
    return x


def _as_rate(A: Any, x0: Any) -> Any:
    operator = as_operator(A, "A")
    if isinstance(operator, Function) and not isinstance(A, Operator):
        if not checks.takes_arguments(A, 2):
            raise InputTypeError("a function A must take t and x, and return x′")
        return A
    algebra.require_compatible([x0, *Sum.of([1.0], [operator.apply(x0)]).terms])
    return operator


def _as_forcing(forcing: Any, x0: Any) -> Any:
    def matching(value: Any) -> Any:
        algebra.require_compatible([x0, value := _as_state(value, "forcing")])
        return value

    if callable(forcing):
        return lambda t: matching(run_users_code(forcing, t))
    return None if forcing is None else matching(forcing)
