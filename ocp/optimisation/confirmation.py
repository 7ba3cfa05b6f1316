"""The check of a solve whose residual may understate its error: it goes on, until the figures stand still.

The preconditioned residual measures the error only while the mean problem resembles the whole. With a strong random
wind, a high risk aversion or an almost bang-bang control, the error can be a thousand times larger.
"""

import dataclasses

import numpy as np

import lowrank as lr
from ocp.optimisation.discrete import DiscreteProblem
from ocp.optimisation.driver import Driver
from ocp.optimisation.figures import functions_and_costs

# Signs of doubt. On the family of tests/regimes.py, solves without any were within a few times rtol.
_STEPS_PER_DIGIT = {"projection": 3, "amen": 3, "gmres": 8, "full": 8}
_LEAST_SIZE, _FEW_ACTIVE_SETS = 0.2, 3
_FINER, _AGREEMENT, _PROMISE = 10, 3, 10  # the next solve's gain; and changes, in rtol, that confirm and that refute
_MOST_JUMP = 1e-3  # a block that is smaller still may be rounding
_FINEST, _NOISE = 1e-11, 1e-12  # a residual that rounding allows; and the share of a square that is rounding


def _size(driver: Driver) -> float:
    """Of the smaller block of the correction, in the units that perturbation theory gave it."""
    return min(lr.norm(block) for block in driver.result.x) if driver.law else 1.0


def _is_doubtful(driver: Driver) -> bool:
    if driver.method == "direct" or driver.amplitudes is not None or not driver.history[-1].iteration:
        return False  # actuators check their own gradient
    return (
        driver.longest_solve > _STEPS_PER_DIGIT[driver.method] * max(-np.log10(driver.solver.rtol), 2)
        or _size(driver) < _LEAST_SIZE
        or (driver.bounded is not None and driver.bounded.steps > _FEW_ACTIVE_SETS)
    )


def _figures(discrete: DiscreteProblem, driver: Driver) -> np.ndarray:
    """The variance, the cost and the control's part of it, each no smaller than its rounding error."""
    with np.errstate(over="ignore", invalid="ignore"):
        found = functions_and_costs(discrete, driver)
    noise, objective = _NOISE * np.square(lr.norm(discrete.chaos.mean(found["x"]))), discrete.problem.objective
    if objective is None:
        return np.array([found["total_variance"] + noise])
    effort = objective.regularization * found["control_norm_squared"] if found["cost"] > noise else 0.0
    return np.array([found["total_variance"] + noise, found["cost"] + noise, effort + _NOISE * (found["cost"] + noise)])


def confirmed(discrete: DiscreteProblem, driver: Driver) -> Driver:
    """The `driver`, or one that went on from it. If the figures did not settle, that one has not converged."""
    solver = discrete.problem.solver
    if not driver.succeeded or not _is_doubtful(driver):
        return driver
    figures = _figures(discrete, driver)
    while driver.solver.rtol >= _FINER * _FINEST:
        reached = min(driver.solver.rtol, driver.result.residual)  # a goal that is met already would move nothing
        goal = max(min(reached / _FINER, solver.rtol * max(_size(driver), _MOST_JUMP)), _FINEST)
        finer, before = driver.continued(goal), figures
        figures = _figures(discrete, finer)
        with np.errstate(all="ignore"):
            change = float(np.nan_to_num(np.abs(figures - before) / np.maximum(figures, before)).max())
        if finer.result.status == "max_rank":  # then the figures stand still, right or wrong
            change = max(change, finer.result.residual / max(_size(finer), finer.result.residual))
        if not finer.succeeded or finer.solver.rtol < _FINER * _FINEST:
            return driver if change <= _PROMISE * solver.rtol else _refuted(finer, change)
        if change <= _AGREEMENT * solver.rtol and finer.result.residual <= _PROMISE * solver.rtol * _size(finer):
            return driver if solver.system == "paper" else finer  # which shows the steps of P₀ alone, if they sufficed
        driver = finer
    return driver


def _refuted(driver: Driver, change: float) -> Driver:
    status = "stagnation" if driver.result.converged else driver.result.status
    driver.result = dataclasses.replace(driver.result, status=status, residual=max(change, driver.result.residual))
    return driver
