"""A surrogate for the flow through a borehole from 3,000 runs, and its sensitivities. Draws surrogate.png."""

import numpy as np
from matplotlib.figure import Figure

import lowrank as lr

RANGES = {"rw": (0.05, 0.15), "r": (100, 5e4), "Tu": (63070, 115600), "Hu": (990, 1110)}
RANGES |= {"Tl": (63.1, 116), "Hl": (700, 820), "L": (1120, 1680), "Kw": (9855, 12045)}


def simulate(indices):
    low, high = np.transpose(list(RANGES.values()))
    rw, r, Tu, Hu, Tl, Hl, L, Kw = (low + (high - low) * indices / 9).T
    return 2 * np.pi * Tu * (Hu - Hl) / (np.log(r / rw) * (1 + Tu / Tl) + 2 * L * Tu / (rw**2 * Kw))


runs, others = np.random.default_rng(0).integers(0, 10, (2, 3000, 8))
result = lr.fit(runs, simulate(runs), [10] * 8, rtol=1e-4)
x, exact = result.x, simulate(others)
variance = (x - x.sum() / 1e8).norm() ** 2 / 1e8
effects = [x.sum(np.delete(range(8), k), np.full(10, 0.1)).to_dense().var() / variance for k in range(8)]

figure = Figure((9, 3.2), layout="constrained")
left, right = figure.subplots(1, 2)
left.semilogy([step.residual for step in result.history], ".-")
left.set(xlabel="sweep", ylabel="held-out error")
right.bar(list(RANGES), effects)
right.set(ylabel="share of the variance")
figure.savefig("surrogate.png", dpi=90)
error = np.linalg.norm(x.entries(others) - exact) / np.linalg.norm(exact)
print(f"{result.message}; error on new runs {error:.1e}, at rank {x.rank}")
assert error < 1e-4
