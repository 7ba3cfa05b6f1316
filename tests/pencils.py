"""A family of pencils with deep wells and uneven masses, judged by the dense pencil."""

import numpy as np
import scipy.linalg

import lowrank as lr

# By the number of axes, the range of their sizes. The dense pencil has about a thousand rows at most.
SIZES = {2: (14, 31), 3: (8, 12), 4: (5, 7)}
MASSES = ["diagonal", "banded", "sum", "train"]


def mass_factor(rng, n, decades, is_banded):
    """Lumped, or that of linear elements, for a density that varies by so many `decades`."""
    density = 10 ** (decades * rng.uniform(-0.5, 0.5, n + 1))
    if not is_banded:
        return np.diag(density[1:])
    return (2 * np.diag(density[:-1] + density[1:]) + np.diag(density[1:-1], 1) + np.diag(density[1:-1], -1)) / 6


def mass(rng, kind, shape):
    decades = rng.uniform(0.5, 3)
    if kind == "train":
        ranks = [1, *[2] * (len(shape) - 1), 1]
        cores = [10 ** (decades * rng.uniform(-0.5, 0.5, size)) for size in zip(ranks, shape, ranks[1:])]
        return lr.TTOperator.diagonal(lr.TensorTrain(cores))
    is_banded = {"diagonal": [False], "banded": [True], "sum": [False, True]}[kind]
    return lr.KroneckerOperator([[mass_factor(rng, n, decades, flag) for n in shape] for flag in is_banded])


def member(seed):
    """A with a double well on each axis, M, and the number of levels to find."""
    rng = np.random.default_rng(seed)
    axes = 2 + seed % 3
    shape = [int(n) for n in rng.integers(*SIZES[axes], axes)]
    grids = [np.linspace(-1, 1, n) * (2 if n > 12 else 1.5) for n in shape]
    kinetic = 10 ** rng.uniform(-3, -1.5)
    terms = []
    for axis, x in enumerate(grids):
        laplacian = (2 * np.eye(len(x)) - np.eye(len(x), k=1) - np.eye(len(x), k=-1)) / (x[1] - x[0]) ** 2
        terms.append((1, {axis: kinetic * laplacian + np.diag((x * x - 1) ** 2)}))
        if axis:
            terms.append((rng.uniform(-0.5, 0.5), {axis - 1: np.diag(grids[axis - 1]), axis: np.diag(x)}))
    # A constant changes which sites are the lowest: the heavy ones if the values are positive, else the light ones.
    terms.append((rng.choice([0, 0, 0.5, -0.5]), {}))
    return lr.KroneckerOperator.from_terms(shape, terms), mass(rng, MASSES[seed % 4], shape), int(rng.integers(1, 5))


def outcome(seed, levels=None):
    """Solved, unsolved or wrong, and a line that describes the member. Every fifth is shifted far by M."""
    A, M, k = member(seed)
    if levels is None:
        levels = scipy.linalg.eigvalsh(A.to_dense(), M.to_dense(), subset_by_index=(0, k - 1))
    shift = 1000 * np.abs(levels).max() * (seed % 5 == 0)
    result = lr.eigsh(A + shift * M if shift else A, k, rtol=1e-7, M=M, check=False)
    error = np.abs(result.values - shift - levels).max() / np.abs(levels).max()
    verdict = "unsolved" if not result.converged else "solved" if error <= 1e-3 else "wrong"
    return verdict, f"{MASSES[seed % 4]} {A.row_shape}, k {k}, shift {shift:.3g}: error {error:.1e}; {result.message}"
