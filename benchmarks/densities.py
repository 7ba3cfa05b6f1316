"""Cross on Gaussian chains against teneva, on one thread. Usage: densities.py PYTHON_OF_THE_PEERS

teneva is tried from several ranks and with several rates of growth, and stopped at the first sweep that is accurate
enough. Each train is judged against the exact one.
"""

import itertools
import json
import sys
import time

import numpy as np
from common import ONE_THREAD, best_time, in_fresh_process, print_table
from train_cases import relative_distance

AXES, POINTS, CORRELATION, RTOL = 8, 65, 0.8, 1e-4
CASES = {"σ = 0.1 about 0.3": (0.1, 0.3), "σ = 0.2 about 0": (0.2, 0.0)}


def chain(width, centre):
    """The function, and its exact cores."""
    z = (np.linspace(-1, 1, POINTS) - centre) / width

    def f(indices):
        x = z[indices]
        return np.exp(
            -(x[:, 0] ** 2 + ((x[:, 1:] - CORRELATION * x[:, :-1]) ** 2).sum(axis=1) / (1 - CORRELATION**2)) / 2
        )

    step = np.exp(-((z - CORRELATION * z[:, None]) ** 2) / (1 - CORRELATION**2) / 2)[:, :, None]
    return f, [np.diag(np.exp(-z * z / 2))[None], *[step * np.eye(POINTS)] * (AXES - 2), step]


def ours(f, exact):
    import lowrank as lr

    seconds, result = best_time(lambda: lr.cross(f, [POINTS] * AXES, RTOL))
    assert relative_distance(result.x.cores, exact) <= RTOL
    return {"seconds": seconds, "how": f"{result.evaluations:,} entries"}


class Watch:
    """teneva's callback. It stops a run that is accurate or too slow, and does not count the time of its own check."""

    def __init__(self, exact, time_limit):
        self.exact = exact
        self.time_limit = time_limit
        self.sweeps = 0
        self.seconds = 0.0
        self.error = np.inf
        self.resumed = time.perf_counter()

    def __call__(self, cores, *_):
        self.seconds += time.perf_counter() - self.resumed
        self.sweeps += 1
        self.error = relative_distance(cores, self.exact)
        self.resumed = time.perf_counter()
        return bool(self.error <= RTOL or self.seconds > self.time_limit)


def peer(f, exact):
    import teneva

    best = {"seconds": 30.0, "how": "none within 30 s"}
    for rank, growth in itertools.product((20, 12, 24, 4), (2, 0, 5)):
        watch = Watch(exact, best["seconds"])
        teneva.cross(f, teneva.rand([POINTS] * AXES, rank, seed=0), nswp=12, dr_min=growth, dr_max=growth, cb=watch)
        if watch.error <= RTOL and watch.seconds < best["seconds"]:
            best = {"seconds": watch.seconds, "how": f"rank {rank} + {growth} a pass, {watch.sweeps} sweeps"}
    return best


if __name__ == "__main__":
    if sys.argv[1] in ("ours", "peer"):
        print(json.dumps({"ours": ours, "peer": peer}[sys.argv[1]](*chain(*CASES[sys.argv[2]]))))
    else:
        rows = []
        for name in CASES:
            own = in_fresh_process(__file__, "ours", name, environment=ONE_THREAD)
            theirs = in_fresh_process(__file__, "peer", name, python=sys.argv[1], environment=ONE_THREAD)
            rows.append([name, *own.values(), *theirs.values(), theirs["seconds"] / own["seconds"]])
        print_table("Gaussian chains", ["case", "lowrank s", "", "teneva s", "", "ratio"], rows)
