"""Linear systems in train form against torchTT, on one thread. Usage: systems.py PYTHON_OF_THE_PEERS [CASE ...]

torchTT is tried with each of its preconditioners, at falling tolerances until the true residual is small enough.
"""

import json
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import ONE_THREAD, best_time, in_fresh_process, print_table
from train_cases import relative_distance

PATIENCE = 25  # seconds for one run of the peer


def residual(A, b, x):
    products = [np.einsum("aijb,rjs->aribs", a, core, optimize=True) for a, core in zip(A, x)]
    return relative_distance([p.reshape(p.shape[0] * p.shape[1], p.shape[2], -1) for p in products], b)


def ours(name, path):
    from system_cases import CASES

    import lowrank as lr
    from lowrank.internal import cores_of

    A, b, rtol = CASES[name]()
    problem = [core.to_dense() for core in cores_of(A)], list(b.cores)
    Path(path).write_bytes(pickle.dumps(problem))
    seconds, result = best_time(lambda: lr.solve(A, b, rtol=rtol))
    return {"seconds": seconds, "rank": result.x.rank, "residual": residual(*problem, result.x.cores), "rtol": rtol}


def peer(path, tolerance, preconditioner):
    from train_contestants import TorchTT

    library, problem = TorchTT(), pickle.loads(Path(path).read_bytes())
    seconds, x = best_time(lambda: library.solve(*problem, float(tolerance), preconditioner or None), 2, 4)
    return {"seconds": seconds, "rank": max(x.R), "residual": residual(*problem, library.cores(x))}


def peer_runs(python, path, rtol):
    for preconditioner in ("", "c", "r"):
        for tolerance in (3 * rtol, rtol, rtol / 10, rtol / 100, rtol / 1000):
            arguments = "peer", path, tolerance, preconditioner
            try:
                run = in_fresh_process(__file__, *arguments, python=python, environment=ONE_THREAD, timeout=PATIENCE)
            except (subprocess.TimeoutExpired, RuntimeError):
                break
            yield run
            if run["residual"] <= rtol:
                break


def main(python, *names):
    from system_cases import CASES

    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name in names or CASES:
            own = in_fresh_process(__file__, "ours", name, path := Path(folder, name), environment=ONE_THREAD)
            assert own["residual"] <= own["rtol"], own
            runs = list(peer_runs(python, path, own["rtol"]))
            best = min(runs, key=lambda run: (max(run["residual"], own["rtol"]), run["seconds"]), default=None)
            theirs = [*best.values(), best["seconds"] / own["seconds"]] if best else [f"over {PATIENCE}", "", "", ""]
            rows.append([name, own["seconds"], own["rank"], *theirs])
    print_table("Systems", ["case", "lowrank s", "rank", "torchTT s", "rank", "residual", "ratio"], rows)


if __name__ == "__main__":
    if sys.argv[1] in ("ours", "peer"):
        print(json.dumps({"ours": ours, "peer": peer}[sys.argv[1]](*sys.argv[2:])))
    else:
        main(*sys.argv[1:])
