"""The ratio of the `residual` of `regress` to its true error in predicting new runs, on many sets of runs.

Half of a squared error may lie in 1e-4 of a box, or far out in a tail. So the truth comes from importance sampling.

Usage: regression_estimates.py [WORD ...], for the rows whose description has all these words.
"""

import sys
import warnings

import numpy as np
from common import print_table
from regression_cases import CASES
from scipy import stats

import lowrank as lr

FIRST_SEED = 7000
JUDGED = 20_000
ARCSINE_SHARE = 0.6
WIDE_STDS = np.array([1, 1.5, 2.2, 3.2])
CORRELATIONS = {"normal": 0.0, "correlated": 0.9}
CLUMP_SIZE = 5
CLUMP_STD = 0.03


def on_cube(function, ranges):
    low, high = np.transpose(ranges)
    return (lambda x: function(*(low + (high - low) * (x + 1) / 2).T)), len(low)


def circuit(b1, b2, feedback, c1, c2, gain):
    """The midpoint voltage of an output transformerless push-pull circuit."""
    load = gain * (c2 + 9)
    return ((12 * b2 / (b1 + b2) + 0.74) * load + 11.35 * feedback + 0.74 * feedback * load / c1) / (load + feedback)


def peak(x):
    return np.prod(1 / (1 + (0.9 * (x - [0.2, -0.4, 0.5, 0])) ** 2), axis=1) + np.cos(x @ [1, 0.5, -0.8, 0.3])


SIMULATORS = {name: on_cube(*case) for name, case in CASES.items()}
OTHERS = {
    "circuit": on_cube(circuit, [(50, 150), (25, 70), (0.5, 3), (1.2, 2.5), (0.25, 1.2), (50, 300)]),
    "peak": (peak, 4),
    "pole": (lambda x: (1 + (x + 1) @ np.linspace(0.1, 0.4, 5) / 2) ** -6, 5),
    "root": (lambda x: np.sqrt(1.2 + 0.5 * x[:, 0] * x[:, 1] + 0.3 * x[:, 2] + 0.3 * x[:, 3] ** 2 * x[:, 4]), 5),
    "logarithm": (lambda x: np.log(3.2 + x @ [1, 0.8, 0.5, 0.4, 0.2, 0.1]), 6),
}
AT_AN_END = {
    "end-root": (lambda x: np.sqrt(1 + x[:, 0]) * np.exp(x[:, 1]), 2),
    "end-logarithm": (lambda x: np.log(1 + x[:, 0]) * (2 + x[:, 1]) + x[:, 0] * x[:, 2], 3),
    "near-pole": (lambda x: (2 + x[:, 1]) / (1.05 + x[:, 0]), 2),
}
OF_NORMALS = {
    "rational": (lambda x: 1 / (1 + 0.1 * np.sum(x**2, axis=1)), 3),
    "wave": (lambda x: np.exp(0.4 * np.sin(x[:, 0] + 0.5 * x[:, 1])) + 0.2 * x[:, 2] * x[:, 0], 3),
    "softplus": (lambda x: np.logaddexp(0, x @ [0.6, 0.5, -0.3, 0.4]), 4),
}
OF_CLUMPS = {
    "bump": (lambda x: 1 / (1 + 3 * (x[:, 0] - 0.2) ** 2), 1),
    "ripple": (lambda x: np.exp(0.5 * np.sin(2 * x[:, 0] + x[:, 1])), 2),
}
# The function, the number of runs, their noise, the kind of columns, and the number of sets.
ROWS = [
    *((name, 1000, 0.0, "uniform", 20) for name in SIMULATORS),
    *((name, 10_000, 0.0, "uniform", 4) for name in SIMULATORS),
    *((name, 1000, 0.05, "uniform", 10) for name in SIMULATORS),
    *((name, 1000, 0.0, "uniform", 10) for name in OTHERS),
    *((name, 200, 0.0, "uniform", 20) for name in AT_AN_END),
    *((name, 600, 0.0, "normal", 10) for name in ("rational", "wave")),
    *((name, 100, 0.0, "normal", 10) for name in OF_NORMALS),
    *((name, 600, 0.0, "correlated", 10) for name in OF_NORMALS),
    *((name, 75, noise, "clumped", 20) for name in OF_CLUMPS for noise in (0.0, 0.001)),
]


def uniform_points(count, dimension, is_clumped, rng):
    """The inputs, the runs, and points to judge by with their weights."""
    points = rng.uniform(-1, 1, (count, dimension))
    if is_clumped:
        points = np.repeat(points[: count // CLUMP_SIZE], CLUMP_SIZE, axis=0)
        points = np.clip(points + CLUMP_STD * rng.standard_normal(points.shape), -1, 1)
    others = rng.uniform(-1, 1, (JUDGED, dimension))
    others = np.where(rng.random(others.shape) < ARCSINE_SHARE, np.sin(np.pi / 2 * others), others)
    densities = 1 - ARCSINE_SHARE + ARCSINE_SHARE * 2 / np.pi / np.sqrt(1 - others**2 + 1e-300)
    return [(-1, 1)] * dimension, points, others, 1 / densities.prod(axis=1)


def normal_points(count, dimension, correlation, rng):
    root = np.linalg.cholesky(correlation + (1 - correlation) * np.eye(dimension))
    points = rng.standard_normal((count, dimension)) @ root.T
    white = rng.standard_normal((JUDGED, dimension)) * np.resize(WIDE_STDS, JUDGED)[:, None]
    logs = np.outer(1 - WIDE_STDS**-2, np.sum(white**2, axis=1) / 2) - dimension * np.log(WIDE_STDS)[:, None]
    return [stats.norm()] * dimension, points, white @ root.T, np.exp(-np.logaddexp.reduce(logs))


def ratio(name, count, noise, columns, seed):
    function, dimension = (SIMULATORS | OTHERS | AT_AN_END | OF_NORMALS | OF_CLUMPS)[name]
    rng = np.random.default_rng([5, seed])
    if columns in CORRELATIONS:
        inputs, points, others, weights = normal_points(count, dimension, CORRELATIONS[columns], rng)
    else:
        inputs, points, others, weights = uniform_points(count, dimension, columns == "clumped", rng)
    exact = function(points)
    values = exact + noise * exact.std() * rng.standard_normal(count)
    result = lr.regress(points, values, inputs)
    square = np.average((result.x(others) - function(others)) ** 2, weights=weights) + (noise * exact.std()) ** 2
    return result.residual / np.sqrt(square / np.mean(values**2))


def main(*words):
    warnings.filterwarnings("ignore", "the columns of points depend|.* far in a tail|.* leaves out")
    table = []
    for name, count, noise, columns, sets in ROWS:
        description = [name, str(count), "noisy" if noise else "exact", columns]
        if set(words) <= set(description):
            ratios = np.array([ratio(name, count, noise, columns, FIRST_SEED + seed) for seed in range(sets)])
            within = f"{np.count_nonzero(abs(np.log2(ratios)) <= 1)} of {sets}"
            table.append([*description, within, ratios.min(), np.median(ratios), ratios.max()])
    header = ["function", "runs", "values", "columns", "within a factor of 2", "least", "median", "greatest"]
    print_table("Estimate over truth", header, table)


if __name__ == "__main__":
    main(*sys.argv[1:])
