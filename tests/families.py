"""Runs many members of a generated family, of which the tests have only a sample.

Usage: families.py FAMILY [COUNT [FIRST_SEED]]. It fails on any wrong "converged", or if under 98 % are solved.
A family may set its own LEAST_SOLVED.
"""

import importlib
import sys
import time
from collections import Counter


def main(family, count=200, first=0):
    tally, module = Counter(), importlib.import_module(family)
    for seed in range(int(first), int(first) + int(count)):
        start = time.perf_counter()
        verdict, line = module.outcome(seed)
        tally[verdict] += 1
        if (seconds := time.perf_counter() - start) > 5 or verdict != "solved":
            print(f"{verdict}: seed {seed}, {seconds:.1f} s, {line}", flush=True)
    print(family, dict(tally))
    return int(tally["wrong"] > 0 or tally["solved"] < getattr(module, "LEAST_SOLVED", 0.98) * int(count))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
