"""The estimate of the mesh's error as fields of a `Solution`, and the warnings that go with it."""

import dataclasses

import numpy as np

from discretization import Space
from lowrank.runtime.memory import return_freed_memory
from lowrank.runtime.notices import collected, warn
from ocp.accuracy.mesh.enriched import Enriched
from ocp.accuracy.mesh.estimate import MeshEstimate
from ocp.accuracy.relative import LARGE_ERROR, in_words, rounded
from ocp.problem.statement import Problem
from ocp.setting import Setting
from ocp.solution import Solution

# A problem that was solved on its own mesh may still fail in the enriched space: for lack of memory, or because a
# function of the user's fits only its own points or unknowns.
ESTIMATE_FAILURES = (MemoryError, ValueError, LookupError, ArithmeticError)


def has_answer(solution: Solution) -> bool:
    """Whether the discrete problem was solved, even if `chaos.rtol` was missed or the limits cannot be met."""
    return solution.status in ("converged", "budget", "infeasible")


def estimated(setting: Setting, solution: Solution) -> tuple[Solution, MeshEstimate]:
    """The solution with its mesh errors. Raises one of `ESTIMATE_FAILURES` if there is no estimate."""
    return_freed_memory()
    with collected(), np.errstate(all="ignore"):  # the solve has given every warning about the coefficients
        estimate = MeshEstimate(setting, solution)
        flux_errors = estimate.flux_errors()
        cell_errors = estimate.cell_errors()
    if not np.isfinite([estimate.error, *flux_errors]).all():
        raise FloatingPointError("its arithmetic overflows")
    fluxes = {
        name: flux | {"mesh_error": rounded(error)} for (name, flux), error in zip(solution.fluxes.items(), flux_errors)
    }
    fields = {"mesh_error": rounded(estimate.error), "cell_errors": cell_errors, "fluxes": fluxes}
    errors = estimate.output_errors
    fields["outputs"] = {name: each | {"mesh_error": rounded(errors[name])} for name, each in solution.outputs.items()}
    return dataclasses.replace(solution, **fields), estimate  # type: ignore[arg-type]


def with_mesh_error(setting: Setting, solution: Solution) -> Solution:
    """On the problem's own mesh."""
    try:
        solution, estimate = estimated(setting, solution)
    except ESTIMATE_FAILURES as error:
        warn(f"{no_estimate(error)}; mesh.estimate = false leaves it out")
        return solution
    advice = "set mesh.rtol, which refines where it matters"
    warn_of_hidden_layers(estimate.defects.enriched, advice)
    if estimate.error > LARGE_ERROR:
        size = in_words(estimate.error)
        warn(
            f"the mesh leaves an error of {size} in the {estimate.worst}: {advice}, or raise mesh.degree or mesh.refine"
        )
    return solution


def no_estimate(error: Exception) -> str:
    cause = str(error) or "out of memory"
    return f"the mesh's error could not be estimated, in a space of one degree more ({cause})"


def warn_of_hidden_layers(enriched: Enriched, advice: str) -> None:
    cells = enriched.hiding
    if len(cells):
        place = ", ".join(f"{x:.3g}" for x in enriched.coarse_space.centres[:, cells[0]])
        warn(
            f"the mesh misses a thin layer of equation.diffusion or a thin region, in {len(cells):,} cells such as the "
            f"one at ({place}), and its error may be far above mesh_error: give the layer cells of its own, or {advice}"
        )


def warn_of_empty_regions(problem: Problem, space: Space) -> None:
    for name, cells in (space.mesh.subdomains or {}).items():
        if not len(cells):
            advice = "refine the mesh there, or check its condition" if name in problem.regions else "check the mesh"
            warn(f"the region '{name}' holds no cell, so nothing that is stated for it has any effect: {advice}")
