"""The variance of a fit at any point, by the jackknife on its linearisation.

A chaos is linear in its coefficients, and a train nearly so in its cores. Let aᵢ be the derivatives at run i, and H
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

from lowrank.functions.regression.linearisation import Linearisation
from lowrank.functions.regression.probes import Probes

# The sum over the runs is sampled with random signs. This many draws give the root of a variance to a tenth or better.
_DRAWS = 64
# Derivatives are formed for so many points at a time, or for one larger cluster. That is about 32 MB.
_BLOCK = 2048
# The cores' gauge leaves the Gram matrix singular. This share of its diagonal outweighs its rounding errors.
_RIDGE = 1e-11
# Rounding errors may bring a leverage nearer to 1 than this, or beyond.
_MIN_FREEDOM = 1e-6


class Jackknife(NamedTuple):
    """Root mean squares: the `misfit` of the minimum at the runs, and the `deviation` of the fit over the probes.

    `left_out` has for each point that of the residuals of a fit without it.
    """

    misfit: float
    deviation: float
    left_out: np.ndarray


def jackknife(fit: Linearisation, probes: Probes, rng: np.random.Generator) -> Jackknife:
    def derivatives(bases: Sequence[np.ndarray], points: np.ndarray) -> np.ndarray:
        return fit.derivatives([np.asfortranarray(basis[points]) for basis in bases])

    runs = fit.runs
    residuals = fit.residuals.copy()
    gram = np.diag(fit.ridges)
    descent = -fit.ridges * fit.entries
    for block in _blocks(len(residuals)):
        rows = derivatives(runs.bases, block)
        gram += rows @ rows.T
        descent += rows @ residuals[block]
    root = scipy.linalg.cholesky(gram + _RIDGE * np.diag(gram.diagonal()), lower=True)
    step = scipy.linalg.cho_solve((root, True), descent)

    _, groups, repeats = np.unique(runs.labels, return_inverse=True, return_counts=True)
    signs = rng.choice(np.array([-1, 1], np.int8), (len(repeats), _DRAWS))
    sums = np.zeros((len(gram), _DRAWS))
    left_out = np.empty_like(residuals)
    for members in _equal_groups(groups):
        block = members.ravel()
        rows = derivatives(runs.bases, block)
        residuals[block] -= step @ rows
        whitened = scipy.linalg.solve_triangular(root, rows, lower=True).T.reshape(*members.shape, -1)
        moves = _changes(whitened, residuals[members])
        left_out[members] = residuals[members] + np.einsum("gkp,gp->gk", whitened, moves)
        sums += moves.T @ signs[groups[members[:, 0]]]
    changes = scipy.linalg.solve_triangular(root, sums, lower=True, trans="T")

    variance = 0.0
    for block in _blocks(len(probes.weights)):
        rows = derivatives(probes.bases, block)
        variance += (np.mean((changes.T @ rows) ** 2, axis=0) + (step @ rows) ** 2) @ probes.weights[block]
    # New runs follow the law, so each point counts once. The anchors' negative labels come first.
    anchor_count = len(runs.values) - runs.run_count
    squares, left_out = ((np.bincount(groups, each**2) / repeats)[anchor_count:] for each in (residuals, left_out))
    return Jackknife(math.sqrt(squares.mean()), math.sqrt(variance), np.sqrt(left_out))


def _blocks(count: int, size: int = 1) -> list[np.ndarray]:
    """The numbers of `count` groups of `size` points, a few at a time."""
    step = max(_BLOCK // size, 1)
    return [np.arange(start, min(start + step, count)) for start in range(0, count, step)]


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
