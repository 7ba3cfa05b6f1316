"""One `ocp.solve` in a process of its own, so that time and memory are those a user sees.

The mesh's error is estimated only if the settings ask for it: mesh.py measures what that adds.
"""

import json
import sys
import warnings

from common import ROOT, in_fresh_process, peak_gigabytes

REFERENCE = json.loads((ROOT / "tests" / "data" / "control.json").read_text())


def run(problem, settings, repeats=1, **solver):
    """The summary of the fastest run, with its peak memory. Imports are not timed; loading numba is."""
    settings = {"mesh.estimate": False} | settings | {f"solver.{key}": value for key, value in solver.items()}
    runs = (in_fresh_process(__file__, problem, json.dumps(settings)) for _ in range(repeats))
    return min(runs, key=lambda summary: summary["seconds"])


if __name__ == "__main__":
    import ocp

    warnings.simplefilter("ignore", UserWarning)
    solution = ocp.solve(ocp.load_problem(ROOT / "examples" / f"{sys.argv[1]}.toml", json.loads(sys.argv[2])))
    print(json.dumps(solution.summary() | {"gigabytes": peak_gigabytes()}))
