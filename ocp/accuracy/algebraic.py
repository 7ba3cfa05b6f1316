"""The check of a solve whose residual may understate its error: it goes on, until the figures stand still.

The preconditioned residual measures the error only while the mean problem resembles the whole. With a strong random
wind, a high risk aversion or an almost bang-bang control, the error can be a thousand times larger.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

import lowrank as lr
from ocp.models.galerkin.model import Driver
from ocp.models.galerkin.results import functions_and_costs
from ocp.models.galerkin.system import DiscreteProblem

# Signs of doubt. On the family of tests/regimes.py, solves without any were within a few times rtol.
_STEPS_PER_DIGIT = {"projection": 3, "amen": 3, "gmres": 8, "full": 8}
_LEAST_SIZE, _FEW_ACTIVE_SETS = 0.2, 3
_FINER, _AGREEMENT, _PROMISE = 10, 3, 10  # the next solve's gain; and changes, in rtol, that confirm and that refute
# The share of a block's error that reaches a tiny part of it, and of the adjoint's fluctuation its mean. On that family
# it was at most 0.05, and 0.007 for both at once.
_LEAK = 0.1
_MOST_JUMP = 1e-3  # a block that is smaller still may be rounding
_FINEST, _NOISE = 1e-11, 1e-12  # a residual that rounding allows; and the share of a square that is rounding


class Answer(NamedTuple):
    driver: Driver
    fields: dict[str, Any]


def _answer(discrete: DiscreteProblem, driver: Driver) -> Answer:
    with np.errstate(over="ignore", invalid="ignore"):
        return Answer(driver, functions_and_costs(discrete, driver))


def _size(discrete: DiscreteProblem, answer: Answer) -> float:
    """Of the smallest part that the figures rest on, in the units that perturbation theory gave it.

    The parts are the blocks of the correction, the observed fluctuation, and the control.
    """
    (driver, fields), objective = answer, discrete.problem.objective
    if objective is None or driver.scales is None:
        return 1.0
    ((_, state), (mean_adjoint, adjoint)), excess = driver.scales
    blocks = [lr.norm(block) for block in driver.result.x]
    parts = np.sqrt([fields["total_variance"], objective.regularization * fields["control_norm_squared"]])
    # The residual was relative to the largest block, and `excess` times finer than rtol.
    shares = parts * excess / max(1, *blocks) / [_LEAK * state, _LEAK * max(mean_adjoint, _LEAK * adjoint)]
    return min([*blocks, *np.maximum(shares[shares > 0], _MOST_JUMP)])


def _is_doubtful(discrete: DiscreteProblem, answer: Answer) -> bool:
    driver = answer.driver
    if driver.method == "direct" or driver.amplitudes is not None or not driver.history[-1].iteration:
        return False  # actuators check their own gradient
    return (
        driver.longest_solve > _STEPS_PER_DIGIT[driver.method] * max(-np.log10(driver.solver.rtol), 2)
        or _size(discrete, answer) < _LEAST_SIZE
        or (driver.bounded is not None and driver.bounded.steps > _FEW_ACTIVE_SETS)
    )


def _figures(discrete: DiscreteProblem, answer: Answer) -> np.ndarray:
    """The variance, the cost and the control's part of it, each no smaller than its rounding error."""
    found, objective = answer.fields, discrete.problem.objective
    noise = _NOISE * np.square(lr.norm(discrete.chaos.mean(found["x"])))
    if objective is None:
        return np.array([found["total_variance"] + noise])
    effort = objective.regularization * found["control_norm_squared"] if found["cost"] > noise else 0.0
    return np.array([found["total_variance"] + noise, found["cost"] + noise, effort + _NOISE * (found["cost"] + noise)])


def confirmed(discrete: DiscreteProblem, driver: Driver) -> Answer:
    """That of `driver`, or of one that went on from it. If the figures did not settle, that one has not converged."""
    solver, answer = discrete.problem.solver, _answer(discrete, driver)
    if not driver.succeeded or not _is_doubtful(discrete, answer):
        return answer
    while driver.solver.rtol >= _FINER * _FINEST:
        reached = min(driver.solver.rtol, driver.result.residual)  # a goal that is met already would move nothing
        goal = max(min(reached / _FINER, solver.rtol * max(_size(discrete, answer), _MOST_JUMP)), _FINEST)
        driver = driver.continued(goal)
        finer = _answer(discrete, driver)
        before, after = _figures(discrete, answer), _figures(discrete, finer)
        residual, size = driver.result.residual, _size(discrete, finer)
        with np.errstate(all="ignore"):
            change = float(np.nan_to_num(np.abs(after - before) / np.maximum(after, before)).max())
        if driver.result.status == "max_rank":  # then the figures stand still, right or wrong
            change = max(change, residual / max(size, residual))
        if not driver.succeeded or driver.solver.rtol < _FINER * _FINEST:
            return answer if change <= _PROMISE * solver.rtol else _refuted(finer, change)
        if change <= _AGREEMENT * solver.rtol and residual <= _PROMISE * solver.rtol * size:
            return answer if solver.system == "paper" else finer  # which shows the steps of P₀ alone, if they sufficed
        answer = finer
    return answer


def _refuted(answer: Answer, change: float) -> Answer:
    driver = answer.driver
    status = "stagnation" if driver.result.converged else driver.result.status
    driver.result = dataclasses.replace(driver.result, status=status, residual=max(change, driver.result.residual))
    return answer
