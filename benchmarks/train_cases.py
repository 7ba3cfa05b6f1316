"""The inputs of the tensor-train benchmark, and the accuracy of an answer. NumPy only: no contestant judges itself."""

from itertools import pairwise

import numpy as np

RTOL = 1e-8
GRID = np.linspace(0, 1, 32)
CROSS_SHAPE = [32] * 20


def random_cores(d, n, rank, smallest=1.0):
    rng, ranks = np.random.default_rng(0), [1, *[rank] * (d - 1), 1]
    decay = np.geomspace(1, smallest, rank)
    return [rng.standard_normal((a, n, b)) / np.sqrt(n * a) * decay[:b] for a, b in pairwise(ranks)]


def added(*trains):
    cores = []
    for k, parts in enumerate(zip(*trains)):
        core = np.zeros((sum(len(p) for p in parts), parts[0].shape[1], sum(p.shape[2] for p in parts)))
        row = column = 0
        for part in parts:
            core[row : row + len(part), :, column : column + part.shape[2]] = part
            row, column = row + len(part), column + part.shape[2]
        cores.append(core.sum(axis=(0,) * (k == 0) + (2,) * (k == len(trains[0]) - 1), keepdims=True))
    return cores


def norm(cores):
    r = np.ones((1, 1))
    for core in cores:
        r = np.linalg.qr(np.tensordot(r, core, 1).reshape(-1, core.shape[2]), mode="r")
    return np.linalg.norm(r)


def relative_distance(cores, exact):
    return norm(added([-cores[0], *cores[1:]], exact)) / norm(exact)


def operator_cores(speed, d=10, n=64):
    """The finite-difference Laplacian with upwind convection, at rank 2."""
    identity, below = np.eye(n), np.eye(n, k=-1)
    matrix = (2 * identity - below - below.T) * (n + 1) ** 2 + speed * (identity - below) * (n + 1)
    middle = np.array([[identity, 0 * identity], [matrix, identity]]).transpose(0, 2, 3, 1)
    return [middle[1:], *[middle] * (d - 2), middle[..., :1]]


def ones(d=10, n=64):
    return [np.ones((1, n, 1))] * d


def residual(cores, speed):
    products = [np.einsum("aijb,rjs->aribs", a, x) for a, x in zip(operator_cores(speed), cores)]
    return relative_distance([p.reshape(p.shape[0] * p.shape[1], p.shape[2], -1) for p in products], ones())


def reciprocal(indices):
    return 1 / (1 + GRID[indices].sum(axis=1))


def sampled_error(cores):
    indices = np.random.default_rng(123).integers(0, 32, (20_000, 20))
    rows = np.ones((len(indices), 1))
    for core, column in zip(cores, indices.T):
        rows = np.einsum("mr,rms->ms", rows, core[:, column])
    return np.linalg.norm(rows[:, 0] - reciprocal(indices)) / np.linalg.norm(reciprocal(indices))


TO_ROUND = {
    "round x+x+x+x": lambda: added(*[random_cores(20, 32, 50)] * 4),
    "round decaying": lambda: random_cores(10, 100, 100, smallest=1e-12),
}
SPEEDS = {"Laplacian": 0, "convection": 10}
