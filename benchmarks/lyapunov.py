"""Lyapunov equations against pyMOR's ADI, and their growth with n. Usage: lyapunov.py PYTHON_OF_THE_PEERS"""

import json
import sys

import numpy as np
import scipy.sparse as sp
from common import ONE_THREAD, best_time, in_fresh_process, peak_gigabytes, print_table

RTOL = 1e-8


def matrix(side, speed):
    lean = speed / (side + 1)
    line = sp.diags_array([1 + lean, -2 - lean, 1.0], offsets=[-1, 0, 1], shape=(side, side)) * (side + 1) ** 2
    return sp.csc_array(sp.kronsum(line, line))


def residual(A, Z, B):
    r, k = np.linalg.qr(np.hstack([A @ Z, Z, B]), mode="r"), Z.shape[1]
    mixed = r[:, :k] @ r[:, k : 2 * k].T
    return np.linalg.norm(mixed + mixed.T + r[:, 2 * k :] @ r[:, 2 * k :].T) / np.linalg.norm(B.T @ B)


def solver(name):
    if name == "lowrank":
        import lowrank

        return lambda A, B: lowrank.lyapunov(A, B, rtol=RTOL).factor
    if name == "factorisation":
        import lowrank

        return lambda A, B: lowrank.inverse(A) @ B
    from pymor.core.logger import set_log_levels
    from pymor.operators.numpy import NumpyMatrixOperator
    from pymor.solvers.matrix_equations.adi import ADILyapunovSolver
    from pymor.solvers.matrix_equations.equations import LyapunovEquation

    set_log_levels({"pymor": "ERROR"})

    def by_adi(A, B):
        operator = NumpyMatrixOperator(sp.csc_matrix(A))
        equation = LyapunovEquation(operator, None, operator.source.from_numpy(B))
        return ADILyapunovSolver(adi_tol=RTOL, adi_shifts=name).solve(equation).to_numpy()

    return by_adi


def measure(name, side, speed):
    A, B, solve = matrix(side, speed), np.ones((side**2, 1)), solver(name)
    before = peak_gigabytes()
    seconds, Z = best_time(lambda: solve(A, B))
    return {
        "seconds": seconds,
        "gigabytes": peak_gigabytes() - before,
        "rank": Z.shape[1],
        "residual": residual(A, Z, B),
    }


def main(peers_python):
    def run(name, side, speed=0):
        python = peers_python if name.endswith("shifts") else sys.executable
        return in_fresh_process(__file__, name, side, speed, python=python, environment=ONE_THREAD)

    rows = []
    for case, speed in (("Laplacian", 0), ("convection 10", 10)):
        results = {name: run(name, 200, speed) for name in ("lowrank", "wachspress_shifts", "projection_shifts")}
        for name, each in results.items():
            ratio = each["seconds"] / results["lowrank"]["seconds"]
            rows.append([case, name, each["seconds"], ratio, each["rank"], each["residual"]])
    print_table("Lyapunov, n = 40,000, one thread", ["case", "solver", "s", "ratio", "rank", "residual"], rows)
    rows = []
    for name in ("lowrank", "factorisation"):
        small, large = run(name, 200), run(name, 632)
        rows.append(
            [name, *(x for key in ("seconds", "gigabytes") for x in (small[key], large[key], large[key] / small[key]))]
        )
    print_table("From n = 40,000 to 399,424", ["", "s", "s", "growth", "GB", "GB", "growth"], rows)


if __name__ == "__main__":
    if len(sys.argv) == 2:
        main(sys.argv[1])
    else:
        print(json.dumps(measure(sys.argv[1], int(sys.argv[2]), float(sys.argv[3]))))
