"""A family of chains too long for a dense solver, with many competing sectors, judged by their free fermions."""

import numpy as np
from hamiltonians import UP, X, Z

import lowrank as lr


def hopping(rng, L):
    """The number of particles is conserved, and the field decides it."""
    hops = np.ones(L - 1) if rng.integers(2) else rng.uniform(0.5, 1.5, L - 1)
    fields = rng.uniform(-2.2, 2.2) + rng.choice([0, 0.3, 2]) * rng.normal(size=L)
    terms = [(t, {i: a, i + 1: a.T}) for i, t in enumerate(hops) for a in (UP, UP.T)]
    modes = np.linalg.eigvalsh(np.diag(fields) + np.diag(hops, -1))
    return terms + [(h, {i: UP @ UP.T}) for i, h in enumerate(fields)], modes[modes < 0].sum(), np.abs(modes)


def ising(rng, L, strengths=(0.05, 0.5, 2)):
    couplings, fields = rng.normal(size=L - 1), rng.choice(strengths) * rng.uniform(0.2, 1, L)
    along, across = (Z, X) if L % 2 else (X, Z)
    terms = [(J, {i: along, i + 1: along}) for i, J in enumerate(couplings)]
    terms += [(h, {i: across}) for i, h in enumerate(fields)]
    modes = np.linalg.svd(np.diag(fields) + np.diag(couplings, 1), compute_uv=False)
    return terms, -modes.sum(), 2 * modes


def lowest_sums(quanta, count):
    levels = np.zeros(1)
    for quantum in quanta:
        levels = np.sort(np.concatenate([levels, levels + quantum]))[:count]
    return levels


def outcome(seed):
    rng = np.random.default_rng(seed)
    kind, L, k = (hopping, hopping, ising)[seed % 3], int(rng.integers(14, 41)), int(rng.choice([1, 6, 1, 2, 3]))
    terms, lowest, quanta = kind(rng, L)
    levels = lowest_sums(quanta, k)
    options = [{"rtol": 1e-5}, {"value_rtol": 1e-6}, {"value_rtol": 1e-9}][rng.integers(3)]
    result = lr.eigsh(lr.KroneckerOperator.from_terms([2] * L, [*terms, (-1, {})]), k, check=False, **options)
    error = np.abs(result.values / (lowest - 1 + levels) - 1).max()
    verdict = "unsolved" if not result.converged else "solved" if error <= 2 * max(options.values()) else "wrong"
    return verdict, f"{kind.__name__}, L {L}, k {k}, {options}: error {error:.1e}; {result.message}"
