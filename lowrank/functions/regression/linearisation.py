"""A fit as a linear model in some of its coefficients, and a train as one in the entries of all its cores."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from lowrank.formats.train.train import TensorTrain
from lowrank.functions.regression.bayesian import MIN_VARIANCE, penalties, prior_variances
from lowrank.functions.regression.chaos import rounding_ridges
from lowrank.functions.regression.runs import Runs
from lowrank.kernels import ranges
from lowrank.solvers.fitting.environments import BasisAxis

# The jackknife's cost grows with the square of the number of free entries. Those that the prior shrinks most are fixed
# first.
_MAX_ENTRIES = 2000


class Linearisation(NamedTuple):
    """The fit has these `residuals` at its `runs`, and a penalty Σ ridges · entries² on its free `entries`.

    `derivatives` takes the values of each input's polynomials, and gives a row for each entry and a column per point.
    It `is_exact` if the fit is linear in its entries, and then holds far from the runs too.
    """

    runs: Runs
    residuals: np.ndarray
    entries: np.ndarray
    ridges: np.ndarray
    derivatives: Callable[[Sequence[np.ndarray]], np.ndarray]
    is_exact: bool


def linearised_train(x: TensorTrain, noise: float, runs: Runs) -> Linearisation:
    """For a train that was fitted to the `runs` at this `noise`."""
    tangent = _Tangent(x)
    is_free, ridges = _prior(tangent.centres, noise, runs)
    entries = np.concatenate([centre[mask] for centre, mask in zip(tangent.centres, is_free)])
    derivatives = functools.partial(tangent.derivatives, is_free=is_free)
    return Linearisation(runs, runs.residuals(x), entries, ridges, derivatives, is_exact=False)


def linear_model(
    x: TensorTrain, coefficients: np.ndarray, terms: Callable[[Sequence[np.ndarray]], np.ndarray], runs: Runs
) -> Linearisation:
    """For the train of a sum of `terms`, whose `coefficients` come from least squares without a penalty."""
    return Linearisation(runs, runs.residuals(x), coefficients, np.zeros(len(coefficients)), terms, is_exact=True)


def fitted_directions(fit: Linearisation, bases: Sequence[np.ndarray]) -> np.ndarray:
    """Orthonormal columns of values at the points of the `bases`, which the fit would follow by more than half."""
    derivatives = fit.derivatives(bases)
    ridges = fit.ridges + rounding_ridges(derivatives)
    vectors, singular_values, _ = ranges.svd(derivatives.T / np.sqrt(ridges))
    return vectors[:, singular_values > 1]


class _Tangent:
    """`centres[k]` is core k when those before it are `lefts` and those after it `rights`, in singular vectors."""

    def __init__(self, x: TensorTrain) -> None:
        cores = list(x.cores)
        for k in range(len(cores) - 1):
            q, r = np.linalg.qr(cores[k].reshape(-1, cores[k].shape[2]))
            cores[k : k + 2] = q.reshape(*cores[k].shape[:2], -1), np.tensordot(r, cores[k + 1], 1)
        for k in range(len(cores) - 1, 0, -1):
            u, s, vt = np.linalg.svd(cores[k].reshape(len(cores[k]), -1), full_matrices=False)
            cores[k - 1 : k + 1] = cores[k - 1] @ (u * s), vt.reshape(len(vt), cores[k].shape[1], -1)
        self.rights = cores
        self.centres = cores[:1]
        self.lefts = []
        for right in cores[1:]:
            centre = self.centres[-1]
            u, s, vt = np.linalg.svd(centre.reshape(-1, centre.shape[2]), full_matrices=False)
            self.lefts.append(u.reshape(*centre.shape[:2], -1))
            self.centres.append(np.tensordot(s[:, None] * vt, right, 1))

    def derivatives(self, bases: Sequence[np.ndarray], is_free: Sequence[np.ndarray]) -> np.ndarray:
        """A row for each free entry, and a column for each point."""
        axes = [BasisAxis(basis[:, : core.shape[1]], core.shape[1]) for basis, core in zip(bases, self.centres)]
        lefts = [np.ones((len(bases[0]), 1))]
        rights = lefts.copy()
        for axis, core in zip(axes, self.lefts):
            lefts.append(axis.contract(lefts[-1], core))
        for axis, core in zip(axes[:0:-1], self.rights[:0:-1]):
            rights.append(axis.contract(rights[-1], core.T))
        rows = []
        for left, axis, right, mask in zip(lefts, axes, rights[::-1], is_free):
            a, j, b = np.nonzero(mask)
            rows.append(np.ascontiguousarray(left.T)[a] * axis.values.T[j] * np.ascontiguousarray(right.T)[b])
        return np.vstack(rows)


def _prior(centres: Sequence[np.ndarray], noise: float, runs: Runs) -> tuple[list[np.ndarray], np.ndarray]:
    """Which entries of each core are free, and what their prior adds to the diagonal of the Gram matrix."""
    variances = [prior_variances(centre**2 * runs.run_count / noise**2) for centre in centres]
    largest = np.sort(np.concatenate([each.ravel() for each in variances]))[-_MAX_ENTRIES:]
    cutoff = max(largest[0], MIN_VARIANCE)
    is_free = [each >= cutoff for each in variances]
    degrees = np.concatenate([np.nonzero(mask)[1] for mask in is_free])
    precisions = 1 / np.concatenate([each[mask] for each, mask in zip(variances, is_free)])
    precisions += penalties(degrees, noise, runs.values[: runs.run_count])
    return is_free, runs.run_count * precisions
