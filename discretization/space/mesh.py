"""Making and refining scikit-fem meshes, and finding their named parts."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
import skfem

import lowrank as lr
from discretization import validation
from discretization.arrays import unmasked
from discretization.space.locating import pull_back

STRAIGHT = {"triangle": skfem.MeshTri1, "quad": skfem.MeshQuad1, "tetra": skfem.MeshTet1}
CURVED = {"triangle6": skfem.MeshTri2, "quad9": skfem.MeshQuad2, "tetra10": skfem.MeshTet2}

# Even the lowest degree needs this many numbers for each cell, for assembly and a factorisation.
_NUMBERS_PER_CELL = 1000
# No memory holds a mesh that is refined more often. The bound keeps its count of cells a modest integer.
_MAX_REFINEMENTS = 40


def cell_type(mesh: Any) -> str:
    """The name that meshio has for the cells of `mesh`."""
    for name, kind in (CURVED | STRAIGHT).items():
        if type(mesh) is kind:
            return name
    raise lr.InputError(f"need a scikit-fem mesh of triangles, quadrilaterals or tetrahedra, not {type(mesh).__name__}")


def require_room(cells: int, remedy: str) -> None:
    """Raise MemoryError if no problem on a mesh of so many `cells` would fit."""
    lr.require_memory(cells * _NUMBERS_PER_CELL, float, f"a mesh of {cells:,} cells", remedy)


def rectangle(extent: Sequence[Sequence[float]], cells: Sequence[int]) -> skfem.MeshTri1:
    """A mesh of a rectangle, in a regular grid whose rectangles are each cut into two triangles.

    Parameters
    ----------
    extent : sequence
        The ranges of the coordinates, ``[[x0, x1], [y0, y1]]``.
    cells : sequence of int
        The numbers of rectangles along the axes, ``[nx, ny]``.

    Returns
    -------
    skfem.MeshTri
        The mesh. Its ``boundaries`` are named left, right, bottom and top.

    Raises
    ------
    lowrank.InputError
        If a range is empty, or a count is not a positive integer.

    Examples
    --------
    >>> from discretization import rectangle
    >>> mesh = rectangle([[0, 2], [0, 1]], [4, 3])
    >>> int(mesh.nelements), list(mesh.boundaries)
    (24, ['left', 'right', 'bottom', 'top'])
    """
    return _grid(extent, cells, "rectangle", (("left", "right"), ("bottom", "top")))


def box(extent: Sequence[Sequence[float]], cells: Sequence[int]) -> skfem.MeshTet1:
    """A mesh of a box, in a regular grid whose bricks are each cut into six tetrahedra.

    Parameters
    ----------
    extent : sequence
        The ranges of the coordinates, ``[[x0, x1], [y0, y1], [z0, z1]]``.
    cells : sequence of int
        The numbers of bricks along the axes, ``[nx, ny, nz]``.

    Returns
    -------
    skfem.MeshTet
        The mesh. Its ``boundaries`` are named left and right (x), front and back (y), and bottom and top (z).

    Raises
    ------
    lowrank.InputError
        If a range is empty, or a count is not a positive integer.

    Examples
    --------
    >>> from discretization import box
    >>> int(box([[0, 1], [0, 1], [0, 3]], [2, 2, 5]).nelements)
    120
    """
    return _grid(extent, cells, "box", (("left", "right"), ("front", "back"), ("bottom", "top")))


def _grid(extent: Any, cells: Any, name: str, sides: Sequence[tuple[str, str]]) -> Any:
    dimension = len(sides)
    if unmasked(extent, name, object).shape != (dimension, 2):
        ranges = ", ".join(f"[{axis}0, {axis}1]" for axis in "xyz"[:dimension])
        raise lr.InputError(f"{name} must be [{ranges}], not {extent!r}")
    if unmasked(cells, "cells", object).shape != (dimension,):
        raise lr.InputError(f"cells must be {'two' if dimension == 2 else 'three'} integers, not {cells!r}")
    counts = [validation.integer(count, "each entry of cells", 1) for count in cells]
    lows = [validation.number(low, f"each end of {name}") for low, _ in extent]
    highs = [validation.number(high, f"the upper end of {name}", above=low) for low, (_, high) in zip(lows, extent)]
    require_room(math.factorial(dimension) * math.prod(counts), "use fewer cells")
    kind = skfem.MeshTri1 if dimension == 2 else skfem.MeshTet1
    mesh = kind.init_tensor(*(np.linspace(a, b, count + 1) for a, b, count in zip(lows, highs, counts)))
    boundaries = {
        side: np.flatnonzero((mesh.p[axis, mesh.facets] == end).all(axis=0))
        for axis, names in enumerate(sides)
        for side, end in zip(names, (lows[axis], highs[axis]))
    }
    return with_parts(mesh, boundaries, {})


def with_parts(mesh: skfem.Mesh, boundaries: Mapping[str, np.ndarray], regions: Mapping[str, np.ndarray]) -> Any:
    """`mesh` with just these named boundaries and regions."""
    return replace(mesh, _boundaries=dict(boundaries) or None, _subdomains=dict(regions) or None)


def part(parts: Mapping[Any, np.ndarray] | None, name: str | int, kind: str) -> np.ndarray:
    """The facets of a boundary or the cells of a region, given its name or number."""
    by_name = {str(key): indices for key, indices in (parts or {}).items()}
    if str(name) not in by_name:
        raise validation.unknown(kind, name, by_name)
    return np.asarray(by_name[str(name)])


def incidence(entities: np.ndarray, vertex_count: int) -> sp.csr_array:
    """One row for each column of `entities`, with ones at its vertices."""
    # SciPy does not check the indices, and a product would read beyond its arrays.
    if entities.size and not 0 <= entities.min() <= entities.max() < vertex_count:
        raise lr.InputError(f"cells or facets name vertices that are not among the mesh's {vertex_count}")
    size, count = entities.shape
    starts = np.arange(count + 1) * size
    return sp.csr_array((np.ones(entities.size), entities.T.ravel(), starts), (count, vertex_count))


def membership(groups: Sequence[np.ndarray], count: int) -> sp.csr_array:
    """One row for each of the `groups`, with ones at its members."""
    starts = np.cumsum([0, *map(len, groups)])
    members = np.concatenate([*groups, np.zeros(0, int)])
    return sp.csr_array((np.ones(len(members)), members, starts), (len(groups), count))


def matching(vertex_sets: sp.csr_array, entities: np.ndarray) -> np.ndarray:
    """For each row of `vertex_sets`, the entity with exactly those vertices, or -1."""
    shared = ((vertex_sets != 0).astype(float) @ incidence(entities, vertex_sets.shape[1]).T).tocoo()
    same = (shared.data == len(entities)) & (np.diff(vertex_sets.indptr)[shared.row] == len(entities))
    found = np.full(vertex_sets.shape[0], -1)
    found[shared.row[same]] = shared.col[same]
    return found


def refine(mesh: skfem.Mesh, times: int = 1) -> skfem.Mesh:
    """Refine a mesh uniformly, by halving every edge.

    Unlike scikit-fem's ``refined``, it keeps the named boundaries and regions, and the shape of curved cells.

    Parameters
    ----------
    mesh : skfem.Mesh
        The mesh. It is not changed.
    times : int, optional
        How often to refine it.

    Returns
    -------
    skfem.Mesh
        The finer mesh.

    Raises
    ------
    MemoryError
        If no problem on that mesh would fit into memory.

    Examples
    --------
    >>> from discretization import rectangle, refine
    >>> mesh = refine(rectangle([[0, 1], [0, 1]], [1, 1]), 2)
    >>> int(mesh.nelements), len(mesh.boundaries["left"])
    (32, 4)
    """
    validation.integer(times, "refine", 0, _MAX_REFINEMENTS)
    require_room(mesh.nelements * 2 ** (mesh.dim() * times), "refine fewer times")
    for _ in range(times):
        mesh = _refine_once(mesh)
    return mesh


def straightened(mesh: skfem.Mesh) -> Any:
    """The straight cells between the vertices of `mesh`, without names."""
    kind = STRAIGHT[cell_type(mesh).rstrip("0123456789")]
    return kind(np.ascontiguousarray(mesh.p[:, : mesh.nvertices]), mesh.t, sort_t=False)


def halved(straight: Any) -> tuple[Any, sp.csr_array, np.ndarray]:
    """A straight mesh with every edge halved, the old vertices that each vertex is the mean of, and the parent cells.

    A fine cell or facet has as its parent the coarse one whose vertices its own are made from.
    """
    count = straight.nvertices
    fine = straight.refined()
    # scikit-fem numbers the old vertices first, then the midpoints of edges, then those of quadrilaterals.
    entities = [np.arange(count)[None], straight.edges if straight.dim() == 3 else straight.facets, straight.t]
    sources = sp.vstack([incidence(each, count) for each in entities], format="csr")[: fine.nvertices]
    return fine, sources, matching(incidence(fine.t, fine.nvertices) @ sources, straight.t)


def _refine_once(mesh: skfem.Mesh) -> Any:
    name = cell_type(mesh)
    straight = straightened(mesh)
    fine, sources, parent_cell = halved(straight)
    if name in CURVED:
        # Each new node is placed by the map of its parent cell. A point that no cell uses may take any.
        fine = CURVED[name].from_mesh(fine)
        cells = np.zeros(fine.p.shape[1], int)
        cells[fine.dofs.element_dofs] = parent_cell
        nodes = mesh.mapping().F(pull_back(straight, fine.p, cells)[..., None], cells)[..., 0]
        fine = replace(fine, doflocs=np.ascontiguousarray(nodes))
    parent_facet = matching(incidence(fine.facets, fine.nvertices) @ sources, mesh.facets)
    return with_parts(
        fine,
        {key: np.flatnonzero(np.isin(parent_facet, facets)) for key, facets in (mesh.boundaries or {}).items()},
        {key: np.flatnonzero(np.isin(parent_cell, cells)) for key, cells in (mesh.subdomains or {}).items()},
    )
