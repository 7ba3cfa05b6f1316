"""One `ocp.solve` in a process of its own, so that time and memory are those a user sees."""

import json
import sys
import warnings

from common import ROOT, in_fresh_process, peak_gigabytes

REFERENCE = json.loads((ROOT / "tests" / "data" / "control.json").read_text())


def run(problem, settings, repeats=1, checkout=ROOT, **solver):
    """The summary of the fastest run, with its peak memory. Imports are not timed; loading numba is."""
    settings = settings | {f"solver.{key}": value for key, value in solver.items()}
    environment = {"PYTHONPATH": str(checkout)}
    runs = (in_fresh_process(__file__, problem, json.dumps(settings), environment=environment) for _ in range(repeats))
    return min(runs, key=lambda summary: summary["seconds"])


if __name__ == "__main__":
    import ocp

    warnings.simplefilter("ignore", UserWarning)
    solution = ocp.solve(ocp.load_problem(ROOT / "examples" / f"{sys.argv[1]}.toml", json.loads(sys.argv[2])))
    print(json.dumps(solution.summary() | {"gigabytes": peak_gigabytes()}))
