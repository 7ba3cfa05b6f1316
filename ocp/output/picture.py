"""A picture of a solution. Each cell shows its own polynomial, so jumps and boundary layers stay visible."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from discretization import Space
from lowrank.runtime.files import staged_file
from ocp.optimisation.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEVELS = 40  # colours: bands that the eye takes as smooth
# The edges that a plane cuts, as triangles, by how many of a tetrahedron's sorted corners lie below it.
_CUTS = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


def _section(space: Space) -> tuple[sp.csr_array, np.ndarray, str]:
    """A map from nodal values to the corners of plane triangles, those triangles, and where the plane lies."""
    cells = space.linear_cells()
    if space.dimension == 2:
        return sp.eye_array(space.size, format="csr"), cells, ""
    z = space.nodes[2]
    level = float(np.quantile(space.centres[2], 0.5, method="nearest"))
    cells = np.take_along_axis(cells, np.argsort(z[cells], axis=1), axis=1)
    below = (z[cells] < level).sum(axis=1)
    low, high = np.vstack([cells[below == count][:, cut].reshape(-1, 2) for count, cut in _CUTS.items()]).T
    share, corners = (level - z[low]) / (z[high] - z[low]), np.arange(len(low))
    entries = np.append(1 - share, share), (np.tile(corners, 2), np.append(low, high))
    return sp.csr_array(entries, (len(low), space.size)), corners.reshape(-1, 3), f" at z = {level:.3g}"


def _draw_history(axes: Any, solution: Solution) -> None:
    steps = [step for step in solution.history if step.residual > 0]
    axes.set(xlabel="iteration", ylabel="relative residual", yscale="log")
    axes.set_title(f"{solution.method}: " + ("converged" if solution.converged else "NOT CONVERGED"))
    axes.plot([step.iteration for step in steps], [step.residual for step in steps], "o-", markersize=3)
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.grid(alpha=0.3)
    if ranked := [step for step in steps if step.rank is not None]:
        ranks = axes.twinx()
        ranks.plot([step.iteration for step in ranked], [step.rank for step in ranked], "--", color="C1")
        ranks.set_ylabel("rank", color="C1")


def draw_field(axes: "Axes", space: Space, values: np.ndarray, title: str) -> None:
    """Draw the nodal `values` of a `space` on Matplotlib `axes`, under a `title`. A 3-D mesh is cut at mid-height."""
    from matplotlib.ticker import MaxNLocator
    from matplotlib.tri import Triangulation

    interpolation, triangles, place = _section(space)
    x, y, values = (np.nan_to_num(interpolation @ each) for each in (*space.nodes[:2], values))
    low, high = values.min(), values.max()
    # A twentieth of the range with the other sign is more than the undershoot of an unresolved layer.
    signed = min(-low, high) > 0.05 * max(-low, high)
    reach = max(-low, high)
    margin = 1e-9 * reach or 1.0
    levels = np.linspace(low - margin * (low < 0 or low == high), high + margin, _LEVELS + 1)
    style: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach} if signed else {"cmap": "viridis"}
    filled = axes.tricontourf(Triangulation(x, y, triangles), values, levels=levels, **style)
    bar = axes.figure.colorbar(filled, cax=axes.inset_axes((1.03, 0, 0.04, 1)))
    bar.locator = MaxNLocator(6)
    axes.set(title=title + place, aspect="equal")


def write_picture(path: str | os.PathLike, solution: Solution) -> None:
    """Draw mean, standard deviation, control and convergence of `solution`, in the format that `path` ends in."""
    from matplotlib.figure import Figure

    fields = {"mean of the state": solution.mean, "standard deviation of the state": solution.state.std}
    if solution.control is not None:
        fields["mean of the control" if solution.control.variance.any() else "control"] = solution.control.mean
    width, height = np.ptp(solution.space.nodes[:2], axis=1)
    figure = Figure(figsize=(11, 2 + 7 * np.clip(height / width, 0.5, 1)), layout="constrained")
    for number, (title, values) in enumerate(fields.items(), 1):
        draw_field(figure.add_subplot(2, 2, number), solution.space, values, title)
    _draw_history(figure.add_subplot(2, 2, len(fields) + 1), solution)
    with staged_file(path) as scratch:
        figure.savefig(scratch, dpi=130, format=Path(path).suffix[1:] or "png")
