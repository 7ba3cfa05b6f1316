"""The choice of a method, and each method as a call into `lowrank`."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import lowrank as lr
from lowrank.runtime.memory import fits_in_memory
from ocp.models.galerkin.correction import Correction
from ocp.models.galerkin.system import DiscreteProblem
from ocp.problem.statement import Method, Solver

# GMRES usually needs under 50 steps with the mean-based preconditioner; after `direct` it only refines.
_DEFAULT_MAXITER = {"gmres": 600, "full": 1000, "direct": 20}
# Most solves end within the usual cycle, and one below the least stagnates. A strong random wind or risk aversion
# spreads the spectrum, and then only a long cycle converges.
_LEAST_RESTART, _USUAL_RESTART, _LONGEST_RESTART = 4, 30, 250
_LONG_BASIS = 250_000_000  # numbers: beyond 2 GB, orthogonalising costs more than the longer cycle gains
_WORK_ARRAYS = 8  # beside the basis: iterate, best iterate, right-hand sides, residual and products
# Peak memory, measured in 2-D and 3-D and rounded down: copies of a basis, and numbers for an entry of the mean matrix.
_BASIS_COPIES, _USUAL_RANK, _MEAN_COPIES = 6, 40, 8
# Numbers in the factors of `direct`. The first take less than a hard solve by `full`; beyond the second, minutes.
_TINY_FACTORS, _QUICK_FACTORS = 10_000_000, 100_000_000
_REFACTORING = 3  # with bounds, each active set needs new factors, while `full` starts from the solution before
_REFINEMENTS = 3  # each gains as many digits as the factors have; the hardest regimes that we met took two
_LOW_RANK_FROM = 16  # polynomials; with fewer, a basis costs more than it saves


class System(NamedTuple):
    operator: lr.Operator
    rhs: lr.BlockVector
    preconditioner: lr.Operator


def candidates(discrete: DiscreteProblem) -> list[Method]:
    """The methods to try while they fail. A first one that cannot fit in memory is refused at once."""
    solver = discrete.problem.solver
    size, count = discrete.space.size, math.prod(discrete.chaos.shape)
    first = solver.method
    if first == "auto":
        first = "gmres" if solver.system == "paper" else "projection" if count >= _LOW_RANK_FROM else "full"
    what = f"method {first} with {size:,} × {min(count, 10**300):.6g} state unknowns"
    remedy = "use solver.method = 'projection'" if first in ("full", "direct") and count > 1 else "use a coarser mesh"
    lr.require_memory(_numbers(discrete, first), float, what, remedy)
    found: list[Method] = [first]
    if (solver.method, solver.system, solver.max_rank) == ("auto", "reduced", None):
        factors = _numbers(discrete, "direct")
        tiny = _TINY_FACTORS / (_REFACTORING if discrete.problem.control.is_bounded else 1)
        if first != "full" and factors > tiny and fits_in_memory(_numbers(discrete, "full"), float):
            found.append("full")
        if factors <= _QUICK_FACTORS and fits_in_memory(factors, float):
            found.append("direct")
    return found


def _numbers(discrete: DiscreteProblem, method: str) -> int:
    """That the method is sure to store."""
    space, count = discrete.space, math.prod(discrete.chaos.shape)
    blocks = 1 if discrete.problem.objective is None else 2
    if method == "direct":
        # Each entry of the spatial factors becomes a nearly full block over the polynomials.
        depth = math.log2(space.size) if space.dimension == 2 else space.size ** (1 / 3)
        return int(space.size * space.local_size * depth) * (blocks * count) ** 2
    columns = count * (_WORK_ARRAYS + _LEAST_RESTART) if method == "full" else _BASIS_COPIES * min(count, _USUAL_RANK)
    matrices = discrete.galerkin.matrices
    return blocks * (space.size * columns + _MEAN_COPIES * matrices[()].nnz) + sum(m.nnz for m in matrices.values())


def restart_length(entries: int) -> int:
    """The longest GMRES cycle whose full arrays take a quarter of the memory at most."""
    for length in range(np.clip(_LONG_BASIS // entries, _USUAL_RESTART, _LONGEST_RESTART), _LEAST_RESTART, -1):
        if fits_in_memory(4 * entries * (length + _WORK_ARRAYS), float):
            return length
    return _LEAST_RESTART


def dense(vector: lr.BlockVector) -> lr.BlockVector:
    return lr.BlockVector(block if isinstance(block, np.ndarray) else block.to_dense() for block in vector)


def _by_factors(operator: lr.Operator, rhs: lr.BlockVector) -> lr.BlockVector:
    """Refined by the same factors: on a hard problem GMRES takes hundreds of steps to remove their rounding error."""
    inverse = lr.inverse(operator)
    x = inverse @ rhs
    size = lr.norm(x)
    for _ in range(_REFINEMENTS):
        change = inverse @ (rhs - operator @ x)
        before, size = size, lr.norm(change)
        if not size < 0.5 * before:
            break
        x += change
    return x


def solve_reduced(
    system: Correction | System, method: str, solver: Solver, x0: Any, callback: Callable[[lr.Step], object]
) -> lr.Result:
    rhs, restart = system.rhs, None
    if method in ("full", "direct"):
        rhs, restart = dense(rhs), restart_length(system.operator.shape[0])
    if method == "direct":
        x0 = _by_factors(system.operator, rhs)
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
