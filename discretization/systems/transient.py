"""An equation in time at batches of outcomes. A state is a whole trajectory: its coefficients over (time, space)."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np

import lowrank as lr
from discretization.dg import forms
from discretization.equation.coefficients import Coefficient
from discretization.equation.inputs import Inputs
from discretization.equation.statement import Boundary, Equation
from discretization.random.switches import Switch, switches_in
from discretization.random.values import Deferred, RandomValues
from discretization.space.space import Space
from discretization.systems.ensemble import EnsembleInParts
from discretization.systems.marcher import Marcher, Matrices, StepPatterns
from discretization.systems.terms import Term
from discretization.time.grid import TimeGrid

# So many numbers are evaluated at once, over the unknowns, the outcomes and some times. Each has a few temporaries.
_BLOCK_NUMBERS = 400_000
# An event in the random inputs, or a growth, is looked for at so many times.
_SOME_TIMES = 16


class TransientSystems(NamedTuple):
    """As `Systems`, with the times in front of each first axis. `values` are the outcomes, which give the matrices."""

    values: np.ndarray
    loads: np.ndarray
    flux_rows: list[list[np.ndarray]]
    flux_offsets: np.ndarray
    is_negative: np.ndarray


def at_times(xi: np.ndarray, times: Sequence[float] | np.ndarray) -> np.ndarray:
    """Each outcome at each time, with that as its last variable. The outcomes vary fastest."""
    return np.vstack([np.tile(xi, len(times)), np.repeat(times, xi.shape[1])])


def over_times(
    evaluate: Callable[[np.ndarray], np.ndarray],
    coefficients: Sequence[RandomValues],
    xi: np.ndarray,
    times: np.ndarray,
    size: int,
) -> np.ndarray:
    """The rows that `evaluate` makes of some `coefficients`, as (time, row, outcome).

    The first or the last axis has size 1 if they do not vary along it. An outcome takes about `size` numbers.
    """
    if not any(each.is_uncertain for each in coefficients):
        xi = xi[:, :1]
    if not any(each.varies_in_time for each in coefficients):
        times = times[:1]
    total = None
    start = 0
    for block in _blocks(times, size * xi.shape[1]):
        rows = evaluate(at_times(xi, block))
        rows = np.broadcast_to(rows, (len(rows), len(block) * xi.shape[1])).reshape(len(rows), len(block), xi.shape[1])
        total = np.empty((len(times), len(rows), xi.shape[1])) if total is None else total
        total[start : start + len(block)] = rows.transpose(1, 0, 2)
        start += len(block)
    assert total is not None
    return total


def _blocks(times: np.ndarray, numbers: int) -> list[np.ndarray]:
    """Of times that each take so many `numbers`."""
    return np.array_split(times, min(math.ceil(len(times) * numbers / _BLOCK_NUMBERS), len(times)))


def projected(space: Space, values: RandomValues, xi: np.ndarray) -> np.ndarray:
    """The coefficients of `values` at the cells' quadrature points, with a column for each outcome or one for all."""
    cells = space.cells
    return (cells.values.transpose(0, 2, 1) @ (cells.weights[..., None] * values.at(xi))).reshape(space.size, -1)


class TransientEquation:
    """What does not depend on the steps. `inputs` have the time, and `initial` is None for the steady state."""

    def __init__(
        self, inputs: Inputs, equation: Equation, boundary: Boundary, initial: Coefficient | None, warn: bool = True
    ) -> None:
        self.inputs = inputs
        self.steady = EnsembleInParts(inputs, equation, boundary, warn=warn)
        scope = inputs.at(inputs.space.cells.sites)
        self._capacity = scope.evaluate(equation.capacity, "equation.capacity")
        self._mass = Term(partial(forms.mass, inputs.space.cells), self._capacity)
        self.initial = None if initial is None else scope.evaluate(initial, "time.initial")
        if initial is None:
            try:
                self.steady.require_unique_solution()
            except lr.InputError as error:
                raise lr.InputError(f'time.initial = "steady" has no meaning here: {error}') from None
        self.patterns = StepPatterns(self.steady.pattern, inputs.space.local_size)
        of_matrices = [*self.steady.matrix_coefficients, self._capacity]
        self.coefficients = [
            *self.steady.coefficients,
            self._capacity,
            *([] if self.initial is None else [self.initial]),
        ]
        self.is_smooth = self.steady.is_smooth and all(each.is_smooth for each in self.coefficients)
        self.has_fixed_matrix = not any(each.is_uncertain for each in of_matrices)
        self.has_constant_matrix = not any(each.varies_in_time for each in of_matrices)

    @cached_property
    def growth_rate(self) -> float:
        """The fastest that a negative reaction can cause, at the mean inputs and some times."""
        laws = self.inputs.laws
        columns = at_times(
            np.zeros((len(laws) - 1, 1)), laws[-1].quantile((np.arange(_SOME_TIMES) + 0.5) / _SOME_TIMES)
        )
        reaction, capacity = np.broadcast_arrays(self.steady.reaction.at(columns), self._capacity.at(columns))
        return float(np.divide(-reaction, capacity, out=np.zeros(reaction.shape), where=capacity > 0).max(initial=0))

    def matrices(self, xi: np.ndarray, times: np.ndarray) -> list[Matrices]:
        """Those at each of the `times`."""
        xi = xi[:, :1] if self.has_fixed_matrix else xi
        columns = at_times(xi, times)
        capacity = self._capacity.at(columns)
        if capacity.min() < 0:
            raise lr.InputError(f"equation.capacity must not be negative, but falls to {capacity.min():.3g}")
        is_steady = ~capacity.any(axis=(0, 1))
        if is_steady.any():
            try:
                self.steady.require_unique_solution()
            except lr.InputError as error:
                time = columns[-1, is_steady.argmax()]
                raise lr.InputError(f"equation.capacity is zero at t = {time:.6g}, and {error}") from None
        size = self.inputs.space.local_size
        blocks = self._mass.local(lambda _: capacity).reshape(len(capacity), size, size, -1)
        parts = (_by_time(each, len(times)) for each in (self.steady.matrix_entries(columns), blocks))
        return [Matrices(*each) for each in zip(*parts)]

    def matrices_over(self, xi: np.ndarray, times: np.ndarray) -> Callable[[int], Matrices]:
        """By the number of one of the `times`. Its neighbours come with it, as a call costs more than a column."""
        outcomes = 1 if self.has_fixed_matrix else xi.shape[1]
        length = 1 if self.has_constant_matrix else max(_BLOCK_NUMBERS // (outcomes * self.patterns.pattern.nnz), 1)

        @lru_cache(maxsize=2)
        def block(number: int) -> list[Matrices]:
            return self.matrices(xi, times[number * length : (number + 1) * length])

        return lambda time: block(time // length)[time % length]


def _by_time(values: np.ndarray, count: int) -> list[np.ndarray]:
    """Columns from `at_times`, or one for all, split among the `count` times."""
    return [values] * count if values.shape[-1] == 1 else [each.copy() for each in np.split(values, count, axis=-1)]


class TransientEnsemble:
    """The `equation` on a `grid`, with the interface of an `Ensemble`. Each of `boundaries` has a flux at each time."""

    def __init__(self, equation: TransientEquation, grid: TimeGrid) -> None:
        self.equation = equation
        self.grid = grid
        self.is_smooth = equation.is_smooth
        self.boundaries = equation.steady.boundaries * len(grid.times)
        self._size = equation.inputs.space.size
        self._shared: Marcher | None = None
        self.times = grid.data_times.copy()
        if equation.initial is None:
            self.times[0] = 0.0

    def marcher(self, xi: np.ndarray, weights: np.ndarray | None = None) -> Marcher:
        """For the outcomes in the columns of `xi`. With `weights` it has only their mean matrices."""

        equation = self.equation
        if self._shared is not None:
            return self._shared
        of_outcomes = equation.matrices_over(xi, self.times)

        def matrices_at(time: int) -> Matrices:
            matrices = of_outcomes(time)
            return matrices if weights is None else Matrices(*(_mean(each, weights) for each in matrices))

        is_steady = equation.initial is None
        marcher = Marcher(self.grid, equation.patterns, matrices_at, equation.has_constant_matrix, is_steady)
        self._shared = marcher if equation.has_fixed_matrix else None
        return marcher

    def load_values(self, xi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The loads and the fluxes' offsets, as from `over_times`."""
        steady = self.equation.steady
        both = over_times(steady.loads_and_offsets, steady.load_coefficients, xi, self.times, self._size)
        return both[:, : self._size], both[:, self._size :]

    def initial_values(self, xi: np.ndarray) -> np.ndarray:
        """The initial state, if it is given."""
        assert self.equation.initial is not None
        return projected(self.equation.inputs.space, self.equation.initial, at_times(xi, [0.0]))

    def systems(self, xi: np.ndarray, *, with_loads: bool = True) -> TransientSystems:
        equation, count = self.equation, len(self.times)
        values, offsets = self.load_values(xi)
        loads = np.zeros((1, 1))
        if with_loads:
            first = values[0] if equation.initial is None else self.initial_values(xi)
            loads = np.empty((count, self._size, max(first.shape[1], values.shape[2])))
            np.multiply(self.grid.scales[:, None, None], values, out=loads)
            loads[0] = self.grid.scales[0] * first
            loads = np.broadcast_to(loads.reshape(count * self._size, -1), (count * self._size, xi.shape[1]))

        is_constant = not any(each.varies_in_time for each in equation.steady.flux_coefficients)
        times = self.times[: 1 if is_constant else None]
        flux_rows, is_negative = [], np.zeros(xi.shape[1], bool)
        for block in _blocks(times, self._size * xi.shape[1]):
            rows, negative = equation.steady.flux_parts(at_times(xi, block))
            flux_rows += [list(each) for each in zip(*(_by_time(own, len(block)) for own in rows))]
            is_negative |= negative.reshape(len(block), -1).any(axis=0)
        flux_rows *= count if is_constant else 1
        offsets = np.broadcast_to(offsets, (count, *offsets.shape[1:])).reshape(len(self.boundaries), offsets.shape[2])
        return TransientSystems(xi, loads, flux_rows, offsets, is_negative)

    def fluxes(self, systems: TransientSystems, states: np.ndarray) -> np.ndarray:
        """Their values, not their coefficients in time."""
        if not self.boundaries:
            return np.zeros((0, states.shape[1]))
        by_time = states.reshape(len(self.times), self._size, -1)
        parts = zip(systems.flux_rows, by_time, self.grid.scales)
        through = [self.equation.steady.through_boundaries(rows, state) / scale for rows, state, scale in parts]
        return np.vstack(through) - systems.flux_offsets

    def flux_gradients(self, systems: TransientSystems, weights: np.ndarray) -> np.ndarray:
        parts = zip(systems.flux_rows, weights.reshape(len(self.times), -1, weights.shape[1]), self.grid.scales)
        return np.vstack([self.equation.steady.gradients_through(rows, own / scale) for rows, own, scale in parts])

    def switches(self, others: Sequence[RandomValues]) -> list[Switch]:
        """Those in the random inputs. Some times stand beside the points of each."""
        spread = self.times[np.linspace(0, len(self.times) - 1, _SOME_TIMES).round().astype(int)]
        switches = []
        for values, margin in switches_in([*self.equation.coefficients, *others]):
            if values.is_uncertain:
                times = spread if values.varies_in_time else spread[:1]
                switches.append(Switch(AtTimes(values, times), partial(_stacked, margin, times)))
        return switches


def _mean(entries: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return entries if entries.shape[-1] == 1 else (entries @ weights / weights.sum())[..., None]


def _stacked(function: Callable[[np.ndarray], np.ndarray], times: np.ndarray, xi: np.ndarray) -> np.ndarray:
    """A `function` of outcomes with a time, as one of the outcomes alone."""
    values = function(at_times(xi, times))
    return np.broadcast_to(values, (*values.shape[:-1], len(times) * xi.shape[1])).reshape(-1, 1, xi.shape[1])


class AtTimes(Deferred):
    """The `values` at each of some `times`, one below the other, as a function of the random inputs alone."""

    def __init__(self, values: RandomValues, times: np.ndarray) -> None:
        super().__init__(getattr(values, "operation", np.positive), [values], "the time", is_smooth=True)
        self._values = values
        self._times = times

    def _at_columns(self, xi: np.ndarray) -> np.ndarray:
        return _stacked(self._values.at, self._times, xi)
