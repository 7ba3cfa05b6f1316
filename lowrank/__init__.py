"""Low-rank linear algebra: factored matrices, tensor trains, Kronecker operators, and solvers for all of them."""

from lowrank.algebra import Sum, Vector, combine, inner, norm, truncate
from lowrank.checks import require_memory
from lowrank.formats.block import BlockVector
from lowrank.formats.matrix import LowRankMatrix
from lowrank.operators.base import Operator
from lowrank.operators.block import BlockOperator
from lowrank.operators.kronecker import KroneckerOperator
from lowrank.preconditioners.blocks import block_diagonal, block_triangular
from lowrank.preconditioners.inverse import inverse
from lowrank.preconditioners.mean_based import mean_based
from lowrank.solvers.result import ConvergenceError, Result, Step
from lowrank.solvers.solve import solve

trprod = inner

__all__ = [
    "BlockOperator",
    "BlockVector",
    "ConvergenceError",
    "KroneckerOperator",
    "LowRankMatrix",
    "Operator",
    "Result",
    "Step",
    "Sum",
    "Vector",
    "block_diagonal",
    "block_triangular",
    "combine",
    "inner",
    "inverse",
    "mean_based",
    "norm",
    "require_memory",
    "solve",
    "trprod",
    "truncate",
]
