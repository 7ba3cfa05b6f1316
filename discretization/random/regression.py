"""Polynomials through scattered outcomes, chosen greedily: Blatman and Sudret, JCP 230 (2011)."""

from collections.abc import Sequence

import numpy as np

from discretization.random.indices import Index
from discretization.random.laws import Law

_SAMPLES_TO_A_TERM, _MOST_TERMS, _MOST_CANDIDATES = 6, 800, 3000  # more terms fit noise; the others bound the time
_HIGHEST, _COMPONENTS = 14, 24  # a degree; and random mixtures of the rows, which stand for all of them
_EXACT = 1e-14  # of the variance


def polynomials(laws: Sequence[Law], indices: Sequence[Index], xi: np.ndarray) -> np.ndarray:
    """The orthonormal polynomials of these `laws`: a row for each of the `indices`, a column for each row of `xi`."""
    degrees = dict(sorted(pair for index in indices for pair in index))
    tables = {k: laws[k].polynomials(xi[:, k], degree).T for k, degree in degrees.items()}
    values = np.ones((len(indices), len(xi)))
    for row, index in zip(values, indices):
        for variable, degree in index:
            row *= tables[variable][degree]
    return values


def _raised(index: Index, variable: int, steps: int) -> Index:
    degrees = dict(index)
    return tuple(sorted((degrees | {variable: degrees.get(variable, 0) + steps}).items()))


def fitted(laws: Sequence[Law], xi: np.ndarray, weights: np.ndarray, x: np.ndarray) -> tuple[list[Index], np.ndarray]:
    """Indices, and the matrix that takes values at the rows of `xi` to coefficients. They are chosen to suit `x`."""
    roots, limit = np.sqrt(weights), min(len(xi) // _SAMPLES_TO_A_TERM, _MOST_TERMS)
    mixed = x if len(x) <= _COMPONENTS else np.random.default_rng(0).standard_normal((_COMPONENTS, len(x))) @ x
    data = ((mixed - (mixed @ weights)[:, None]) * roots).T
    chosen: list[Index] = [()]
    best, least, idle = chosen, np.inf, 0
    while idle < 3:
        q, r = np.linalg.qr((polynomials(laws, chosen, xi) * roots).T)
        residual = data - q @ (projected := q.T @ data)
        left_out = ((residual / np.maximum(1 - (q**2).sum(axis=1, keepdims=True), 1e-8)) ** 2).sum()
        best, least, idle = (chosen, left_out, 0) if left_out < least else (best, least, idle + 1)
        if len(chosen) >= limit or least <= _EXACT * (data**2).sum():
            break
        # An even or an odd function needs a step of two.
        parents = [(), *(chosen[k] for k in np.argsort(-(np.linalg.solve(r, projected) ** 2).sum(axis=1)))]
        new = dict.fromkeys(
            _raised(parent, variable, steps)
            for parent in parents[: max(_MOST_CANDIDATES // len(laws), 2) + len(chosen) // len(laws)]
            for variable in range(len(laws))
            for steps in ((1, 2) if len(laws) < 10 or not parent else (1,))
        )
        new |= dict.fromkeys(((i, 1), (j, 1)) for j in range(min(len(laws), 12)) for i in range(j))
        known = set(chosen)
        candidates = [index for index in new if index not in known and max(d for _, d in index) <= _HIGHEST]
        if not candidates:
            break
        scores = np.concatenate(
            [_scores(laws, candidates[k : k + 500], xi, roots, residual) for k in range(0, len(candidates), 500)]
        )
        count = min(max(len(chosen) // 2, 4), limit - len(chosen))
        chosen = chosen + [candidates[k] for k in np.argsort(-scores)[:count]]
    return best, (np.linalg.pinv((polynomials(laws, best, xi) * roots).T, 1e-10) * roots).T


def _scores(
    laws: Sequence[Law], indices: list[Index], xi: np.ndarray, roots: np.ndarray, residual: np.ndarray
) -> np.ndarray:
    values = polynomials(laws, indices, xi) * roots
    return ((values @ residual) ** 2).sum(axis=1) / (values**2).sum(axis=1)
