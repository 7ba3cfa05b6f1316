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
        """The integer points of the cell when it is scaled by `divisions`, one to a row, with x running fastest."""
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
        # Up to a factor, a Bernstein polynomial is a monomial in barycentric coordinates; on a square, in each axis's.
        nodes = self.nodes.T
        if self.is_simplex:
            powers = np.column_stack([self._powers, self.degree - self._powers.sum(axis=1)])
            barycentric = np.column_stack([nodes, 1 - nodes.sum(axis=1)])
        else:
            powers = np.hstack([self._powers, self.degree - self._powers])
            barycentric = np.hstack([nodes, 1 - nodes])
        inverse = np.linalg.inv((barycentric[:, None, :] ** powers).prod(axis=2))
        # The factors follow from the basis summing to 1.
        return inverse / inverse.sum(axis=1, keepdims=True)

    def on_facets(self, corners: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `points` of a reference facet on each facet of this cell that has a column of `corners`, and its normal.

        The normal points outward, and its length is the ratio of that facet's size to the reference facet's.
        """
        first = self.vertices[:, corners[0]]
        edges = self.vertices[:, corners[1:]] - first[:, None]
        placed = first[..., None] + np.einsum("dkf,kq->dfq", edges, points)
        if self.dimension == 3:
            normals = np.cross(edges[:, 0], edges[:, 1], axis=0)
        else:
            dx, dy = edges[:, 0]
            normals = np.array([dy, -dx])
        from_centre = first - self.vertices.mean(axis=1)[:, None]
        return placed, normals * np.sign((normals * from_centre).sum(axis=0))

    def simplices(self) -> np.ndarray:
        """Kuhn's triangulation of the nodes. A simplex is a union of its pieces in cumulative coordinates."""
        lattice = self._powers.cumsum(axis=1) if self.is_simplex else self._powers
        number = {tuple(point): k for k, point in enumerate(lattice.tolist())}
        simplices = []
        for start in lattice:
            for steps in itertools.permutations(np.eye(self.dimension, dtype=int)):
                path = [tuple(point) for point in np.cumsum([start, *steps], axis=0).tolist()]
                if all(point in number for point in path):
                    simplices.append([number[point] for point in path])
        return np.array(simplices)

    @property
    def trace_constant(self) -> float:
        """C in the trace inequality ‖∇v‖²_E ≤ C·|E|/|K|·‖∇v‖²_K, for a facet E of a cell K.

        Warburton and Hesthaven, "On the constants in hp-finite element trace inverse inequalities", Comput. Methods
        Appl. Mech. Engrg. 192 (2003). On a simplex the gradient has one degree less than v.
        """
        if self.is_simplex:
            return self.degree * (self.degree + self.dimension - 1) / self.dimension
        return (self.degree + 1) ** 2
