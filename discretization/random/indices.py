"""Multi-indices of the chaos polynomials, stored by their nonzero entries so that many variables cost nothing extra."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

import lowrank as lr
from discretization.arrays import unmasked
from discretization.random.laws import Law

Index = tuple[tuple[int, int], ...]  # (variable, degree) pairs, by variable; () is the constant polynomial
#: A random quantity Σ modes[α]·ψ_α. A multi-index α is a tuple of (variable, degree) pairs, and () is the constant.
Modes = dict[Index, np.ndarray]

# Even a solve of low rank holds this many numbers for each polynomial.
_NUMBERS_PER_INDEX = 200
# Weights are not exact in floating point: three steps of 4/3 must still fit into degree 4.
_DEGREE_SLACK = 1e-9
# A count in a message must fit a float.
_MAX_COUNT_SHOWN = 10**300


def _require_memory(count: int, variables: int, degree: float) -> None:
    count = min(count, _MAX_COUNT_SHOWN)
    what = f"the chaos of degree {degree:g} in {variables} variables, with {count:.4g} polynomials or more,"
    remedy = "lower chaos.degree or the number of terms, set chaos.weights, or use solver.method = 'amen'"
    lr.require_memory(count * _NUMBERS_PER_INDEX, float, what, remedy)


def ranges(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All pairs (i, j) with j below counts[i], as two arrays."""
    rows = np.repeat(np.arange(len(counts)), counts)
    starts = np.cumsum(counts) - counts
    return rows, np.arange(len(rows)) - starts[rows]


def _enumerate(weights: Sequence[float], degree: float) -> tuple[np.ndarray, np.ndarray]:
    """The variables and degrees of all indices of the set, by their number of nonzero entries.

    With the variables sorted by weight, each index is extended by every later variable, at every degree that fits.
    """
    by_weight = np.argsort(weights, kind="stable")
    sorted_weights = np.asarray(weights, float)[by_weight]
    size = len(sorted_weights)
    if size:
        # The set contains that in which all variables have the largest weight, whose size is known.
        _require_memory(math.comb(size + int(degree / sorted_weights[-1]), size), size, degree)

    places = np.zeros((1, 0), int)  # among the sorted variables
    degrees = np.zeros((1, 0), int)
    remaining = np.array([degree + _DEGREE_SLACK])
    levels = []
    total = 1
    while len(remaining):
        levels.append((by_weight[places], degrees))
        first_later = places[:, -1] + 1 if places.shape[1] else np.zeros(1, int)
        variable_counts = np.maximum(np.searchsorted(sorted_weights, remaining, side="right") - first_later, 0)
        _require_memory(total + int(variable_counts.sum()), size, degree)
        parent, offset = ranges(variable_counts)
        place = first_later[parent] + offset

        degree_counts = (remaining[parent] / sorted_weights[place]).astype(int)
        total += int(degree_counts.sum())
        _require_memory(total, size, degree)
        pair, offset = ranges(degree_counts)
        parent = parent[pair]
        place = place[pair]
        new_degree = offset + 1

        places = np.column_stack([places[parent], place])
        degrees = np.column_stack([degrees[parent], new_degree])
        remaining = remaining[parent] - sorted_weights[place] * new_degree

    def stacked(arrays: Sequence[np.ndarray]) -> np.ndarray:
        width = arrays[-1].shape[1]
        return np.vstack([np.pad(array, [(0, 0), (0, width - array.shape[1])]) for array in arrays])

    variables_by_level, degrees_by_level = zip(*levels)
    return stacked(variables_by_level), stacked(degrees_by_level)


class IndexSet:
    """All α with Σ weights[i]·α[i] ≤ degree, ordered by total degree. Stored solutions depend on this order.

    Row j of `variables` and `degrees` lists the nonzero entries of index j, padded with degree 0. An index has the
    key Σ α[i]·steps[i] modulo 2⁶⁴, with random `steps`, so the key of a neighbour follows from one subtraction.
    """

    def __init__(self, weights: Sequence[float], degree: float) -> None:
        variables, degrees = _enumerate(weights, degree)
        by_degree = np.argsort(degrees.sum(axis=1), kind="stable")
        self.variables = variables[by_degree]
        self.degrees = degrees[by_degree]
        # Keys collide very rarely, and then other steps are drawn.
        for seed in itertools.count():
            self.steps = np.random.default_rng(seed).integers(0, 2**64, max(len(weights), 1), np.uint64)
            self.keys = (self.steps[self.variables] * self.degrees.astype(np.uint64)).sum(axis=1, dtype=np.uint64)
            self._by_key = np.argsort(self.keys)
            self._sorted_keys = self.keys[self._by_key]
            if np.diff(self._sorted_keys).all():
                break

    def __len__(self) -> int:
        return len(self.keys)

    def __getitem__(self, position: int) -> Index:
        pairs = zip(self.variables[position].tolist(), self.degrees[position].tolist())
        return tuple(sorted((variable, degree) for variable, degree in pairs if degree))

    def positions(self, keys: np.ndarray) -> np.ndarray:
        """Where the indices with these keys are, or -1."""
        nearest = np.minimum(np.searchsorted(self._sorted_keys, keys), len(self) - 1)
        return np.where(self._sorted_keys[nearest] == keys, self._by_key[nearest], -1)

    def find(self, indices: Sequence[Index]) -> np.ndarray:
        """Where these indices are, or -1."""
        keys = [sum(int(self.steps[variable]) * degree for variable, degree in index) % 2**64 for index in indices]
        return self.positions(np.array(keys, np.uint64))

    def degree_in(self, variable: int) -> np.ndarray:
        return np.where(self.variables == variable, self.degrees, 0).sum(axis=1)


def polynomials(laws: Sequence[Law], indices: Sequence[Index], xi: np.ndarray) -> np.ndarray:
    """Evaluate products of orthonormal polynomials.

    Parameters
    ----------
    laws : sequence of Law
        The law of each variable.
    indices : sequence of tuple
        The polynomials, each as its (variable, degree) pairs. The constant is ``()``.
    xi : ndarray of shape (outcomes, variables)
        The standardised variables, a row for each outcome.

    Returns
    -------
    ndarray of shape (indices, outcomes)
        The values.

    Examples
    --------
    >>> import numpy as np
    >>> from discretization import Normal, polynomials
    >>> polynomials([Normal(), Normal()], [(), ((0, 1),), ((0, 1), (1, 1))], np.array([[2.0, 3.0]]))
    array([[1.],
           [2.],
           [6.]])
    """
    xi = unmasked(xi, "xi")
    # Of the sorted pairs, the last for each variable is kept.
    highest_degrees = dict(sorted(pair for index in indices for pair in index))
    tables = {k: laws[k].polynomials(xi[:, k], degree).T for k, degree in highest_degrees.items()}
    values = np.ones((len(indices), len(xi)))
    for row, index in zip(values, indices):
        for variable, degree in index:
            row *= tables[variable][degree]
    return values


def product(laws: Sequence[Law], first: Index, second: Index) -> dict[Index, float]:
    """The expansion of ψ_first·ψ_second."""
    first_degrees = dict(first)
    second_degrees = dict(second)
    expansion: dict[Index, float] = {(): 1.0}
    for variable in sorted(first_degrees | second_degrees):
        a = first_degrees.get(variable, 0)
        b = second_degrees.get(variable, 0)
        coefficients = {a + b: 1.0}
        if a and b:
            coefficients = dict(enumerate(laws[variable].multiplication(a, a + b)[b].tolist()))
        expansion = {
            (*index, (variable, degree)) if degree else index: weight * coefficient
            for index, weight in expansion.items()
            for degree, coefficient in coefficients.items()
            if coefficient
        }
    return expansion
