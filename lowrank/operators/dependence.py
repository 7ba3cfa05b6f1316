"""Linear dependence among the factors of one axis."""

from collections.abc import Sequence
from functools import reduce
from operator import add

import numpy as np

from lowrank.kernels import dense, ranges
from lowrank.operators.factor import Factor
from lowrank.runtime.randomness import generator

# In roundings of the terms of one entry. Mixing coefficients come from a QR of probes, and carry a few dozen.
_SAME_ENTRY = 1024


def independent_factors(factors: Sequence[Factor]) -> tuple[list[Factor], np.ndarray]:
    """Some of the factors, and the coefficients of each factor in those.

    Probes suggest a dependence, so nothing is made dense. But a large entry hides the rest of its row from them, so
    each is confirmed entry by entry. A matrix-free factor has no entries to confirm it with, and is always kept.
    """
    first_of = {factor.fingerprint: factor for factor in reversed(factors)}
    distinct = list(dict.fromkeys(first_of[factor.fingerprint] for factor in factors))
    recipes = _dependent([factor for factor in distinct if factor.is_explicit])
    kept = [factor for factor in distinct if factor not in recipes]
    recipes |= {factor: {factor: 1.0} for factor in kept}
    mixing = [[recipes[first_of[factor.fingerprint]].get(row, 0.0) for factor in factors] for row in kept]
    return kept, np.array(mixing)


def _dependent(factors: list[Factor]) -> dict[Factor, dict[Factor, complex]]:
    if len(factors) < 2:
        return {}
    rows, columns = factors[0].shape
    count = 2 * len(factors) // rows + 3  # twice as many equations as factors, and a few spare
    probes = np.eye(columns) if columns <= count else generator().standard_normal((columns, count))
    images = np.column_stack([factor.times(probes).ravel() for factor in factors])
    chosen, mixing = ranges.independent_columns(images, preferred=[factor.is_identity for factor in factors])
    sizes, noise = dense.column_norms(images), _SAME_ENTRY * dense.epsilon(images.dtype)
    recipes = {
        factors[k]: {
            factors[j]: w for j, w in zip(chosen, mixing[:, k].tolist()) if abs(w) * sizes[j] > noise * sizes[k]
        }
        for k in sorted(set(range(len(factors))) - set(chosen.tolist()))
    }
    return {factor: recipe for factor, recipe in recipes.items() if _holds(factor, recipe, noise)}


def _holds(factor: Factor, recipe: dict[Factor, complex], noise: float) -> bool:
    parts = [w * f.matrix.astype(np.result_type(f.dtype, float)) for f, w in [(factor, -1.0), *recipe.items()]]
    return (abs(reduce(add, parts)) - noise * reduce(add, map(abs, parts))).max() <= 0
