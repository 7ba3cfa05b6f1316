"""From the cells of a file to cells of one kind that scikit-fem has."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from discretization.files.contents import SIDES, Block
from discretization.space.mesh import CURVED, STRAIGHT

WIDTHS = {"triangle": (3, 6), "quad": (4, 8, 9), "tetra": (4, 10), "pyramid": (5, 13, 14), "wedge": (6, 15, 18)}
WIDTHS["hexahedron"] = (8, 20, 27)
_EDGES = {2: [(0, 1), (1, 2), (0, 2)], 3: [(0, 1), (1, 2), (0, 2), (0, 3), (1, 3), (2, 3)]}  # in the order of VTK
_SAMPLE = 500  # cells, from which the order of a format's nodes is read


class Cells(NamedTuple):
    """`parents` are rows of the stacked blocks. Nodes beyond the file's own are the combinations `added` of those."""

    kind: str
    nodes: np.ndarray
    parents: np.ndarray
    added: sp.csr_array


def usable_cells(blocks: list[Block], points: np.ndarray) -> Cells:
    names = {shape + (str(nodes.shape[1]) if nodes.shape[1] > WIDTHS[shape][0] else "") for shape, nodes in blocks}
    parents, added = np.arange(sum(len(block.nodes) for block in blocks)), sp.csr_array((0, len(points)))
    collapsed = any(block.shape == "quad" and _repeats(block.corners).any() for block in blocks)
    if len(names) == 1 and names <= {*STRAIGHT, *CURVED} and not collapsed:
        return Cells(names.pop(), np.vstack([block.nodes for block in blocks]), parents, added)
    if names <= {"quad8", "quad9"} and not collapsed:
        added = sp.vstack([_centres(block, (0, 1, 2, 3), points) for block in blocks], format="csr")
        return Cells("quad9", np.c_[np.vstack([b.nodes[:, :8] for b in blocks]), len(points) + parents], parents, added)
    pieces = [_halved(block.corners, points) if block.dimension == 2 else _pulled(block) for block in blocks]
    starts = np.cumsum([0, *(len(block.nodes) for block in blocks)])
    parents = np.concatenate([start + np.arange(len(p)) % len(b.nodes) for start, p, b in zip(starts, pieces, blocks)])
    nodes, dimension = np.vstack(pieces), blocks[0].dimension
    nodes, parents = nodes[kept := ~_repeats(nodes)], parents[kept]
    curved = [block for block in blocks if block.nodes.shape != block.corners.shape]
    if not curved:
        return Cells("triangle" if dimension == 2 else "tetra", nodes, parents, added)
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
    apex, pieces = block.corners.min(axis=1), []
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
    sample, first = points[block.nodes[:: len(block.nodes) // _SAMPLE + 1]], block.corners.shape[1]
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
    count, known = len(points), []
    for block in blocks:
        for edge, column in _middle_columns(block, points).items():
            known.append((block.nodes[:, edge], _combinations(block.nodes[:, [column]], [1.0], count)))
        for face in (
            face for face in [*SIDES[block.shape], *[(0, 1, 2, 3)] * (block.shape == "quad")] if len(face) == 4
        ):
            known += [(block.nodes[:, face[k::2]], _centres(block, face, points)) for k in (0, 1)]
        if block.shape == "hexahedron":
            centres = _centres(block, tuple(range(8)), points)
            known += [(block.nodes[:, pair], centres) for pair in ((0, 6), (1, 7), (2, 4), (3, 5))]
    ends = np.column_stack(np.divmod(edges, count))
    known.append((ends, _combinations(ends, [0.5, 0.5], count)))
    keys, first = np.unique(np.concatenate([_keys(pairs, count) for pairs, _ in known]), return_index=True)
    return sp.vstack([rows for _, rows in known], format="csr")[first[np.searchsorted(keys, edges)]]
