"""The enriched space of a problem, steady or in time, and the maps into it from the solution's own."""

import math

import numpy as np
import scipy.sparse as sp

from discretization import BoundarySpace, Inputs, PointSource, Space
from discretization.adaptivity.enrichment import enrich
from discretization.adaptivity.refinement import prolongation
from discretization.adaptivity.roughness import Statement
from ocp.problem.statement import Problem, is_uncontrolled_mean

# Locating points on a boundary compares each with every facet, so many pairs at a time.
_PAIRS_PER_BATCH = 10**6


class Enriched:
    """`space` resolves what is rough at the outcomes in the columns of `xi`. In time, their last row is t.

    It is sized for so many `solves` with one matrix. `parents` has the coarse cell of each of its own, and `hiding`
    lists the coarse cells with a layer that even it misses.
    """

    def __init__(self, problem: Problem, inputs: Inputs, xi: np.ndarray, solves: int = 0) -> None:
        enrichment = enrich(inputs, _statement(problem, inputs.space.dimension, xi), solves)
        self.coarse_space = inputs.space
        self.space = enrichment.inputs.space
        self.parents = enrichment.refinement.parents
        self.is_refined = len(self.parents) > len(inputs.space.measures)
        self.hiding = enrichment.hiding
        self.prolongation: sp.csr_array = prolongation(inputs.space, self.space, enrichment.refinement)

    def prolonged_controls(self, columns: np.ndarray, coarse: Space, fine: Space) -> np.ndarray:
        """Functions in the `coarse` space of a control, in the domain or on a boundary, as those of the `fine` one."""
        if not isinstance(fine, BoundarySpace):
            return self.prolongation @ columns
        # A part of the boundary that a formula names may reach further on the finer facets.
        points = fine.cells.sites.points
        rows = points.reshape(len(points), -1).T
        batches = np.array_split(rows, math.ceil(len(rows) * len(coarse.measures) / _PAIRS_PER_BATCH))
        values = np.concatenate(
            [coarse.evaluation(batch, zero_outside=True) @ columns for batch in batches if len(batch)]
        )
        return np.column_stack([fine.project(column.reshape(points.shape[1:])) for column in values.T])

    def by_cell(self, values: np.ndarray) -> np.ndarray:
        """The sums over each coarse cell, of `values` for each unknown of the enriched space."""
        in_own_cells = values.reshape(len(self.parents), -1).sum(axis=1)
        return np.bincount(self.parents, in_own_cells, len(self.coarse_space.measures))


def _statement(problem: Problem, dimension: int, xi: np.ndarray) -> Statement:
    equation, control, objective = problem.equation, problem.control, problem.objective
    in_cells = [*equation.components(dimension), equation.reaction, equation.source]
    if objective and objective.target is not None and not is_uncontrolled_mean(objective.target):
        in_cells.append(objective.target)
    if objective and objective.final:
        in_cells.append(objective.final.target)
    if problem.time:
        in_cells.append(equation.capacity)
    if problem.time and not problem.time.starts_steady:
        in_cells.append(problem.time.initial)
    of_control: list = [control.lower, control.upper]
    if control.actuators:
        of_control = [shape for shape in control.actuators.values() if not isinstance(shape, PointSource)]
    return Statement(
        degree=problem.degree,
        xi=xi,
        diffusion=equation.diffusion,
        boundary=problem.boundary,
        in_cells=in_cells + of_control if control.boundary is None else in_cells,
        on_facets=[] if control.boundary is None else of_control,
        regions=problem.regions,
        boundaries=problem.boundaries,
    )
