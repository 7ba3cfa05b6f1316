"""chaos.rtol against a fixed degree and a plain sampling script, the price of the estimate, and two workers.

Usage: uncertainty.py [lognormal] [adaptive] [estimate] [workers]
"""

import json
import pickle
import sys
import time
import warnings
from concurrent.futures import Executor
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from common import ONE_THREAD, in_fresh_process, peak_gigabytes, print_table
from scipy.sparse.linalg import LinearOperator, cg, splu

EXAMPLES = Path(__file__).parents[1] / "examples"
LOGNORMAL = {"cost": 3.768e-2, "tracking": 4.660e-2, "variance": 2.360e-2, "control_norm_squared": 51.48}


def load(name, settings):
    import ocp

    return ocp.load_problem(EXAMPLES / f"{name}.toml", json.loads(settings) | {"mesh.estimate": False})


def by_script(count):
    """Our matrices, a SuperLU factorisation kept for each Sobol point, and CG with the mean problem's inverse."""
    from scipy.stats import qmc

    import discretization as d

    start, problem = time.perf_counter(), load("lognormal_field", "{}")
    inputs, mu = d.Inputs(space := d.Space(problem.mesh, problem.degree), problem.random, {}), 1e-4
    sampler = d.Sampler(inputs, problem.equation, problem.boundary)
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}, "relax": 1}
    points = d.standardised(inputs.laws, qmc.Sobol(len(inputs.laws), seed=0).random(int(count)))
    factors = [splu(sampler.system(xi)[0].tocsc(), **options) for xi in points]
    target = space.project(np.prod(np.sin(np.pi * space.cells.sites.points), axis=0))
    mean, one = sampler.system(0 * points[0])[0], sp.eye_array(space.size) / mu**0.5
    coupled = splu(sp.block_array([[mean, one], [-one, mean.T]], format="csc"))

    def hessian(u):
        states = np.array([lu.solve(u) for lu in factors])
        return mu * u + np.mean([lu.solve(b, "T") for lu, b in zip(factors, 2 * states - states.mean(axis=0))], axis=0)

    def preconditioner(r):
        return (r - coupled.solve(np.r_[r, 0 * r])[len(r) :] / mu**0.5) / mu

    H, M = (LinearOperator((space.size,) * 2, f, dtype=float) for f in (hessian, preconditioner))
    u = cg(H, np.mean([lu.solve(target, "T") for lu in factors], axis=0), rtol=1e-4, M=M)[0]
    states = np.array([lu.solve(u) for lu in factors])
    tracking, variance = ((states - target) ** 2).sum(axis=1).mean(), states.var(axis=0).sum()
    figures = dict(zip(LOGNORMAL, [(tracking + variance + mu * u @ u) / 2, tracking, variance, u @ u]))
    return figures | {"seconds": time.perf_counter() - start, "samples": int(count), "GB": peak_gigabytes()}


class Counting(Executor):
    def __init__(self, inner):
        self.inner, self.sizes = inner, []

    def submit(self, function, /, *arguments):
        future = self.inner.submit(function, *arguments)
        if len(arguments) > 3:  # a request, whose fourth argument is its name
            future.add_done_callback(
                lambda done: self.sizes.append((arguments[3], _size(arguments) + _size(dict(done.result() or {}))))
            )
        return future


def _size(value):
    buffers = []
    return len(pickle.dumps(value, 5, buffer_callback=buffers.append)) + sum(each.raw().nbytes for each in buffers)


def by_ocp(name, settings, jobs="0", state="new"):
    import ocp
    from ocp.accuracy import polynomials
    from ocp.cli.workers import LocalWorkers

    estimate, spent = polynomials.chaos_error, [0.0]

    def timed(*arguments):
        start, error = time.perf_counter(), estimate(*arguments)
        spent[0] += time.perf_counter() - start
        return error

    polynomials.chaos_error, workers = timed, [Counting(LocalWorkers(1)) for _ in range(int(jobs))]
    with warnings.catch_warnings(action="ignore"):
        if state == "running":  # as a cluster's are: they have imported the code, and loaded its compiled loops
            ocp.solve(load(name, '{"mesh.cells": [8, 8]}'), workers=[each.inner for each in workers])
        summary = ocp.solve(load(name, settings), workers=workers).summary()
    sizes = workers[0].sizes if workers else []
    traffic = {
        kind: [sum(k == kind for k, _ in sizes), np.median([n for k, n in sizes if k == kind])] for kind, _ in sizes
    }
    memory = max(each.inner.submit(peak_gigabytes).result() for each in workers) if workers else peak_gigabytes()
    for each in workers:
        each.inner.shutdown()
    return summary | {"GB": memory, "estimate": spent[0], "traffic": traffic}


def run(function, *arguments):
    texts = (json.dumps(each) if isinstance(each, dict) else str(each) for each in arguments)
    return in_fresh_process(__file__, "--one", function.__name__, *texts, environment=ONE_THREAD)


def sampling_errors(count):
    """Root mean square errors in the variance over 16 scramblings, on a coarse mesh: our rule, and plain sequences."""
    from scipy.stats import qmc

    import discretization as d
    import lowrank as lr
    from ocp.models.samples import rules
    from ocp.setting import inputs_of

    problem = load("lognormal_field", '{"mesh.cells": [4, 4], "mesh.degree": 1, "equation.source": "x * (1 - x)"}')
    ensemble, found = d.Ensemble(inputs := inputs_of(problem), problem.equation, problem.boundary), {}

    def states(xi):
        batches = (ensemble.systems(part.T) for part in np.split(xi, len(xi) // 256))
        return np.hstack([lr.BatchLU(ensemble.pattern, each.values).solve(each.loads) for each in batches])

    for seed in range(16):
        rules._FIRST_SEED = 100 * seed  # noqa: SLF001
        rules._sobol_points.cache_clear()  # noqa: SLF001
        xi, weights = rules.outcomes(rules.Sobol.of(inputs, 256, int(count)))
        found.setdefault("ours", []).append(np.cov(states(xi), aweights=weights, ddof=0).trace())
        plain = states(d.standardised(inputs.laws, qmc.Sobol(len(inputs.laws), seed=seed).random(4 * int(count))))
        for size in int(count) * 2 ** np.arange(5) // 4:
            found.setdefault(str(size), []).append(plain[:, :size].var(axis=1).sum())
    return {name: np.sqrt(np.mean((np.array(each) / np.mean(found["ours"]) - 1) ** 2)) for name, each in found.items()}


def lognormal():
    """The script's factors would not fit at equal error, so its time is scaled from 1,024 points."""
    ours, script = run(by_ocp, "lognormal_field", {}), run(by_script, 1024)
    errors = run(sampling_errors, ours["samples"])
    rows = [["ocp", ours["samples"], errors.pop("ours"), ours["seconds"], ours["GB"]]]
    rows += [["script", n, e, *(script[key] * int(n) / 1024 for key in ("seconds", "GB"))] for n, e in errors.items()]
    print_table("A lognormal field of 100 terms", ["", "samples", "typical error", "s", "GB"], rows)
    print("from the reference:", [max(abs(r[k] / v - 1) for k, v in LOGNORMAL.items()) for r in (ours, script)])


def adaptive():
    rows = []
    for name, given in (
        ("random_diffusion", {"random.eta.terms": 50, "random.eta.std": 0.2}),
        ("random_convection", {"random.eta.terms": 100, "objective.risk_aversion": 1}),
    ):
        fixed, chosen = run(by_ocp, name, given), run(by_ocp, name, given | {"chaos.rtol": 1e-3})
        difference = max(abs(chosen[key] / fixed[key] - 1) for key in ("cost", "variance"))
        rows.append(
            [name, fixed["polynomials"], fixed["seconds"], chosen["polynomials"], chosen["seconds"], difference]
        )
    print_table("Degree 3, and chaos.rtol = 1e-3", ["", "polynomials", "s", "polynomials", "s", "difference"], rows)


def estimate():
    cases = json.loads((EXAMPLES.parent / "tests" / "data" / "control.json").read_text())
    runs = [run(by_ocp, case["problem"], case["set"]) for case in cases]
    rows = [[k, r["stochastic_error"], r["estimate"] / (r["seconds"] - r["estimate"])] for k, r in enumerate(runs, 1)]
    print_table("The reference cases", ["case", "stochastic error", "added time"], rows)


def workers():
    rows = []
    for state in ("running", "new"):
        pairs = [[run(by_ocp, "lognormal_field", {}, jobs, state) for jobs in (1, 2)] for _ in range(3)]
        one, two = (np.median([pair[k]["seconds"] for pair in pairs]) for k in (0, 1))
        rows.append([state, one, two, one / two, *(each["GB"] for each in pairs[0])])
    print_table("The lognormal field on workers", ["", "s, one", "s, two", "ratio", "GB, one", "GB each, two"], rows)
    print("calls and bytes for each of two workers:", pairs[0][1]["traffic"])


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps(globals()[sys.argv[2]](*sys.argv[3:])))
    else:
        for part in sys.argv[1:] or ["lognormal", "adaptive", "estimate", "workers"]:
            globals()[part]()
