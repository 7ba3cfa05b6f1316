"""The panel of a picture that shows the mesh, and where its error is."""

from typing import Any

import numpy as np

from discretization import Space
from ocp.output.decoration import add_colour_bar, label_axes
from ocp.output.section import Section

# The colours span at most this ratio. Smaller errors do not matter, and rounding noise would take up the whole scale.
_MAX_RANGE = 1e4
# They span at least this one, so that errors which are nearly equal look so.
_MIN_RANGE = 10
# The edges of a cell fade in between these widths, as shares of the panel. The first is about two pixels, below which
# edges would hide the colour.
_FADE_WIDTHS = (0.004, 0.025)
_EDGE_OPACITY = 0.55
# A vector format gets an image of more triangles than this, or the file would take minutes to open.
_MAX_VECTOR_TRIANGLES = 20_000


def draw_cell_errors(axes: Any, space: Space, plane: Section, cell_errors: np.ndarray) -> None:
    """One colour for each cell, on a logarithmic scale."""
    from matplotlib.colors import LogNorm
    from matplotlib.tri import Triangulation

    points = (plane.interpolation @ space.nodes[plane.axes].T).T
    errors = np.nan_to_num(cell_errors[plane.cells], posinf=0)
    # Where many cells share a pixel, the one that is drawn last shows.
    order = np.argsort(errors)
    triangulation = Triangulation(points[0], points[1], plane.triangles[order])
    is_image = len(errors) > _MAX_VECTOR_TRIANGLES
    title = "mesh error of the state"
    largest = errors.max()
    if largest > 0:
        least = np.clip(errors.min(), largest / _MAX_RANGE, largest / _MIN_RANGE)
        colours = np.maximum(errors[order], least)
        drawn = axes.tripcolor(
            triangulation, facecolors=colours, cmap="YlOrRd", norm=LogNorm(least, largest), rasterized=is_image
        )
        add_colour_bar(axes, drawn)
        title += plane.place
    else:
        axes.tripcolor(triangulation, facecolors=errors, cmap="Greys", vmin=-0.1, vmax=1, rasterized=is_image)
        title += f"{plane.place}: none found"
    label_axes(axes, points, plane.axes)
    axes.set(title=title, xlim=(points[0].min(), points[0].max()), ylim=(points[1].min(), points[1].max()))
    _draw_edges(axes, plane, points, is_image)


def _draw_edges(axes: Any, plane: Section, points: np.ndarray, is_image: bool) -> None:
    """Of those cells that are wide enough to show them."""
    from matplotlib.collections import LineCollection

    extents = np.ptp(points, axis=1, keepdims=True)
    in_panel = (points - points.min(axis=1, keepdims=True)) / (
        extents if axes.get_aspect() == "auto" else extents.max()
    )
    edges, cells = plane.outlines()
    lengths = np.linalg.norm(in_panel[:, edges[:, 1]] - in_panel[:, edges[:, 0]], axis=0)
    first, second, third = in_panel.T[plane.triangles.T]
    areas = np.abs(np.linalg.det(np.stack([second - first, third - first], axis=1))) / 2
    perimeters = np.bincount(cells, lengths)[cells]
    # The diameter of a triangle's inscribed circle, and the side of a square.
    widths = 4 * np.bincount(plane.cells, areas)[cells] / np.maximum(perimeters, np.finfo(float).tiny)
    opacities = np.interp(widths, _FADE_WIDTHS, (0, _EDGE_OPACITY))
    is_seen = opacities > 0
    black = np.column_stack([np.zeros((is_seen.sum(), 3)), opacities[is_seen]])
    axes.add_collection(LineCollection(points.T[edges[is_seen]], colors=black, linewidths=0.3, rasterized=is_image))
