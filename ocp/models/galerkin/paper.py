"""The 3×3 system of Çiloğlu and Yücel for state, control and adjoint, with their block-diagonal preconditioner P₀.

P₀ = diag(G, μ, K G⁻¹ Kᵀ). G is 1 on the mean and 1 + γ on the fluctuation, and K is the mean operator plus
√((1 + γ)/μ) on the controlled unknowns. It is applied split, as L⁻¹·L⁻ᵀ with P₀ = L Lᵀ. The Krylov space is the same,
and truncation then treats the blocks evenly.
"""

import dataclasses
import math
from functools import partial

import lowrank as lr
from ocp.models.galerkin.correction import Correction
from ocp.models.galerkin.equations import OptimalitySystem
from ocp.models.galerkin.linear import LinearSolver, dense
from ocp.models.galerkin.plan import restart_length
from ocp.models.history import Callback

# P₀ needs several times the steps of the mean-based preconditioner.
_DEFAULT_MAXITER = 1500


def _split_system(equations: OptimalitySystem) -> tuple[lr.Operator, lr.BlockOperator]:
    """The symmetrically preconditioned system, and L⁻¹."""
    system = equations.system
    chaos = system.chaos
    root_mu = equations.root_mu
    root_g = math.sqrt(1 + system.setting.cost.terms[0].risk_aversion)
    state, adjoint = system.operators(chaos)
    identity = chaos.weighting(system.identity)
    gain = equations.control_block(chaos)
    saddle_point = lr.BlockOperator(
        [
            [system.cost.hessian(chaos), None, -adjoint],
            [None, root_mu**2 * identity, gain],
            [-state, identity, None],
        ]
    )
    shifted_mean = chaos.weighting(system.equation.matrices[()]) + root_g / root_mu * gain
    inverse_root_g = chaos.weighting(system.identity, 1.0, 1 / root_g)
    inverse_l = lr.block_diagonal([inverse_root_g, identity / root_mu, lr.mean_based(shifted_mean @ inverse_root_g)])
    return inverse_l @ (saddle_point @ inverse_l.T), inverse_l


def solve_paper_system(correction: Correction, linear: LinearSolver, callback: Callback) -> lr.Result:
    """GMRES on the paper's system, until the residual of the `correction`, which judges all methods, is below rtol."""
    equations = correction.equations
    assert isinstance(equations, OptimalitySystem)
    settings = equations.system.setting.problem.solver
    operator, inverse_l = _split_system(equations)
    rhs = dense(correction.rhs) if linear.keeps_full_arrays else correction.rhs
    paper_rhs = lr.truncate(inverse_l @ lr.BlockVector([-equations.root_mu * rhs[1], 0.0 * rhs[0], -rhs[0]]), 0.0)
    maxiter = _DEFAULT_MAXITER if settings.maxiter is None else settings.maxiter

    def judged(x: lr.BlockVector) -> lr.Result:
        state, _, adjoint = lr.truncate(inverse_l.T @ x, 0.0)
        return lr.solve(
            correction.operator,
            rhs,
            "gmres",
            correction.preconditioner,
            linear.rtol,
            x0=correction.in_units(lr.BlockVector([state, adjoint / equations.root_mu])),
            maxiter=0,
            check=False,
            preconditioned_residual=True,
        )

    def report(iterations_before: int, step: lr.Step) -> None:
        if callback:
            callback(step._replace(iteration=iterations_before + step.iteration))

    x = None
    paper_rtol = linear.rtol
    iterations = 0
    history: list[lr.Step] = []
    while True:
        own = lr.solve(
            operator,
            paper_rhs,
            "gmres",
            rtol=paper_rtol,
            x0=x,
            maxiter=maxiter - iterations,
            callback=partial(report, iterations),
            check=False,
            max_rank=None if linear.keeps_full_arrays else settings.max_rank,
            restart=restart_length(operator.shape[0]) if linear.keeps_full_arrays else None,
        )
        new_steps = own.history[1:] if history else own.history
        history += [step._replace(iteration=iterations + step.iteration) for step in new_steps]
        iterations += own.iterations
        x = own.x

        shared = judged(x)
        if shared.converged or not own.converged:
            verdict = shared if shared.converged else own
            return dataclasses.replace(
                shared, status=verdict.status, message=verdict.message, iterations=iterations, history=tuple(history)
            )
        # The two residuals fall together. Aim at half of the tolerance.
        paper_rtol = own.residual * 0.5 * linear.rtol / shared.residual
