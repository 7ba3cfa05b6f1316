"""Pointwise bounds on a control function: the projection onto them, and its generalised derivative.

The bounds act on the control's values, by which we mean its Bernstein coefficients in each cell. At degree 1 those are
nodal values. Bounds on the nodal values of a higher degree would let a "positive" control have a negative integral.

An active set is an array over cells and their values: −1 at the lower bound, 1 at the upper, and 0 if free.
"""

import numpy as np

import lowrank as lr
from discretization import Inputs, Space
from ocp.controls.law import ControlLaw
from ocp.problem.statement import Control

# Nearly every cell's projection settles within so many block pivots. One that has not is probably cycling.
_MAX_BLOCK_PIVOTS = 6
# Single pivots cannot cycle. This allows a hundred for each of the 20 values of a cubic tetrahedron.
_MAX_PIVOTS = 2000
# A value that passes its bound by this share of the cell's largest does so by rounding alone.
_ROUNDING = 1e-13


class Bounds:
    def __init__(self, stated: Control, inputs: Inputs, space: Space, support: np.ndarray) -> None:
        self.space = space
        self.support = support.reshape(-1, space.local_size)
        self._is_exact = stated.projection == "exact"

        scope = inputs.at(space.node_sites)
        lower = np.full(self.support.shape, -np.inf)
        upper = np.full(self.support.shape, np.inf)
        if stated.lower is not None:
            lower = scope.deterministic(stated.lower, "control.lower")
        if stated.upper is not None:
            upper = scope.deterministic(stated.upper, "control.upper")
        is_crossed = (lower > upper) & (self.support > 0)
        if is_crossed.any():
            place = space.nodes[:, is_crossed.argmax()]
            raise lr.InputError(f"control.lower exceeds control.upper, for example at {place}")

        bernstein = space.reference.bernstein
        self.upper = _bernstein_coefficients(upper, bernstein)
        self.lower = np.minimum(_bernstein_coefficients(lower, bernstein), self.upper)
        self.to_values = bernstein @ space.to_nodal
        self.from_values = space.from_nodal @ np.linalg.inv(bernstein)
        self._inverse_mass = self.to_values @ self.to_values.transpose(0, 2, 1)
        self._last_law: tuple[np.ndarray, ControlLaw] | None = None

    @property
    def empty_active_set(self) -> np.ndarray:
        return np.zeros(self.support.shape, np.int8)

    @property
    def metric(self) -> np.ndarray:
        """For each cell, the map from the bounds' multipliers to the shift that they cause in the values."""
        if not self._is_exact:
            return np.eye(self.space.local_size)
        return self._inverse_mass * self.space.measures[:, None, None] / self.space.local_size

    def values(self, control: np.ndarray) -> np.ndarray:
        return (self.to_values @ control.reshape(*self.support.shape, 1))[..., 0]

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        return (self.from_values @ values[..., None]).ravel()

    def project(self, control: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The admissible control that stands for this one, and its active set."""
        values = self.values(control)
        active = _violations(values, self.lower, self.upper) * (self.support > 0)
        if self._is_exact:
            values, active = self._nearest_in_l2(values, active)
        values = np.where(active != 0, self._active_bounds(active, slice(None)), values)
        values = np.clip(values, self.lower, self.upper) * self.support
        return self.coefficients(values), active

    def law(self, active: np.ndarray) -> ControlLaw:
        """The affine map that `project` equals wherever this is its active set.

        The same active set twice in a row gives the same object, so that a model can keep its system.
        """
        if self._last_law is None or not np.array_equal(self._last_law[0], active):
            self._last_law = active.copy(), self._new_law(active)
        return self._last_law[1]

    def _new_law(self, active: np.ndarray) -> ControlLaw:
        size = self.space.local_size
        cells = np.flatnonzero(active.any(axis=1))
        to_values = self.to_values[cells]
        # The constraints values = bound, with their right-hand side as a last column.
        constraints = np.concatenate([to_values, self._active_bounds(active[cells], cells)[..., None]], axis=2)
        if self._is_exact:
            correction = to_values.transpose(0, 2, 1) @ self._multipliers(active[cells], cells, constraints)
        else:
            correction = self.from_values[cells] @ (constraints * (active[cells] != 0)[..., None])

        gain = np.eye(size) * self.support[:, :, None]
        gain[cells] -= correction[:, :, :size]
        gain[(active != 0).all(axis=1)] = 0  # exactly, as a tiny μ would magnify rounding
        offset = np.zeros(active.shape)
        offset[cells] = correction[:, :, size]
        return ControlLaw(self.space.block_diagonal(gain), offset.ravel())

    def _active_bounds(self, active: np.ndarray, cells: np.ndarray | slice) -> np.ndarray:
        return np.where(active > 0, self.upper[cells], np.where(active < 0, self.lower[cells], 0.0))

    def _multipliers(self, active: np.ndarray, cells: np.ndarray, excess: np.ndarray) -> np.ndarray:
        """Solve with the inverse mass matrix, restricted to the active values."""
        is_active = active != 0
        both_active = is_active[:, :, None] & is_active[:, None, :]
        matrices = np.where(both_active, self._inverse_mass[cells], np.eye(active.shape[1]))
        return np.linalg.solve(matrices, excess * is_active[:, :, None])

    def _nearest_in_l2(self, given: np.ndarray, active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A small quadratic programme in each cell, by block principal pivoting with Murty's rule as its safeguard."""
        values = given.copy()
        active = active.copy()
        slack = _ROUNDING * np.abs(given).max(axis=1, keepdims=True)
        cells = np.flatnonzero(active.any(axis=1))
        for pivots in range(_MAX_PIVOTS):
            if not len(cells):
                break
            current = active[cells]
            excess = given[cells] - self._active_bounds(current, cells)
            multipliers = self._multipliers(current, cells, excess[..., None])
            values[cells] = given[cells] - (self._inverse_mass[cells] @ multipliers)[..., 0]

            violated = _violations(values[cells], self.lower[cells] - slack[cells], self.upper[cells] + slack[cells])
            has_wrong_sign = current * multipliers[..., 0] < 0
            proposed = np.where(current == 0, violated, np.where(has_wrong_sign, 0, current))
            changes = proposed != current
            if pivots >= _MAX_BLOCK_PIVOTS:
                changes &= changes.cumsum(axis=1) == 1  # the first change alone
            active[cells] = np.where(changes, proposed, current)
            cells = cells[changes.any(axis=1)]
        return values, active


def _bernstein_coefficients(nodal: np.ndarray, bernstein: np.ndarray) -> np.ndarray:
    is_constant = nodal.min() == nodal.max()  # then it may be infinite, and must stay exact
    return nodal if is_constant else nodal @ bernstein.T


def _violations(values: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    return np.where(values > upper, 1, np.where(values < lower, -1, 0)).astype(np.int8)
