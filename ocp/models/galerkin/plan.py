"""The methods that "auto" tries for the linear systems, in order, and the memory that each needs."""

import math

import numpy as np

import lowrank as lr
from lowrank.runtime.memory import fits_in_memory
from ocp.models.galerkin.system import GalerkinSystem
from ocp.problem.statement import Method

# With fewer polynomials, a low-rank basis costs more than it saves.
_LOW_RANK_FROM = 16
# Factors of fewer numbers than the first take less time than a hard solve by `full`. More than the second take minutes.
_QUICK_DIRECT_NUMBERS = 10_000_000
MAX_DIRECT_NUMBERS = 100_000_000

# The peak memory, as measured in 2-D and 3-D and rounded down: copies of a basis of the usual rank, and numbers for
# each entry of the mean matrix.
_BASIS_COPIES = 6
_USUAL_RANK = 40
_MEAN_MATRIX_COPIES = 8
# Beside its basis, GMRES holds the iterate, the best iterate, right-hand sides, a residual and products.
_WORK_ARRAYS = 8

# GMRES stagnates with a cycle below the shortest, and most solves end within the usual one. A strong random wind or
# risk aversion spreads the spectrum, and then only a long cycle converges.
_SHORTEST_RESTART = 4
_USUAL_RESTART = 30
_LONGEST_RESTART = 250
# In a basis of more numbers, 2 GB, orthogonalising costs more than a longer cycle gains.
_MAX_BASIS_NUMBERS = 250_000_000


def plan(system: GalerkinSystem) -> list[Method]:
    """Each method takes over if the one before fails. A first one that cannot fit in memory is refused at once."""
    solver = system.setting.problem.solver
    polynomials = math.prod(system.chaos.shape)
    first: Method
    if solver.method != "auto":
        first = solver.method
    elif solver.system == "paper":
        first = "gmres"
    elif polynomials >= _LOW_RANK_FROM:
        first = "projection"
    else:
        first = "full"
    _require_memory(system, first)

    methods: list[Method] = [first]
    if solver.method == "auto" and solver.system == "reduced" and solver.max_rank is None:
        factors = _stored_numbers(system, "direct")
        can_factorise = factors <= MAX_DIRECT_NUMBERS and fits_in_memory(factors, float)
        is_direct_quicker = can_factorise and factors <= _QUICK_DIRECT_NUMBERS
        if first != "full" and not is_direct_quicker and fits_in_memory(_stored_numbers(system, "full"), float):
            methods.append("full")
        if can_factorise:
            methods.append("direct")
    return methods


def restart_length(entries: int) -> int:
    """The longest useful GMRES cycle whose full arrays of so many `entries` take at most a quarter of the memory."""
    longest = np.clip(_MAX_BASIS_NUMBERS // entries, _USUAL_RESTART, _LONGEST_RESTART)
    for length in range(longest, _SHORTEST_RESTART, -1):
        if fits_in_memory(4 * entries * (length + _WORK_ARRAYS), float):
            return length
    return _SHORTEST_RESTART


def _require_memory(system: GalerkinSystem, method: Method) -> None:
    polynomials = math.prod(system.chaos.shape)
    shown = min(polynomials, 10**300)  # a tensor chaos may have more than a float can hold
    what = f"method {method} with {system.space.size:,} × {shown:.6g} state unknowns"
    could_be_low_rank = method in ("full", "direct") and polynomials > 1
    remedy = "use solver.method = 'projection'" if could_be_low_rank else "use a coarser mesh"
    lr.require_memory(_stored_numbers(system, method), float, what, remedy)


def _stored_numbers(system: GalerkinSystem, method: Method) -> int:
    """That the method is sure to need."""
    space = system.space
    polynomials = math.prod(system.chaos.shape)
    blocks = 2 if system.setting.has_control else 1
    if method == "direct":
        # The fill of nested dissection, where each entry becomes a nearly full block over the polynomials.
        fill = math.log2(space.size) if space.dimension == 2 else space.size ** (1 / 3)
        return int(space.size * space.local_size * fill) * (blocks * polynomials) ** 2
    if method == "full":
        columns = polynomials * (_WORK_ARRAYS + _SHORTEST_RESTART)
    else:
        columns = _BASIS_COPIES * min(polynomials, _USUAL_RANK)
    matrices = system.equation.matrices
    per_block = space.size * columns + _MEAN_MATRIX_COPIES * matrices[()].nnz
    return blocks * per_block + sum(matrix.nnz for matrix in matrices.values())
