"""Where was a particle at eight times, given noisy readings of its distance from the origin? Draws posterior.png.

The readings hide the sign, so the posterior has two modes. Cross finds both, and marginals and samples then need no
Markov chain.
"""

import numpy as np
from matplotlib.figure import Figure

import lowrank as lr

grid, readings = np.linspace(-3, 3, 61), np.array([1.6, 1.3, 0.9, 0.4, 0.5, 1.1, 1.5, 1.9])
times = len(readings)


def posterior(indices):
    path = grid[indices]
    prior = (path[:, 0] - 0.5) ** 2 / 2**2 + (np.diff(path) ** 2).sum(axis=1) / 0.45**2
    return np.exp(-(prior + ((np.abs(path) - readings) ** 2).sum(axis=1) / 0.25**2) / 2)


result = lr.cross(posterior, [len(grid)] * times, rtol=1e-4)
density = result.x / result.x.sum()
marginals = np.array([density.sum([j for j in range(times) if j != k]).to_dense() for k in range(times)])
paths, likeliest = grid[density.sample(2000)], grid[list(density.argmax())]

figure = Figure((9, 3.2), layout="constrained")
left, right = figure.subplots(1, 2, sharey=True)
left.pcolormesh(range(times), grid, marginals.T, cmap="Blues")
left.set(xlabel="time", ylabel="position", title="marginals")
right.plot(paths[:60].T, color="tab:blue", alpha=0.2)
right.plot(likeliest, color="black")
right.set(xlabel="time", title="samples, and the likeliest path")
figure.savefig("posterior.png", dpi=90)

# This posterior is a Markov chain, so its last marginal also follows from a filter.
filtered = np.exp(-((grid - 0.5) ** 2) / 2**2 / 2)
for k, reading in enumerate(readings):
    filtered = filtered @ np.exp(-((grid - grid[:, None]) ** 2) / 0.45**2 / 2) if k else filtered
    filtered = filtered * np.exp(-((np.abs(grid) - reading) ** 2) / 0.25**2 / 2)
chance = marginals[-1, grid > 0].sum()
print(
    f"{result.evaluations:,} of {len(grid) ** times:.0e} entries; it ended on the right with probability {chance:.4f}"
)
assert (
    np.allclose(marginals[-1], filtered / filtered.sum(), atol=1e-4) and abs(np.mean(paths[:, -1] > 0) - chance) < 0.04
)
