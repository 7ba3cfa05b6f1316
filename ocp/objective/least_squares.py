"""A term of the cost, as its author states it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

import lowrank as lr
from discretization import Coefficient, validation
from ocp.problem.statement import is_uncontrolled_mean


@dataclass(frozen=True, kw_only=True, eq=False)
class LeastSquares:
    """A term weight/2 · E‖C (y − target) − data‖² + risk_aversion/2 · E‖C (y − E y)‖² of the cost.

    Its value, gradient and Hessian follow from this statement, for polynomials and for samples alike.

    Parameters
    ----------
    observation : sparse matrix or array_like, shape (m, space.size)
        The matrix C. It acts on the state's coefficients, whose Euclidean norm is the L² norm.
        ``space.evaluation(points)`` gives values at points. The row ``space.project(g)`` gives the integral of g·y, for
        the values g of a function at ``space.cells.sites.points``. The solvers form CᵀC, so a row with k entries costs
        k² numbers.
    target : coefficient, optional
        A function of the position and the random inputs, stated like any other coefficient.
    data : float or array_like, shape (m,), optional
        Measured or wanted values of C y.
    weight : float, optional
        The weight of the misfit, at least 0.
    risk_aversion : float, optional
        The weight of the variance, at least ``-weight``. With that least value and a target that is not random, only
        the mean of C y is fitted.

    Raises
    ------
    lowrank.InputError
        If the term is not finite, real and convex, or if `data` does not suit `observation`.

    Examples
    --------
    Ask also for the value 0.5 at a sensor:

    >>> import ocp
    >>> def sensor(space):
    ...     return ocp.LeastSquares(observation=space.evaluation([[0.3, 0.6]]), data=0.5, weight=1e3)
    >>> problem = ocp.Problem(
    ...     mesh=ocp.rectangle([[0, 1], [0, 1]], [4, 4]),
    ...     equation=ocp.Equation(),
    ...     objective=ocp.Objective(target=0, regularization=1e-6, terms=[sensor]),
    ... )
    >>> print(ocp.solve(problem).state.probe([[0.3, 0.6]], samples=2).mean.round(3))
    [0.5]
    """

    observation: sp.sparray | sp.spmatrix | ArrayLike
    target: Coefficient = 0.0
    data: ArrayLike = 0.0
    weight: float = 1.0
    risk_aversion: float = 0.0

    def __post_init__(self) -> None:
        weight = validation.number(self.weight, "weight", least=0)
        validation.number(self.risk_aversion, "risk_aversion", least=-weight)
        if is_uncontrolled_mean(self.target):
            raise validation.BadValueError("target", 'can be "uncontrolled-mean" only in the objective itself')

        if sp.issparse(self.observation):
            observation = sp.csr_array(self.observation)
            _real_array(observation.data, "observation")
        else:
            observation = _real_array(self.observation, "observation")
        if observation.ndim != 2:
            raise validation.BadValueError("observation", f"must be a matrix, but has shape {observation.shape}")

        rows = observation.shape[0]
        data = _real_array(self.data, "data")
        if data.shape not in ((), (rows,)):
            raise validation.BadValueError("data", f"needs one number or {rows}, but has shape {data.shape}")
        object.__setattr__(self, "observation", sp.csr_array(observation, dtype=float))
        object.__setattr__(self, "data", np.broadcast_to(data, rows).astype(float))


def _real_array(values: Any, name: str) -> np.ndarray:
    if np.ma.is_masked(values):
        raise validation.BadValueError(name, "has masked entries: leave them out")
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise lr.InputError(f"{name} is not an array: {error}") from None
    if array.dtype.kind not in "biuf" or not np.isfinite(array).all():
        raise validation.BadValueError(name, "must hold finite real numbers")
    return array
