"""The admissible controls: projection onto them, and its linearisation."""

import numpy as np
import scipy.sparse as sp

import lowrank as lr
from ocp.controls.functions import ControlLaw
from ocp.models.galerkin.system import Setting

_BLOCK_PIVOTS = 6  # nearly every cell settles within so many; one that has not is probably cycling
_MOST_PIVOTS = 2000  # a hundred for each of the 20 values of a cubic tetrahedron


class Bounds:
    """Bounds on the control's values, by which we mean its Bernstein coefficients. At degree 1 those are nodal values.

    Bounds on the nodal values of a higher degree would let a "positive" control have a negative integral.
    An active set is an array over cells and their values: −1 at the lower bound, 1 at the upper, 0 if free.
    """

    def __init__(self, discrete: Setting) -> None:
        self.space, control = discrete.controls.space, discrete.problem.control
        self._exact = control.projection == "exact"
        scope, shape = discrete.inputs.at(self.space.node_sites), (-1, self.space.local_size)
        self.controlled = discrete.controls.controlled.reshape(shape)
        self.lower, self.upper = (
            np.full(self.controlled.shape, default) if bound is None else scope.deterministic(bound, f"control.{name}")
            for name, bound, default in (("lower", control.lower, -np.inf), ("upper", control.upper, np.inf))
        )
        if (crossed := (self.lower > self.upper) & (self.controlled > 0)).any():
            raise lr.InputError(
                f"control.lower exceeds control.upper, for example at {self.space.nodes[:, crossed.argmax()]}"
            )
        bernstein = self.space.reference.bernstein
        self.to_values, self.from_values = (
            bernstein @ self.space.to_nodal,
            self.space.from_nodal @ np.linalg.inv(bernstein),
        )
        self.lower, self.upper = (x @ bernstein.T if x.min() < x.max() else x for x in (self.lower, self.upper))
        self.lower = np.minimum(self.lower, self.upper)
        self._inverse_mass = self.to_values @ self.to_values.transpose(0, 2, 1)
        self.free = np.zeros(self.controlled.shape, np.int8)

    def values(self, control: np.ndarray) -> np.ndarray:
        return (self.to_values @ control.reshape(*self.free.shape, 1))[..., 0]

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        return (self.from_values @ values[..., None]).ravel()

    def _limits(self, active: np.ndarray, cells: np.ndarray | slice) -> np.ndarray:
        return np.where(active > 0, self.upper[cells], np.where(active < 0, self.lower[cells], 0.0))

    def _multipliers(self, active: np.ndarray, cells: np.ndarray, excess: np.ndarray) -> np.ndarray:
        """Solve with the inverse mass matrix on the active nodes alone."""
        held = active != 0
        matrix = np.where(held[:, :, None] & held[:, None, :], self._inverse_mass[cells], np.eye(held.shape[1]))
        return np.linalg.solve(matrix, excess * held[:, :, None])

    def project(self, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The admissible control that stands for `wanted`, and its active set."""
        wanted = self.values(wanted)
        active = ((wanted > self.upper).astype(np.int8) - (wanted < self.lower)) * (self.controlled > 0)
        values = self._nearest(wanted, active) if self._exact else wanted
        values = np.where(active != 0, self._limits(active, slice(None)), values)
        values = np.clip(values, self.lower, self.upper) * self.controlled
        return self.coefficients(values), active

    def _nearest(self, wanted: np.ndarray, active: np.ndarray) -> np.ndarray:
        """The L² projection, by a small quadratic programme in each cell. `active` is corrected in place."""
        values, cells = wanted.copy(), np.flatnonzero(active.any(axis=1))
        slack = 1e-13 * np.abs(wanted).max(axis=1, keepdims=True)
        for pivots in range(_MOST_PIVOTS):
            if not len(cells):
                break
            own = active[cells]
            multipliers = self._multipliers(own, cells, (wanted[cells] - self._limits(own, cells))[..., None])
            values[cells] = trial = wanted[cells] - (self._inverse_mass[cells] @ multipliers)[..., 0]
            beyond = (trial > self.upper[cells] + slack[cells]).astype(np.int8) - (
                trial < self.lower[cells] - slack[cells]
            )
            proposed = np.where(own == 0, beyond, np.where(own * multipliers[..., 0] < 0, 0, own))
            changed = proposed != own
            if pivots >= _BLOCK_PIVOTS:  # one change at a time, by Murty's rule, cannot cycle
                changed &= changed.cumsum(axis=1) == 1
            active[cells] = np.where(changed, proposed, own)
            cells = cells[changed.any(axis=1)]
        return values

    def law(self, active: np.ndarray) -> ControlLaw:
        """The affine map that `project` equals wherever this is its active set."""
        space, cells = self.space, np.flatnonzero(active.any(axis=1))
        own, to_values, size = active[cells], self.to_values[cells], space.local_size
        conditions = np.concatenate([to_values, self._limits(own, cells)[..., None]], axis=2)
        if self._exact:
            pinned = to_values.transpose(0, 2, 1) @ self._multipliers(own, cells, conditions)
        else:
            pinned = self.from_values[cells] @ (conditions * (own != 0)[..., None])
        gain, offset = np.eye(size) * self.controlled[:, :, None], np.zeros(active.shape)
        gain[cells] -= pinned[:, :, :size]
        gain[(active != 0).all(axis=1)] = 0
        offset[cells] = pinned[:, :, size]
        return ControlLaw(space.block_diagonal(gain), offset.ravel())

    def fixed_law(self, control: np.ndarray) -> ControlLaw:
        return ControlLaw(sp.csr_array((self.space.size,) * 2), control)

    @property
    def metric(self) -> np.ndarray:
        """For each cell, the map from the bounds' multipliers to the shift of its Bernstein coefficients."""
        if not self._exact:
            return np.eye(self.space.local_size)
        return self._inverse_mass * self.space.measures[:, None, None] / self.space.local_size
