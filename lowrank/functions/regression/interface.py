"""The entry point for making a function from scattered runs."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from lowrank import checks
from lowrank.errors import InputError
from lowrank.functions.function import TensorFunction
from lowrank.functions.inputs import Given, Input, as_input, as_inputs
from lowrank.functions.regression.assembly import assembled
from lowrank.functions.regression.clusters import MIN_CLUSTERS, clusters
from lowrank.functions.regression.coverage import (
    warn_if_dependent,
    warn_if_laws_add_variance,
    warn_if_seldom_varied,
    warn_if_uncovered,
)
from lowrank.functions.regression.design import Design, Table
from lowrank.functions.regression.estimate import Fit
from lowrank.functions.regression.laws import estimated_law, warn_if_better_negated
from lowrank.functions.regression.solver import RegressionSolver
from lowrank.kernels import dense
from lowrank.runtime.notices import warn
from lowrank.runtime.randomness import generator
from lowrank.solvers.monitor import Monitor
from lowrank.solvers.result import Callback, Result, checked

# Exact data of low rank may gain only a fifth in a sweep, and have twelve digits to go. Warping repeats that.
_DEFAULT_MAXITER = 400
# A function predicts nothing if its error is above this share of the deviation of the values.
_USELESS_SHARE = 0.9
# A table that was stored in single precision may lie this far outside a range, relative to the size of its ends.
_ROUNDING = 1e-7
# But not by more than this share of its width, which can be far smaller, as for times.
_MAX_OVERHANG = 1e-3
# The polynomials could overflow at a run that is more deviations out than this, such as a code for a missing value.
_MAX_SCORE = 100
# A smaller error may be the rounding of such a table, so the message does not say where it lies.
_MIN_LOCATED_ERROR = 1e-7

_ADVICE = {
    "maxiter": "the limit of sweeps was reached: raise maxiter",
    "max_rank": "max_rank is too low for this tolerance: raise one of them",
    "stagnation": "no better fit was found: give more runs, or raise rtol above their noise",
}


def regress(
    points: ArrayLike,
    values: ArrayLike,
    inputs: Sequence[Given] | None = None,
    rtol: float | None = None,
    maxiter: int | None = None,
    callback: Callback | None = None,
    *,
    check: bool = True,
    max_rank: int | None = None,
    seed: int = 0,
) -> Result[TensorFunction]:
    """Fit a function of continuous inputs to scattered runs, which may be noisy. It chooses its degrees and ranks.

    Parameters
    ----------
    points : array_like, shape (m, d)
        The inputs of each run, or shape (m,) for one input. Points may repeat, but at least 8 must differ.
    values : array_like, shape (m,) or (m, k)
        The real output of each run, or its k outputs. Each output is fitted by itself.
    inputs : sequence, optional
        For each input ``(low, high)`` or a law of ``scipy.stats``, to which moments and Sobol indices refer. By
        default it is uniform on a range a little wider than its column. A column that is plainly not uniform gets a
        normal, log-uniform, lognormal, gamma or beta law that suits it.
    rtol : float, optional
        A tolerance that an upper confidence bound of ``residual`` must meet. It does not change the fit. Without it
        the best fit counts as converged, and only ``residual`` says how good that is.
    maxiter : int, optional
        The greatest number of sweeps for each output, over all its searches for a train. It is 400 by default. No input
        is warped once they are spent.
    callback : callable, optional
        Called after each such sweep with a `Step`, whose residual is the train's error on its validation runs.
    check : bool, optional
        Whether to raise if ``rtol`` is missed. Otherwise the best fit is returned.
    max_rank : int, optional
        The greatest rank for each output.
    seed : int, optional
        Chooses the held-out runs, and seeds the search for new directions.

    Returns
    -------
    Result
        The `TensorFunction` is ``x``. ``residual`` is the root mean square error in predicting new runs, relative to
        the root mean square of ``values``. It includes the noise of those runs. Of several outputs it is the largest.

    Raises
    ------
    ConvergenceError
        If ``rtol`` is missed and ``check`` is true. Its ``result`` holds the best fit.
    InputError
        If the shapes do not match, a number is not real and finite, a point is outside ``inputs``, or too few differ.

    Warns
    -----
    UserWarning
        If the function predicts hardly better than the mean, the runs leave out much of one of the ``inputs``, an
        input hardly ever changes, the points lie in a few tight clusters, or two effects cannot be told apart. Also if
        dependent columns or guessed laws let moments and Sobol indices rest on places without runs.

    See Also
    --------
    approximate : A function from a simulator that can be called at any point.
    fit : A train from entries on a grid.

    Notes
    -----
    Four kinds of fit compete by their estimated errors. The first is a sparse polynomial chaos, tested by
    cross-validation. The second is a train, from the alternating least squares of `fit`. Each of its cores has a normal
    prior whose variances maximise the evidence, which removes the degrees and ranks that the runs do not support. About
    a tenth of the runs chooses its best sweep, and another tenth tests it. The third is a whole plane, quadratic or
    cubic, tested by leaving out each point. Each is then fitted to all runs. The fourth is kriging on up to 2,000 of
    them, with a prior on the polynomials' coefficients that falls geometrically with the degree.

    If the best fit shows a singularity s just beyond the range of a uniform or log-uniform input, the fits compete
    again with polynomials in the logarithm of the distance to s. The result then has piecewise polynomials.

    ``residual`` has three parts: the misfit at the runs, the jackknife variance of the linearised fit, and the change
    that a refit without the outermost runs makes. For kriging they are the noise, the posterior's variance and a refit
    with another prior. The test raises it if it shows plainly more. So does the error that kriging's posterior expects
    of another fit, as far as that fit's residuals allow. An error in a sliver of the box can escape all of these. With
    ``inputs``, a column of few levels adds the error between them. Repeats and tight clusters of points are left out as
    a whole, except by kriging, whose posterior allows for them.

    ``residual`` refers to the inputs' laws with the correlations of the columns. Moments and Sobol indices take the
    inputs as independent, even if the columns are not.

    References
    ----------
    M. Chevreuil, R. Lebrun, A. Nouy and P. Rai, "A least-squares method for sparse low rank approximation of
    multivariate functions", SIAM/ASA J. Uncertainty Quantification 3 (2015).

    G. E. P. Box and P. W. Tidwell, "Transformation of the independent variables", Technometrics 4 (1962).

    D. J. C. MacKay, "Bayesian interpolation", Neural Computation 4 (1992).

    Examples
    --------
    >>> import numpy as np
    >>> import lowrank as lr
    >>> points = np.random.default_rng(0).uniform(-1, 1, (200, 3))
    >>> g = lr.regress(points, points[:, 0] + 3 * points[:, 1] * points[:, 2], [(-1, 1)] * 3).x
    >>> first, total = g.sobol()
    >>> total.round(3).tolist()
    [0.25, 0.75, 0.75]
    """
    monitor = Monitor(0.0 if rtol is None else rtol, maxiter, callback)
    monitor.method = "regress"
    if rtol is None:
        monitor.rtol = math.inf
    if max_rank is not None:
        max_rank = checks.as_count(max_rank, "max_rank", 1)
    rng = generator(checks.as_count(seed, "seed", 0))
    points = _as_table(points, "points")
    outputs = _as_table(values, "values")
    if len(outputs) != len(points):
        raise InputError(f"need a row of values for each of {len(points)} points, but got shape {np.shape(values)}")
    _require_enough(len(np.unique(points, axis=0)))
    variables = _variables(points, inputs)
    points = np.clip(points, *np.transpose([variable.support for variable in variables]))
    table = _table(points, variables, inputs is None, rng)
    probe_rng = rng.spawn(1)[0]
    design = Design(table, [variables[axis] for axis in table.axes], probe_rng)
    warn_if_dependent(table.axes, table.distinct, probe_rng)
    for axis, column in zip(table.axes, table.distinct):
        warn_if_seldom_varied(axis, column)

    scales = [_root_mean_square(column) or 1.0 for column in outputs.T]
    outputs = outputs / scales
    solver = RegressionSolver(design, monitor, _DEFAULT_MAXITER if maxiter is None else maxiter, max_rank, rng)
    with monitor.running():
        outcomes = [solver.run(column) for column in outputs.T]
    fits = [outcome.fit for outcome in outcomes]
    if inputs is None:
        warn_if_laws_add_variance(fits, outputs)
    if rtol is None:
        _warn_if_useless(fits, outputs)
    function = assembled(outcomes, scales, variables, table.axes, has_output_axis=np.ndim(values) > 1)

    worst = max(outcomes, key=lambda outcome: outcome.fit.error.upper)
    residual = max(fit.error.value for fit in fits)
    result: Result = monitor.concluded(function.train, residual, worst.fit.error.upper, worst.failure)
    summary = _summary(residual, worst.fit)
    message = f"regress: {summary}"
    if not result.converged:
        message = f"regress missed rtol {monitor.rtol:.2g} ({summary}); {_ADVICE[worst.failure]}"
    elif rtol is None and worst.failure == "maxiter":
        message = f"{message}; {_ADVICE['maxiter']}"
    return checked(dataclasses.replace(result, x=function, message=message), check)


def _as_table(table: ArrayLike, name: str) -> np.ndarray:
    """Real, finite numbers with a row for each run."""
    array = checks.as_numbers(table, name)
    if array.dtype.kind == "c":
        raise InputError(f"{name} must be real: give the real and the imaginary part as two columns")
    if array.ndim not in (1, 2) or not array.size:
        raise InputError(f"{name} must have a row for each run and at least one column, not shape {array.shape}")
    array = array.reshape(len(array), -1).astype(float)
    bad_rows = np.flatnonzero(~np.isfinite(array).all(axis=1))
    if len(bad_rows):
        raise InputError(
            f"{name} is NaN or infinite in {len(bad_rows):,} of the runs, first in row {bad_rows[0]}: leave those out"
        )
    return array


def _require_enough(count: int) -> None:
    if count < MIN_CLUSTERS:
        raise InputError(f"regress needs at least {MIN_CLUSTERS} different points, but got {count}")


def _variables(points: np.ndarray, inputs: Sequence[Given] | None) -> Sequence[Input]:
    if inputs is None:
        for axis, column in enumerate(points.T):
            warn_if_better_negated(axis, column)
        return [as_input(estimated_law(column)) for column in points.T]
    variables = as_inputs(inputs)
    if len(variables) != points.shape[1]:
        raise InputError(f"points has {points.shape[1]} columns, but inputs has {len(variables)} entries")
    for axis, (variable, column) in enumerate(zip(variables, points.T)):
        low, high = variable.support
        below, above = np.minimum(_ROUNDING * np.abs(variable.support), _MAX_OVERHANG * (high - low))
        is_outside = (column < low - below) | (column > high + above)
        if is_outside.any():
            row = is_outside.argmax()
            raise InputError(f"input {axis} is {column[row]} in row {row} of points, outside its range [{low}, {high}]")
        scores = np.abs(variable.standard(column))
        if scores.max() > _MAX_SCORE:
            row = scores.argmax()
            raise InputError(f"input {axis} is {column[row]} in row {row} of points, which its law all but rules out")
        if column.min() == column.max():
            warn(f"input {axis} is {column[0]} in all runs, so its effect is unknown, and taken as none")
        else:
            warn_if_uncovered(axis, variable, np.unique(column))
    return variables


def _table(points: np.ndarray, variables: Sequence[Input], is_guessed: bool, rng: np.random.Generator) -> Table:
    # Nearness is that of the polynomials' variables: 1e-6 and 1e-5 are far apart under a log-uniform law.
    standard = np.column_stack([each.standard(column) for each, column in zip(variables, points.T)])
    labels, levels = clusters(standard)
    _require_enough(labels.max() + 1)
    # Repeats are held out together, or they would not be new.
    labels = rng.permutation(labels.max() + 1)[labels]
    # No rank could grow across a constant column, so those are left out.
    axes = [axis for axis, count in enumerate(levels) if count > 1]
    return Table(axes, points.T[axes], labels, [levels[axis] for axis in axes], is_guessed)


def _summary(residual: float, worst: Fit) -> str:
    summary = (
        f"error {residual:.2e}, at most {worst.error.upper:.2e} by refits and tests at {worst.test_count:,} points"
    )
    most = worst.error.value / math.sqrt(2)
    if worst.between_levels > most:
        return f"{summary}, mostly between the levels of an input, which only more levels can lower"
    if worst.instability > most and worst.error.value > _MIN_LOCATED_ERROR:
        return f"{summary}, mostly where the inputs have few runs or none"
    return summary


def _warn_if_useless(fits: Sequence[Fit], outputs: np.ndarray) -> None:
    for index, (fit, column) in enumerate(zip(fits, outputs.T)):
        # A fit to noise flatters itself in any estimate but that of the held-out runs.
        error = max(fit.error.value, fit.test_error)
        if column.min() < column.max() and error > _USELESS_SHARE * column.std():
            subject = f"the fit of output {index}" if len(fits) > 1 else "the function"
            warn(
                f"{subject} predicts hardly better than the mean, with {error / column.std():.2f} "
                "of the values' deviation as its error: give more runs, or the values are mostly noise"
            )


def _root_mean_square(values: np.ndarray) -> float:
    """Neither the order of the runs nor copies of them all change its last bit, which the sweeps would amplify."""
    levels, counts = np.unique(values, return_counts=True)
    return dense.frobenius(levels * np.sqrt(counts / len(values)))
