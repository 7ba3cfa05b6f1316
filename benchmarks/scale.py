"""random_convection.toml with risk aversion 1, in many variables and on fine meshes. Needs 8 GB."""

import json
import sys
import time

from common import ROOT, in_fresh_process, print_table
from control_runs import run


def solve(terms, cells=32, **solver):
    settings = {"objective.risk_aversion": 1, "random.eta.terms": terms, "mesh.cells": [cells, cells]}
    return run("random_convection", settings, rtol=1e-4, **solver)


def many_variables():
    total_degree = {terms: solve(terms) for terms in (20, 50, 100)}
    rows = [
        [
            n,
            s["polynomials"],
            f"{s['unknowns']:.2e}",
            s["rank"],
            s["seconds"],
            1e6 * s["seconds"] / s["polynomials"],
            s["gigabytes"],
        ]
        for n, s in total_degree.items()
    ]
    print_table("Total degree 3", ["N", "J", "unknowns", "rank", "s", "µs per polynomial", "GB"], rows)
    rows = []
    for terms in (20, 50):
        s = solve(terms, method="amen")
        differences = (f"{abs(s[name] / total_degree[terms][name] - 1):.0e}" for name in ("cost", "variance"))
        rows.append([terms, s["iterations"], s["rank"], s["seconds"], s["gigabytes"], *differences])
    print_table("amen, against total degree", ["N", "sweeps", "rank", "s", "GB", "cost", "variance"], rows)


def factorisation_seconds(cells):
    """The two factorisations that a solve needs: the mean operator, and the mean optimality system."""
    import scipy.sparse as sp

    import lowrank as lr
    import ocp
    from ocp.optimisation.discrete import DiscreteProblem

    problem = ocp.load_problem(ROOT / "examples" / "random_convection.toml", {"mesh.cells": [cells, cells]})
    K = DiscreteProblem(problem).galerkin.matrices[()]
    coupling = sp.eye_array(K.shape[0]) / problem.objective.regularization**0.5
    matrices, start = (K, sp.block_array([[K, coupling], [-coupling, K.T]])), time.perf_counter()
    for matrix in matrices:
        lr.inverse(matrix)
    return time.perf_counter() - start


def fine_meshes():
    rows = []
    for cells in (32, 64, 128, 256):
        s, lu = solve(20, cells), in_fresh_process(__file__, cells)
        rows.append(
            [f"{cells}²", f"{s['unknowns']:.2e}", s["iterations"], s["seconds"], lu, s["seconds"] / lu, s["gigabytes"]]
        )
    print_table("N = 20", ["cells", "unknowns", "iterations", "s", "LU alone s", "ratio", "GB"], rows)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(factorisation_seconds(int(sys.argv[1]))))
    else:
        many_variables()
        fine_meshes()
