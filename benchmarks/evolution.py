"""A quench, a master equation and surrogates against their peers, on one thread.

Usage: evolution.py PYTHON_OF_THE_PEERS [quench] [cascade] [fit]
"""

import json
import pickle
import sys
import tempfile
from pathlib import Path

import fit_cases
import ground_cases
import numpy as np
from common import ONE_THREAD, ROOT, best_time, in_fresh_process, print_table

SITES, END, SPIN = 50, 2.0, 0.5056498235  # ⟨σᶻ⟩ at index 25, from free fermions
MEAN = 10 * (1 - np.exp(-0.7))  # of the cascade's first species


def quench(rtol):
    import lowrank as lr

    A = -1j * lr.KroneckerOperator.from_terms([2] * SITES, ground_cases.ising(SITES).terms)
    start = lr.TensorTrain([np.array([1.0, 0])[None, :, None]] * SITES)
    seconds, result = best_time(lambda: lr.evolve(A, start, END, float(rtol)))
    return {"seconds": seconds, "error": abs(lr.correlations(result.x, ground_cases.Z)[25] - SPIN)}


def cascade(path, nodes=14):
    """Also stores the space-time system: collocation at Gauss points in integral form, with time as the last axis."""
    from system_cases import cascade_generator, product

    import lowrank as lr
    from lowrank.internal import cores_of

    A, start = cascade_generator(), product([np.eye(64)[0]] * 20)
    points = np.append(np.polynomial.legendre.leggauss(nodes - 1)[0], 1)
    basis = np.polynomial.legendre.legint(np.linalg.inv(np.polynomial.legendre.legvander(points, nodes - 1)), lbnd=-1)
    integral, shape = 5 * np.polynomial.legendre.legval(points, basis).T, [64] * 20 + [nodes]
    whole = lr.KroneckerOperator.from_terms(shape, [(1, {})]) - lr.KroneckerOperator([[*t, integral] for t in A.terms])
    Path(path).write_bytes(
        pickle.dumps(([c.to_dense() for c in cores_of(whole)], [*start.cores, np.ones((1, nodes, 1))]))
    )
    seconds, result = best_time(lambda: lr.evolve(A, start, 10.0, 1e-5), 1)
    marginal = result.x.sum(range(1, 20)).to_dense()
    return {"seconds": seconds, "mean": abs(marginal @ np.arange(64) / MEAN - 1), "total": abs(marginal.sum() - 1)}


def fit(name):
    import lowrank as lr

    (indices, values), (others, exact) = (fit_cases.samples(name, seed) for seed in (0, 1))
    seconds, result = best_time(lambda: lr.fit(indices, values, [fit_cases.POINTS] * indices.shape[1]), 1)
    return {"seconds": seconds, "error": np.linalg.norm(result.x.entries(others) - exact) / np.linalg.norm(exact)}


def main(python, *parts):
    def ours(*arguments):
        return in_fresh_process(__file__, "ours", *arguments, environment=ONE_THREAD)

    def peer(*arguments):
        return in_fresh_process(
            ROOT / "benchmarks" / "evolution_peers.py", *arguments, python=python, environment=ONE_THREAD
        )

    if "quench" in parts or not parts:
        rows = [[f"lowrank, rtol {rtol}", *ours("quench", rtol).values()] for rtol in (1e-3, 5e-4)]
        print_table("Quench", ["", "s", "error"], [*rows, *peer("tenpy"), *peer("seemps")])
    if "cascade" in parts or not parts:
        with tempfile.TemporaryDirectory() as folder:
            rows = [["lowrank", *ours("cascade", path := Path(folder, "system")).values()], *peer("torchtt", path)]
        print_table("Cascade", ["", "s", "error of the mean", "of the total"], rows)
    if "fit" in parts or not parts:
        rows = [[name, *ours("fit", name).values(), *peer("teneva", name)] for name in fit_cases.CASES]
        print_table("Fit", ["function", "lowrank s", "error", "teneva s", "error", "at rank"], rows)


if __name__ == "__main__":
    if sys.argv[1] == "ours":
        print(json.dumps({"quench": quench, "cascade": cascade, "fit": fit}[sys.argv[2]](*sys.argv[3:])))
    else:
        main(*sys.argv[1:])
