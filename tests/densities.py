"""A family of concentrated densities in 5 to 40 dimensions, judged by their exact trains."""

import numpy as np

import lowrank as lr


def gaussians(rng, d):
    """One to three, each with its own centre, widths and share of the mass."""
    grid = np.linspace(-5, 5, rng.choice([25, 41, 64]))
    count = rng.integers(1, 4)
    widths = rng.uniform(0.3, 1) * rng.uniform(0.85, 1.15, (count, 1, 1)) * rng.uniform(0.9, 1.1, (count, d, 1))
    logs = -(((grid - rng.uniform(-3, 3, (count, d, 1))) / widths) ** 2) / 2 - np.log(widths)
    logs[:, 0] += np.log(rng.uniform(0.2, 1, (count, 1)))
    exact = sum(lr.TensorTrain(np.exp(each)[:, None, :, None]) for each in logs)
    return lambda i: np.exp(logs[:, np.arange(d), i].sum(axis=2)).sum(axis=0), exact


def boltzmann(rng, d):
    """Tilted single or double wells, with springs between neighbours."""
    grid = np.linspace(-2.5, 2.5, rng.choice([12, 20, 32]))
    beta = rng.choice([0.5, 1, 2, 5])
    wells = (grid**2 - 1) ** 2 if rng.integers(3) else 2 * grid**2
    own = -beta * (wells + rng.choice([0, 0.3]) * rng.normal(size=(d, 1)) * grid)
    spring = -beta * rng.uniform(0.1, 2) * (grid - rng.choice([1, 1, -1]) * grid[:, None]) ** 2 / 2
    cores = [np.exp(spring + each)[:, :, None] * np.eye(len(grid)) for each in own]
    cores[0] = np.diag(np.exp(own[0]))[None]
    cores[-1] = np.exp(spring + own[-1])[:, :, None]
    exact = lr.TensorTrain(cores)
    return lambda i: np.exp(own[np.arange(d), i].sum(axis=1) + spring[i[:, :-1], i[:, 1:]].sum(axis=1)), exact


def outcome(seed, most_dimensions=40):
    rng = np.random.default_rng(seed)
    kind = boltzmann if seed % 2 else gaussians
    d = int(rng.integers(5, most_dimensions + 1))
    rtol = rng.choice([1e-3, 1e-5, 1e-8])
    f, exact = kind(rng, d)
    result = lr.cross(f, exact.shape, rtol, check=False)
    error = (result.x - exact).norm() / exact.norm()
    mass = abs(result.x.sum() / exact.sum() - 1)
    verdict = "unsolved" if not result.converged else "solved" if max(error, mass / 2) <= 2 * rtol else "wrong"
    summary = f"error {error:.1e}, in the mass {mass:.1e}, rank {result.x.rank}, {result.evaluations:,} entries"
    return verdict, f"{kind.__name__}, shape {exact.shape[0]}^{d}, rtol {rtol:.0e}: {summary}; {result.message}"
