"""The entry point for making a train from scattered entries."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from lowrank import checks
from lowrank.errors import InputError, InputTypeError
from lowrank.formats.train.train import TensorTrain
from lowrank.internal import adopt_train
from lowrank.runtime.notices import warn
from lowrank.runtime.randomness import generator
from lowrank.solvers.fitting.coverage import Coverage
from lowrank.solvers.fitting.held_out import Samples, at_least, held_out_error, root_mean_square, split
from lowrank.solvers.fitting.solver import FitSolver
from lowrank.solvers.fitting.verdict import Verdict
from lowrank.solvers.monitor import Monitor
from lowrank.solvers.result import Callback, Result, checked

# The sweeps aim at this share of rtol if some slices are guessed, which leaves those nearly all of it.
_SHARE_BESIDE_GUESSES = 0.1


def fit(
    indices: ArrayLike,
    values: ArrayLike | None = None,
    shape: Sequence[int] | None = None,
    rtol: float | None = None,
    maxiter: int | None = None,
    callback: Callback | None = None,
    *,
    check: bool = True,
    max_rank: int | None = None,
    seed: int = 0,
) -> Result[TensorTrain]:
    """Fit a tensor train to scattered entries, so that it predicts the others (tensor completion).

    Parameters
    ----------
    indices : array_like of int, shape (m, d)
        The index of each known entry. Indices may repeat, but at least 8 must differ. Without ``values`` and
        ``shape``, this is the whole array instead, with its unknown entries masked or NaN.
    values : array_like, shape (m,), optional
        The real or complex entries, which may be noisy.
    shape : sequence of int, optional
        The size of each of the d axes, of which there must be at least two.
    rtol : float, optional
        The tolerance that an upper bound of ``residual`` must meet. By default the fit goes on while the error on
        held-out entries falls, and the best one counts as converged.
    maxiter : int, optional
        The greatest number of sweeps, 600 by default.
    callback : callable, optional
        Called with a `Step` after each sweep.
    check : bool, optional
        Whether to raise if ``rtol`` is missed. Otherwise the best fit is returned.
    max_rank : int, optional
        The greatest rank of the result. With gaps, a fit of a higher rank may be made to judge it.
    seed : int, optional
        Chooses the held-out entries, and seeds the search for new directions.

    Returns
    -------
    Result
        The train is ``x``. ``residual`` is its root mean square error on the held-out entries, or on the others if
        that is larger, relative to the root mean square of ``values``. With gaps it is the estimate of the error on
        all entries, if that is larger still, or 1 if they are unknown. ``message`` has the bounds.

    Raises
    ------
    ConvergenceError
        If ``check`` is set and ``rtol`` is missed. Its ``result`` holds the best fit.
    InputError
        If an index is out of range, one of ``values`` is NaN, infinite or masked, or there are too few entries or
        axes.

    Warns
    -----
    UserWarning
        If no entry has some index value of an axis. Its slice is then the mean of the others, and their spread counts
        as its error. Without ``rtol``, also if the error in the gaps may be far above the held-out one, or if the fit
        may be no better than zero.

    See Also
    --------
    cross : A train from a function that can be called at any index.

    Notes
    -----
    The method is alternating least squares, regularised by the train's own singular values as in SALSA. The
    regularisation falls from sweep to sweep, and the ranks grow as it does. The first start is a constant. If that
    finds no structure, spectral starts from second moments follow. A fit that interpolates its entries is tried again
    without the ranks that do not stand out from its error.

    About a tenth of the entries is held out to steer the regularisation and to choose the best sweep. Their error plus
    four standard errors must meet ``rtol``. That error includes the noise in the data, and speaks only for entries
    that are spread as the given ones are. If those leave gaps, a Gauss–Newton step of iteratively reweighted least
    squares precedes each sweep. The error in the gaps is then extrapolated from how far they still move as the
    regularisation falls, from the linearised posterior, and from how much they would amplify a further rank. No
    estimate covers a feature wholly in a gap.

    Rank r needs several times r² entries for each index value of each axis.

    References
    ----------
    L. Grasedyck and S. Krämer, "Stable ALS approximation in the TT-format for rank-adaptive tensor completion",
    Numerische Mathematik 143 (2019).

    C. Kümmerle and C. Mayrink Verdun, "A scalable second order method for ill-conditioned matrix completion from few
    samples", International Conference on Machine Learning (2021).

    J.-F. Cai, J. Li and D. Xia, "Provable tensor-train format tensor completion by Riemannian optimization", Journal
    of Machine Learning Research 23 (2022).

    Examples
    --------
    Recover the sum of four indices from a tenth of its entries.

    >>> import numpy as np
    >>> import lowrank as lr
    >>> indices = np.random.default_rng(0).integers(0, 10, (1000, 4))
    >>> result = lr.fit(indices, indices.sum(axis=1), [10] * 4)
    >>> result.x.rank, round(float(result.x[1, 2, 3, 4]), 6)
    (2, 10.0)

    Fill a block of a multiplication table.

    >>> table = np.outer(np.arange(1.0, 10), np.arange(1.0, 10))
    >>> table[5:, 5:] = np.nan
    >>> round(float(lr.fit(table).x[6, 7]), 6)
    56.0
    """
    monitor = Monitor(0.0 if rtol is None else rtol, maxiter, callback)
    monitor.method = "fit"
    if values is None and shape is None:
        indices, values, shape = _known_entries(indices)
    if values is None or shape is None:
        raise InputTypeError("fit takes indices, values and shape, or else only an array whose gaps are masked or NaN")
    sizes = checks.as_shape(shape)
    if max_rank is not None:
        max_rank = checks.as_count(max_rank, "max_rank", 1)
    rng = generator(checks.as_count(seed, "seed", 0))
    given = _as_samples(indices, values, sizes)

    coverage = Coverage(given.indices, sizes)
    if not coverage.is_whole:
        monitor.rtol *= _SHARE_BESIDE_GUESSES
    # The normal equations square the condition number, so they are solved in double precision.
    precise = given.values.astype(np.result_type(given.values, float))
    scale = root_mean_square(precise) or 1.0
    fitted, held_out = split(Samples(coverage.indices, precise / scale), rng)
    with monitor.running():
        best, failure = FitSolver(fitted, held_out, coverage.shape, monitor, max_rank, rng).run()
    x = scale * best.x
    if given.values.dtype != precise.dtype:
        # The cores are returned in the precision of the data, and that rounding is part of the error.
        rounded = adopt_train([core.astype(given.values.dtype).astype(precise.dtype) for core in x.cores])
        best = best._replace(error=at_least(held_out_error(rounded / scale, held_out), best.error.value))
    x = coverage.expanded(x, given.values.dtype)

    monitor.rtol = math.inf if rtol is None else rtol
    verdict = Verdict(best, failure, held_out, coverage, rtol)
    result = monitor.concluded(x, verdict.residual, verdict.bound, failure)
    for warning in verdict.warnings():
        warn(warning)
    return checked(dataclasses.replace(result, message=verdict.message()), check)


def _known_entries(array: ArrayLike) -> tuple[np.ndarray, np.ndarray, tuple[int, ...]]:
    """The indices and values of the entries that are neither masked nor NaN, and the shape."""
    if sp.issparse(array):
        raise InputTypeError("fit takes no sparse array: give the indices and values of its entries, and its shape")
    masked: np.ma.MaskedArray = np.ma.asarray(array)
    entries = checks.as_numbers(masked.data, "the array")
    is_known = ~np.ma.getmaskarray(masked) & ~np.isnan(entries)
    if np.isinf(entries[is_known]).any():
        raise InputError("the array has infinite entries: mask them, or make them NaN")
    return np.argwhere(is_known), entries[is_known], entries.shape


def _as_samples(indices: ArrayLike, values: ArrayLike, shape: tuple[int, ...]) -> Samples:
    if len(shape) < 2:
        raise InputError("fit needs two axes or more: along one, no entry says anything of another")
    indices = checks.as_indices(indices, shape, "indices")
    values = checks.as_array(values, "values")
    if values.shape not in ((len(indices),), (len(indices), 1)):
        raise InputError(f"need one value for each of {len(indices)} indices, but values has shape {values.shape}")
    return Samples(indices, values.ravel())
