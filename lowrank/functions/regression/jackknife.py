"""The variance of a fit at any point, by the jackknife on its linearisation.

Near the fit, the train is linear in the entries of all its cores together. Let aᵢ be the derivatives at run i, and H
the inverse of Σ aᵢaᵢᵀ plus the prior's precision. The run has the leverage hᵢ = aᵢᵀHaᵢ. Leaving it out turns its
residual eᵢ into eᵢ/(1 − hᵢ), and changes the entries by Haᵢ times that. The squares of the changes of the function add
up to its variance. So every run counts, and a run alone in a corner counts for the whole region that depends on it.
This is the sandwich estimator known as HC3, which allows each run its own size of error.

Runs with one label are left out together, and hᵢ is then their block of the hat matrix. That is the cluster-robust
estimator CR3: Bell and McCaffrey, "Bias reduction in standard errors for linear regression with multi-stage samples",
Survey Methodology 28 (2002).

The formula holds only at the minimum, and the sweeps stop short of that where the leverages are near 1. So it gets the
residuals after a Gauss–Newton step, and that step counts as error too.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from lowrank.formats.train.train import TensorTrain
from lowrank.functions.regression.bayesian import MIN_VARIANCE, penalties, prior_variances
from lowrank.functions.regression.probes import Probes
from lowrank.functions.regression.runs import Runs
from lowrank.solvers.fitting.environments import BasisAxis

# The sum over the runs is sampled with random signs. This many draws give the root of a variance to a tenth or better.
_DRAWS = 64
# The cost grows with the square of the number of free entries. Those that the prior shrinks most are fixed first.
_MAX_ENTRIES = 2000
# Derivatives are formed for so many points at a time, and each copy of them takes 32 MB at most.
_BLOCK = 2048
# The cores' gauge leaves the Gram matrix singular. This share of its diagonal outweighs its rounding errors.
_RIDGE = 1e-11
# Rounding errors may bring a leverage nearer to 1 than this, or beyond.
_MIN_FREEDOM = 1e-6


class Jackknife(NamedTuple):
    """Root mean squares: the `misfit` of the minimum at the runs, and the `deviation` of the fit over the probes."""

    misfit: float
    deviation: float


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

    def derivatives(self, bases: Sequence[np.ndarray], points: np.ndarray, is_free: Sequence[np.ndarray]) -> np.ndarray:
        """A row for each free entry, and a column for each of these `points`."""
        axes = [BasisAxis(basis[points, : core.shape[1]], core.shape[1]) for basis, core in zip(bases, self.centres)]
        lefts = [np.ones((len(points), 1))]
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


def jackknife(x: TensorTrain, noise: float, runs: Runs, probes: Probes, rng: np.random.Generator) -> Jackknife:
    """For a train that was fitted to the `runs` at this `noise`."""
    tangent = _Tangent(x)
    is_free, ridges = _prior(tangent.centres, noise, runs)
    residuals = runs.residuals(x)
    gram = np.diag(ridges)
    descent = -ridges * np.concatenate([centre[mask] for centre, mask in zip(tangent.centres, is_free)])
    for block in _blocks(len(residuals)):
        rows = tangent.derivatives(runs.bases, block, is_free)
        gram += rows @ rows.T
        descent += rows @ residuals[block]
    root = scipy.linalg.cholesky(gram + _RIDGE * np.diag(gram.diagonal()), lower=True)
    step = scipy.linalg.cho_solve((root, True), descent)

    _, groups, repeats = np.unique(runs.labels, return_inverse=True, return_counts=True)
    signs = rng.choice(np.array([-1, 1], np.int8), (len(repeats), _DRAWS))
    sums = np.zeros((len(gram), _DRAWS))
    for members in _equal_groups(groups):
        block = members.ravel()
        rows = tangent.derivatives(runs.bases, block, is_free)
        residuals[block] -= step @ rows
        whitened = scipy.linalg.solve_triangular(root, rows, lower=True).T.reshape(*members.shape, -1)
        sums += _changes(whitened, residuals[members]).T @ signs[groups[members[:, 0]]]
    changes = scipy.linalg.solve_triangular(root, sums, lower=True, trans="T")

    variance = 0.0
    for block in _blocks(len(probes.weights)):
        rows = tangent.derivatives(probes.bases, block, is_free)
        variance += (np.mean((changes.T @ rows) ** 2, axis=0) + (step @ rows) ** 2) @ probes.weights[block]
    # New runs follow the law, so each point counts once. The anchors' negative labels come first.
    squares = (np.bincount(groups, residuals**2) / repeats)[len(runs.values) - runs.run_count :]
    return Jackknife(math.sqrt(squares.mean()), math.sqrt(variance))


def _blocks(count: int, size: int = 1) -> list[np.ndarray]:
    """The numbers of `count` groups of `size` points, a few at a time."""
    return np.array_split(np.arange(count), min(math.ceil(count * size / _BLOCK), count))


def _equal_groups(groups: np.ndarray) -> Iterator[np.ndarray]:
    """Blocks of groups of one size, each with a row of runs for each group."""
    sizes = np.bincount(groups)[groups]
    order = np.argsort(groups, kind="stable")
    for size in np.unique(sizes):
        members = order[sizes[order] == size].reshape(-1, size)
        for block in _blocks(*members.shape):
            yield members[block]


def _changes(whitened: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Wᵀ(I − WWᵀ)⁻¹e for each group, whose runs have the rows W of derivatives and the residuals e."""
    u, s, vt = np.linalg.svd(whitened, full_matrices=False)
    parts = np.einsum("gki,gk->gi", u, residuals) * s / np.maximum(1 - s**2, _MIN_FREEDOM)
    return np.einsum("gi,gip->gp", parts, vt)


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
