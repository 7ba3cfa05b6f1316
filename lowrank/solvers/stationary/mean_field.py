"""The mean-field approximation of a stationary state: the product whose marginals are each in balance.

It is the Petrov–Galerkin solution of rank 1, with the conserved weights as the test vector on all other axes.
"""

from collections.abc import Callable, Sequence

import numpy as np

from lowrank.internal import cores_of
from lowrank.kernels import dense
from lowrank.operators.cores import Core, half_product
from lowrank.operators.train import TTOperator
from lowrank.solvers.alternating.environments import LocalOperator
from lowrank.solvers.stationary.local import DeflatedSolver

# The mean field may be the answer, so it goes on while each sweep shrinks the change by this factor.
_PROGRESS = 0.7
# Above this change it is still on its way from the uniform start. The iteration need not converge at all.
_SETTLED = 0.01
# There is one more sweep for each axis, as a front between two phases moves by about one axis in a sweep.
_MAX_SWEEPS = 40
# The shift relative to the residual. It decides only what becomes of a marginal that the mean field leaves free.
_DAMPING = 1e-3
# A residual of so many roundings is not worth a step.
_ROUNDINGS = 100


def mean_field(
    A: TTOperator,
    weights: Sequence[np.ndarray],
    start: Sequence[np.ndarray] | None = None,
    settled: float = _SETTLED,
    is_enough: Callable[[Sequence[np.ndarray]], bool] = lambda _: False,
) -> list[np.ndarray]:
    """The marginals m with ⟨w, m⟩ = 1, by Gauss–Seidel sweeps. `weights` has the factor w of each axis."""
    marginals = [w / np.vdot(w, w) for w in weights] if start is None else list(start)
    cores = list(cores_of(A))
    axes = list(range(len(cores)))
    solver = DeflatedSolver()
    end = np.ones((1, 1, 1), A.dtype)
    changes = [np.inf, np.inf]
    for _ in range(_MAX_SWEEPS + len(axes)):
        rights = [end]
        for k in axes[:0:-1]:
            rights.append(_extended(rights[-1], cores[k].flipped, weights[k], marginals[k]))
        left = end
        change = 0.0
        for k in axes:
            operator = LocalOperator(left, cores[k], rights.pop())
            step = _step(solver, operator, weights[k], marginals[k])
            change = max(change, dense.frobenius(step) / dense.frobenius(marginals[k]))
            marginals[k] = marginals[k] + step
            left = _extended(left, cores[k], weights[k], marginals[k])
        has_settled = not 0 < change < _PROGRESS**2 * changes[-2] and change < settled
        if has_settled or is_enough(marginals):
            break
        changes.append(change)
        axes.reverse()
        cores = [core.flipped for core in cores]
    return marginals


def _extended(environment: np.ndarray, core: Core, weights: np.ndarray, marginal: np.ndarray) -> np.ndarray:
    return (weights.conj() @ half_product(environment, core, marginal[None, :, None]))[None, :, None]


def _step(solver: DeflatedSolver, operator: LocalOperator, weights: np.ndarray, marginal: np.ndarray) -> np.ndarray:
    """A long implicit Euler step, which keeps a marginal positive."""
    residual = operator(marginal[None, :, None])
    norm = dense.frobenius(marginal)
    noise = _ROUNDINGS * dense.epsilon(marginal.dtype) * norm
    shift = _DAMPING * dense.frobenius(residual) / norm
    return solver.solve(operator, shift, weights[None, :, None], -residual, noise, 0.0).ravel()
