"""Choosing the poles of ADI.

The latest solves give a small model of the pencil, which predicts what a pole would do to the residual (Kürschner,
ETNA 51, 2019). A factorisation costs as much as dozens of solves, so those at hand serve until the time that they have
wasted would have paid for a better one.
"""

from collections.abc import Sequence

import numpy as np

from lowrank.kernels import dense, ranges
from lowrank.runtime.randomness import generator
from lowrank.solvers.equations import schur
from lowrank.solvers.equations.pencil import Pencil, Shifted

_SAMPLES = 24  # more than the distinct rates that a residual usually holds
_SKETCH = 251  # ten rows to a sample; a prime, so that it does not fall in step with a grid
_INDEPENDENT = 1e-9  # a direction of the samples below this is mostly the error of the solves
_KEPT = 6  # factorisations, for memory's sake
_PATIENCE = 0.4  # of a factorisation's cost may be wasted; under 1, since a new pole also serves later steps
_COMPLEX = 2.5  # the cost of complex arithmetic beside real
_NEARLY_REAL = 0.2  # a real pole still reduces such a mode tenfold
_LEAST_POLE, _LEAST_DAMPING = 1e-30, 1e-13  # a Ritz value may lie on the axis, where a pole does nothing
# With feedback a pole may mirror an unstable eigenvalue exactly, and A − pole·E would be singular.
OFF_THE_MIRROR = 1e-3


class Samples:
    """The images under E, A and Gᴴ of the latest vectors."""

    def __init__(self, pencil: Pencil) -> None:
        self._pencil, self.count, height = pencil, 0, min(pencil.size, _SKETCH)
        self._images = np.zeros((2, _SAMPLES, -(-pencil.size // height), height), pencil.dtype)
        self._sensed = np.zeros((pencil.G.shape[1], _SAMPLES), pencil.dtype)
        self._signs = generator().choice([-1.0, 1.0], pencil.size)

    def add(self, vectors: np.ndarray) -> None:
        pencil = self._pencil
        vectors = vectors / np.maximum(np.abs(vectors).max(axis=0), np.finfo(float).tiny)
        slots = (self.count + np.arange(vectors.shape[1])) % _SAMPLES
        for images, matrix in zip(self._images, (pencil.E, pencil.A)):
            images.reshape(_SAMPLES, -1)[slots, : pencil.size] = matrix.times(vectors).T
        self._sensed[:, slots] = pencil.sensed(vectors)
        self.count += len(slots)

    def sketched(self, weights: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, ...]:
        """E V, A V and the `others`, with their weighted rows added up in a few groups, and Gᴴ V."""
        used, shape = min(self.count, _SAMPLES), self._images.shape[2:]
        padded = np.zeros((1 + others.shape[1], shape[0] * shape[1]), others.dtype)
        padded[0, : len(weights)], padded[1:, : len(weights)] = weights * self._signs, others.T
        mixing, rest = padded[0].real.reshape(shape), padded[1:].reshape(-1, *shape)
        folded = (np.einsum("kbj,bj->jk", each, mixing) for each in (*self._images[:, :used], rest))
        return *folded, self._sensed[:, :used]


class Model:
    """The residual as a sum of Ritz vectors, with these `values`. With `improving`, they are those of the best loop."""

    def __init__(
        self, samples: Samples, weights: np.ndarray, residual: np.ndarray, gain: np.ndarray, improving: bool
    ) -> None:
        e, a, others, sensed = samples.sketched(weights, np.hstack([residual, gain]))
        lengths = np.maximum(dense.column_norms(e), np.finfo(float).tiny)
        a = a - others[:, 1:] @ sensed
        self.typical_rate = dense.frobenius(a[:, 0]) / lengths[0] or 1.0
        u, values, vh = ranges.svd(e / lengths)
        rank = max(np.count_nonzero(values > _INDEPENDENT * values[0]), 1)
        test = dense.adjoint(u[:, :rank])
        trial = (
            dense.adjoint(vh[:rank]) / lengths[:, None] / values[:rank] if values[0] else np.zeros((len(lengths), 1))
        )
        matrix, start, inputs = test @ a @ trial, test @ others[:, :1], dense.adjoint(sensed @ trial)
        self.values, vectors = np.linalg.eig(matrix)
        # Feedback moves an eigenvalue by at most this product.
        moved = dense.frobenius(start) * dense.frobenius(inputs)
        matters = improving and moved > -0.1 * self.values.real.max()
        if matters and (best := schur.solve_quadratic(matrix, start, inputs)) is not None:
            self.values, vectors = np.linalg.eig(matrix - best @ inputs @ dense.adjoint(inputs))
        self._shares = np.linalg.lstsq(vectors, start[:, 0] / (np.abs(start).max() or 1), rcond=None)[0]
        damping = np.maximum(np.abs(self.values.real), np.maximum(_LEAST_DAMPING * np.abs(self.values), _LEAST_POLE))
        self.mirrored = damping + 1j * self.values.imag

    def _after(self, poles: np.ndarray, real: bool) -> np.ndarray:
        values, poles = -self.mirrored.conj()[:, None], poles[None]
        factors = (values + poles.conj()) / (values - poles)
        if real:
            factors *= np.where(poles.imag != 0, (values + poles) / (values - poles.conj()), 1)
        return factors * self._shares[:, None]

    def gains(self, poles: np.ndarray, real: bool) -> np.ndarray:
        """The logarithm of the factor by which each pole shrinks the residual."""
        # Mode by mode: in the norm itself, a turn of phase can outweigh the removal of a mode.
        squares = (np.abs(np.c_[self._shares, self._after(poles, real)]) ** 2).sum(axis=0) + 1e-300
        return 0.5 * np.log(squares[0] / (squares[1:] + 1e-4 * squares[0]))  # a model is not trusted beyond 2 digits

    def apply(self, pole: complex, real: bool) -> None:
        self._shares = self._after(np.array([pole]), real)[:, 0]

    def suspect(self) -> complex:
        """The Ritz value most likely to be what keeps the residual from falling."""
        near = self.values.real > -0.01 * np.abs(self.values)
        return complex(self.values[np.argmax(np.abs(self._shares) * near)]) if near.any() else 0j


class Poles:
    """The factorisations at hand, and the rough seconds `spent` on them and on steps."""

    def __init__(self, pencils: Sequence[Pencil]) -> None:
        self._pencils, self._real = pencils, pencils[0].dtype.kind != "c"
        self._solvers: dict[complex, list[Shifted]] = {}
        self._factorising = self._column = self._wasted = self.spent = 0.0

    def _weight(self, poles: np.ndarray) -> np.ndarray:
        return np.where((poles.imag != 0) | (not self._real), _COMPLEX, 1.0)

    def _step_cost(self, columns: int) -> float:
        """The solves, and what the products, the model and the final truncation add to them."""
        return 3e-4 + columns * (self._column + 4e-8 * sum(pencil.size for pencil in self._pencils))

    def choose(self, models: Sequence[Model], columns: int) -> complex:
        if not self._solvers:
            return complex(min(model.typical_rate for model in models) / 4)  # a norm leans to the fastest modes
        new = np.concatenate([model.mirrored for model in models])
        if self._real:
            new = np.concatenate([np.abs(new), new[new.imag > _NEARLY_REAL * new.real]])
        if self._pencils[0].G.size:
            new = new + OFF_THE_MIRROR * new.real
        poles, known = np.concatenate([list(self._solvers), new]), len(self._solvers)
        speeds = sum(model.gains(poles, self._real) for model in models) / self._weight(poles)
        at_hand, best = np.argmax(speeds[:known]), np.argmax(speeds)
        loss = 1 - speeds[at_hand] / speeds[best] if speeds[best] > 0 else 0.0
        self._wasted += loss * self._step_cost(columns) * self._weight(poles)[at_hand]
        # A step that does next to nothing would only delay the factorisation.
        if best >= known and (self._wasted > _PATIENCE * self._factorising * self._weight(poles)[best] or loss > 0.98):
            self._wasted, at_hand = 0.0, best
        for model in models:
            model.apply(poles[at_hand], self._real)
        return complex(poles[at_hand])

    def solvers(self, pole: complex, columns: int) -> list[Shifted]:
        weight = float(self._weight(np.array(pole)))
        if pole not in self._solvers:
            if len(self._solvers) == _KEPT:
                del self._solvers[next(iter(self._solvers))]
            self._solvers[pole] = made = [Shifted(pencil, pole) for pencil in self._pencils]
            self._factorising, self._column = sum(s.cost for s in made), sum(s.column_cost for s in made)
            self.spent += weight * self._factorising
        self.spent += weight * self._step_cost(columns)
        self._solvers[pole] = self._solvers.pop(pole)  # the most recently used comes last
        return self._solvers[pole]
