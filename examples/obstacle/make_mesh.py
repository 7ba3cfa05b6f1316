"""Writes yard.msh, or the file named on the command line: a yard around a round tower, finer near its wall."""

import sys
from pathlib import Path

import meshio
import numpy as np
from scipy.spatial import Delaunay

LOW, HIGH, RADIUS, SPACING = np.array([-3.0, -2.0]), np.array([5.0, 2.0]), 0.5, 0.16
HEDGE, GARDEN = np.array([[1.32, 1.96], [-1.52, 1.52]]), np.array([[2.76, 4.36], [-1.04, 1.04]])
LINES = np.hstack([HEDGE, GARDEN])
NAMES = {
    "inlet": (1, 1),
    "outlet": (2, 1),
    "sides": (3, 1),
    "tower": (4, 1),
    "air": (5, 2),
    "hedge": (6, 2),
    "garden": (7, 2),
}

angles = np.linspace(0, 2 * np.pi, 48, endpoint=False)
rings = [
    RADIUS * 1.12**k * np.column_stack([np.cos(angles + k * np.pi / 48), np.sin(angles + k * np.pi / 48)])
    for k in range(8)
]
grid = np.stack(np.meshgrid(*(np.linspace(a, b, round((b - a) / SPACING) + 1) for a, b in zip(LOW, HIGH))), -1).reshape(
    -1, 2
)
# Points on the lines that bound the hedge and the garden stay there, so that the cells follow both.
on_lines = [np.isclose(grid[:, [k]], LINES[k]).any(axis=1) for k in (0, 1)]
inner = ((grid > LOW) & (grid < HIGH)).all(axis=1, keepdims=True) & ~np.column_stack(on_lines)
grid += inner * np.random.default_rng(0).uniform(-0.2, 0.2, grid.shape) * SPACING
points = np.vstack([*rings, grid[np.hypot(*grid.T) > RADIUS * 1.12**8]]).round(4)

triangles = Delaunay(points).simplices
triangles = triangles[(triangles >= 48).any(axis=1)]  # those among the wall's own points fill the tower
edges, counts = np.unique(np.sort(triangles[:, [[0, 1], [1, 2], [0, 2]]].reshape(-1, 2)), axis=0, return_counts=True)
edges = edges[counts == 1]

x, y = points[edges].mean(axis=1).T
edge_tags = np.select([x == LOW[0], x == HIGH[0], abs(y) == HIGH[1]], [1, 2, 3], 4)
centres = points[triangles].mean(axis=1)
cell_tags = np.select(
    [((centres > box[:, 0]) & (centres < box[:, 1])).all(axis=1) for box in (HEDGE, GARDEN)], [6, 7], 5
)

tags = {"gmsh:physical": [edge_tags, cell_tags], "gmsh:geometrical": [edge_tags, cell_tags]}
mesh = meshio.Mesh(
    np.pad(points, [(0, 0), (0, 1)]), [("line", edges), ("triangle", triangles)], cell_data=tags, field_data=NAMES
)
path = sys.argv[1] if len(sys.argv) > 1 else Path(__file__).with_name("yard.msh")
meshio.gmsh.write(path, mesh, "2.2", binary=False, float_fmt=".4f")
