"""The paper's problems, under its names for their parameters."""

import numpy as np
from common import ROOT

import lowrank as lr
import ocp

RTOL = 1e-6
KEYS = {
    "nu": "constants.nu",
    "mu": "objective.regularization",
    "gamma": "objective.risk_aversion",
    "kappa": "random.eta.std",
    "terms": "random.eta.terms",
    "mean": "random.eta.mean",
    "kind": "control.kind",
    "projection": "control.projection",
}


def solve(name, **parameters):
    overrides = {KEYS[key]: parameters.pop(key) for key in list(parameters) if key in KEYS}
    overrides["mesh.estimate"] = False  # the paper's times have none
    return ocp.solve(ocp.load_problem(ROOT / "examples" / f"{name}.toml", overrides), rtol=RTOL, **parameters)


def kilobytes(solution):
    """Of the state and the adjoint."""
    parts = [solution.x, solution.adjoint.coefficients]
    return round(sum(x.nbytes if isinstance(x, np.ndarray) else x.left.nbytes + x.right.nbytes for x in parts) / 1024)


def distance_squared(low_rank, full):
    return lr.norm(low_rank.x.to_dense() - full.x) ** 2
