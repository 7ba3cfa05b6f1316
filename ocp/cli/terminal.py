"""What the command shows to people."""

import contextlib
import io
import os
import sys
from collections.abc import Mapping, Sequence
from typing import Any, TextIO

from ocp.studies.verify import Estimate, Verification

_SOLVE_FIGURES = (
    "cost",
    "tracking",
    "control_norm_squared",
    "mean_integral",
    "variance",
    "peak_variance",
    "stochastic_error",
)
_SWEEP_FIGURES = (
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
_NOTABLE, _NOISE = 0.01, 1e-18  # a relative difference that is remarked on, and a variance that is rounding
_ESTIMATES = {"nominal_cost": "cost, ignoring uncertainty", "gain": "gain from robustness"}


def note(message: str) -> None:
    """One line on standard error, in place of any progress line."""
    try:
        print("\r\x1b[K" * sys.stderr.isatty() + " ".join(message.split()), file=sys.stderr, flush=True)
    except OSError:  # a full log must not end the work
        discard(sys.stderr)


def discard(stream: TextIO) -> None:
    """Python would try to flush a failed stream again at exit, and change the status."""
    with contextlib.suppress(OSError), open(os.devnull, "w") as nothing:
        os.dup2(nothing.fileno(), stream.fileno())


def _cell(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else "" if value is None else str(value)


def _table(rows: Sequence[Sequence[Any]]) -> str:
    cells = [[_cell(value) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells)]
    return "\n".join("  ".join(cell.ljust(width) for cell, width in zip(row, widths)).rstrip() for row in cells)


def solve_report(summary: Mapping[str, Any]) -> str:
    unknowns = summary["unknowns"]
    count = f"{unknowns:,}" if unknowns < 1e15 else f"about 1e{len(str(unknowns)) - 1}"
    sizes = f"{count} state unknowns, rank {summary['rank']}, {summary['seconds']:.2f} s"
    figures = [(name.replace("_", " "), summary[name]) for name in _SOLVE_FIGURES if name in summary]
    verdict = summary["message"] if summary["converged"] else "NOT CONVERGED: do not rely on these figures"
    figures += [(f"actuator {name}", value) for name, value in summary.get("actuators", {}).items()]
    figures += [(f"variance kept of {name}", f"{share:.1%}") for name, share in summary["variance_kept"].items()]
    fluxes = summary["fluxes"]
    for name, flux in fluxes.items():  # a number that stands for a name is shown once
        if not (name.lstrip("-").isdigit() and any(fluxes[key] == flux for key in fluxes if key[:1].isalpha())):
            figures.append((f"flux out of {name}", f"{flux['mean']:.6g}, std {flux['std']:.3g}"))
    return "\n".join([verdict, sizes, _table(figures)])


def verify_report(verification: Verification) -> str:
    rows = [
        (_ESTIMATES.get(name, name.replace("_", " ")), each.galerkin, each.sampled, f"± {each.high - each.sampled:.2g}")
        for name, each in vars(verification).items()
        if isinstance(each, Estimate)
    ]
    table = _table([("", "solution", f"{verification.samples} samples", "95 % interval"), *rows])
    for name, each in vars(verification).items():
        is_compared = name in ("cost", "variance") and each is not None
        if (
            is_compared
            and abs(each.galerkin - each.sampled)
            > 2 * (each.high - each.sampled) + _NOTABLE * each.sampled
            > _NOISE * verification.mean_integral.sampled**2
        ):
            table += f"\nthe samples contradict the solution's {name}: set chaos.rtol, or lower it"
    if not verification.is_conclusive:
        table += "\nthe intervals are too wide to confirm the solution: raise --samples"
    if verification.negative_samples:
        table += (
            f"\n{verification.negative_samples} samples have a negative diffusivity: the sampled values are unreliable"
        )
    return table


def sweep_report(rows: Sequence[Mapping[str, Any]], keys: Sequence[str]) -> str:
    columns = [*keys, *(name for name in _SWEEP_FIGURES if any(name in row for row in rows))]
    return _table([columns, *([row.get(name) for name in columns] for row in rows)])


def tolerate_any_character() -> None:
    """What a console cannot encode is shown as an escape, and does not end the run."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
