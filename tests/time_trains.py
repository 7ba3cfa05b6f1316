"""A family of control problems in time with many random terms, whose trains are truncated.

Each is judged by a solve in the same chaos at a thirtieth of the tolerance. `transients.py` checks that limit itself.
"""

import warnings

import numpy as np

import ocp

# What docs/method.md allows in the cost, the variance and ‖u‖², in multiples of rtol.
ALLOWED = 10


def member(seed):
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    field = ocp.RandomField(
        covariance="separable-exponential",
        mean=1,
        std=rng.uniform(0.05, 0.2),
        correlation_length=10 ** rng.uniform(-0.5, 0.3),
        terms=int(rng.integers(4, 9)),
    )
    nu = 10 ** rng.uniform(-2, 0)
    problem = ocp.Problem(
        mesh=ocp.rectangle([[0, 1], [0, 1]], [5, 5]),
        random={"k": field},
        equation=ocp.Equation(
            capacity=pick(1, 1, "k"),
            diffusion=pick(f"{nu} * k", f"{nu} * k", nu),
            velocity=pick(None, [1, 0.3], ["2 - 4 * y", "4 * x - 2"]),
            reaction=pick("k", "10 * k", 0.1),
            source=pick("k * cos(9 * t)", "k * x * (t > 0.25)"),
        ),
        boundary={"left": ocp.Dirichlet(pick(0, "t")), "default": ocp.Neumann(0)},
        time=ocp.Time(end=1, steps=pick(16, 16, 32, 192), initial=pick(0, "x", "steady")),
        objective=ocp.Objective(
            target=pick("sin(4 * t) * x", "t > 0.5", "exp(-20 * ((x - t)^2 + (y - 0.5)^2))"),
            regularization=10 ** rng.uniform(-4, -1),
            risk_aversion=pick(0, 1, 10),
        ),
        control=pick(ocp.Control(), ocp.Control(boundary="top"), ocp.Control(actuators={"a": "x < 0.6"}, lower=0)),
        chaos_degree=2,
        mesh_estimate=False,
    )
    return problem, pick(1e-2, 1e-3, 1e-4)


def figures(solution):
    return np.array([solution.cost, solution.total_variance, solution.control_norm_squared])


def outcome(seed):
    problem, rtol = member(seed)
    with warnings.catch_warnings(action="ignore"):
        solution = ocp.solve(problem, rtol=rtol, method="projection", check=False)
        right = figures(ocp.solve(problem, rtol=rtol / 30, method="projection"))
    excess = np.max(np.abs(figures(solution) - right) / np.where(right > 0, right, 1)) / rtol
    verdict = "unsolved" if not solution.converged else "solved" if excess < ALLOWED else "wrong"
    return verdict, f"error {excess:.2g} times rtol = {rtol}, {solution.message}"
