"""The picture of a solution in time: a row of snapshots for each function, and below them the series."""

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from discretization import BoundarySpace, Space
from discretization.internal import SOLVE_ROUNDING
from ocp.output.error_map import draw_cell_errors
from ocp.output.field_plot import add_shared_bar, draw_in_cells, draw_on_boundary
from ocp.output.history_plot import draw_history
from ocp.output.section import Section, section
from ocp.output.series_plot import draw_output, draw_schedules
from ocp.solution import Solution
from ocp.trajectory import Trajectory, interpolation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# With more snapshots in a row, their ticks could not be read.
_SNAPSHOTS = 4
# In inches: the width of the picture and of a snapshot, the height of a row's titles and ticks, and that of a series.
_WIDTH = 13
_SNAPSHOT_WIDTH = 2.8
_LABELS_HEIGHT = 1.1
_SERIES_HEIGHT = 2.9
# Evenly spaced snapshots have missed an event if the function is so many times larger between them.
_MISSED_PEAK = 2
# A variation below this share of a function's values is what the solvers leave.
_NOISE_SHARE = 1e-6
# A control below this share of its peak may be what the optimiser leaves at its usual tolerance.
_FAINT_SHARE = 1e-3


class _Row(NamedTuple):
    """The `values` of a `trajectory` run over (time, node)."""

    title: str
    trajectory: Trajectory
    values: np.ndarray
    is_control: bool = False


def figure_in_time(solution: Solution) -> "Figure":
    from matplotlib.figure import Figure

    space, rows = solution.space, _rows(solution)
    control = solution.trajectories.get("control")
    is_in_cells = control is not None and not isinstance(control.space, BoundarySpace)
    plane = section(space, np.abs(control.mean).max(axis=0) if control and is_in_cells else None)
    panels = _panels(solution, plane)

    width, height = np.ptp(space.nodes[plane.axes], axis=1)
    heights = [_LABELS_HEIGHT + _SNAPSHOT_WIDTH * np.clip(height / width, 0.35, 1)] * len(rows)
    panel_rows = math.ceil(len(panels) / 2)
    heights.append(_SERIES_HEIGHT * panel_rows)
    figure = Figure(figsize=(_WIDTH, sum(heights)), layout="constrained")
    parts = figure.add_gridspec(len(heights), 1, height_ratios=heights)
    *strips, below = (figure.add_subfigure(parts[k]) for k in range(len(heights)))
    times = _snapshot_times(rows)
    for strip, row in zip(strips, rows):
        _draw_row(strip, space, plane, row, times)
    grid = below.add_gridspec(panel_rows, 2)
    for position, draw in enumerate(panels):
        line, column = divmod(position, 2)
        is_alone = position == len(panels) - 1 and not column
        draw(below.add_subplot(grid[line, slice(None) if is_alone else column]))
    return figure


def _rows(solution: Solution) -> list[_Row]:
    state, control = solution.trajectories["state"], solution.trajectories.get("control")
    rows = [_Row("state", state, state.mean)]
    if _is_random(state):
        rows = [_Row("mean of the state", state, state.mean), _Row("standard deviation of the state", state, state.std)]
    if control is not None and not solution.schedules:
        rows.append(_Row("mean of the control" if _is_random(control) else "control", control, control.mean, True))
    return rows


def _is_random(trajectory: Trajectory) -> bool:
    return bool(trajectory.chaos.laws and trajectory.std.max() > SOLVE_ROUNDING * np.abs(trajectory.mean).max())


def _panels(solution: Solution, plane: Section) -> list[Callable[[Any], None]]:
    """Those below the snapshots, each as a function that draws it on some axes."""
    assert solution.times is not None
    panels: list[Callable[[Any], None]] = [
        partial(draw_output, name=name, times=solution.times, output=output, limit=solution.limits.get(name))
        for name, output in solution.outputs.items()
    ]
    if solution.schedules:
        panels.append(partial(draw_schedules, schedules=solution.schedules))
    if solution.cell_errors is not None:
        panels.append(partial(draw_cell_errors, space=solution.space, plane=plane, cell_errors=solution.cell_errors))
    return [*panels, partial(draw_history, solution=solution)]


def _snapshot_times(rows: list[_Row]) -> np.ndarray:
    """Evenly spaced, and with the start only if there is something to see. One moves to a peak that all would miss."""
    state = rows[0]
    end = state.trajectory.times[-1]
    starts_even = np.ptp(state.values[0]) <= _NOISE_SHARE * np.abs(state.values).max()
    times = np.linspace(end / _SNAPSHOTS if starts_even else 0, end, _SNAPSHOTS)
    movable = list(range(_SNAPSHOTS - 1))
    for row in rows:
        peak = _missed_peak(row, times)
        if peak is not None:
            times[movable.pop(int(np.abs(times[movable] - peak).argmin()))] = peak
    return np.sort(times)


def _missed_peak(row: _Row, snapshot_times: np.ndarray) -> float | None:
    """The time at which the function is largest, if that is far more than the snapshots show."""
    times = row.trajectory.times
    sizes = np.abs(row.values).max(axis=1)
    shown = (interpolation(times, snapshot_times) @ sizes).max()
    sizes = interpolation(times, times) @ sizes  # a snapshot at a jump has the value before it
    is_missed = sizes > _MISSED_PEAK * shown
    if sizes.argmax() == 0:
        # A control often starts with a kick, whose scale would hide what follows, if anything does.
        kick_length = int(is_missed.argmin())
        if sizes[kick_length:].max() > _FAINT_SHARE * sizes[0]:
            is_missed[:kick_length] = False
    return float(times[np.where(is_missed, sizes, 0).argmax()]) if is_missed.any() else None


def _draw_row(strip: Any, space: Space, plane: Section, row: _Row, times: np.ndarray) -> None:
    own = row.trajectory.space
    is_on_boundary = isinstance(own, BoundarySpace)
    snapshots = np.nan_to_num(interpolation(row.trajectory.times, times) @ row.values)
    shown = snapshots if is_on_boundary else plane.interpolation @ snapshots.T
    span = np.array([shown.min(), shown.max()])
    strip.suptitle(row.title + (" on the boundary" if is_on_boundary else plane.place), fontweight="bold")
    projection = "3d" if is_on_boundary and space.dimension == 3 else None
    all_axes = strip.subplots(1, len(times), subplot_kw={"projection": projection})
    for axes, t, nodal in zip(all_axes, times, snapshots):
        title = f"t = {t:.4g}"
        if is_on_boundary:
            draw_on_boundary(axes, space, own, nodal, title, span)
        else:
            draw_in_cells(axes, space, plane._replace(place=""), nodal, title, row.is_control, span)
        if axes is not all_axes[0] and projection is None:
            axes.set_ylabel("")
            axes.tick_params(labelleft=False)
    add_shared_bar(all_axes[-1], span, row.is_control)
