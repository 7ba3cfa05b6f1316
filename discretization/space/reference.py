"""Lagrange polynomials on the reference line, triangle, square and tetrahedron."""

import itertools
import math
from typing import Any

import numpy as np


class ReferenceCell:
    """Points are arrays whose first axis holds the coordinates, as in scikit-fem."""

    def __init__(self, domain: Any, degree: int) -> None:
        self.domain = domain
        self.dimension: int = self.domain.dim()
        self.vertices: np.ndarray = self.domain.p
        self.is_simplex = self.vertices.shape[1] == self.dimension + 1
        self.degree = degree
        self._powers = self.lattice(degree)
        self.nodes = self._powers.T / degree
        self._coefficients = np.linalg.inv(self._monomials(self.nodes, self._powers))

    def lattice(self, divisions: int) -> np.ndarray:
        points = np.array(list(itertools.product(range(divisions + 1), repeat=self.dimension)))[:, ::-1]
        return points[points.sum(axis=1) <= divisions] if self.is_simplex else points

    def _monomials(self, points: np.ndarray, powers: np.ndarray) -> np.ndarray:
        tables = [np.polynomial.polynomial.polyvander(coordinate, self.degree) for coordinate in points]
        return math.prod(table[..., power] for table, power in zip(tables, powers.T))  # type: ignore[return-value]

    def values(self, points: np.ndarray) -> np.ndarray:
        """The last axis runs over the polynomials."""
        return self._monomials(points, self._powers) @ self._coefficients

    def gradients(self, points: np.ndarray) -> np.ndarray:
        """The last two axes run over the directions and the polynomials."""
        derivatives = [
            self._monomials(points, np.maximum(self._powers - unit, 0)) * (self._powers @ unit)
            for unit in np.eye(self.dimension, dtype=int)
        ]
        return np.stack(derivatives, axis=-2) @ self._coefficients

    @property
    def hats(self) -> np.ndarray:
        """The polynomials of degree 1 at the nodes, with a column for each vertex."""
        linear = self.lattice(1)
        return self._monomials(self.nodes, linear) @ np.linalg.inv(self._monomials(self.vertices, linear)).round()

    @property
    def bernstein(self) -> np.ndarray:
        """The map from nodal values to Bernstein coefficients, between whose extremes the polynomial lies."""
        powers, nodes = self._powers, self.nodes.T
        if self.is_simplex:
            powers, nodes = (
                np.column_stack([x, total - x.sum(axis=1)]) for x, total in ((powers, self.degree), (nodes, 1))
            )
        else:
            powers, nodes = np.hstack([powers, self.degree - powers]), np.hstack([nodes, 1 - nodes])
        inverse = np.linalg.inv((nodes[:, None, :] ** powers).prod(axis=2))
        return inverse / inverse.sum(axis=1, keepdims=True)  # the basis sums to 1

    def simplices(self) -> np.ndarray:
        """Kuhn's triangulation of the nodes. A simplex is a union of its pieces in cumulative coordinates."""
        lattice = self._powers.cumsum(axis=1) if self.is_simplex else self._powers
        number = {tuple(point): k for k, point in enumerate(lattice.tolist())}
        paths = [
            [number.get(tuple(point), -1) for point in np.cumsum([start, *steps], axis=0).tolist()]
            for start in lattice
            for steps in itertools.permutations(np.eye(self.dimension, dtype=int))
        ]
        return np.array([path for path in paths if min(path) >= 0])

    @property
    def trace_constant(self) -> float:
        """C in ‖∇v‖²_E ≤ C·|E|/|K|·‖∇v‖²_K: Warburton and Hesthaven, CMAME 192 (2003)."""
        if self.is_simplex:
            return self.degree * (self.degree + self.dimension - 1) / self.dimension
        return (self.degree + 1) ** 2
