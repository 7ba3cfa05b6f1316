"""The load of a point source: its strength, times each basis function at the point."""

import numpy as np

import lowrank as lr
from discretization.equation.inputs import Inputs
from discretization.equation.statement import PointSource
from discretization.random.indices import Modes
from discretization.random.values import Expand, NotAffine, nonzero
from discretization.space.space import Sites

_NAME = "equation.point_sources"


class PointLoad:
    """Its place and its strength may both be random. In an outcome that puts it outside the mesh, it is lost."""

    def __init__(self, inputs: Inputs, source: PointSource) -> None:
        self._space = space = inputs.space
        if np.shape(np.array(source.at, object)) != (space.dimension,):
            raise lr.InputError(f"{_NAME}: at must be a list of {space.dimension} coordinates, not {source.at!r}")
        # With NaN for x, y and z, a place that depends on them is refused.
        nowhere = Sites(np.full((space.dimension, 1, 1), np.nan), np.zeros(1, int))
        scope = inputs.at(nowhere)
        self.coordinates = [scope.evaluate(each, f"{_NAME}: at") for each in source.at]
        self.has_random_place = any(each.is_random for each in self.coordinates)

        point = np.array([each.typical for each in self.coordinates])
        try:
            self._basis_at_point = space.evaluation(point.ravel())
        except lr.InputError as error:
            raise lr.InputError(f"{_NAME}: {error}") from None
        cell = self._basis_at_point.indices[:1] // space.local_size
        self.strength = inputs.at(Sites(point, cell)).evaluate(source.strength, f"{_NAME}: strength")

    def at(self, xi: np.ndarray) -> np.ndarray:
        """The load at outcomes: a column for each of those of `xi`, or one for all."""
        basis = self._basis_at_point
        if self.has_random_place:
            coordinates = np.broadcast_arrays(*(each.at(xi)[0, 0] for each in self.coordinates))
            basis = self._space.evaluation(np.column_stack(coordinates), zero_outside=True)
        return basis.T.toarray() * self.strength.at(xi)[0, 0]

    def loads(self, expand: Expand) -> Modes:
        basis = self._basis_at_point
        if self.has_random_place:
            coordinates = [expand(each) for each in self.coordinates]
            if any(len(modes) > 1 for modes in coordinates):
                raise NotAffine("a point source at an uncertain place")
            basis = self._space.evaluation([modes[()].item() for modes in coordinates], zero_outside=True)
        row = basis.toarray()[0]
        return {index: strength.item() * row for index, strength in nonzero(expand(self.strength)).items()}
