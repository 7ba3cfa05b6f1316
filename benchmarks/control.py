"""The reference cases: the default method against the others, and the price of bounds."""

from common import print_table
from control_runs import REFERENCE, run

FIGURES = ("cost", "tracking", "variance", "control_norm_squared")


def against_full():
    rows = []
    for case in (case for case in REFERENCE if case["set"].get("random.eta.terms") == 20):
        ours, full = run(case["problem"], case["set"], 3), run(case["problem"], case["set"], method="full")
        exact = run(case["problem"], case["set"], rtol=1e-6)
        errors = (max(abs(each[name] / exact[name] - 1) for name in FIGURES) for each in (ours, full))
        costs = (each[key] for each in (ours, full) for key in ("seconds", "gigabytes"))
        rows.append([case["problem"], *costs, full["seconds"] / ours["seconds"], "{:.0e}, {:.0e}".format(*errors)])
    print_table("N = 20, rtol 1e-4", ["problem", "default s", "GB", "full s", "GB", "ratio", "errors"], rows)


def against_the_best():
    """Low-rank GMRES and `full` are left out at N = 20, and `direct` and `amen` throughout: they are far slower."""
    rows = []
    for number, case in enumerate(REFERENCE, 1):
        methods = ["projection"] if case["set"].get("random.eta.terms") == 20 else ["projection", "full", "gmres"]
        runs = {method: run(case["problem"], case["set"], 2, method=method)["seconds"] for method in methods}
        auto, best = run(case["problem"], case["set"], 2), min(runs, key=runs.get)
        price = ""
        if case["problem"] == "bounded_control":
            free = {key: value for key, value in case["set"].items() if not key.startswith("control.")}
            price = auto["seconds"] / run("random_convection", free, 2)["seconds"]
        rows.append([number, auto["method"], auto["seconds"], best, runs[best], auto["seconds"] / runs[best], price])
    print_table("Reference cases", ["case", "auto", "s", "best", "s", "auto / best", "bounded / free"], rows)


if __name__ == "__main__":
    against_full()
    against_the_best()
