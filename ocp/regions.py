"""Named regions of a mesh, as masks over the unknowns."""

import numpy as np

import lowrank as lr
from discretization import Space
from ocp.problem.statement import Regions


def indicator(space: Space, regions: Regions, key: str) -> np.ndarray:
    """1 for each unknown in the regions, and 0 for the others. `key` is for the error."""
    cells = space.indicator(regions)
    if not cells.any():
        raise lr.InputError(f"{key} holds no cell: check the region {regions!r}, or refine the mesh there")
    return np.repeat(cells, space.local_size).astype(float)
