"""The paper's 3×3 system for state, control and adjoint, with its block-diagonal preconditioner P₀.

P₀ = diag(G, μ, K G⁻¹ Kᵀ), where K is the mean operator plus √((1 + γ)/μ) on the controlled unknowns. It is applied
split, as L⁻¹·L⁻ᵀ with P₀ = L Lᵀ. The Krylov space is the same, and truncation then treats the blocks evenly.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import partial

import lowrank as lr
from ocp.models.galerkin import methods
from ocp.models.galerkin.correction import Correction
from ocp.models.galerkin.equations import OptimalitySystem
from ocp.problem.statement import Solver

_DEFAULT_MAXITER = 1500  # P₀ needs several times the steps of the mean-based preconditioner


def _split_system(equations: OptimalitySystem) -> tuple[lr.Operator, lr.BlockOperator]:
    """The symmetrically preconditioned system, and L⁻¹."""
    discrete, root = equations.discrete, equations.root
    assert discrete.problem.objective
    chaos, risk = discrete.chaos, math.sqrt(1 + discrete.problem.objective.risk_aversion)
    state, adjoint = discrete.operators(chaos)
    identity, gain = chaos.weighting(discrete.identity), equations.control_block(chaos)
    system = lr.BlockOperator(
        [
            [discrete.observation(chaos), None, -adjoint],
            [None, root**2 * identity, gain],
            [-state, identity, None],
        ]
    )
    shifted = chaos.weighting(discrete.galerkin.matrices[()]) + risk / root * gain
    inverse_weight = chaos.weighting(discrete.identity, 1.0, 1 / risk)
    half = lr.block_diagonal([inverse_weight, identity / root, lr.mean_based(shifted @ inverse_weight)])
    return half @ (system @ half.T), half


def solve_paper_system(
    system: Correction, method: str, solver: Solver, callback: Callable[[lr.Step], object]
) -> lr.Result:
    """Iterate on the paper's system until the residual of `system`, which all methods share, meets the tolerance."""
    equations = system.equations
    assert isinstance(equations, OptimalitySystem)
    operator, half = _split_system(equations)
    rhs = methods.dense(system.rhs) if method == "full" else system.rhs
    paper_rhs = lr.truncate(half @ lr.BlockVector([-equations.root * rhs[1], 0.0 * rhs[0], -rhs[0]]), 0.0)
    budget = _DEFAULT_MAXITER if solver.maxiter is None else solver.maxiter
    restart = methods.restart_length(3 * system.operator.shape[0] // 2) if method == "full" else None
    x, rtol, done = None, solver.rtol, 0
    history: list[lr.Step] = []

    def report(done: int, step: lr.Step) -> None:
        callback(step._replace(iteration=done + step.iteration))

    while True:
        own = lr.solve(
            operator,
            paper_rhs,
            "gmres",
            rtol=rtol,
            x0=x,
            maxiter=budget - done,
            callback=partial(report, done),
            check=False,
            max_rank=None if method == "full" else solver.max_rank,
            restart=restart,
        )
        history += [step._replace(iteration=done + step.iteration) for step in own.history[bool(history) :]]
        x, done = own.x, done + own.iterations
        state, _, adjoint = lr.truncate(half.T @ x, 0.0)
        guess = system.unscaled(lr.BlockVector([state, adjoint / equations.root]))
        shared = lr.solve(
            system.operator,
            rhs,
            "gmres",
            system.preconditioner,
            solver.rtol,
            guess,
            maxiter=0,
            check=False,
            preconditioned_residual=True,
        )
        if shared.converged or not own.converged:
            outcome = shared if shared.converged else own
            return dataclasses.replace(
                shared, status=outcome.status, message=outcome.message, iterations=done, history=tuple(history)
            )
        rtol = own.residual * 0.5 * solver.rtol / shared.residual  # the two residuals fall together; aim at half
