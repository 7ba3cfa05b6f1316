"""Control problems across units, contrast, Péclet number, μ, γ and bounds, each judged by method `direct`."""

import dataclasses
import warnings

import numpy as np

import ocp

FIGURES = "cost", "total_variance", "control_norm_squared"
WINDS = {
    "none": ("0", "0"),
    "straight": ("s", "0.4 * t"),
    "circling": (
        "s * 2 * Y * (1 - X^2) + 0.2 * t * sin(pi * X) * cos(pi * Y)",
        "-s * 2 * X * (1 - Y^2) - 0.2 * t * cos(pi * X) * sin(pi * Y)",
    ),
}
REGIONS = {"insert": "abs(X + 0.3) < 0.4 and abs(Y) < 0.6", "source": "X < 0 and Y < 0.2", "sensor": "X > 0.3"}


def member(seed):
    """A problem, and a line that describes it."""
    rng = np.random.default_rng(seed)
    length, unit, diffusion = 10.0 ** rng.uniform([-3, -6, -6], [3, 6, 3])
    wind, contrast = rng.choice(list(WINDS)), 10.0 ** rng.uniform(-4, 4) if rng.random() < 0.5 else 1
    peclet = 0 if wind == "none" else 10 ** rng.uniform(0, 4)
    price, risk = 10 ** rng.uniform(-9, 0), rng.choice([0, 1, 10, 100, 1000])
    force = unit * diffusion * (1 + peclet) / length**2  # a source that moves the state by about `unit`

    def scaled(text):
        return text.replace("X", f"(x / {length})").replace("Y", f"(y / {length})")

    kind = rng.choice(["free", "free", "stochastic", "box", "box", "one side"])
    limit, offset = force * 10 ** rng.uniform(-1, 1.5), unit * rng.choice([0, 0, 300])
    bounds = {
        "box": {"lower": -limit, "upper": limit},
        "one side": {"upper": 0.0},
        "stochastic": {"kind": "stochastic"},
    }
    cells = 4 if kind in ("box", "one side") else 6  # `direct` factorises again for each active set
    acts, sees = rng.choice([None, "source"]), rng.choice([None, "sensor"])
    walls = ocp.Robin(h := diffusion / length, f"{h * offset}") if rng.random() < 0.3 else ocp.Dirichlet(offset)
    problem = ocp.Problem(
        mesh=ocp.rectangle([[-length, length]] * 2, [cells, cells]),
        regions={name: scaled(text).replace(" and ", ") * (").join("()") for name, text in REGIONS.items()},
        random={
            "k": ocp.Uniform(1 - (spread := rng.uniform(0.02, 0.6)), 1 + spread),
            "s": ocp.Uniform(0.6, 1.4),
            "t": ocp.Uniform(-1, 1),
        },
        equation=ocp.Equation(
            diffusion={"insert": f"{diffusion * contrast} * s", "default": f"{diffusion} * k"},
            velocity=[f"{peclet * diffusion / length} * ({scaled(each)})" for each in WINDS[wind]],
            source=scaled(f"{force} * (1 + 0.2 * t) * exp(-8 * ((X + 0.4)^2 + (Y - 0.3)^2))"),
        ),
        boundary={"right": ocp.Dirichlet(offset + unit * rng.choice([0, 1])), "default": walls},
        objective=ocp.Objective(
            target=scaled(f"{offset} + {unit} * {rng.choice(['0.3', 'sin(2 * X) * cos(Y)'])}"),
            regularization=price * (unit / force) ** 2,
            risk_aversion=float(risk),
            region=sees,
        ),
        control=ocp.Control(region=acts, **bounds.get(kind, {})),
        chaos_degree=3,
        mesh_estimate=False,
    )
    line = f"{kind} control in {acts}, seen in {sees}, {wind} wind, Péclet {peclet:.0f}, contrast {contrast:.0e}, "
    return problem, line + f"μ {price:.0e}, γ {risk}, offset {offset / unit:.0f}"


def outcome(seed):
    problem, line = member(seed)
    with warnings.catch_warnings(action="ignore"):
        found = ocp.solve(problem, check=False)
        if not found.converged:
            return "unsolved", f"{line}: {found.message}"
        right = ocp.solve(dataclasses.replace(problem, solver=ocp.Solver(method="direct", rtol=1e-6)), check=False)
    if not right.residual <= 1e-4:
        return "unjudged", f"{line}: {right.message}"
    errors = [abs(getattr(found, name) - getattr(right, name)) / (getattr(right, name) or 1) for name in FIGURES]
    told = f"{line}: error {max(errors):.0e}, {found.message}, {found.active_set_steps} steps"
    return "solved" if max(errors) <= 10 * problem.solver.rtol else "wrong", told
