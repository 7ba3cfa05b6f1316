"""A picture of a solution. Each cell shows its own polynomial, so jumps and boundary layers stay visible."""

import math
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import lowrank as lr
from discretization import BoundarySpace, RandomFunction, Space
from lowrank.runtime.files import staged_file
from ocp.output.section import Section, section
from ocp.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEVELS = 40  # colours: bands that the eye takes as smooth
_SIGNED = 0.05  # of the range: so much of the other sign is more than the undershoot of an unresolved layer
_NOTHING = 2e-3  # of the largest control: a cell with less is left blank
_SLENDER = 8  # a domain that is longer than this is stretched across
_LETTERS = 34  # that fit along an axis as its ticks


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


def _colours(values: np.ndarray, is_control: bool) -> dict[str, Any]:
    low, high = values.min(), values.max()
    reach = max(-low, high) or 1.0
    if min(-low, high) > _SIGNED * reach or (is_control and low < -_NOTHING * reach and high > _NOTHING * reach):
        return {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    if is_control:  # a half of the same scale, so that the colour fades into the blank
        return {"cmap": "RdBu_r", "vmin": -1.1 * reach, "vmax": 1.1 * reach}
    return {"cmap": "viridis"}


def _label(axes: Any, points: np.ndarray, names: list[int]) -> None:
    """Small lengths get a power of 1000 in the label. Map coordinates are written out, with fewer ticks."""
    from matplotlib.ticker import FixedLocator, FuncFormatter, MaxNLocator

    extents = np.ptp(points, axis=1)
    power = 3 * math.floor(math.log10(3 * extents.max()) / 3) if extents.max() < 0.1 else 0
    is_slender = extents.max() > _SLENDER * extents.min()
    for letter, name, own, extent in zip("xyz", names, points, extents):
        axis, digits = getattr(axes, f"{letter}axis"), len(f"{np.abs(own).max() / 10**power:.0f}")
        count = _LETTERS // max(digits + 2, 6) // (len(points) - 1) if letter in "xy"[: len(points) - 1] else 5
        axis.set_major_locator(
            MaxNLocator(max(round(count * (1 if is_slender else extent / extents.max())), 2), steps=[1, 2, 5, 10])
        )
        axis.set_major_formatter(FuncFormatter(lambda x, _: f"{round(x / 10**power, 9) + 0:.10g}".replace("-", "−")))
        axis.set_label_text("xyz"[name] + f" / $10^{{{power}}}$" * bool(power))
        if len(points) == 3 and digits > 4:
            axis.set_major_locator(FixedLocator([round(own.min() + extent / 2, 1)]))
            axis.set_label_text(f"{letter} ± {extent / 2:.3g}")
    axes.set_aspect("auto" if is_slender else "equal")


def _colour_bar(axes: Any, drawn: Any, gap: float = 0.03) -> None:
    from matplotlib.ticker import MaxNLocator, ScalarFormatter

    bar = axes.figure.colorbar(drawn, cax=axes.inset_axes((1 + gap, 0, 0.04, 1)))
    bar.locator, bar.formatter = MaxNLocator(5), ScalarFormatter(useOffset=False, useMathText=True)
    bar.formatter.set_powerlimits((-3, 4))
    bar.ax.yaxis.set_offset_position("left")


def _draw_outline(axes: Any, space: Space, cut: Section) -> None:
    """The domain in a faint grey."""
    from matplotlib.tri import Triangulation

    points = (cut.interpolation @ space.nodes[cut.axes].T).T
    axes.tripcolor(
        Triangulation(points[0], points[1], cut.triangles),
        np.zeros(len(cut.triangles)),
        cmap="Greys",
        vmin=-0.1,
        vmax=1,
        zorder=0,
    )


def _draw(axes: Any, space: Space, cut: Section, values: np.ndarray, title: str, is_control: bool = False) -> None:
    from matplotlib.tri import Triangulation

    x, y, values = (np.nan_to_num(cut.interpolation @ each) for each in (*space.nodes[cut.axes], values))
    blank = is_control & (np.abs(values)[cut.triangles].max(axis=1) <= _NOTHING * np.abs(values).max())
    if is_control:
        _draw_outline(axes, space, cut)
    if not blank.all():
        low, high = values.min(), values.max()
        margin = 1e-9 * max(-low, high) or 1.0
        levels = np.linspace(low - margin * (low < 0 or low == high), high + margin, _LEVELS + 1)
        mesh = Triangulation(x, y, cut.triangles, blank)
        _colour_bar(axes, axes.tricontourf(mesh, values, levels=levels, **_colours(values, is_control)))
    _label(axes, np.array([x, y]), cut.axes)
    axes.set(title=title + cut.place, xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))


def _draw_on_boundary(figure: Any, space: Space, control: RandomFunction, title: str) -> None:
    from matplotlib.collections import LineCollection
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    pieces, is_solid = control.space.linear_cells(), space.dimension == 3
    corners, values = control.space.nodes.T[pieces], np.nan_to_num(control.mean)[pieces].mean(axis=1)
    axes = figure.add_subplot(2, 2, 3, projection="3d" if is_solid else None)
    drawn = Poly3DCollection(corners) if is_solid else LineCollection(corners, linewidths=6, clip_on=False, zorder=3)
    style = _colours(values, True)
    drawn.set(array=values, cmap=style["cmap"], clim=(style["vmin"], style["vmax"]))
    axes.add_collection(drawn)
    if not is_solid:
        _draw_outline(axes, space, section(space))
        axes.add_collection(LineCollection(list(corners), linewidths=7.5, colors="0.3", clip_on=False, zorder=2))
    axes.set(title=title, **{f"{name}lim": (own.min(), own.max()) for name, own in zip("xyz", space.nodes)})
    _label(axes, space.nodes, [0, 1, 2])
    _colour_bar(axes, drawn, 0.3 if is_solid else 0.04)


def draw_field(axes: "Axes", space: Space, values: np.ndarray, title: str) -> None:
    """Draw the nodal `values` of a `space` on Matplotlib `axes`, under a `title`. A 3-D mesh is cut at mid-height."""
    if isinstance(space, BoundarySpace):
        raise lr.InputError("draw_field needs a space on cells: write_picture draws a control on a boundary")
    _draw(axes, space, section(space), values, title)


def write_picture(path: str | os.PathLike, solution: Solution) -> None:
    """Draw mean, standard deviation, control and convergence of `solution`, in the format that `path` ends in."""
    from matplotlib.figure import Figure

    space, control = solution.space, solution.control
    in_cells = control is not None and not isinstance(control.space, BoundarySpace)
    cut = section(space, control.mean if control and in_cells else None)
    width, height = np.ptp(space.nodes[cut.axes], axis=1)
    figure = Figure(figsize=(11, 2 + 7 * np.clip(height / width, 0.5, 1)), layout="constrained")
    _draw(figure.add_subplot(2, 2, 1), space, cut, solution.mean, "mean of the state")
    _draw(figure.add_subplot(2, 2, 2), space, cut, solution.state.std, "standard deviation of the state")
    if control is not None:
        title = "mean of the control" if control.variance.any() else "control"
        if in_cells:
            _draw(figure.add_subplot(2, 2, 3), space, cut, control.mean, title, is_control=True)
        else:
            _draw_on_boundary(figure, space, control, f"{title}: flux into the domain")
    _draw_history(figure.add_subplot(2, 2, 3 if control is None else 4), solution)
    with staged_file(path) as scratch:
        figure.savefig(scratch, dpi=130, format=Path(path).suffix[1:] or "png")
