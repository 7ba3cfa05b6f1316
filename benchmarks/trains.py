"""Tensor trains against torchTT, tntorch and teneva. Usage: trains.py PYTHON_OF_THE_PEERS"""

import sys

from common import ONE_THREAD, ROOT, in_fresh_process, print_table
from train_cases import RTOL

SCRIPT = ROOT / "benchmarks" / "train_contestants.py"


def details(figures):
    return ", ".join(f"{name} {figures[name]:,}" for name in ("rank", "evaluations") if name in figures)


def main(peers_python):
    for title, environment in (("one thread", ONE_THREAD), ("default threads", {})):
        peers = [
            (case, name, figures)
            for name in ("torchTT", "tntorch", "teneva")
            for case, figures in in_fresh_process(SCRIPT, name, python=peers_python, environment=environment)
        ]
        rows = []
        for case, ours in in_fresh_process(SCRIPT, "lowrank", environment=environment):
            assert ours["error"] <= RTOL, (case, ours)
            entries = [
                (figures["error"] > RTOL, figures["seconds"], name, figures) for c, name, figures in peers if c == case
            ]
            missed, seconds, name, figures = min(entries, key=lambda entry: entry[:2])
            name += f" (error {figures['error']:.0e})" if missed else ""
            rows.append(
                [case, ours["seconds"], details(ours), name, seconds, details(figures), seconds / ours["seconds"]]
            )
        print_table(f"Trains, {title}", ["case", "lowrank s", "", "fastest accurate peer", "s", "", "ratio"], rows)


if __name__ == "__main__":
    main(sys.argv[1])
