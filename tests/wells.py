"""Markov chains with two deep wells, among further axes, against the GTH algorithm."""

import functools

import numpy as np
from generators import event

import lowrank as lr

# So many further axes put a chain beyond a sparse LU.
MANY = 10
SPECTATOR = np.array([[-1.0, 2], [1, -2]])


def up(n):
    return np.eye(n, k=-1)


def decay(n):
    return np.diag(np.arange(1.0, n), 1)


def toggle(n, strength, bias=1.1):
    repression = np.diag(strength / (1 + np.arange(n) ** 3.0))
    births = event(1, {0: repression, 1: up(n)}) + event(bias, {1: repression, 0: up(n)})
    return [n, n], births + event(1, {0: decay(n)}) + event(1, {1: decay(n)})


def double_well(n, depth, tilt):
    """A walk in a potential with a well at each end of the diagonal."""
    s = np.linspace(-1.3, 1.3, n)
    own = depth * (s**2 - 1) ** 2 + tilt * s
    terms = []
    for k in (0, 1):
        for sign in (1, -1):
            move = np.eye(n, k=-sign) * np.exp((own[None] - own[:, None]) / 2)
            terms += event(1, {k: move, 1 - k: np.diag(np.exp(sign * depth * (s[1] - s[0]) * s / 2))})
    return [n, n], terms


def embedded(chain, before, after):
    shape, terms = chain
    terms = [(rate, {k + before: factor for k, factor in term.items()}) for rate, term in terms]
    shape = [2] * before + shape + [2] * after
    terms += [(1, {k: SPECTATOR}) for k in [*range(before), *range(len(shape) - after, len(shape))]]
    return lr.KroneckerOperator.from_terms(shape, terms)


def gth(chain):
    """Grassmann, Taksar and Heyman's elimination has no subtraction, so it is accurate however small the gap."""
    band = chain[0][-1]
    Q = embedded(chain, 0, 0).to_dense().T.copy()
    for k in range(len(Q) - 1, 0, -1):
        near = slice(max(k - band, 0), k)
        Q[near, k] /= Q[k, near].sum()
        Q[near, near] += np.outer(Q[near, k], Q[k, near])
    law = np.ones(len(Q))
    for k in range(1, len(Q)):
        law[k] = law[:k] @ Q[:k, k]
    return law / law.sum()


def error(result, chain, before, after):
    expected = functools.reduce(np.kron, [[2 / 3, 1 / 3]] * before + [gth(chain)] + [[2 / 3, 1 / 3]] * after)
    return np.abs(result.x.to_dense().ravel() - expected).sum()


def outcome(seed):
    rng = np.random.default_rng(seed)
    if seed % 2:
        n = int(rng.integers(14, 24))
        chain = toggle(n, n * rng.uniform(0.5, 0.65), rng.uniform(1, 1.2))
    else:
        chain = double_well(int(rng.integers(8, 15)), rng.uniform(3, 5), rng.uniform(0, 0.5))
    before = int(rng.integers(MANY + 1))
    rtol = float(rng.choice([1e-2, 1e-3, 1e-4]))
    result = lr.stationary(embedded(chain, before, MANY - before), rtol=rtol, seed=seed, check=False)
    excess = error(result, chain, before, MANY - before) / rtol
    verdict = "unsolved" if not result.converged else "solved" if excess < 2 else "wrong"
    return verdict, f"error {excess:.2g} times rtol, {result.message}"
