"""A forcing as part of a linear system: a polynomial in time, whose powers are a few more unknowns.

After Al-Mohy and Higham, SISC 33 (2011).
"""

from typing import Any

import numpy as np

from lowrank import algebra
from lowrank.algebra import Sum
from lowrank.kernels import dense

_NODES = 11  # each costs a Krylov vector, and fewer would keep steps short at usual tolerances
_ROUNDING = 1000  # eps: the condition of the powers on these nodes
_CHECKS = -0.18, 0.43, 0.9  # between the nodes, and of no symmetry that a forcing could share


class Polynomial:
    """The forcing from time `t` on, for a `span`. Its unknowns η are powers on [−1, 1], with η′ = `matrix` η."""

    def __init__(self, forcing: Any, t: float, span: float) -> None:
        count = 0 if forcing is None else _NODES if callable(forcing) else 1
        nodes = -np.cos(np.linspace(0, np.pi, count))
        self._values = [forcing(t + span * (node + 1) / 2) if callable(forcing) else forcing for node in nodes.tolist()]
        self._weights = np.linalg.inv(np.vander(nodes, increasing=True)).T
        self.matrix = np.diag(np.arange(1.0, count), -1)[:count, :count] * (2 / span)
        self.start = (-1.0) ** np.arange(count)
        sizes = [algebra.norm(value) for value in self._values]
        self.size, self.error = max(sizes, default=0.0), 0.0
        self.largest = self._values[sizes.index(self.size)] if count else None
        for place in _CHECKS if callable(forcing) else ():
            miss = Sum.of([1.0, -1.0], [forcing(t + span * (place + 1) / 2), self(place ** np.arange(count))])
            self.error = max(
                self.error,
                algebra.norm(miss) - _ROUNDING * dense.epsilon(algebra.precision_of(self.largest)) * self.size,
            )

    def __call__(self, powers: np.ndarray) -> Sum:
        return Sum.of((self._weights @ powers).tolist(), self._values)
