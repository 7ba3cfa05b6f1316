"""A sparse polynomial chaos through scattered outcomes, by greedy forward selection.

Each round fits the chosen polynomials by weighted least squares, and adds the neighbouring polynomials that correlate
best with the residual, as in orthogonal matching pursuit. Of all rounds, that of least leave-one-out error is kept.

Blatman and Sudret, "An adaptive algorithm to build up sparse polynomial chaos expansions for stochastic finite element
analysis", Probabilistic Engineering Mechanics 25 (2010).
"""

from collections.abc import Sequence

import numpy as np

from discretization.random.indices import Index, polynomials
from discretization.random.laws import Law

# With fewer samples for each polynomial, least squares fits noise.
_SAMPLES_PER_TERM = 6
# Each round factorises a matrix with a column for each polynomial, so these two bound its time.
_MAX_TERMS = 800
_MAX_CANDIDATES = 3000
# Polynomials of higher degree oscillate between scattered samples, and explode beyond the outermost.
_MAX_DEGREE = 14
# So many random mixtures of the outputs stand for all of them in the selection.
_SKETCH_SIZE = 24
# An error of this share of the variance is rounding: the function is a polynomial.
_EXACT_RTOL = 1e-14
# The leave-one-out error is noisy, so the selection ends only after so many rounds that did not lower it.
_PATIENCE = 3
# A round adds half as many polynomials as there are, but at least so many, to keep the rounds few.
_MIN_NEW_TERMS = 4
# With fewer variables, all candidates may rise by two degrees. With more, that would crowd out the others.
_FEW_VARIABLES = 10
# A product of two variables may matter when neither does alone. All such products of the leading variables are tried.
_VARIABLES_IN_PAIRS = 12
# Candidates are scored so many at a time, to bound the memory.
_CANDIDATES_PER_BATCH = 500
# A sample that alone determines a coefficient has leverage 1, and no finite leave-one-out error.
_MAX_LEVERAGE = 1 - 1e-8
# Singular values below this share of the largest come from polynomials that the samples cannot tell apart.
_RANK_RTOL = 1e-10


def sparse_fit(
    laws: Sequence[Law], xi: np.ndarray, weights: np.ndarray, outputs: np.ndarray
) -> tuple[list[Index], np.ndarray]:
    """Indices that suit the rows of `outputs`, and the matrix that takes such rows to their coefficients.

    There is a row of `xi`, one of the `weights` and a column of `outputs` for each sample.
    """
    root_weights = np.sqrt(weights)
    if len(outputs) > _SKETCH_SIZE:
        outputs = np.random.default_rng(0).standard_normal((_SKETCH_SIZE, len(outputs))) @ outputs
    data = ((outputs - (outputs @ weights)[:, None]) * root_weights).T
    variance = (data**2).sum()
    max_terms = min(len(xi) // _SAMPLES_PER_TERM, _MAX_TERMS)

    def design_matrix(indices: list[Index]) -> np.ndarray:
        return (polynomials(laws, indices, xi) * root_weights).T

    chosen: list[Index] = [()]
    best = chosen
    best_error = np.inf
    rounds_without_gain = 0
    while rounds_without_gain < _PATIENCE:
        coefficients, residual, error = least_squares(design_matrix(chosen), data)
        if error < best_error:
            best = chosen
            best_error = error
            rounds_without_gain = 0
        else:
            rounds_without_gain += 1
        if len(chosen) >= max_terms or best_error <= _EXACT_RTOL * variance:
            break
        by_importance = [chosen[k] for k in np.argsort(-(coefficients**2).sum(axis=1))]
        candidates = _neighbours(by_importance, len(laws))
        if not candidates:
            break
        starts = range(0, len(candidates), _CANDIDATES_PER_BATCH)
        scores = [_explained(design_matrix(candidates[k : k + _CANDIDATES_PER_BATCH]), residual) for k in starts]
        count = min(max(len(chosen) // 2, _MIN_NEW_TERMS), max_terms - len(chosen))
        chosen = chosen + [candidates[k] for k in np.argsort(-np.concatenate(scores))[:count]]
    return best, (np.linalg.pinv(design_matrix(best), _RANK_RTOL) * root_weights).T


def least_squares(design: np.ndarray, data: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The coefficients, the residual, and the sum of squared errors at each sample when the fit leaves it out.

    That error is the sample's residual over one less its leverage (Allen's PRESS statistic), so one fit gives all.
    """
    q, r = np.linalg.qr(design)
    projected = q.T @ data
    residual = data - q @ projected
    leverage = np.minimum((q**2).sum(axis=1, keepdims=True), _MAX_LEVERAGE)
    return np.linalg.solve(r, projected), residual, ((residual / (1 - leverage)) ** 2).sum()


def _explained(columns: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """How much of the squared residual each column would remove by itself."""
    return ((columns.T @ residual) ** 2).sum(axis=1) / (columns**2).sum(axis=0)


def _neighbours(chosen: list[Index], variables: int) -> list[Index]:
    """New indices just above the first of those `chosen`."""
    # Some neighbours are chosen already, so a few more parents are taken. There is always one beside the constant.
    parent_count = max(_MAX_CANDIDATES // variables, 2) + len(chosen) // variables
    found: list[Index] = []
    for parent in [(), *chosen][:parent_count]:
        # An even or an odd function lacks every other degree, and needs a step of two.
        steps = (1, 2) if variables < _FEW_VARIABLES or not parent else (1,)
        found += [_raised(parent, variable, step) for variable in range(variables) for step in steps]
    found += [((i, 1), (j, 1)) for j in range(min(variables, _VARIABLES_IN_PAIRS)) for i in range(j)]
    known = set(chosen)
    new = [index for index in dict.fromkeys(found) if index not in known]
    return [index for index in new if all(degree <= _MAX_DEGREE for _, degree in index)]


def _raised(index: Index, variable: int, step: int) -> Index:
    degrees = dict(index)
    degrees[variable] = degrees.get(variable, 0) + step
    return tuple(sorted(degrees.items()))
