"""Evaluations that `approximate` needs, against those of teneva's TT-cross at equal error.

teneva is given hindsight: for each of our runs it gets the cheapest of its own, over all settings and sweeps, whose
error is no larger. It pays for no test of its error. Our count includes the test.

Usage: surrogates.py PEERS_PYTHON [borehole] [piston] [wing]
"""

import math
import sys
from pathlib import Path

import numpy as np
from common import ONE_THREAD, in_fresh_process, print_table
from regression_cases import CASES, relative_error
from surrogate_peers import judged_points

import lowrank as lr

TOLERANCES = {"borehole": (1e-3, 1e-4, 1e-5), "piston": (1e-2, 1e-3, 1e-4), "wing": (1e-2, 1e-3, 1e-4, 1e-6, 1e-8)}
SEEDS = range(100, 105)


def rows(name, theirs):
    f, box = CASES[name]
    points = judged_points(box)
    exact = f(*points.T)
    for rtol in TOLERANCES[name]:
        figures = []
        for seed in SEEDS:
            result = lr.approximate(lambda x: f(*x.T), box, rtol, seed=seed)
            error = relative_error(result.x(points), exact)
            cheapest = min((count for count, reached, _ in theirs if reached <= error), default=math.inf)
            figures.append([error, result.evaluations, cheapest, cheapest / result.evaluations])
        error, ours, cheapest, ratio = np.median(figures, axis=0).tolist()
        at_rtol = min(count for count, reached, _ in theirs if reached <= rtol)
        yield [name, rtol, error, f"{ours:,.0f}", f"{cheapest:,.0f}", ratio, np.min(figures, axis=0)[3], f"{at_rtol:,}"]


def main(python, *names):
    script = Path(__file__).with_name("surrogate_peers.py")
    table = []
    for name in names or TOLERANCES:
        table += rows(name, in_fresh_process(script, name, python=python, environment=ONE_THREAD))
    header = ["function", "rtol", "error", "ours", "teneva", "ratio", "least ratio", "teneva at rtol"]
    print_table(f"Evaluations, as medians over {len(SEEDS)} seeds", header, table)


if __name__ == "__main__":
    main(*sys.argv[1:])
