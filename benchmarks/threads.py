"""A mix of solves with default threads against one thread, alone and with two copies at once."""

import json
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from common import ONE_THREAD, ROOT, best_time, in_fresh_process, print_table
from matrix_equations import matrix

import lowrank as lr
import ocp


def mix():
    X, Z, sites = np.array([[0, 1], [1, 0]]), np.diag([1, -1]), 60
    bonds = [[X if j in (k, k + 1) else None for j in range(sites)] for k in range(sites - 1)]
    ising = -lr.KroneckerOperator(bonds + [[Z if j == k else None for j in range(sites)] for k in range(sites)])
    settings = {"random.eta.terms": 12, "random.eta.std": 0.1, "mesh.estimate": False}
    problem = ocp.load_problem(ROOT / "examples" / "random_diffusion.toml", settings)
    start = time.perf_counter()
    for _ in range(2):
        lr.lyapunov(matrix(200, 10), np.ones(200**2))
        lr.eigsh(ising, rtol=1e-6)
        ocp.solve(problem)
    return time.perf_counter() - start


def truncation():
    rng = np.random.default_rng(0)
    x = lr.LowRankMatrix(
        rng.standard_normal((100_000, 400)), rng.standard_normal((2000, 400)) * np.logspace(0, -12, 400)
    )
    return best_time(lambda: lr.truncate(x))[0]


def seconds(work, copies, environment):
    with ThreadPoolExecutor(copies) as pool:
        return max(pool.map(lambda _: in_fresh_process(__file__, work, environment=environment), range(copies)))


def main():
    rows = []
    for work, copies in (("mix", 1), ("mix", 2), ("truncation", 1)):
        default, one = np.min([[seconds(work, copies, each) for each in ({}, ONE_THREAD)] for _ in range(3)], axis=0)
        rows.append([work, copies, default, one, default / one])
    print_table("Threads", ["work", "copies", "default s", "one thread s", "ratio"], rows)


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps({"mix": mix, "truncation": truncation}[sys.argv[1]]()))
    else:
        main()
