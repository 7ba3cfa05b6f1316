"""The content of the paper's eight figures."""

from common import ROOT
from matplotlib.figure import Figure
from paper_runs import distance_squared, solve

import ocp

FOLDER = ROOT / "out" / "paper"
MUS = (1, 1e-2, 1e-4, 1e-6)


def panels(rows, columns):
    figure = Figure(figsize=(4.6 * columns, 3.8 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def fields(name, rows):
    """Each row is a list of (title, random function), whose mean is drawn."""
    figure, grid = panels(len(rows), len(rows[0]))
    for line, row in zip(grid, rows):
        for axes, (title, function) in zip(line, row):
            ocp.draw_field(axes, function.space, function.mean, title)
    figure.savefig(FOLDER / name)


def three_fields(solution, label=""):
    return [(f"E[y] {label}", solution.state), (f"target {label}", solution.target), (f"u {label}", solution.control)]


def draw_histories(axes, solutions, title):
    for label, solution in solutions.items():
        axes.semilogy(*zip(*((step.iteration, step.residual) for step in solution.history)), label=label)
    axes.set(title=title, xlabel="iteration (a rise starts the next linear solve)", ylabel="relative residual")
    axes.legend()


def low_against_full(name, problem, parameter, symbol, values, **settings):
    """Cost, tracking and the convergence of low-rank GMRES with P₀, as one parameter varies."""
    low = {value: solve(problem, system="paper", **{parameter: value}, **settings) for value in values}
    full = {value: solve(problem, method="full", **{parameter: value}, **settings) for value in values}
    figure, ((*curves, last),) = panels(1, 3)
    for axes, figure_name in zip(curves, ("cost", "tracking")):
        for label, solutions, style in (("full rank", full, "-"), ("low rank", low, "o")):
            axes.loglog(values, [getattr(s, figure_name) for s in solutions.values()], style, label=label)
        axes.set(title=figure_name, xlabel=symbol)
        axes.legend()
    draw_histories(last, {f"{symbol} = {value:g}": s for value, s in low.items()}, "GMRES with P₀")
    figure.savefig(FOLDER / name)


def risk_aversion():
    figure, (line,) = panels(1, 2)
    for axes, kappa in zip(line, (0.05, 0.5)):
        settings = {"terms": 5, "mu": 1, "kappa": kappa, "kind": "stochastic", "system": "paper"}
        draw_histories(
            axes, {f"γ = {g}": solve("random_diffusion", gamma=g, **settings) for g in (0, 4)}, f"κ = {kappa}"
        )
    figure.savefig(FOLDER / "3-convergence-by-gamma.png")


def mean_velocity():
    means, (figure, (line,)) = (1, 10, 20, 40), panels(1, 3)
    pairs = [
        (solve("random_convection", mean=m, system="paper"), solve("random_convection", mean=m, method="full"))
        for m in means
    ]
    series = {
        "tracking, full rank": [full.tracking for _, full in pairs],
        "tracking, low rank": [low.tracking for low, _ in pairs],
        "‖low − full‖²": [distance_squared(*pair) for pair in pairs],
    }
    for axes, (title, values) in zip(line, series.items()):
        axes.semilogy(means, values, "o-")
        axes.set(title=title, xlabel="mean of η")
    figure.savefig(FOLDER / "7-low-against-full.png")


def draw_all():
    FOLDER.mkdir(parents=True, exist_ok=True)
    by_nu = {nu: solve("random_diffusion", nu=nu, kappa=0.05, mu=1) for nu in (1, 1e-2, 1e-4)}
    fields("1-fields-by-nu.png", [three_fields(solution, f"(ν = {nu:g})") for nu, solution in by_nu.items()])
    low_against_full("2-by-kappa.png", "random_diffusion", "kappa", "κ", (0.05, 0.25, 0.5), gamma=0)
    risk_aversion()
    by_mu = {mu: solve("random_convection", mu=mu) for mu in MUS}
    fields(
        "4-state-by-mu.png",
        [[*((f"E[y] (μ = {mu:g})", s.state) for mu, s in by_mu.items()), ("target", by_mu[1].target)]],
    )
    fields("5-control-by-mu.png", [[(f"u (μ = {mu:g})", s.control) for mu, s in by_mu.items()]])
    low_against_full("6-by-mu.png", "random_convection", "mu", "μ", MUS)
    mean_velocity()
    fields("8-bounded.png", [three_fields(solve("bounded_control", projection="nodal"))])
    print(f"\nThe figures are in {FOLDER.relative_to(ROOT)}.")
