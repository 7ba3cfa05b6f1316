"""Coefficients that are given by numbers on a mesh."""

from typing import Literal

import numpy as np
import skfem
from numpy.typing import ArrayLike

import lowrank as lr
from discretization import validation
from discretization.space import locating
from discretization.space.mesh import cell_type
from discretization.space.space import Sites, Space

_INWARD = 1e-3  # of the way to the centre: a facet then reads its own side, even from a copy in single precision
# Two meshes of one curved boundary miss each other by up to a tenth of a cell. Coarse data get no more room for that.
_OF_A_CELL, _OF_THE_MESH = 0.1, 0.02
_SYMMETRIC = [[0, 3, 5], [3, 1, 4], [5, 4, 2]]  # VTK's order


def shaped(values: np.ndarray) -> np.ndarray:
    """Rows of 1, 4, 6 or 9 numbers as scalars or tensors."""
    if values.ndim != 2:
        return values
    shape = {1: (), 4: (2, 2), 9: (3, 3)}.get(values.shape[1], values.shape[1:])
    return values[:, _SYMMETRIC] if shape == (6,) else values.reshape(len(values), *shape)


class MeshData:
    """`values` on a scikit-fem `mesh`: a number, a vector or a tensor for each point of `mesh.p`, or each cell.

    `on` says which, if their counts are equal. Values at points are interpolated within the cells.
    """

    def __init__(self, mesh: skfem.Mesh, values: ArrayLike, on: Literal["points", "cells"] | None = None) -> None:
        cell_type(mesh)
        array = np.asarray(values)
        if array.dtype.kind not in "biuf" or not 1 <= array.ndim <= 3:
            raise lr.InputError(f"data must be an array of real numbers, not {array.dtype} of shape {array.shape}")
        counts = {"points": mesh.p.shape[1], "cells": mesh.nelements}
        places = list(counts) if on is None else [validation.choice(on, "on", counts)]
        if len(fitting := [place for place in places if counts[place] == len(array)]) != 1:
            raise lr.InputError(
                f"data of shape {array.shape} must have a row for each of {counts['points']} points, or for each of "
                f"{counts['cells']} cells" + ': say which, by MeshData(mesh, values, on="cells")' * bool(fitting)
            )
        self.mesh, self.values, self.on = (
            mesh,
            shaped(np.ma.filled(np.ma.asarray(values, float), np.nan).copy()),
            fitting[0],
        )
        self.is_turned = False  # into the axes of an oblique plane

    def at(self, space: Space, sites: Sites) -> np.ndarray:
        """The values at `sites` of a `space`, with the components first. They are NaN where the data do not reach."""
        mesh, points = self.mesh, sites.points.reshape(space.dimension, -1)
        if mesh.dim() != space.dimension:
            raise lr.InputError(f"they are on a mesh in {mesh.dim()} dimensions, and the problem has {space.dimension}")
        if np.array_equal(mesh.t, space.mesh.t) and np.array_equal(mesh.p, space.mesh.p):
            cells, distances = np.repeat(sites.cells, sites.points.shape[2]), np.zeros(points.shape[1])
        else:
            inner = sites.points + _INWARD * (space.centres[:, sites.cells, None] - sites.points)
            cells, distances = locating.nearest_cells(mesh, inner.reshape(points.shape))
        own = self.values[(slice(None), *[slice(space.dimension)] * (self.values.ndim - 1))]
        if self.on == "cells":
            values = own[cells]
        else:
            reference = locating.pull_back(mesh, points, cells)
            reference = np.where(distances > 0, locating.clipped(mesh, reference), reference)
            weights = locating.shape_functions(mesh, reference)[0]
            values = np.einsum("kc,kc...->c...", weights, own[mesh.dofs.element_dofs[:, cells]])
        sizes = np.ptp(mesh.p[:, mesh.t], axis=1).max(axis=0)[cells]
        values[distances > np.minimum(_OF_A_CELL * sizes, _OF_THE_MESH * np.ptp(mesh.p, axis=1).max())] = np.nan
        return np.moveaxis(values, 0, -1).reshape(*own.shape[1:], *sites.points.shape[1:])

    def __repr__(self) -> str:
        return f"MeshData(shape {self.values.shape}, on {self.on})"
