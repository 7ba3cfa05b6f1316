"""What the command shows to people."""

import contextlib
import io
import os
import sys
from collections.abc import Mapping, Sequence
from typing import Any, TextIO

from ocp.studies.verify import Estimate, Verification

_SOLVE_QUANTITIES = (
    "cost",
    "tracking",
    "control_norm_squared",
    "mean_integral",
    "variance",
    "peak_variance",
    "stochastic_error",
)
_SWEEP_QUANTITIES = (
    "status",
    "iterations",
    "rank",
    "cost",
    "tracking",
    "mean_integral",
    "variance",
    "stochastic_error",
    "seconds",
)
# A difference from the samples below this share of their value is not worth a remark, however narrow their interval.
_NOTABLE_RTOL = 0.01
# A cost or a variance below this share of the squared mean is rounding.
_ROUNDING_RTOL = 1e-18
# A larger count is shown by its order of magnitude. A tensor train may stand for hundreds of digits.
_MAX_COUNT_IN_FULL = 10**15
_ESTIMATE_LABELS = {"nominal_cost": "cost, ignoring uncertainty", "gain": "gain from robustness"}


def note(message: str) -> None:
    """One line on standard error, in place of any progress line."""
    try:
        erase_line = "\r\x1b[K" if sys.stderr.isatty() else ""
        print(erase_line + " ".join(message.split()), file=sys.stderr, flush=True)
    except OSError:  # a full log must not end the work
        discard(sys.stderr)


def discard(stream: TextIO) -> None:
    """Python would try to flush a failed stream again at exit, and change the status."""
    with contextlib.suppress(OSError), open(os.devnull, "w") as nothing:
        os.dup2(nothing.fileno(), stream.fileno())


def _cell(value: Any) -> str:
    if value is None:
        return ""
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _table(rows: Sequence[Sequence[Any]]) -> str:
    cells = [[_cell(value) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells)]
    return "\n".join("  ".join(cell.ljust(width) for cell, width in zip(row, widths)).rstrip() for row in cells)


def solve_report(summary: Mapping[str, Any]) -> str:
    verdict = summary["message"] if summary["converged"] else "NOT CONVERGED: do not rely on these figures"
    unknowns = summary["unknowns"]
    count = f"{unknowns:,}" if unknowns < _MAX_COUNT_IN_FULL else f"about 1e{len(str(unknowns)) - 1}"
    sizes = f"{count} state unknowns, rank {summary['rank']}, {summary['seconds']:.2f} s"
    rows = [(name.replace("_", " "), summary[name]) for name in _SOLVE_QUANTITIES if name in summary]
    rows += [(f"actuator {name}", value) for name, value in summary.get("actuators", {}).items()]
    rows += [(f"variance kept of {name}", f"{share:.1%}") for name, share in summary["variance_kept"].items()]
    # A mesh file may give one boundary both a name and a number. It is shown once, by its name.
    named_fluxes = [flux for name, flux in summary["fluxes"].items() if name[:1].isalpha()]
    for name, flux in summary["fluxes"].items():
        is_number = name.lstrip("-").isdigit()
        if not (is_number and flux in named_fluxes):
            rows.append((f"flux out of {name}", f"{flux['mean']:.6g}, std {flux['std']:.3g}"))
    return "\n".join([verdict, sizes, _table(rows)])


def verify_report(verification: Verification) -> str:
    estimates = {name: each for name, each in vars(verification).items() if isinstance(each, Estimate)}
    rows: list[Sequence[Any]] = [("", "solution", f"{verification.samples} samples", "95 % interval")]
    for name, each in estimates.items():
        label = _ESTIMATE_LABELS.get(name, name.replace("_", " "))
        rows.append((label, each.galerkin, each.sampled, f"± {each.high - each.sampled:.2g}"))
    lines = [_table(rows)]
    for name, each in estimates.items():
        if name in ("cost", "variance") and _is_contradicted(each, verification.mean_integral.sampled):
            lines.append(f"the samples contradict the solution's {name}: set chaos.rtol, or lower it")
    if not verification.is_conclusive:
        lines.append("the intervals are too wide to confirm the solution: raise --samples")
    if verification.negative_samples:
        count = verification.negative_samples
        lines.append(f"{count} samples have a negative diffusivity: the sampled values are unreliable")
    return "\n".join(lines)


def _is_contradicted(estimate: Estimate, mean: float) -> bool:
    """One right answer in twenty lies outside the interval itself, so twice that distance is allowed."""
    if estimate.galerkin is None:
        return False
    allowed = 2 * (estimate.high - estimate.sampled) + _NOTABLE_RTOL * estimate.sampled
    is_rounding = allowed <= _ROUNDING_RTOL * mean**2
    return abs(estimate.galerkin - estimate.sampled) > allowed and not is_rounding


def sweep_report(rows: Sequence[Mapping[str, Any]], keys: Sequence[str]) -> str:
    columns = [*keys, *(name for name in _SWEEP_QUANTITIES if any(name in row for row in rows))]
    return _table([columns, *([row.get(name) for name in columns] for row in rows)])


def tolerate_any_character() -> None:
    """What a console cannot encode is shown as an escape, and does not end the run."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
