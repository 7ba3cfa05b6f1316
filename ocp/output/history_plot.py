"""The panel of a picture that shows the residuals, the verdict and the errors."""

from typing import Any

import numpy as np

from ocp.solution import Solution

_VERDICTS = {"converged": "converged", "infeasible": "LIMITS NOT MET"}


def draw_history(axes: Any, solution: Solution) -> None:
    steps = [step for step in solution.history if step.residual > 0]
    axes.set(xlabel="iteration", ylabel="relative residual", yscale="log")
    title = f"{solution.method}: " + _VERDICTS.get(solution.status, "NOT CONVERGED")
    if solution.time_error is not None:
        errors = {"mesh": solution.mesh_error, "time": solution.time_error, "stochastic": solution.stochastic_error}
        known = [f"{cause} {error:.2g}" for cause, error in errors.items() if error is not None]
        title += "\nrelative errors: " + ", ".join(known)
    elif solution.mesh_error is not None:
        title += f"; relative errors: mesh {solution.mesh_error:.2g}, stochastic {solution.stochastic_error:.2g}"
    axes.set_title(title)
    if not steps:
        axes.set_axis_off()
        return
    axes.plot([step.iteration for step in steps], [step.residual for step in steps], "o-", markersize=3)
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.grid(alpha=0.3)
    if any(step.rank is not None for step in steps):
        ranks = axes.twinx()
        # A step on full arrays has no rank, and leaves a gap.
        ranks.plot([step.iteration for step in steps], np.array([step.rank for step in steps], float), "--", color="C1")
        ranks.set_ylabel("rank", color="C1")
