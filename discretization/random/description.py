"""The basis of a random function as plain data, for storage.

Stored coefficients depend on the order of the nodes in a cell, on the Cholesky basis of `Space`, and on the order of
the polynomials in `IndexSet`. A change to any of those needs a new version of the solution format.
"""

import dataclasses
from typing import Any

import numpy as np

from discretization.random.chaos import Chaos, TotalDegreeChaos
from discretization.random.function import RandomFunction
from discretization.random.laws import LAWS
from discretization.random.sampled_chaos import SampledChaos
from discretization.random.tensor_chaos import TensorChaos
from discretization.space.boundary import BoundarySpace
from discretization.space.mesh import CURVED, STRAIGHT, cell_type, incidence, matching, with_parts
from discretization.space.space import Space


def describe_basis(function: RandomFunction) -> dict[str, Any]:
    """The mesh, the chaos and the variables of `function`, as data that `lowrank.save` can store."""
    mesh, chaos, names = function.space.mesh, function.chaos, {law: name for name, law in LAWS.items()}
    return {
        "cell_type": cell_type(mesh),
        "points": mesh.p,
        "cells": mesh.t if cell_type(mesh) in STRAIGHT else mesh.dofs.element_dofs,
        "boundaries": {str(name): mesh.facets[:, np.asarray(each)] for name, each in (mesh.boundaries or {}).items()},
        "regions": {str(name): np.asarray(cells) for name, cells in (mesh.subdomains or {}).items()},
        "degree": function.space.degree,
        "laws": [[names[type(law)], dataclasses.asdict(law)] for law in chaos.laws],  # type: ignore[call-overload]
        "variables": {name: [variables.start, variables.stop] for name, variables in function.variables.items()},
        "chaos_degree": chaos.degree,
        "facets": mesh.facets[:, space.facet_numbers] if isinstance(space := function.space, BoundarySpace) else None,
        "samples": [chaos.points, chaos.weights, chaos.grid] if isinstance(chaos, SampledChaos) else None,
        "chaos_weights": chaos.weights if isinstance(chaos, TotalDegreeChaos) else None,
    }


def restore_basis(data: dict[str, Any]) -> tuple[Space, Chaos, dict[str, range]]:
    """The space, the chaos and the variables from the `data` of `describe_basis`."""
    kind = (STRAIGHT | CURVED)[data["cell_type"]]
    mesh = kind(np.ascontiguousarray(data["points"]), np.ascontiguousarray(data["cells"]), sort_t=False)
    boundaries = {
        name: matching(incidence(corners, mesh.nvertices), mesh.facets) for name, corners in data["boundaries"].items()
    }
    laws = [LAWS[name](**parameters) for name, parameters in data["laws"]]
    degree, weights = data["chaos_degree"], data["chaos_weights"]
    polynomials = TensorChaos(laws, degree) if weights is None else TotalDegreeChaos(laws, degree, weights)
    space, corners = Space(with_parts(mesh, boundaries, data["regions"]), data["degree"]), data.get("facets")
    return (
        space if corners is None else BoundarySpace(space, matching(incidence(corners, mesh.nvertices), mesh.facets)),
        SampledChaos(laws, *data["samples"]) if data.get("samples") else polynomials,
        {name: range(*ends) for name, ends in data["variables"].items()},
    )
