"""The members of `smooth_gaps` and `gaps` with noise, for `fit` with a tolerance a little above that noise."""

import warnings

import gaps
import numpy as np
import smooth_gaps

import lowrank as lr

# Noise hides the part of a smooth table that decides its gap. The fit must then say so.
LEAST_SOLVED = 0.45


def member(seed):
    """The table, the noisy array with its gaps, the tolerance, and a description. Every third has an exact low rank."""
    if seed % 3:
        table, seen, _, name = smooth_gaps.member(seed)
        name = name.partition(", rtol")[0]
    else:
        x, _, seen, _, pattern = gaps.member(seed)
        table, name = x.to_dense(), f"train {x.shape} of ranks {x.ranks}, {pattern}"
    rng = np.random.default_rng([9, seed])
    noise = 10 ** rng.uniform(-4, -2)
    rtol = noise * rng.choice([3, 10])
    array = table + noise * np.sqrt(np.mean(table**2)) * rng.standard_normal(table.shape)
    return table, np.where(seen, array, np.nan), rtol, f"{name}, noise {noise:.1e}, rtol {rtol:.1e}"


def solved(seed):
    """The result, and its true error over rtol."""
    table, array, rtol, _ = member(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = lr.fit(array, rtol=rtol, check=False)
    return result, np.linalg.norm(result.x.to_dense() - table) / np.linalg.norm(table) / rtol


def outcome(seed):
    result, excess = solved(seed)
    line = f"{member(seed)[3]}, ranks {result.x.ranks}, residual {result.residual:.1e}, error {excess:.2g} rtol"
    if not result.converged:
        return "missed", line
    return "wrong" if excess > 3 else "solved", line
