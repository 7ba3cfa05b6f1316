"""Greedy cross interpolation in the extended tensor-train format, whose axes are compressed by Tucker factors.

Core k holds f at (a pivot on the earlier inputs, a node of axis k, a column of the later inputs and an output). Its
pivots are among its own rows, so they are nested, and no value is ever discarded. Let aₖ(z) be the approximation that
interpolates the first k inputs and takes the others from z. Then a₀ = f(z), and the last is the interpolant, so the
error at z is the sum of the steps aₖ − aₖ₊₁. A sweep through z measures each step, with one value for each pivot. Where
a step is large, the axis gets a fibre, or the core gets z as a column, with its largest residual as the pivot.

Savostyanov, "Quasioptimality of maximum-volume cross interpolation of tensors", Linear Algebra Appl. 458 (2014).
Strössner, Sun and Kressner, "Approximation in the extended functional tensor train format", Adv. Comput. Math. 50
(2024).
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lowrank.functions.approximation.axis import Accuracy, Axis, Fibre
from lowrank.functions.approximation.pieces import Piecewise
from lowrank.functions.approximation.simulator import Simulator
from lowrank.functions.function import TensorFunction, advance
from lowrank.functions.inputs import Input
from lowrank.internal import adopt_train
from lowrank.kernels import dense
from lowrank.kernels.triangular import r_factor

# A residual below this many epsilons of the terms that make it up is a rounding error.
_ROUNDING_EPSILONS = 8


class Interpolant:
    """A finished approximation: `cores` over the `factors` of each axis, and a last matrix with a column per output.

    `hidden_error` is the relative error that its fibres are known to have where no test would look.
    """

    def __init__(
        self, factors: Sequence[Piecewise], cores: Sequence[np.ndarray], outputs: np.ndarray, hidden_error: float = 0.0
    ) -> None:
        self.hidden_error = hidden_error
        self.factors = factors
        self.cores = cores
        self.outputs = outputs
        self.rank = max(core.shape[2] for core in cores)

    def __call__(self, t: np.ndarray) -> np.ndarray:
        """At rows of standard variables."""
        left = np.ones((1, len(t)))
        for factor, core, column in zip(self.factors, self.cores, t.T):
            left = advance(left, core, factor(column).T)
        return left.T @ self.outputs

    @cached_property
    def norms(self) -> np.ndarray:
        gram_root = np.ones((1, 1))
        for factor, core in zip(self.factors, self.cores):
            gram_root = r_factor(_orthonormal_rows(gram_root, r_factor(factor.stacked()), core))
        return dense.column_norms(gram_root @ self.outputs)

    def relative_errors(self, t: np.ndarray, values: np.ndarray) -> np.ndarray:
        """For each point and output, the distance from `values` over that output's norm, unless the norm is 0."""
        return np.abs(self(t) - values) / np.where(self.norms > 0, self.norms, 1.0)

    def function(self, output_shape: tuple[int, ...]) -> TensorFunction:
        bases, matrices = zip(*(factor.in_basis() for factor in self.factors))
        cores = [matrix @ core for matrix, core in zip(matrices, self.cores)]
        if output_shape:
            cores.append(self.outputs[:, :, None])
        else:
            cores[-1] = cores[-1] @ self.outputs
        return TensorFunction(adopt_train(cores), bases)


def _orthonormal_rows(left_root: np.ndarray, axis_root: np.ndarray, core: np.ndarray) -> np.ndarray:
    """The columns of a core in an orthonormal basis, given roots of the Gram matrices of its rows' two factors."""
    rows = axis_root @ np.tensordot(left_root, core, 1)
    return rows.reshape(len(left_root) * len(axis_root), core.shape[2])


class _Core:
    """`values` has shape (pivots before, nodes, columns). `weights` interpolates each row from those at `pivots`."""

    def __init__(self, position: int, count: int) -> None:
        self.values = np.zeros((0, 0, 0))
        self.weights = self.values
        self.columns = np.zeros((0, count - position - 1))
        self.outputs = np.zeros(0, int)
        self.pivots = np.zeros((0, 2), int)


class Progress(NamedTuple):
    """Whether a sweep added anything, and the largest error that it had to leave because of `max_rank`."""

    has_grown: bool
    blocked_error: float


class _Front(NamedTuple):
    """The interpolation of the inputs that a sweep has passed: its pivots, their functions at z and their Gram root."""

    points: np.ndarray
    weights: np.ndarray
    gram_root: np.ndarray


class GreedyCross:
    def __init__(self, f: Simulator, variables: Sequence[Input], max_rank: int | None) -> None:
        self.axes = [Axis(f, position, variable) for position, variable in enumerate(variables)]
        self._f = f
        self._max_rank = max_rank
        self._cores = [_Core(position, len(variables)) for position in range(len(variables))]
        self._last_pivots = np.zeros((0, len(variables)))

    def interpolant(self) -> Interpolant | None:
        """Between sweeps. None until one has got through."""
        if not len(self._last_pivots):
            return None
        factors = [axis.functions for axis in self.axes]
        hidden_error = math.hypot(*(axis.hidden_error for axis in self.axes))
        return Interpolant(factors, [core.weights for core in self._cores], self._f(self._last_pivots), hidden_error)

    def sweep(self, z: np.ndarray, output: int, threshold: float, accuracy: Accuracy) -> Progress:
        """Mend each step of the error in this `output` at the point `z` that is above `threshold`."""
        front = _Front(np.zeros((1, 0)), np.ones(1), np.ones((1, 1)))
        size = self._size()
        blocked_error = 0.0
        for k, core in enumerate(self._cores):
            self._fill(k, front.points)
            before = self._at(front.points, z, output)
            is_first = not len(core.pivots)
            if not is_first:
                after = self._advanced(k, front, z)
                step = front.weights @ before - after.weights @ self._at(after.points, z, output)
            if is_first or abs(step) > threshold:
                # Either of the step's two parts is mended if it is over half the threshold.
                limit = 0.0 if is_first else threshold / 2
                column = self._grow_axis(k, front, z, output, limit, accuracy)
                blocked_error = max(blocked_error, self._grow_core(k, front, z, output, column, limit))
                if not len(core.pivots):
                    return Progress(False, 0.0)
                after = self._advanced(k, front, z)
            front = after
        self._last_pivots = front.points
        return Progress(self._size() > size, blocked_error)

    def _size(self) -> int:
        return sum(len(axis.nodes) + len(core.pivots) for axis, core in zip(self.axes, self._cores))

    def _at(self, pivots: np.ndarray, z: np.ndarray, output: int) -> np.ndarray:
        """f at each of the `pivots`, completed by `z`."""
        points = np.tile(z, (len(pivots), 1))
        points[:, : pivots.shape[1]] = pivots
        return self._f(points)[:, output]

    def _advanced(self, k: int, front: _Front, z: np.ndarray) -> _Front:
        axis = self.axes[k]
        core = self._cores[k]
        points = np.column_stack([front.points[core.pivots[:, 0]], axis.nodes[core.pivots[:, 1]]])
        weights = axis.values(z[k : k + 1])[0] @ np.tensordot(front.weights, core.weights, 1)
        rows = _orthonormal_rows(front.gram_root, r_factor(axis.functions.stacked()), core.weights)
        return _Front(points, weights, r_factor(rows))

    def _fill(self, k: int, pivots: np.ndarray) -> None:
        """Evaluate what core k lacks for new pivots before it, new nodes and new columns."""
        core = self._cores[k]
        nodes = self.axes[k].nodes
        shape = (len(pivots), len(nodes), len(core.columns))
        if shape == core.values.shape:
            return
        known = tuple(map(slice, core.values.shape))
        is_new = np.ones(shape, bool)
        is_new[known] = False
        a, i, b = np.nonzero(is_new)
        new = self._f(np.column_stack([pivots[a], nodes[i], core.columns[b]]))[np.arange(len(b)), core.outputs[b]]
        values = np.empty(shape, np.result_type(core.values, new))
        values[known] = core.values
        values[is_new] = new
        core.values = values
        core.weights = values
        if len(core.pivots):
            # Outputs may differ in size by many orders of magnitude.
            scaled = values / np.abs(values).max(axis=(0, 1))
            pivot_rows = scaled[core.pivots[:, 0], core.pivots[:, 1]]
            core.weights = np.linalg.solve(pivot_rows.T, scaled.reshape(-1, shape[2]).T).T.reshape(shape)

    def _grow_axis(
        self, k: int, front: _Front, z: np.ndarray, output: int, limit: float, accuracy: Accuracy
    ) -> np.ndarray:
        """Add fibres until axis k interpolates at z within `limit`. Returns the column of core k through z."""
        axis = self.axes[k]
        exact = self._at(front.points, z, output)
        rank = len(front.points)
        for added in range(rank + 1):
            rows = np.column_stack([np.repeat(front.points, len(axis.nodes), axis=0), np.tile(axis.nodes, rank)])
            column = self._at(rows, z, output).reshape(rank, len(axis.nodes))
            functions = axis.values(z[k : k + 1])[0]
            errors = exact - column @ functions
            rounding = _ROUNDING_EPSILONS * self._f.epsilon * (np.abs(column) @ np.abs(functions))
            errors[np.abs(errors) <= rounding] = 0
            if added == rank or abs(front.weights @ errors) <= limit:
                break
            worst = (np.abs(errors) * dense.column_norms(front.gram_root)).argmax()
            influence = dense.frobenius(front.gram_root @ errors) / abs(errors[worst])
            if not axis.add(Fibre(np.concatenate([front.points[worst], z[k:]]), output, influence), accuracy):
                break
        self._fill(k, front.points)
        return column

    def _grow_core(self, k: int, front: _Front, z: np.ndarray, output: int, column: np.ndarray, limit: float) -> float:
        """Add the `column` if its residual is above `limit`. Returns that residual if `max_rank` forbids it."""
        axis = self.axes[k]
        core = self._cores[k]
        at_pivots = column[core.pivots[:, 0], core.pivots[:, 1]]
        residual = column - core.weights @ at_pivots
        rounding = _ROUNDING_EPSILONS * self._f.epsilon * (np.abs(core.weights) @ np.abs(at_pivots))
        residual[np.abs(residual) <= rounding] = 0
        residual[core.pivots[:, 0], core.pivots[:, 1]] = 0
        if not residual.any():
            return 0.0
        functions = axis.functions.stacked()
        at_z = abs(front.weights @ residual @ axis.values(z[k : k + 1])[0])
        error = max(at_z, dense.frobenius(front.gram_root @ residual @ r_factor(functions).T))
        if error <= limit:
            return 0.0
        if len(core.pivots) == self._max_rank:
            return error
        # Each row counts with the norm of its cardinal function, so that no pivot lies needlessly far out in a tail.
        scores = np.abs(residual) * np.outer(dense.column_norms(front.gram_root), dense.column_norms(functions))
        core.pivots = np.vstack([core.pivots, np.unravel_index(scores.argmax(), scores.shape)])
        core.columns = np.vstack([core.columns, z[k + 1 :]])
        core.outputs = np.append(core.outputs, output)
        self._fill(k, front.points)
        return 0.0
