"""Sets of multi-indices, stored by their nonzero entries so that many variables cost nothing extra."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

import lowrank as lr
from discretization.random.laws import Law

Index = tuple[tuple[int, int], ...]  # (variable, degree) pairs, by variable; () is the constant polynomial
Modes = dict[Index, np.ndarray]  # a random quantity Σ modes[α]·ψ_α

_NUMBERS_PER_INDEX = 200  # a rank that low is the least that a solve would need


def require_room(count: int, variables: int, degree: float) -> None:
    what = f"the chaos of degree {degree:g} in {variables} variables, with {count:.4g} polynomials or more,"
    remedy = "lower chaos.degree or the number of terms, set chaos.weights, or use solver.method = 'amen'"
    lr.require_memory(count * _NUMBERS_PER_INDEX, float, what, remedy)


def repeats(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row repeated `counts` times, and 0, 1, ... for the repeats of each."""
    rows = np.repeat(np.arange(len(counts)), counts)
    return rows, np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]


class IndexSet:
    """All α with Σ weights[i]·α[i] ≤ degree, ordered by total degree.

    Row j of `variables` and `degrees` lists the nonzero entries of index j, padded with degree 0.
    """

    def __init__(self, weights: Sequence[float], degree: float) -> None:
        order = np.argsort(weights, kind="stable")
        costs = np.asarray(weights, float)[order]
        if len(costs):
            require_room(min(math.comb(len(costs) + int(degree / costs[-1]), len(costs)), 10**300), len(costs), degree)
        # Level k holds the indices with k nonzero entries; each is extended by a variable after its last.
        places, degrees = np.zeros((1, 0), int), np.zeros((1, 0), int)
        budget, levels, total = np.array([degree + 1e-9]), [], 1
        while len(budget):
            levels.append((order[places], degrees))
            first = places[:, -1] + 1 if places.shape[1] else np.zeros(1, int)
            counts = np.maximum(np.searchsorted(costs, budget, side="right") - first, 0)
            require_room(total + int(counts.sum()), len(costs), degree)
            parent, offset = repeats(counts)
            place = first[parent] + offset
            counts = (budget[parent] / costs[place]).astype(int)
            total += int(counts.sum())
            require_room(total, len(costs), degree)
            pair, power = repeats(counts)
            parent, place = parent[pair], place[pair]
            places, degrees = np.column_stack([places[parent], place]), np.column_stack([degrees[parent], power + 1])
            budget = budget[parent] - costs[place] * (power + 1)
        self.variables, self.degrees = (
            np.vstack([np.pad(array, [(0, 0), (0, len(levels) - 1 - array.shape[1])]) for array in arrays])
            for arrays in zip(*levels)
        )
        by_degree = np.argsort(self.degrees.sum(axis=1), kind="stable")
        self.variables, self.degrees = self.variables[by_degree], self.degrees[by_degree]
        for seed in itertools.count():  # an additive hash: a neighbour's key follows from one subtraction
            self.steps = np.random.default_rng(seed).integers(0, 2**64, max(len(costs), 1), np.uint64)
            self.keys = (self.steps[self.variables] * self.degrees.astype(np.uint64)).sum(axis=1, dtype=np.uint64)
            self._by_key = np.argsort(self.keys)
            self._sorted_keys = self.keys[self._by_key]
            if np.diff(self._sorted_keys).all():
                break

    def __len__(self) -> int:
        return len(self.keys)

    def __getitem__(self, position: int) -> Index:
        pairs = zip(self.variables[position].tolist(), self.degrees[position].tolist())
        return tuple(sorted(pair for pair in pairs if pair[1]))

    def positions(self, keys: np.ndarray) -> np.ndarray:
        """Where the indices with these keys are, or -1."""
        nearest = np.minimum(np.searchsorted(self._sorted_keys, keys), len(self) - 1)
        return np.where(self._sorted_keys[nearest] == keys, self._by_key[nearest], -1)

    def find(self, indices: Sequence[Index]) -> np.ndarray:
        keys = [sum(int(self.steps[variable]) * power for variable, power in index) % 2**64 for index in indices]
        return self.positions(np.array(keys, np.uint64))

    def degree_in(self, variable: int) -> np.ndarray:
        return (self.degrees * (self.variables == variable)).sum(axis=1)


def product(laws: Sequence[Law], first: Index, second: Index) -> dict[Index, float]:
    """The expansion of ψ_first·ψ_second."""
    degrees, others = dict(first), dict(second)
    expansion: dict[Index, float] = {(): 1.0}
    for variable in sorted(degrees | others):
        a, b = degrees.get(variable, 0), others.get(variable, 0)
        row = laws[variable].multiplication(a, a + b)[b].tolist() if a and b else [0.0] * (a + b) + [1.0]
        expansion = {
            index + (((variable, power),) if power else ()): weight * coefficient
            for index, weight in expansion.items()
            for power, coefficient in enumerate(row)
            if coefficient
        }
    return expansion
