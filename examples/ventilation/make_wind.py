"""Writes wind.vtu, or the file named on the command line. It stands in for a CFD run, on a grid of its own."""

import sys
from pathlib import Path

import meshio
import numpy as np
import skfem
from skfem.models import laplace

# A stream function in a hall of 12 m by 4 m: air enters high on the left, and leaves low on the right.
mesh = skfem.MeshQuad.init_tensor(np.linspace(0, 12, 37), np.linspace(0, 4, 17))
basis, (x, y) = skfem.Basis(mesh, skfem.ElementQuad1()), mesh.p
stream = 0.25 * np.where(x < 6, np.clip(y - 2.5, 0, 1), np.clip(y - 0.5, 0, 1))
stream = skfem.solve(*skfem.condense(laplace.assemble(basis), x=stream, D=mesh.boundary_nodes()))
slope = [basis.project(each) for each in basis.interpolate(stream).grad]
wind = np.column_stack([slope[1], -slope[0], 0 * x])
openings = (abs(y - 3) < 0.5) & (x == 0) | (abs(y - 1) < 0.5) & (x == 12)
wind[(x == 0) | (x == 12), 0], wind[openings, 0], wind[(y == 0) | (y == 4), 1] = (
    0,
    1 / 3,
    0,
)  # walls let nothing through

path = sys.argv[1] if len(sys.argv) > 1 else Path(__file__).with_name("wind.vtu")
points = np.column_stack([x, y, 0 * x])
meshio.write(path, meshio.Mesh(points, [("quad", mesh.t.T)], point_data={"U": wind.round(4).astype(np.float32)}))
