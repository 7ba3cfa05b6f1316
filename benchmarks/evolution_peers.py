"""The peers of evolution.py. Each prints its rows as JSON."""

import json
import pickle
import sys
import warnings
from pathlib import Path

import fit_cases
import ground_cases
import numpy as np
from common import best_time
from evolution import END, MEAN, SITES, SPIN


def tenpy():
    from tenpy.algorithms.tebd import TEBDEngine
    from tenpy.models import TFIChain
    from tenpy.networks.mps import MPS

    model = TFIChain({"L": SITES, "conserve": None})

    def run(order, steps):
        psi = MPS.from_product_state(model.lat.mps_sites(), ["up"] * SITES)
        TEBDEngine(
            psi, model, {"order": order, "dt": END / steps, "N_steps": steps, "trunc_params": {"svd_min": 1e-6}}
        ).run()
        return abs(psi.expectation_value("Sigmaz")[25] - SPIN)

    return [
        [f"TeNPy, order {o}, {n} steps", *best_time(lambda o=o, n=n: run(o, n), 2)]
        for o, n in ((4, 20), ("4_opt", 10), ("4_opt", 14))
    ]


def seemps():
    from seemps.evolution import tdvp
    from seemps.hamiltonians import ConstantTIHamiltonian
    from seemps.state import DEFAULT_STRATEGY, product_state

    X, Z = ground_cases.X, ground_cases.Z
    H = ConstantTIHamiltonian(SITES, interaction=-np.kron(X, X), local_term=-Z).to_mpo()

    def run(steps):
        strategy = DEFAULT_STRATEGY.replace(tolerance=1e-12)
        return abs(tdvp(H, END, product_state([1.0, 0], SITES), steps, strategy).expectation1(Z, 25) - SPIN)

    return [["seemps, 20 steps", *best_time(lambda: run(20), 1)]]


def torchtt(path):
    from train_contestants import TorchTT

    library, system = TorchTT(), pickle.loads(Path(path).read_bytes())
    rows = []
    for eps in (1e-5, 1e-6):
        seconds, x = best_time(lambda eps=eps: library.solve(*system, eps), 1)
        first, *rest, times = library.cores(x)
        marginal = np.linalg.multi_dot([first[0], *(core.sum(axis=1) for core in rest), times[:, -1, 0]])
        rows.append([f"torchTT, eps {eps}", seconds, abs(marginal @ np.arange(64) / MEAN - 1), abs(marginal.sum() - 1)])
    return rows


def teneva(name):
    import teneva

    (indices, values), (others, exact) = (fit_cases.samples(name, seed) for seed in (0, 1))
    runs = []
    for rank in (3, 5, 8):
        seconds, x = best_time(
            lambda r=rank: teneva.als(indices, values, teneva.anova(indices, values, r, seed=0), nswp=50), 1
        )
        runs.append([seconds, np.linalg.norm(teneva.get_many(x, others) - exact) / np.linalg.norm(exact), rank])
    return min(runs, key=lambda run: run[1])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps({peer.__name__: peer for peer in (tenpy, seemps, torchtt, teneva)}[sys.argv[1]](*sys.argv[2:])))
