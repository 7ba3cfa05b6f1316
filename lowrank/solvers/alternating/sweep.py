"""The one sweep of all alternating methods, and the loop around it.

A method says how to update the active core, what losing a part of it costs, and how to measure the whole.
"""

import math
from abc import ABC, abstractmethod

import numpy as np

from lowrank.kernels import dense, triangular
from lowrank.operators.cores import half_product
from lowrank.runtime.memory import expect_large_temporaries
from lowrank.solvers.alternating.environments import Environments, LocalOperator
from lowrank.solvers.alternating.schedule import Aim, Schedule
from lowrank.solvers.alternating.truncation import Truncation
from lowrank.solvers.monitor import Monitor
from lowrank.solvers.result import Status

MOST_SWEEPS = 100  # ranks grow geometrically, so a run that needs more is crawling


class SweepMethod(ABC):
    environments: Environments
    truncation: Truncation

    def carry(self, left: np.ndarray, matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
        """What crosses a bond, between the first operator's projections. Most methods leave it alone."""
        return matrix

    def begin(self, aim: Aim) -> None:
        self.truncation.begin_sweep()

    @abstractmethod
    def update(self, tolerance: float) -> None:
        """Improve the active core."""

    @abstractmethod
    def cut(self, tolerance: float) -> np.ndarray:
        """Hand the active core to `truncation`, and return the basis that it leaves."""

    @abstractmethod
    def enrich(self, aim: Aim, rank: int) -> tuple[np.ndarray, np.ndarray | None]:
        """Directions to add to a basis of this rank, and the thin frame's next core if there is one."""


def sweep(method: SweepMethod, aim: Aim, is_updated: bool = True) -> None:
    """To the far end, and turn. Unless it is the first, a sweep starts where the last one made its final update."""
    environments = method.environments
    tolerance = aim.tolerance / math.sqrt(environments.count)
    method.begin(aim)
    if not is_updated or environments.count == 1:
        method.update(tolerance)
    for _ in range(environments.count - 1):
        basis = method.cut(tolerance)
        directions, thin = method.enrich(aim, basis.shape[1])
        environments.advance(triangular.q_factor(np.concatenate([basis, directions], 1)), thin, method.carry)
        method.update(tolerance)
    environments.turn()


class SweepSolver(SweepMethod):
    @property
    def is_spent(self) -> bool:
        """Whether it already knows that further sweeps at its greatest rank would be in vain."""
        return False

    @abstractmethod
    def measure(self, schedule: Schedule, is_last: bool) -> float:
        """Report the sweep to the monitor, and return the error that the schedule should steer by."""


def alternate(solver: SweepSolver, schedule: Schedule, monitor: Monitor, is_updated: bool = False) -> Status:
    """Sweep until the monitor is content. Returns what to blame if it is not."""
    expect_large_temporaries()
    while not monitor.exhausted(MOST_SWEEPS):
        sweep(solver, schedule.aim(solver.environments.rank), is_updated)
        monitor.iterations, is_updated = monitor.iterations + 1, True
        error = solver.measure(schedule, monitor.exhausted(MOST_SWEEPS))
        if monitor.converged:
            break
        if not math.isfinite(error):
            return "divergence"
        if schedule.stalls_at(error, solver.environments.rank) or solver.is_spent:
            return "max_rank" if solver.truncation.is_capped else "stagnation"
    return "maxiter"


def images(
    operator: LocalOperator, active: np.ndarray, weights: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Random directions in which an operator's left half leads from the active core: Hubig et al., PRB 91 (2015).

    Unlike a residual, they need no second frame, and they include terms whose other end lies far to the right.
    `weights` are for the states of the operator's next bond.
    """
    left, core, _ = operator
    rows, real = active.shape[1] * core.shape[1], active.real.dtype
    directions = np.zeros((rows, min(count, rows)), active.dtype)
    for block in active if count else ():
        probes = rng.random((len(weights), block.shape[2], directions.shape[1]), real) - 0.5
        probes *= weights[:, None, None]
        directions += dense.matmul(half_product(left, core, block), probes.reshape(-1, probes.shape[2]))
    return directions
