"""Measured orders for state, adjoint and control in h, and the decay of their errors in the chaos degree."""

import dataclasses

import numpy as np
from common import ROOT, print_table

import ocp

MU, AMPLITUDE = 1e-2, 10.0


def manufactured(cells, upper):
    """With s = sin πx sin πy, the solution is y = s, p = −μ·10s and u = min(10s, upper), for a random diffusivity."""
    s, along = "sin(pi*x) * sin(pi*y)", "pi * sin(pi * (x + y))"
    control = f"{AMPLITUDE} * {s}" if upper is None else f"min({AMPLITUDE} * {s}, {upper})"
    return ocp.Problem(
        mesh=ocp.rectangle([[0, 1], [0, 1]], [cells, cells]),
        mesh_estimate=False,
        random={"a": ocp.Uniform(0.5, 1.5)},
        equation=ocp.Equation(diffusion="a", velocity=[1, 1], source=f"a * 2 * pi^2 * {s} + {along} - {control}"),
        objective=ocp.Objective(target=f"{s} + {MU * AMPLITUDE} * (a * 2 * pi^2 * {s} - {along})", regularization=MU),
        control=ocp.Control(upper=upper),
        solver=ocp.Solver(rtol=1e-6),
    )


def errors(cells, upper):
    """State and adjoint in L² and in the broken H¹ seminorm, then the control in L², of their means."""
    solution = ocp.solve(manufactured(cells, upper))
    quadrature = solution.space.cells
    x, y = np.pi * quadrature.sites.points
    s, slope = np.sin(x) * np.sin(y), np.pi * np.stack([np.cos(x) * np.sin(y), np.sin(x) * np.cos(y)], axis=2)

    def distance(function, table, exact):
        local = solution.space.coefficients(function.mean).reshape(len(s), -1)
        difference = np.einsum("c...i,ci->c...", table, local) - exact
        return np.sqrt(np.einsum("cq,cq...->...", quadrature.weights, difference**2).sum())

    found = []
    for function, scale in ((solution.state, 1), (solution.adjoint, -MU * AMPLITUDE)):
        found += [
            distance(function, quadrature.values, scale * s),
            distance(function, quadrature.gradients, scale * slope),
        ]
    return np.array([*found, distance(solution.control, quadrature.values, np.minimum(AMPLITUDE * s, upper or np.inf))])


def in_h():
    rows = []
    for name, upper in (("no bounds", None), ("u ≤ 6", 6.0)):
        by_mesh = {cells: errors(cells, upper) for cells in (16, 32, 64, 128)}
        rows += [
            [name, f"{c // 2} → {c}", *(f"{r:.2f}" for r in np.log2(by_mesh[c // 2] / by_mesh[c]))]
            for c in (32, 64, 128)
        ]
    print_table("Orders in h", ["", "cells", "y, L²", "y, H¹", "p, L²", "p, H¹", "u, L²"], rows)


def in_degree():
    settings = {"random.eta.std": 0.3, "mesh.cells": [16, 16], "solver.rtol": 1e-10}
    problem = ocp.load_problem(ROOT / "examples" / "random_diffusion.toml", settings)
    solutions = {q: ocp.solve(dataclasses.replace(problem, chaos_degree=q)) for q in (1, 2, 3, 4, 5, 6, 12)}
    exact = solutions.pop(12)

    def error(solution, name):
        ours, theirs = (getattr(each, name).coefficients for each in (solution, exact))
        ours, theirs = (x if isinstance(x, np.ndarray) else x.to_dense() for x in (ours, theirs))
        # Polynomials are ordered by degree, so a lower chaos is the start of a higher one.
        padded = np.pad(ours, [(0, 0), (0, theirs.shape[1] - ours.shape[1])])
        return f"{np.linalg.norm(padded - theirs) / np.linalg.norm(theirs):.1e}"

    names = ["state", "adjoint", "control"]
    print_table(
        "Relative errors", ["degree", *names], [[q, *(error(s, n) for n in names)] for q, s in solutions.items()]
    )


if __name__ == "__main__":
    in_h()
    in_degree()
