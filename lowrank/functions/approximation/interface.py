"""The entry point for making a `TensorFunction` from a function."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from lowrank import checks
from lowrank.errors import InputTypeError
from lowrank.functions.approximation.estimator import missed_share
from lowrank.functions.approximation.simulator import Simulator
from lowrank.functions.approximation.solver import Approximation
from lowrank.functions.function import TensorFunction
from lowrank.functions.inputs import Given, as_inputs
from lowrank.runtime.notices import warn
from lowrank.solvers.monitor import Monitor
from lowrank.solvers.result import Callback, Result, checked

# Enough for ranks near 70. Besides the time in f it takes seconds if f is smooth, and minutes if it is full of kinks.
_DEFAULT_MAX_EVALUATIONS = 250_000


@dataclass(frozen=True)
class ApproximationResult(Result[TensorFunction]):
    """The outcome of `approximate`: a `Result` that also counts evaluations.

    Attributes
    ----------
    x : TensorFunction
        The approximation.
    status : str
        "converged", "budget", "maxiter", "max_rank", "stagnation" for noise in f, "divergence" for tails that are too
        heavy, or "interrupted".
    residual : float
        The estimated relative error of ``x`` in the L² norm, for the worst output. It is infinite after "divergence".
    estimated : bool
        Always true.
    iterations : int
        The number of sweeps.
    history : tuple of Step
        The estimated error and the rank after each sweep.
    method : str
        Always "approximate".
    preconditioner : None
        No preconditioner is used.
    message : str
        The outcome in words, with advice after a failure.
    evaluations : int
        The number of points that were asked of the function, including those that measured the error.
    test_points : int
        The number of fresh points behind ``residual``. With 0 it is a rougher figure, from the few points that steered
        the sweeps.
    missed_share : float
        With 95 % confidence, a region that the test did not visit has less than this probability. It is 1 if the
        tolerance was missed.
    """

    evaluations: int
    test_points: int
    missed_share: float


def approximate(
    f: Callable[[np.ndarray], ArrayLike],
    inputs: Sequence[Given],
    rtol: float = checks.DEFAULT_RTOL,
    maxiter: int | None = None,
    callback: Callback | None = None,
    *,
    check: bool = True,
    max_rank: int | None = None,
    max_evaluations: int = _DEFAULT_MAX_EVALUATIONS,
    test_points: int = 0,
    executor: Executor | None = None,
    seed: int = 0,
) -> ApproximationResult:
    """Approximate a function of independent continuous inputs by a `TensorFunction`, from few of its values.

    Parameters
    ----------
    f : callable
        Maps an array of shape (m, d), with a point in each row, to finite real or complex values of shape (m,), or
        (m, k) for k outputs. It is never asked twice for the same point.
    inputs : sequence
        For each input ``(low, high)``, or a continuous law of `scipy.stats`, such as ``norm(0, 1)`` or ``Normal()``.
    rtol : float, optional
        The tolerance for the root mean square error of each output under the inputs' law, relative to that output's
        root mean square.
    maxiter : int, optional
        The greatest number of sweeps, 1,000 by default. A sweep raises each rank by one at most.
    callback : callable, optional
        Called with a `Step` after each sweep.
    check : bool, optional
        Whether to raise if the tolerance is missed. Otherwise the best approximation is returned.
    max_rank : int, optional
        The greatest rank of the result.
    max_evaluations : int, optional
        The greatest number of points to ask of ``f``.
    test_points : int, optional
        The least number of fresh points that must confirm the error. Raise it if ``f`` may have a small feature.
    executor : concurrent.futures.Executor, optional
        Shares each batch of points among its workers.
    seed : int, optional
        Seeds the random points. Equal calls give equal results.

    Returns
    -------
    ApproximationResult
        The function is ``x``, its estimated relative error is ``residual``, and ``evaluations`` counts the points.

    Raises
    ------
    ConvergenceError
        If ``check`` is set and the tolerance is missed. Its ``result`` holds the best approximation.
    InputError
        If an argument is invalid, or ``f`` gives NaN, infinity or the wrong shape.
    InputTypeError
        If ``f`` is not callable or gives no numbers, or an input is neither a range nor a law.

    Warns
    -----
    UserWarning
        If ``f`` was zero at every point that was tried.

    See Also
    --------
    cross : A train from a function of indices.

    Notes
    -----
    The method is greedy cross interpolation in the extended functional tensor-train format. Each input gets a few
    functions that span its fibres. They are polynomials, or piecewise polynomials where a fibre has a kink or a
    singularity. A kink across several inputs needs high ranks, so expect two or three digits there.

    The estimate plus four standard errors must meet ``rtol``, at fresh points that also visit corners, peaks and
    extreme values. It does not cover a feature that leaves no trace at any point, such as a narrow spike.
    ``missed_share`` and the message say how large a region could have been missed.

    A ``KeyboardInterrupt``, or any exception from ``f``, is raised again with the best approximation so far as its
    attribute ``result``. That is None if ``f`` has given no value yet.

    References
    ----------
    D. Savostyanov, "Quasioptimality of maximum-volume cross interpolation of tensors", Linear Algebra and its
    Applications 458 (2014).

    C. Strössner, B. Sun and D. Kressner, "Approximation in the extended functional tensor train format", Advances in
    Computational Mathematics 50 (2024).

    Examples
    --------
    The third input of the Ishigami function acts only together with the first.

    >>> import numpy as np
    >>> import lowrank as lr
    >>> def ishigami(x):
    ...     return np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2
    >>> g = lr.approximate(ishigami, [(-np.pi, np.pi)] * 3, rtol=1e-6).x
    >>> first, total = g.sobol()
    >>> first.round(3), total.round(3)
    (array([0.314, 0.442, 0.   ]), array([0.558, 0.442, 0.244]))
    """
    monitor = Monitor(rtol, maxiter, callback)
    monitor.method = "approximate"
    if not callable(f):
        raise InputTypeError(f"f must be a function of an array of points, not {type(f).__name__}")
    variables = as_inputs(inputs)
    max_evaluations = checks.as_count(max_evaluations, "max_evaluations", 1)
    test_points = checks.as_count(test_points, "test_points", 0)
    seed = checks.as_count(seed, "seed", 0)
    if max_rank is not None:
        max_rank = checks.as_count(max_rank, "max_rank", 1)
    if executor is not None and not hasattr(executor, "map"):
        raise InputTypeError(f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}")

    simulator = Simulator(f, max_evaluations, executor)

    def completed(result: Result) -> ApproximationResult:
        fields = dict(vars(result))
        count = run.test_points
        share = missed_share(count) if result.converged else 1.0
        if result.converged:
            coverage = f"{count:,} test points could miss a region of probability {share:.2g} (95 % confidence)"
            fields["message"] += f"; {coverage}"
        return ApproximationResult(**fields, evaluations=simulator.evaluations, test_points=count, missed_share=share)

    with monitor.running():
        run = Approximation(simulator, variables, monitor, max_rank, seed, test_points)
        try:
            result = completed(run.run())
        except (Exception, KeyboardInterrupt) as error:
            partial = run.interrupted(error)
            vars(error)["result"] = None if partial is None else completed(partial)
            if partial is not None:
                error.add_note("The best approximation so far is this exception's `result`.")
            raise
    if result.converged and simulator.was_zero:
        warn(
            f"f was zero at all {simulator.evaluations:,} points tried, so the result is zero. If f is confined to a "
            "small region, narrow the inputs or raise test_points"
        )
    return checked(result, check)
