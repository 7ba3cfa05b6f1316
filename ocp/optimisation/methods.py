"""The choice of a method, and each method as a call into `lowrank`."""

import contextlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import lowrank as lr
from ocp.optimisation.correction import Correction
from ocp.optimisation.discrete import DiscreteProblem
from ocp.problem.statement import Method, Solver

# GMRES usually needs under 50 steps with the mean-based preconditioner; after `direct` it only refines.
_DEFAULT_MAXITER = {"gmres": 600, "full": 600, "direct": 20}
_RESTART, _LEAST_RESTART = 30, 4  # most solves end within one full cycle; a shorter one than the least stagnates
_WORK_ARRAYS = 8  # beside the basis: iterate, best iterate, right-hand sides, residual and products
_LOW_RANK_FROM = 16  # polynomials; with fewer, a basis costs more than it saves


class System(NamedTuple):
    operator: lr.Operator
    rhs: lr.BlockVector
    preconditioner: lr.Operator


def candidates(discrete: DiscreteProblem) -> list[Method]:
    """The methods to try while they stagnate or break down. One that cannot fit in memory is refused at once."""
    solver = discrete.problem.solver
    first = solver.method
    if first == "auto":
        many = math.prod(discrete.chaos.shape) >= _LOW_RANK_FROM
        first = "gmres" if solver.system == "paper" else "projection" if many else "full"
    _require_room(discrete, first)
    if (solver.method, first, solver.max_rank) == ("auto", "projection", None):
        with contextlib.suppress(MemoryError):
            _require_room(discrete, "full")
            return [first, "full"]
    return [first]


def _require_room(discrete: DiscreteProblem, method: str) -> None:
    size, count = discrete.space.size, math.prod(discrete.chaos.shape)
    blocks = 1 if discrete.problem.objective is None else 2
    what, remedy = (
        f"method {method} with {size:,} × {min(count, 10**300):.6g} state unknowns",
        "use solver.method = 'projection'",
    )
    if method == "full":
        lr.require_memory(blocks * size * count * (_WORK_ARRAYS + _LEAST_RESTART), float, what, remedy)
    elif method == "direct":
        # Each entry of the spatial factors becomes a nearly full block over the polynomials.
        fill = (
            size * discrete.space.local_size * (math.log2(size) if discrete.space.dimension == 2 else size ** (1 / 3))
        )
        lr.require_memory(int(fill * (blocks * count) ** 2), float, what, remedy)


def restart_length(entries: int) -> int:
    """The longest GMRES cycle whose full arrays take a quarter of the memory at most."""
    for length in range(_RESTART, _LEAST_RESTART, -1):
        try:
            lr.require_memory(4 * entries * (length + _WORK_ARRAYS), float, "GMRES", "")
            return length
        except MemoryError:
            continue
    return _LEAST_RESTART


def dense(vector: lr.BlockVector) -> lr.BlockVector:
    return lr.BlockVector(block if isinstance(block, np.ndarray) else block.to_dense() for block in vector)


def solve_reduced(
    system: Correction | System, method: str, solver: Solver, x0: Any, callback: Callable[[lr.Step], object]
) -> lr.Result:
    rhs, restart = system.rhs, None
    if method in ("full", "direct"):
        rhs, restart = dense(rhs), restart_length(system.operator.shape[0])
    if method == "direct":
        x0 = lr.inverse(system.operator) @ rhs
    return lr.solve(
        system.operator,
        rhs,
        "projection" if method == "projection" else "amen" if method == "amen" else "gmres",
        system.preconditioner,
        solver.rtol,
        x0,
        _DEFAULT_MAXITER.get(method) if solver.maxiter is None else solver.maxiter,
        callback,
        check=False,
        max_rank=None if method in ("full", "direct") else solver.max_rank,
        restart=restart,
        preconditioned_residual=True,
    )
