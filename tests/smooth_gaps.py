"""Tables of smooth functions with structured gaps, for `fit` with a tolerance. Each is judged on all its entries."""

import warnings

import numpy as np
from gaps import seen_entries

import lowrank as lr

PATTERNS = ("corner", "corner", "slab", "fibres", "hole")
# The samples often do not determine the gap to rtol. The fit must then say so.
LEAST_SOLVED = 0.45


def smooth_table(shape, rng):
    """Most have their peak, or their steepest part, at the first entry."""
    points = np.stack(np.meshgrid(*[np.linspace(0, 1, size) for size in shape], indexing="ij"), axis=-1)
    weights = rng.uniform(0.5, 1.5, len(shape))
    ridge = points @ weights
    square = points**2 @ weights
    offset = 10 ** rng.uniform(-1, 0.3)
    tables = {
        "reciprocal": 1 / (offset + ridge),
        "logarithm": np.log(offset + ridge),
        "root": np.sqrt(offset + ridge),
        "coulomb": 1 / np.sqrt(offset**2 + square),
        "runge": 1 / (1 + square / offset),
        "chain": np.exp(-(np.diff(points) ** 2 @ weights[1:]) / offset),
        "product": np.exp(2 * np.prod(1 - points, axis=-1) * weights[0]),
        "wave": np.cos(3 * np.sqrt(offset + square)),
    }
    name = rng.choice(list(tables))
    return tables[name], name


def member(seed):
    """The table, which entries are seen, the tolerance, and a description."""
    rng = np.random.default_rng([8, seed])
    ndim = rng.choice([2, 2, 3, 3, 3, 4, 5])
    shape = tuple(rng.integers(*{2: (20, 50), 3: (9, 16), 4: (6, 9), 5: (5, 7)}[ndim], ndim).tolist())
    table, name = smooth_table(shape, rng)
    pattern = PATTERNS[seed % len(PATTERNS)]
    places = [(index + 0.5) / size for index, size in zip(np.indices(shape), shape)]
    if pattern == "fibres":
        seen = seen_entries(pattern, shape, rng)
    elif pattern == "hole":
        seen = np.any([abs(place - rng.uniform(0.3, 0.7)) > 0.25 for place in places], axis=0)
    else:
        cut = range(ndim) if pattern == "corner" else rng.permutation(ndim)[:2]
        seen = np.any([places[axis] > rng.uniform(0.15, 0.5) for axis in cut], axis=0)
    seen = seen & (rng.random(shape) < rng.choice([1.0, 0.7]))
    rtol = 10.0 ** -rng.integers(2, 7)
    return table, seen, rtol, f"{name} {shape}, {pattern}, rtol {rtol:.0e}"


def solved(seed):
    """The result, and its true error over rtol."""
    table, seen, rtol, _ = member(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = lr.fit(np.where(seen, table, np.nan), rtol=rtol, check=False)
    return result, np.linalg.norm(result.x.to_dense() - table) / np.linalg.norm(table) / rtol


def outcome(seed):
    result, excess = solved(seed)
    line = f"{member(seed)[3]}, ranks {result.x.ranks}, residual {result.residual:.1e}, error {excess:.2g} rtol"
    if not result.converged:
        return "missed", line
    return "wrong" if excess > 3 else "solved", line
