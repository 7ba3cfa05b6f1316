"""The part of a Kronecker system that is diagonal on all axes but the first, as one matrix per group of columns."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from lowrank.internal import adopt_terms, terms_of
from lowrank.operators.cores import Core, SplitCore
from lowrank.operators.factor import Factor
from lowrank.operators.kronecker import KroneckerOperator, Term
from lowrank.preconditioners.factorizations import Entries
from lowrank.runtime.randomness import generator

# A mean that is smaller beside the largest entry is the rounding error of a zero.
_NEGLIGIBLE_MEAN = 1e-14
# Up to this size, the trace of a matrix-free factor is computed exactly.
_MAX_EXACT_TRACE_SIZE = 256
# Above that size, so many probes make Hutchinson's estimate of the trace good to a few per cent.
_TRACE_PROBES = 16

Diagonals = tuple[np.ndarray, ...]  # one for each axis after the first


def mean_diagonal(factor: Factor) -> complex:
    """The multiple of the identity that is nearest to `factor`."""
    if factor.is_explicit:
        diagonal = factor.matrix.diagonal()
        mean = diagonal.mean().item()
        return mean if abs(mean) > _NEGLIGIBLE_MEAN * np.abs(diagonal).max() else 0.0
    size = factor.shape[0]
    probes = np.eye(size) if size <= _MAX_EXACT_TRACE_SIZE else generator().choice([-1.0, 1.0], (size, _TRACE_PROBES))
    return (np.vdot(probes, factor.times(probes)) / np.vdot(probes, probes)).item()


def _distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`np.unique(axis=0, return_inverse=True)`, but fast for a few columns."""
    labels = np.zeros(len(rows), np.intp)
    for column in rows.T:
        if (column != column[0]).any():
            values, own = np.unique(column, return_inverse=True)
            labels = np.unique(labels * len(values) + own, return_inverse=True)[1]
    distinct = np.empty((labels.max() + 1, rows.shape[1]), rows.dtype)
    distinct[labels] = rows
    return distinct, labels


class Groups:
    """The distinct values that some products of diagonals take together, over all indices of the later axes.

    The indices may be too many to list. An automaton reads them from the last axis backwards instead:
    `transitions[k][state, index]` is its next state, and its final state is the group.
    """

    def __init__(self, products: Sequence[Diagonals], shape: Sequence[int], limit: float = math.inf) -> None:
        self.values = np.ones((1, len(products)))
        self.transitions: list[np.ndarray] = []
        for axis in reversed(range(len(shape))):
            diagonals = np.array([product[axis] for product in products]).reshape(len(products), shape[axis])
            candidates = self.values[:, None, :] * diagonals.T
            self.values, labels = _distinct_rows(candidates.reshape(len(candidates) * shape[axis], -1))
            self.transitions.insert(0, labels.reshape(len(candidates), -1))
            if len(self.values) > limit:
                break

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def labels(self) -> np.ndarray:
        """The group of each flattened index."""
        labels = np.zeros(1, np.intp)
        for transition in reversed(self.transitions):
            labels = transition[labels].T.ravel()
        return labels

    def size(self, group: int) -> float:
        """The number of indices in a group."""
        counts = np.arange(len(self)) == group
        for transition in self.transitions:
            counts = counts[transition].sum(axis=1, dtype=float)
        return float(counts[0])

    def indicator(self, group: int) -> list[Core]:
        """The operator cores, for the later axes, of the projector onto a group."""
        cores: list[Core] = []
        states = np.array([group])
        for transition in self.transitions:
            leads_to = transition == states[:, None, None]  # (state after, state before, index)
            states = np.flatnonzero(leads_to.any(axis=(0, 2)))
            masks = leads_to[:, states].reshape(-1, transition.shape[1])
            patterns, which = np.unique(masks, axis=0, return_inverse=True)
            factors = [Factor(sp.diags_array(pattern.astype(np.float32), format="csr")) for pattern in patterns]
            coefficients = which.reshape(-1, 1, len(states)) == np.arange(len(patterns))[:, None]
            cores.append(SplitCore(factors, coefficients.astype(np.float32)))
        return cores

    @cached_property
    def columns(self) -> list[np.ndarray]:
        """The flattened indices of each group."""
        return [np.flatnonzero(self.labels == group) for group in range(len(self))]


def _grouped(terms: list[tuple[Factor, ...]], shape: Sequence[int], max_groups: int) -> tuple[Groups, np.ndarray, list]:
    """The groups, the coefficient of each term in each of them, and the products that were kept as they are."""
    means = {factor: mean_diagonal(factor) for factor in {factor for factors in terms for factor in factors}}
    varying: dict[tuple[Factor, ...], Diagonals] = {}
    for factors in terms:
        diagonals = tuple(factor.diagonal for factor in factors if factor.diagonal is not None)
        if len(diagonals) == len(factors) and any((diagonal != diagonal[0]).any() for diagonal in diagonals):
            varying[factors] = diagonals
    # The products are taken greedily, beginning with those that have the fewest distinct values.
    kept: list[tuple[Factor, ...]] = []
    groups = Groups([], shape)
    for factors in sorted(varying, key=lambda factors: len(Groups([varying[factors]], shape, max_groups))):
        trial = Groups([varying[each] for each in [*kept, factors]], shape, max_groups)
        if len(trial) <= max_groups:
            kept.append(factors)
            groups = trial
    coefficients = []
    for factors in terms:
        if factors in kept:
            coefficients.append(groups.values[:, kept.index(factors)])
        else:
            coefficients.append(np.full(len(groups), math.prod(means[factor] for factor in factors)))
    return groups, np.array(coefficients), kept


def _entries(terms: Sequence[tuple[tuple[int, int], Term]], coefficients: Sequence[complex]) -> Entries:
    """The sum of the terms' first factors, each in its block and with its coefficient. Zeros are left out."""
    sums: Entries = {}
    for (place, (weight, factors)), coefficient in zip(terms, coefficients):
        block = sums.setdefault(place, {})
        block[factors[0]] = block.get(factors[0], 0) + weight * coefficient
    nonzero = {place: {f: w for f, w in block.items() if w and not f.is_zero} for place, block in sums.items()}
    return {place: block for place, block in nonzero.items() if block}


class MeanPart:
    """`entries[g]` is the block matrix that acts on the columns of group g."""

    def __init__(self, grid: Sequence[Sequence[Any]], max_groups: int = 8) -> None:
        terms = [((i, j), term) for i, row in enumerate(grid) for j, b in enumerate(row) if b for term in terms_of(b)]
        shape = [factor.shape[0] for factor in terms[0][1].factors[1:]]
        self.groups, coefficients, kept = _grouped([term.factors[1:] for _, term in terms], shape, max_groups)
        identities = tuple(map(Factor.identity, shape))
        self._terms = [
            (place, term if term.factors[1:] in kept else Term(term.weight * mean, (term.factors[0], *identities)))
            for (place, term), mean in zip(terms, coefficients[:, 0].tolist())
        ]
        self.entries = [_entries(terms, column) for column in coefficients.T.tolist()]

    def block(self, row: int, column: int) -> KroneckerOperator | None:
        """One block of the mean part as an operator, or None if it is zero."""
        terms = [term for place, term in self._terms if place == (row, column) and term.weight]
        return adopt_terms(terms) if terms else None
