"""The panels of a picture that have the time along their axis."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from discretization import Table
from ocp.outputs.verdict import bounded_measure

# Matplotlib has so many colours. With more schedules a legend could not tell them apart.
_MAX_LEGEND = 10
# An axis spans at least this share of its values, or it would magnify the rounding of a constant.
_MIN_SPAN = 1e-3


def draw_output(
    axes: Any, name: str, times: np.ndarray, output: Mapping[str, Any], limit: Mapping[str, Any] | None
) -> None:
    axes.plot(times, output["mean"], color="C0", label="mean")
    low, high = output["quantiles"]["0.05"], output["quantiles"]["0.95"]
    if low != high:
        axes.fill_between(times, low, high, color="C0", alpha=0.25, linewidth=0, label="5–95 %")
    title = f"output {name}"
    if limit:
        # With two sides the value belongs now to one and now to the other, or to their common centre: it is no curve.
        if low != high and bounded_measure(limit) != "mean" and len(limit["bounds"]) == 1:
            axes.plot(times[1:], limit["values"][1:], ":", color="k", label=bounded_measure(limit))
        for side, bounds in limit["bounds"].items():
            label = f"{side} limit" + ("" if np.ptp(bounds[1:]) else f" {limit[side]:.4g}")
            axes.plot(times, [bounds[1], *bounds[1:]], color="C3", linewidth=1, label=label)
        title += f": limit {'met' if limit['met'] else 'NOT MET'}, tightest at t = {limit['time']:.4g}"
    _finish(axes, title, times[-1])
    if limit:
        _shade_beyond(axes, times, limit)
    if limit or low != high:
        axes.legend(fontsize="small")


def _shade_beyond(axes: Any, times: np.ndarray, limit: Mapping[str, Any]) -> None:
    edges = axes.get_ylim()
    for side, edge in zip(("lower", "upper"), edges):
        if side in limit:
            bounds = limit["bounds"][side]
            axes.fill_between(times, [bounds[1], *bounds[1:]], edge, color="C3", alpha=0.12, linewidth=0)
    axes.set_ylim(edges)


def draw_schedules(axes: Any, schedules: Mapping[str, Table]) -> None:
    lines = [axes.plot(table.times, table.values)[0] for table in schedules.values()]
    _finish(axes, "schedules", max(table.times[-1] for table in schedules.values()))
    if len(lines) <= _MAX_LEGEND:
        axes.legend(lines, list(schedules), fontsize="small")


def _finish(axes: Any, title: str, end: float) -> None:
    low, high = axes.get_ylim()
    margin = max(_MIN_SPAN * max(abs(low), abs(high)) - (high - low), 0) / 2
    axes.set(title=title, xlabel="t", xlim=(0, end), ylim=(low - margin, high + margin))
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.grid(alpha=0.3)
