"""The design of a regression: the points of its runs, in the polynomials of given variables."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lowrank.functions.basis import Basis
from lowrank.functions.inputs import Input
from lowrank.functions.regression.probes import drawn_probes
from lowrank.functions.regression.runs import Runs
from lowrank.functions.regression.surfaces import low_powers
from lowrank.functions.regression.warped import Warped

# Random points determine a polynomial up to about twice the root of their number. This degree caps the cost.
_MAX_DEGREE = 40
# More runs than this, no further from an end than its singularity is, resolve the function there. A refit without all
# of them would show an error that the fit does not have.
_MAX_RUNS_IN_TAIL = 8


class Table(NamedTuple):
    """`columns` has a row for each of the `axes` that vary, and `labels` the cluster of each run.

    The clusters have so many `levels` on each axis. If the user gave no laws, each `is_guessed` from its column.
    """

    axes: Sequence[int]
    columns: np.ndarray
    labels: np.ndarray
    levels: Sequence[int]
    is_guessed: bool

    @property
    def distinct(self) -> np.ndarray:
        """The columns, with one run of each cluster."""
        return self.columns[:, np.unique(self.labels, return_index=True)[1]]


class Design:
    """The sizes say for each input how many polynomials its clusters determine, and how many all its points do.

    Kriging gets more than they determine, as those carry its variance between the runs.
    """

    def __init__(self, table: Table, variables: Sequence[Input], rng: np.random.Generator) -> None:
        point_count = len(np.unique(table.columns.T, axis=0))
        value_counts = [len(np.unique(column)) for column in table.columns]
        self.table = table
        self.cluster_sizes = _sizes(table.labels.max() + 1, table.levels)
        self.point_sizes = _sizes(point_count, value_counts)
        # Kriging needs no variance between the values of a discrete input. That is a flag of two values, or without
        # `inputs` any column whose values are each taken twice on average.
        most_levels = point_count // 2 if table.is_guessed else 2
        self.kriging_sizes = [count if count <= most_levels else _MAX_DEGREE + 1 for count in value_counts]
        # Without an affine map, it takes a long series to give even a line.
        self.bases = [
            Basis(variable, 1 if count == 2 and variable.is_affine else _MAX_DEGREE)
            for variable, count in zip(variables, value_counts)
        ]
        self.powers = [low_powers(basis, size) for basis, size in zip(self.bases, self.cluster_sizes)]
        self.probes = drawn_probes(self.bases, table.distinct, rng, table.is_guessed)
        self._values = [basis.values(column) for basis, column in zip(self.bases, table.columns)]
        self._locations = [_location(basis, column) for basis, column in zip(self.bases, table.columns)]

    def runs(self, values: np.ndarray) -> Runs:
        return Runs(self._values, values, self.table.labels)

    def inner(self, runs: Runs) -> Runs:
        """Of some of its `runs`, those without the outermost."""
        labels = self.table.labels
        located = Runs(self._locations, np.zeros(len(labels)), labels).capped([each.shape[1] for each in runs.bases])
        inner_labels = located.subset(np.isin(labels, runs.labels)).inner().labels
        return runs.subset(np.isin(runs.labels, inner_labels))


def _location(basis: Basis, column: np.ndarray) -> np.ndarray:
    """The quadratics for the leverage of each run. They are warped only if few runs lie beside the singularity."""
    variable = basis.variable
    if isinstance(variable, Warped):
        is_beside = np.abs(variable.plain.standard(column) - variable.singularity) < 2 * variable.gap
        if np.count_nonzero(is_beside) > _MAX_RUNS_IN_TAIL:
            return Basis(variable.plain, 2).values(column)
    # A view would keep the higher degrees in memory.
    return basis.values(column)[:, :3].copy()


def _sizes(point_count: int, level_counts: Sequence[int]) -> list[int]:
    return [min(count, 2 * math.isqrt(point_count) + 1, _MAX_DEGREE + 1) for count in level_counts]
