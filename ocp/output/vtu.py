"""A solution for ParaView."""

import os

import numpy as np

from lowrank.runtime.files import staged_file
from ocp.optimisation.solution import Solution


def write_vtu(path: str | os.PathLike, solution: Solution) -> None:
    """Write `solution` to `path` for ParaView.

    Each cell has its own points, so jumps are kept. Cells are cut into linear simplices between their nodes.
    """
    import meshio

    space = solution.space
    fields = {"mean": solution.mean, "variance": solution.variance, "std": solution.state.std}
    if solution.control is not None and solution.adjoint is not None:
        fields |= {
            "control": solution.control.mean,
            "control_std": solution.control.std,
            "adjoint": solution.adjoint.mean,
        }
    cells = space.linear_cells()
    edges = np.moveaxis(space.nodes[:, cells[:, 1:]] - space.nodes[:, cells[:, :1]], 0, 2)
    inverted = np.linalg.det(edges) < 0  # VTK counts those with a negative volume
    cells[inverted, :2] = cells[inverted, 1::-1]
    points = np.pad(space.nodes.T, [(0, 0), (0, 3 - space.dimension)])
    mesh = meshio.Mesh(points, [("triangle" if space.dimension == 2 else "tetra", cells)], point_data=fields)
    with staged_file(path) as scratch:
        mesh.write(scratch, file_format="vtu")
