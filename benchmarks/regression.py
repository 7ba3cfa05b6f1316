"""`regress` against teneva's functional ALS and a sparse polynomial chaos, from random runs of three simulators.

Usage: regression.py PYTHON_OF_THE_PEERS [borehole] [piston] [wing] [1000] [10000] [exact] [noisy]
"""

import itertools
import sys
import time

import numpy as np
from common import ONE_THREAD, ROOT, in_fresh_process, print_table
from regression_cases import CASES, relative_error, runs

import lowrank as lr

COUNTS = {"1000": 1000, "10000": 10_000}
NOISES = {"exact": 0.0, "noisy": 0.05}
SEED = 100


def ours(name, count, noise, seed):
    """The error against the function, the ratio of the estimate to the error against new noisy runs, and seconds."""
    points, values, others, exact = runs(name, count, noise, seed)
    start = time.process_time()
    result = lr.regress(points, values, [(-1, 1)] * points.shape[1])
    seconds = time.process_time() - start
    error = relative_error(result.x(others), exact)
    return error, result.residual / np.hypot(error, noise * exact.std() / np.sqrt(np.mean(exact**2))), seconds


def main(python, *words):
    chosen = [[word for word in group if word in words] or list(group) for group in (COUNTS, NOISES, CASES)]
    rows = []
    for count, noise, name in itertools.product(*chosen):
        case = (name, COUNTS[count], NOISES[noise])
        rows.append([name, count, noise, *ours(*case, SEED)])
        for peer in ("teneva", "chaos"):
            script = ROOT / "benchmarks" / "regression_peers.py"
            best = in_fresh_process(script, peer, *case, SEED, python=python, environment=ONE_THREAD)
            rows[-1] += [best["error"], best["setting"]]
    columns = ["lowrank", "estimate / truth", "CPU s", "teneva", "at", "sparse chaos", "at"]
    print_table("Regression", ["function", "runs", "values", *columns], rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
