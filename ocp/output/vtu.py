"""A solution for ParaView."""

import os

import numpy as np

from discretization import BoundarySpace, Space
from lowrank.runtime.files import staged_file
from ocp.solution import Solution


def _on_cells(space: Space, own: Space, values: np.ndarray) -> np.ndarray:
    """Values on a boundary go to the same nodes of the cells behind it. At a corner the larger one shows."""
    if not isinstance(own, BoundarySpace):
        return values
    first_in_cell = np.repeat(own.node_sites.cells, own.local_size) * space.local_size
    candidates = space.nodes[:, first_in_cell[:, None] + np.arange(space.local_size)]
    same_nodes = first_in_cell + np.linalg.norm(candidates - own.nodes[..., None], axis=0).argmin(axis=1)
    by_size = np.argsort(np.abs(values))
    embedded = np.zeros(space.size)
    embedded[same_nodes[by_size]] = values[by_size]
    return embedded


def write_vtu(path: str | os.PathLike, solution: Solution) -> None:
    """Write the fields of a solution to a VTU file, for ParaView.

    Parameters
    ----------
    path : str or path-like
        The file. An earlier one is replaced atomically.
    solution : Solution
        What `solve` returned.

    Notes
    -----
    The point data are ``mean``, ``variance`` and ``std`` of the state, and with a control also ``control``,
    ``control_std`` and ``adjoint``. Each cell has its own points, so jumps are kept. Cells are cut into linear
    simplices between their nodes. The cell data ``mesh_error`` are the solution's ``cell_errors``, if it has them.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import meshio
    >>> import ocp
    >>> mesh = ocp.rectangle([[0, 1], [0, 1]], [2, 2])
    >>> solution = ocp.solve(ocp.Problem(mesh=mesh, equation=ocp.Equation(source=1)))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "solution.vtu")
    ...     ocp.write_vtu(path, solution)
    ...     sorted(meshio.read(path).point_data)
    ['mean', 'std', 'variance']
    """
    import meshio

    space = solution.space
    fields = {"mean": solution.mean, "variance": solution.variance, "std": solution.state.std}
    if solution.control is not None and solution.adjoint is not None:
        fields |= {
            "control": _on_cells(space, solution.control.space, solution.control.mean),
            "control_std": _on_cells(space, solution.control.space, solution.control.std),
            "adjoint": solution.adjoint.mean,
        }
    cells = space.linear_cells()
    edges = np.moveaxis(space.nodes[:, cells[:, 1:]] - space.nodes[:, cells[:, :1]], 0, 2)
    inverted = np.linalg.det(edges) < 0  # VTK counts those with a negative volume
    cells[inverted, :2] = cells[inverted, 1::-1]
    points = np.pad(space.nodes.T, [(0, 0), (0, 3 - space.dimension)])
    mesh = meshio.Mesh(points, [("triangle" if space.dimension == 2 else "tetra", cells)], point_data=fields)
    if solution.cell_errors is not None:
        mesh.cell_data["mesh_error"] = [solution.cell_errors[cells[:, 0] // space.local_size]]
    with staged_file(path) as scratch:
        mesh.write(scratch, file_format="vtu")
