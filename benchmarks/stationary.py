"""Stationary states with known answers: python benchmarks/stationary.py"""

import sys

import numpy as np
from common import ROOT, best_time, print_table

import lowrank as lr

sys.path.insert(0, str(ROOT / "tests"))
from generators import X, Y, Z, driven_xx, exclusion, tandem, trace


def exact_xx(spins, bias=0.2):
    """The steady state of free fermions is Gaussian, and here only neighbours are correlated.

    By Wick's theorem it is a sum over the pairings of two chains of Majorana operators. A bond has a pair of neither,
    of either or of both, so the rank is 4.
    """
    coherence = 2 * bias / 5
    cores = []
    for k in range(spins):
        core = np.zeros((4, 2, 2, 4), complex)
        core[0, :, :, 0] = np.eye(2) + bias / 5 * ((k == 0) - (k == spins - 1)) * Z
        core[0, :, :, 1:] = np.dstack([coherence * X, -coherence * Y, -(coherence**2) * Z])
        core[1:, :, :, 0] = Y, X, Z
        core[1, :, :, 2] = -coherence * np.eye(2)
        core[2, :, :, 1] = coherence * np.eye(2)
        cores.append(core.reshape(4, 4, 4) / 2)
    return lr.TensorTrain([cores[0][:1], *cores[1:-1], cores[-1][:, :, :1]])


def exclusion_row(sites, rtol):
    A = exclusion(sites)
    seconds, result = best_time(lambda: lr.stationary(A, rtol=rtol))
    error = abs(result.x[..., 1].sum() * (4 * sites + 2) / (sites + 2) - 1)
    return f"exclusion process, {sites} sites", rtol, seconds, result.x.rank, error, "the current"


def xx_row(spins, rtol):
    A = driven_xx(spins)
    seconds, result = best_time(lambda: lr.stationary(A, trace(spins), rtol))
    exact = exact_xx(spins)
    return f"XX chain, {spins} spins", rtol, seconds, result.x.rank, lr.norm(result.x - exact) / exact.norm(), "ρ"


def queue_rows(rate, with_solve, queues=10, places=32):
    """The product form ignores blocking, and so is itself off by about places·rate^−places."""
    A = tandem([rate] * queues, places)
    empty = lr.TensorTrain([np.eye(places)[:1, :, None]] * queues)
    calls = {
        "stationary": lambda: lr.stationary(A),
        "solve, with the empty state pinned": lambda: lr.solve(A - lr.TTOperator.diagonal(empty), -empty, check=False),
    }
    for name, call in list(calls.items())[: 2 if with_solve else 1]:
        seconds, result = best_time(call)
        x = result.x / result.x.sum()
        means = [x.sum(np.delete(range(queues), k)).to_dense() @ np.arange(places) for k in range(queues)]
        error = np.abs(np.array(means) * (rate - 1) - 1).max()
        yield f"ten queues at load {1 / rate:.2g}, by {name}", 1e-8, seconds, x.rank, error, "the mean lengths"


if __name__ == "__main__":
    rows = [exclusion_row(50, 1e-5), xx_row(8, 1e-6), xx_row(16, 1e-4), *queue_rows(2.5, with_solve=True)]
    rows += queue_rows(2.0, with_solve=False)  # it would take minutes
    print_table("Stationary states", ["problem", "rtol", "seconds", "rank", "relative error", "of"], rows)
