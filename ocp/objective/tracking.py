"""The term that every problem has: tracking a target in a region, with a penalty on the variance."""

import scipy.sparse as sp

from discretization import Space
from ocp.objective.least_squares import LeastSquares
from ocp.problem.statement import Objective, is_uncontrolled_mean
from ocp.regions import indicator


def tracking(objective: Objective | None, space: Space) -> LeastSquares:
    """½ E‖y − target‖² + risk_aversion/2 · ‖std y‖², over the objective's region.

    The target "uncontrolled-mean" is zero here: a model finds it, and adds it by `Cost.with_target_shift`.
    """
    if objective is None:  # a forward problem has no cost, but reports this term's variance
        return LeastSquares(observation=sp.eye_array(space.size), weight=0.0)
    return LeastSquares(
        observation=sp.diags_array(indicator(space, objective.region, "objective.region")),
        target=0.0 if is_uncontrolled_mean(objective.target) else objective.target,
        risk_aversion=objective.risk_aversion,
    )
