"""From the cells of a file to cells of one kind that scikit-fem has.

Solids are cut into tetrahedra by the pulling triangulation, in the order of the nodes' numbers. It needs no new
vertices, and neighbours agree on the diagonal of their common face.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from discretization.files.contents import SIDES, Block
from discretization.space.mesh import CURVED, STRAIGHT

# The numbers of nodes that each shape may have, with that of the first order first.
WIDTHS = {
    "triangle": (3, 6),
    "quad": (4, 8, 9),
    "tetra": (4, 10),
    "pyramid": (5, 13, 14),
    "wedge": (6, 15, 18),
    "hexahedron": (8, 20, 27),
}
# The edges of a simplex in each dimension, in the order of VTK.
_EDGES = {2: [(0, 1), (1, 2), (0, 2)], 3: [(0, 1), (1, 2), (0, 2), (0, 3), (1, 3), (2, 3)]}
# The order of a format's nodes is read from so many cells, among which a few distorted ones are outvoted.
_SAMPLED_CELLS = 500


class Cells(NamedTuple):
    """`parents` are rows of the stacked blocks. Nodes beyond the file's own are the combinations `added` of those."""

    kind: str
    nodes: np.ndarray
    parents: np.ndarray
    added: sp.csr_array


def usable_cells(blocks: list[Block], points: np.ndarray) -> Cells:
    kinds = {_kind(block) for block in blocks}
    parents = np.arange(sum(len(block.nodes) for block in blocks))
    if any(block.shape == "quad" and _repeats(block.corners).any() for block in blocks):
        return _simplices(blocks, points)
    if len(kinds) == 1 and kinds <= {*STRAIGHT, *CURVED}:
        return Cells(kinds.pop(), np.vstack([block.nodes for block in blocks]), parents, sp.csr_array((0, len(points))))
    if kinds <= {"quad8", "quad9"}:
        centres = sp.vstack([_centres(block, (0, 1, 2, 3), points) for block in blocks], format="csr")
        outer_nodes = np.vstack([block.nodes[:, :8] for block in blocks])
        return Cells("quad9", np.c_[outer_nodes, len(points) + parents], parents, centres)
    return _simplices(blocks, points)


def _kind(block: Block) -> str:
    """meshio's name, such as triangle or triangle6."""
    width = block.nodes.shape[1]
    return f"{block.shape}{width}" if width > WIDTHS[block.shape][0] else block.shape


def _simplices(blocks: list[Block], points: np.ndarray) -> Cells:
    """They are of second order if any of the cells is."""
    dimension = blocks[0].dimension
    pieces = [_halved(block.corners, points) if dimension == 2 else _pulled(block) for block in blocks]
    starts = np.cumsum([0, *(len(block.nodes) for block in blocks)])
    parents = np.concatenate([start + np.arange(len(p)) % len(b.nodes) for start, p, b in zip(starts, pieces, blocks)])
    nodes = np.vstack(pieces)
    is_proper = ~_repeats(nodes)
    nodes = nodes[is_proper]
    parents = parents[is_proper]
    curved = [block for block in blocks if block.nodes.shape != block.corners.shape]
    if not curved:
        return Cells("triangle" if dimension == 2 else "tetra", nodes, parents, sp.csr_array((0, len(points))))
    edges, which = np.unique(_keys(nodes[:, _EDGES[dimension]], len(points)), return_inverse=True)
    nodes = np.c_[nodes, len(points) + which.reshape(len(nodes), -1)]
    return Cells("triangle6" if dimension == 2 else "tetra10", nodes, parents, _middles(edges, curved, points))


def _repeats(corners: np.ndarray) -> np.ndarray:
    return (np.diff(np.sort(corners, axis=1), axis=1) == 0).any(axis=1)


def _halved(cells: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Quadrilaterals as triangles, cut along a diagonal that lies inside them."""
    if cells.shape[1] == 3:
        return cells
    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    inside = np.linalg.det(edges[:, :2]) * np.linalg.det(edges[:, 1:]) > 0
    cells = np.where(inside[:, None], cells, np.roll(cells, 1, axis=1))
    return np.vstack([cells[:, [0, 1, 2]], cells[:, [0, 2, 3]]])


def _pulled(block: Block) -> np.ndarray:
    """Each face is cut at its lowest node, so neighbours agree, and is joined to the lowest node of the cell.

    The faces that touch that node give pieces with a repeated one.
    """
    if block.shape == "tetra":
        return block.corners
    apex = block.corners.min(axis=1)
    pieces = []
    for side in SIDES[block.shape]:
        face = block.nodes[:, side]
        face = np.take_along_axis(face, (face.argmin(axis=1)[:, None] + np.arange(len(side))) % len(side), axis=1)
        pieces += [np.c_[apex, face[:, [0, k, k + 1]]] for k in range(1, len(side) - 1)]
    return np.vstack(pieces)


def _keys(pairs: np.ndarray, count: int) -> np.ndarray:
    return pairs.min(axis=-1) * count + pairs.max(axis=-1)


def _combinations(nodes: np.ndarray, weights: list[float], count: int) -> sp.csr_array:
    starts = np.arange(len(nodes) + 1) * len(weights)
    return sp.csr_array((np.tile(weights, len(nodes)), nodes.ravel(), starts), (len(nodes), count))


def _middle_columns(block: Block, points: np.ndarray) -> dict[tuple[int, ...], int]:
    """Formats disagree on the order of these nodes, so each edge takes the one that lies most often nearest."""
    sample = points[block.nodes[:: len(block.nodes) // _SAMPLED_CELLS + 1]]
    first = block.corners.shape[1]
    columns: dict[tuple[int, ...], int] = {}
    for a, b in block.edges:
        distances = np.linalg.norm(sample[:, first:] - (sample[:, [a]] + sample[:, [b]]) / 2, axis=2)
        columns[a, b] = first + int(np.bincount(distances.argmin(axis=1)).argmax())
    return columns


def _centres(block: Block, corners: tuple[int, ...], points: np.ndarray) -> sp.csr_array:
    """Of a quadrilateral face or a hexahedron, by the serendipity polynomial."""
    if block.shape == "quad" and block.nodes.shape[1] == 9:
        return _combinations(block.nodes[:, 8:], [1.0], len(points))
    middles = [column for edge, column in _middle_columns(block, points).items() if set(edge) <= set(corners)]
    weights = [-0.25] * len(corners) + [2 / len(corners)] * len(middles)
    return _combinations(block.nodes[:, [*corners, *middles]], weights, len(points))


def _middles(edges: np.ndarray, blocks: list[Block], points: np.ndarray) -> sp.csr_array:
    """For each of the `edges`: its own node, else the centre of what it is a diagonal of, else its midpoint."""
    count = len(points)
    known = []
    for block in blocks:
        for edge, column in _middle_columns(block, points).items():
            known.append((block.nodes[:, edge], _combinations(block.nodes[:, [column]], [1.0], count)))
        quadrilaterals = [side for side in SIDES[block.shape] if len(side) == 4]
        for face in [(0, 1, 2, 3)] if block.shape == "quad" else quadrilaterals:
            known += [(block.nodes[:, face[k::2]], _centres(block, face, points)) for k in (0, 1)]
        if block.shape == "hexahedron":
            centres = _centres(block, tuple(range(8)), points)
            known += [(block.nodes[:, pair], centres) for pair in ((0, 6), (1, 7), (2, 4), (3, 5))]
    ends = np.column_stack(np.divmod(edges, count))
    known.append((ends, _combinations(ends, [0.5, 0.5], count)))
    keys, first = np.unique(np.concatenate([_keys(pairs, count) for pairs, _ in known]), return_index=True)
    return sp.vstack([rows for _, rows in known], format="csr")[first[np.searchsorted(keys, edges)]]
