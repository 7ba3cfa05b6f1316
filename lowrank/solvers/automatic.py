"""What "auto" tries, in order. A later plan runs only if the one before breaks down or stagnates."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lowrank.errors import InputError
from lowrank.formats.block import blocks_of
from lowrank.formats.matrix import LowRankMatrix
from lowrank.internal import terms_of
from lowrank.kernels import dense
from lowrank.operators.base import Operator
from lowrank.operators.block import grid_of, kronecker_grid
from lowrank.operators.kronecker import KroneckerOperator
from lowrank.preconditioners.laplace import laplace_inverse
from lowrank.preconditioners.mean_based import MeanBased, mean_based
from lowrank.preconditioners.mean_part import mean_diagonal
from lowrank.runtime.randomness import generator
from lowrank.solvers.alternating.amen import suits_amen
from lowrank.solvers.equations import two_terms as equations
from lowrank.solvers.projection.solver import suits_projection
from lowrank.solvers.result import MethodName
from lowrank.solvers.system import System


class Plan(NamedTuple):
    method: MethodName
    system: System
    preconditioner: str | None = None  # the name of one that was chosen for the user


def plans(system: System, x0: Any) -> Iterator[Plan]:
    given = system.preconditioner
    if given is None or isinstance(given, MeanBased):
        factored = all(isinstance(block, LowRankMatrix) for block in blocks_of(system.rhs))
        mean_dominant = given is not None or _is_mean_dominant(system.operator)
        if not mean_dominant and x0 is None and equations.suits_two_terms(system):
            yield Plan(equations.METHOD, system)
        elif mean_dominant and suits_projection(system) and (plan := _with_mean("projection", system)):
            yield plan
        if suits_amen(system):
            yield Plan("amen", system)
            return
        if not factored and given is None and (plan := _for_arrays(system, mean_dominant)):
            yield plan
    if given is None and _is_hermitian(system.operator):
        yield Plan("cg", system)
        yield Plan("minres", system)
    else:
        yield Plan("gmres", system)


def _with_mean(method: MethodName, system: System) -> Plan | None:
    if system.preconditioner is not None:
        return Plan(method, system)
    try:
        return Plan(method, dataclasses.replace(system, preconditioner=mean_based(system.operator)), "mean_based")
    except (np.linalg.LinAlgError, MemoryError):
        return None


def _for_arrays(system: System, mean_dominant: bool) -> Plan | None:
    grid = kronecker_grid(system.operator)
    if grid is None or any(len(block.row_shape) == 1 for row in grid for block in row if block):
        return None
    if mean_dominant:
        return _with_mean("gmres", system)
    if not isinstance(system.operator, KroneckerOperator):
        return None
    try:
        inverse = laplace_inverse(system.operator)
    except (InputError, np.linalg.LinAlgError):
        return None
    return Plan("gmres", dataclasses.replace(system, preconditioner=inverse), "laplace_inverse")


def _is_hermitian(operator: Operator) -> bool:
    return isinstance(operator, KroneckerOperator) and all(
        not complex(weight).imag and all(factor.is_hermitian for factor in factors)
        for weight, factors in terms_of(operator)
    )


def _is_mean_dominant(operator: Operator) -> bool:
    """Whether each later factor is near a multiple of the identity or has next to no trace, as a chaos matrix has.

    A first derivative fails as it is not Hermitian. A second has a large diagonal, yet all but annihilates constants.
    """
    if kronecker_grid(operator) is None:
        return False
    terms = [term for row in grid_of(operator) for block in row if block for term in terms_of(block)]
    for factor in {factor for term in terms for factor in term.factors[1:] if factor.diagonal is None}:
        if factor.is_explicit and not factor.is_hermitian:
            return False
        probes = np.column_stack([np.ones(factor.shape[0]), generator().choice([-1.0, 1.0], factor.shape[0])])
        smooth, rough = dense.column_norms(factor.times(probes))
        mean = abs(mean_diagonal(factor)) * np.sqrt(factor.shape[0])
        # A second difference has mean/rough = 0.82 and a vanishing smooth/mean; a mass matrix has 0.94 and 1.5.
        if mean > 0.5 * rough and smooth < 0.35 * mean:
            return False
    return True
