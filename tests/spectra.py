"""Generated non-Hermitian operators, and a judge of `eigs` by their dense spectra.

``python tests/spectra.py FIRST LAST`` counts the outcomes for a range of seeds.
"""

import sys
import time
from collections import Counter

import numpy as np
import scipy.optimize

import lowrank as lr

LOWER = np.array([[0.0, 1.0], [0.0, 0.0]])


def jump(rate, moves):
    """The terms of Qᵀ for a transition that applies a 0/1 matrix on each of some axes."""
    return [(rate, moves), (-rate, {axis: np.diag(move.sum(axis=0)) for axis, move in moves.items()})]


def exclusion(sites):
    """The open symmetric exclusion process, with all rates 1 inside. Its gap is 2 − 2 cos(π/(sites + 1))."""
    terms = jump(0.7, {0: LOWER.T}) + jump(0.3, {0: LOWER}) + jump(0.2, {sites - 1: LOWER.T})
    terms += jump(0.8, {sites - 1: LOWER})
    for i in range(sites - 1):
        terms += jump(1.0, {i: LOWER, i + 1: LOWER.T}) + jump(1.0, {i: LOWER.T, i + 1: LOWER})
    return lr.KroneckerOperator.from_terms([2] * sites, terms)


def independent_queues(arrivals, places):
    """With service rates 1. Returns the operator and its gap."""
    up = np.eye(places, k=-1)
    terms = [term for i, rate in enumerate(arrivals) for term in jump(rate, {i: up}) + jump(1.0, {i: up.T})]
    gap = min(1 + rate - 2 * np.sqrt(rate) * np.cos(np.pi / places) for rate in arrivals)
    return lr.KroneckerOperator.from_terms([places] * len(arrivals), terms), gap


def toggle_switch(copies, rate, bias=1.1):
    """Two proteins that repress each other's production. The switching rate falls exponentially with `rate`."""
    counts = np.arange(copies)
    up, decay, repression = np.eye(copies, k=-1), np.diag(counts[1:], 1), np.diag(rate / (1 + counts**3.0))
    terms = jump(1.0, {0: repression, 1: up}) + jump(bias, {0: up, 1: repression})
    return lr.KroneckerOperator.from_terms([copies] * 2, terms + jump(1.0, {0: decay}) + jump(1.0, {1: decay}))


def markov_network(rng):
    places, queues = [(2, 8), (3, 5), (4, 4), (7, 3)][rng.integers(4)]
    up = np.eye(places, k=-1)
    terms = jump(rng.uniform(0.3, 1), {0: up}) + jump(rng.uniform(0.5, 2), {queues - 1: up.T})
    routes = [(i, i + 1) for i in range(queues - 1)] + [rng.choice(queues, 2, replace=False) for _ in range(2)]
    for source, destination in routes:
        terms += jump(rng.uniform(0.5, 2), {int(source): up.T, int(destination): up})
    return lr.KroneckerOperator.from_terms([places] * queues, terms), "LR"


def lindbladian(rng, spins=4):
    X, Z, one = LOWER + LOWER.T, np.diag([1.0, -1.0]), np.eye(2)
    hamiltonian = [(rng.normal(), {i: P}) for i in range(spins) for P in (X, Z)]
    hamiltonian += [(rng.normal(), {i: P, i + 1: P}) for i in range(spins - 1) for P in (X, Z)]
    terms = [(-1j * weight, {i: np.kron(P, one) for i, P in term.items()}) for weight, term in hamiltonian]
    terms += [(1j * weight, {i: np.kron(one, P) for i, P in term.items()}) for weight, term in hamiltonian]
    number = LOWER.T @ LOWER
    decay = np.kron(LOWER, LOWER) - (np.kron(number, one) + np.kron(one, number)) / 2
    terms += [(rng.uniform(0.1, 1), {i: decay}) for i in range(spins)]
    return lr.KroneckerOperator.from_terms([4] * spins, terms), "LR"


def convection(points, velocity):
    """−u″ + velocity·u′ on the unit interval, by central differences."""
    h = 1 / (points + 1)
    up, down = np.eye(points, k=1), np.eye(points, k=-1)
    return (2 * np.eye(points) - up - down) / h**2 + velocity * (up - down) / (2 * h)


def convection_diffusion(rng):
    points, axes = [(20, 2), (7, 3), (4, 4)][rng.integers(3)]
    terms = [(1.0, {i: convection(points, rng.uniform(-8, 8))}) for i in range(axes)]
    swirl = rng.uniform(0, 10)
    x, slope = np.diag(np.linspace(-1, 1, points)), convection(points, 1) - convection(points, 0)
    terms += [(swirl, {0: x, 1: slope}), (-swirl, {0: slope, 1: x})]
    return lr.KroneckerOperator.from_terms([points] * axes, terms), "SR"


def coupled_sum(rng, shape=None, is_hermitian=False):
    shape = shape or [[2] * 8, [3] * 5, [4] * 4, [5, 2, 6, 3, 2]][rng.integers(4)]
    is_complex = rng.random() < 0.3

    def factor(axis):
        matrix = rng.normal(size=(shape[axis],) * 2)
        if is_complex:
            matrix = matrix + 1j * rng.normal(size=matrix.shape)
        return matrix + matrix.conj().T if is_hermitian else matrix

    coupling = rng.choice([0, 0.03, 0.3])
    terms = [(1.0, {i: factor(i)}) for i in range(len(shape))]
    terms += [(coupling, {i: factor(i), i + 1: factor(i + 1)}) for i in range(len(shape) - 1)]
    return lr.KroneckerOperator.from_terms(shape, terms), str(rng.choice(["LR", "SR", "LM"]))


def hermitian(rng):
    return coupled_sum(rng, is_hermitian=True)


FAMILIES = [markov_network, lindbladian, convection_diffusion, coupled_sum, hermitian]


def value_error(values, spectrum, which):
    """How far `values` are from distinct members of `spectrum`, and from being its most extreme ones."""
    distances = np.abs(values[:, None] - spectrum)
    extremity = {"LR": np.real, "SR": lambda z: -np.real(z), "LM": np.abs}[which]
    shortfall = np.sort(extremity(spectrum))[::-1][: len(values)] - extremity(values)
    return max(distances[scipy.optimize.linear_sum_assignment(distances)].max(), np.abs(shortfall).max())


def outcome(family, seed):
    rng = np.random.default_rng(seed)
    A, which = family(rng)
    result = lr.eigs(A, int(rng.integers(1, 5)), which, check=False)
    if not result.converged:
        return result.status
    error = value_error(result.values, np.linalg.eigvals(A.to_dense()), which)
    return "solved" if error <= 1e-7 * max(1, np.abs(result.values).max()) else "wrong"


if __name__ == "__main__":
    for family in FAMILIES:
        start = time.process_time()
        outcomes = {seed: outcome(family, seed) for seed in range(int(sys.argv[1]), int(sys.argv[2]))}
        failures = {seed: each for seed, each in outcomes.items() if each != "solved"}
        print(family.__name__, dict(Counter(outcomes.values())), failures, f"{time.process_time() - start:.0f} s")
