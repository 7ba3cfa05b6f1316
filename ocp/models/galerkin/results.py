"""The functions, costs and fluxes of a solution, from its coefficients."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from discretization import BoundarySpace, RandomFunction, Space
from ocp.models.galerkin.model import Driver
from ocp.models.galerkin.system import DiscreteProblem


def _less(x: Any, y: Any) -> Any:
    return x - (y.to_dense() if isinstance(x, np.ndarray) and not isinstance(y, np.ndarray) else y)


def inflow_of_control(space: Space, names: list[str]) -> sp.csr_array:
    """The integral of a control over each of the boundaries."""
    if not isinstance(space, BoundarySpace):
        return sp.csr_array((len(names), space.size))
    boundaries = {str(name): facets for name, facets in (space.mesh.boundaries or {}).items()}
    inside = np.array([np.isin(space.facet_numbers, boundaries[name]) for name in names])
    return sp.csr_array(np.repeat(inside, space.local_size, axis=1) * space.coefficients(np.ones(space.size)))


def _fluxes(discrete: DiscreteProblem, state: Any, control: Any) -> dict[str, dict[str, float]]:
    chaos, (names, matrices, offsets) = discrete.chaos, discrete.galerkin.fluxes
    if not names:
        return {}
    flux = _less(chaos.image(matrices, state), chaos.vector(offsets))
    if control is not None and (inflow := inflow_of_control(discrete.controls.space, names)).nnz:
        flux = _less(flux, chaos.image({(): inflow}, control))
    figures = zip(names, chaos.mean(flux).tolist(), np.linalg.norm(chaos.fluctuation(flux), axis=1).tolist())
    return {name: {"mean": mean, "std": std} for name, mean, std in figures}


def functions_and_costs(discrete: DiscreteProblem, driver: Driver) -> dict[str, Any]:
    chaos, objective, controls = discrete.chaos, discrete.problem.objective, discrete.controls
    state, control = driver.blocks[0], driver.control() if driver.law else None

    def function(coefficients: Any, space: Space = discrete.space) -> RandomFunction:
        return RandomFunction(space, chaos, coefficients, discrete.inputs.variables)

    def square(part: np.ndarray, weights: np.ndarray = discrete.observed) -> float:
        columns = part.reshape(len(part), -1)
        return float(weights @ np.einsum("ij,ij->i", columns, columns))

    variance = square(chaos.fluctuation(state))
    fields = {"x": state, "state": function(state), "total_variance": variance}
    fields["fluxes"] = _fluxes(discrete, state, control)
    if objective is None or control is None:
        return fields | dict.fromkeys(["control", "adjoint", "target", "cost", "tracking", "control_norm_squared"])
    target, projected = discrete.target, chaos.vector(discrete.target)
    tracking = square(chaos.mean(state) - target[()])
    if len(target) == 1:
        tracking += variance
    else:
        tracking += square(chaos.fluctuation(_less(state, projected)))
        tracking += sum(square(mode) for mode, kept in zip(target.values(), chaos.contains(list(target))) if not kept)
    if driver.amplitudes is None:
        effort = sum(square(part, controls.controlled) for part in (chaos.mean(control), chaos.fluctuation(control)))
    else:
        effort = float(driver.amplitudes @ driver.amplitudes)
        fields["actuators"] = dict(zip(discrete.problem.control.actuators or {}, driver.amplitudes.tolist()))
    return fields | {
        "control": function(control, controls.space),
        "adjoint": function(math.sqrt(objective.regularization) * driver.blocks[1]),
        "target": function(projected),
        "cost": (tracking + objective.risk_aversion * variance + objective.regularization * effort) / 2,
        "tracking": tracking,
        "control_norm_squared": effort,
    }
