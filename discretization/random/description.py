"""The basis of a random function as plain data, for storage.

Stored coefficients depend on the order of the nodes in a cell, on the Cholesky basis of `Space`, and on the order of
the polynomials in `IndexSet`. A change to any of those needs a new version of the solution format.

Facets are stored by their corners, because their numbers are scikit-fem's to change.
"""

import dataclasses
from typing import Any

import numpy as np

from discretization.random.chaos import Chaos
from discretization.random.function import RandomFunction
from discretization.random.laws import LAWS
from discretization.random.sampled_chaos import SampledChaos
from discretization.random.tensor_chaos import TensorChaos
from discretization.random.total_degree_chaos import TotalDegreeChaos
from discretization.space.boundary import BoundarySpace
from discretization.space.mesh import CURVED, STRAIGHT, cell_type, incidence, matching, with_parts
from discretization.space.space import Space


def describe_basis(function: RandomFunction) -> dict[str, Any]:
    """Describe the mesh, the space and the chaos of a random function as plain data.

    Parameters
    ----------
    function : RandomFunction
        The function. Its coefficients are not part of the description.

    Returns
    -------
    dict
        Arrays, numbers and text, which `lowrank.save` can store.

    See Also
    --------
    restore_basis : The inverse, with an example.
    """
    space = function.space
    mesh = space.mesh
    chaos = function.chaos
    law_names = {kind: name for name, kind in LAWS.items()}
    return {
        "cell_type": cell_type(mesh),
        "points": mesh.p,
        "cells": mesh.t if cell_type(mesh) in STRAIGHT else mesh.dofs.element_dofs,
        "boundaries": {
            str(name): mesh.facets[:, np.asarray(each, int)] for name, each in (mesh.boundaries or {}).items()
        },
        "regions": {str(name): np.asarray(cells) for name, cells in (mesh.subdomains or {}).items()},
        "degree": space.degree,
        "laws": [[law_names[type(law)], dataclasses.asdict(law)] for law in chaos.laws],  # type: ignore[call-overload]
        "variables": {name: [variables.start, variables.stop] for name, variables in function.variables.items()},
        "chaos_degree": chaos.degree,
        "facets": mesh.facets[:, space.facet_numbers] if isinstance(space, BoundarySpace) else None,
        "samples": [chaos.points, chaos.weights, chaos.grid] if isinstance(chaos, SampledChaos) else None,
        "chaos_weights": chaos.weights if isinstance(chaos, TotalDegreeChaos) else None,
    }


def restore_basis(data: dict[str, Any]) -> tuple[Space, Chaos, dict[str, range]]:
    """Rebuild the basis of a random function from its description.

    Parameters
    ----------
    data : dict
        What `describe_basis` returned, in this release or an earlier one.

    Returns
    -------
    space : Space
        The basis in space.
    chaos : Chaos
        The basis in the random variables.
    variables : dict
        For each random input, the ``range`` of its standardised variables.

    Examples
    --------
    >>> import numpy as np
    >>> import discretization as d
    >>> space = d.Space(d.rectangle([[0, 1], [0, 1]], [2, 2]))
    >>> y = d.RandomFunction(space, d.TotalDegreeChaos([d.Normal()], 2), np.ones((24, 3)), {"a": range(1)})
    >>> space, chaos, variables = d.restore_basis(d.describe_basis(y))
    >>> np.allclose(d.RandomFunction(space, chaos, y.coefficients, variables).std, y.std)
    True
    """
    variables = {name: range(start, stop) for name, (start, stop) in data["variables"].items()}
    return _restore_space(data), _restore_chaos(data), variables


def _restore_space(data: dict[str, Any]) -> Space:
    kind = (STRAIGHT | CURVED)[data["cell_type"]]
    mesh = kind(np.ascontiguousarray(data["points"]), np.ascontiguousarray(data["cells"]), sort_t=False)
    # scikit-fem numbers the vertices of a curved mesh anew, without those that no cell uses.
    stored_vertices = np.unique(data["cells"][: len(mesh.t)])

    def facets_with(corners: np.ndarray) -> np.ndarray:
        if data["cell_type"] in CURVED:
            corners = np.searchsorted(stored_vertices, corners)
        return matching(incidence(corners, mesh.nvertices), mesh.facets)

    boundaries = {name: facets_with(corners) for name, corners in data["boundaries"].items()}
    space = Space(with_parts(mesh, boundaries, data["regions"]), data["degree"])
    # Version 1 of the format has neither "facets" nor "samples".
    return space if data.get("facets") is None else BoundarySpace(space, facets_with(data["facets"]))


def _restore_chaos(data: dict[str, Any]) -> Chaos:
    laws = [LAWS[name](**parameters) for name, parameters in data["laws"]]
    if data.get("samples"):
        return SampledChaos(laws, *data["samples"])
    if data["chaos_weights"] is None:
        return TensorChaos(laws, data["chaos_degree"])
    return TotalDegreeChaos(laws, data["chaos_degree"], data["chaos_weights"])
