"""Ground states and correlations against quimb and TeNPy, on one thread.

Usage: ground_states.py PYTHON_OF_THE_PEERS [--search]. With --search the peers try every setting, which takes twenty
minutes; otherwise they use the one that such a search found best. Our time includes compressing the operator.
"""

import json
import sys

import ground_cases
import numpy as np
from common import ONE_THREAD, ROOT, best_time, in_fresh_process, print_table


def ours(name):
    import lowrank as lr

    if name == "correlations":
        case = ground_cases.heisenberg(1e-6)
        x = lr.eigsh(lr.KroneckerOperator.from_terms(case.shape, case.terms), max_rank=40, check=False).vectors[0]
        return {"seconds": best_time(lambda: lr.correlations(x, ground_cases.Z, ground_cases.Z, within=2), 5)[0]}
    case = ground_cases.CASES[name]()
    seconds, result = best_time(
        lambda: lr.eigsh(
            lr.KroneckerOperator.from_terms(case.shape, case.terms), len(case.energies), value_rtol=case.rtol
        ),
        5,
    )
    error = np.abs(result.values / case.energies - 1).max()
    assert error <= 2 * case.rtol
    return {"seconds": seconds, "error": error}


def main(python, *search):
    rows = []
    for name in [*ground_cases.CASES, "correlations"]:
        own = in_fresh_process(__file__, "ours", name, environment=ONE_THREAD)
        script = ROOT / "benchmarks" / "ground_peers.py"
        peers = [
            in_fresh_process(script, peer, name, *search, python=python, environment=ONE_THREAD)
            for peer in ("quimb", "TeNPy")
        ]
        ratio = min(peer["seconds"] for peer in peers) / own["seconds"]
        rows.append([name, own["seconds"], own.get("error", ""), *peers[0].values(), *peers[1].values(), ratio])
    print_table("Ground states", ["case", "lowrank s", "error", "quimb s", "", "TeNPy s", "", "ratio"], rows)


if __name__ == "__main__":
    if sys.argv[1] == "ours":
        print(json.dumps(ours(sys.argv[2])))
    else:
        main(*sys.argv[1:])
