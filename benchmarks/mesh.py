"""What the estimate of the mesh's error costs, and what `mesh.rtol` gains over uniform refinement.

Usage: mesh.py [estimate] [room] [control] [corner]. The room needs 16 GB.
"""

import dataclasses
import itertools
import json
import sys
import warnings

import numpy as np
import skfem
from common import ONE_THREAD, ROOT, in_fresh_process, print_table
from control_runs import REFERENCE, run

import discretization
import ocp

ESTIMATED = {"mesh.estimate": True}


def estimate():
    rows = []
    for number, case in enumerate(REFERENCE, 1):
        without, whole = (run(case["problem"], case["set"] | extra, 3) for extra in ({}, ESTIMATED))
        rows.append(
            [number, without["seconds"], whole["seconds"], whole["seconds"] / without["seconds"], whole["mesh_error"]]
        )
    print_table("Reference cases", ["case", "s", "with the estimate", "ratio", "mesh error"], rows)


def room(sizes=(16, 32)):
    run("room_3d", {"mesh.cells": [10] * 3} | ESTIMATED)  # numba compiles its loops at first use
    rows = []
    for cells in sizes:
        without, whole = (run("room_3d", {"mesh.cells": [cells] * 3} | extra) for extra in ({}, ESTIMATED))
        figures = [(without[key], whole[key] / without[key]) for key in ("seconds", "gigabytes")]
        rows.append([cells, *itertools.chain(*figures), whole["mesh_error"]])
    print_table("The room", ["bricks", "s", "ratio", "GB", "ratio", "mesh error"], rows)


def stated(name, degree):
    if name == "corner":
        mesh = skfem.MeshTri.init_lshaped().refined(2)
        return ocp.Problem(mesh=mesh, degree=degree, equation=ocp.Equation(source=1))
    return ocp.load_problem(ROOT / "examples" / "bounded_control.toml", {"mesh.degree": degree})


def one(name, degree, how, value):
    """Adaptively to the tolerance `value`, or on a mesh that is halved so many times, without any estimate."""
    warnings.simplefilter("ignore", UserWarning)
    problem = stated(name, int(degree))
    if how == "adaptive":
        problem = dataclasses.replace(problem, mesh_rtol=float(value))
    else:
        problem = dataclasses.replace(
            problem, mesh=discretization.refine(problem.mesh, int(value)), mesh_estimate=False
        )
    solution = ocp.solve(problem)
    right = ocp.load_solution(ROOT / "out" / f"right_{name}.npz")
    return {
        "seconds": solution.seconds,
        "cells": int(solution.space.mesh.nelements),
        "error": error_of(solution, right),
    }


def error_of(solution, right):
    """The largest of those in the cost, the variance and the mean, whose norm is taken on the finer of two rules."""
    space = max(solution.space, right.space, key=lambda each: each.cells.weights.size)
    points = space.cells.sites.points.reshape(2, -1).T
    weights = space.cells.weights.ravel()
    own, true = (each.space.evaluation(points) @ each.state.chaos.mean(each.x) for each in (solution, right))
    errors = [np.sqrt(weights @ (own - true) ** 2 / (weights @ true**2))]
    if right.cost:
        errors += [abs(solution.cost / right.cost - 1), abs(solution.total_variance / right.total_variance - 1)]
    return float(max(errors))


def against_uniform(name, rtol):
    """Uniform refinement is told the true error, and stops at the first mesh within twice the tolerance."""
    right = ocp.solve(dataclasses.replace(stated(name, 3), mesh_rtol=rtol / 20))
    (ROOT / "out").mkdir(exist_ok=True)
    ocp.save_solution(ROOT / "out" / f"right_{name}.npz", right)
    rows = []
    for degree in (1, 2):
        adaptive = in_fresh_process(__file__, "--one", name, degree, "adaptive", rtol, environment=ONE_THREAD)
        for times in itertools.count():
            uniform = in_fresh_process(__file__, "--one", name, degree, "uniform", times, environment=ONE_THREAD)
            if uniform["error"] <= 2 * rtol:
                break
        figures = [each[key] for each in (adaptive, uniform) for key in ("cells", "seconds", "error")]
        rows.append([degree, *figures, uniform["seconds"] / adaptive["seconds"]])
    header = ["degree", "cells", "s", "true error", "uniform cells", "s", "true error", "ratio"]
    print_table(f"{name} to {rtol:g}; right cost {right.cost}, integral {right.mean_integral:.10g}", header, rows)


if __name__ == "__main__":
    PARTS = {
        "estimate": estimate,
        "room": room,
        "control": lambda: against_uniform("control", 1e-3),
        "corner": lambda: against_uniform("corner", 1e-4),
    }
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps(one(*sys.argv[2:])))
    else:
        for part in sys.argv[1:] or PARTS:
            PARTS[part]()
