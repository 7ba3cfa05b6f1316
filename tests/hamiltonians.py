"""A family of small Hamiltonians with sectors, degenerate levels and shifts, judged by the full spectrum."""

from functools import partial, reduce

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

import lowrank as lr

X, Z, UP = np.array([[0, 1.0], [1, 0]]), np.diag([1.0, -1]), np.array([[0, 1.0], [0, 0]])
Y = 1j * X @ Z


def exchange(i, j, J=1.0, anisotropy=1.0):
    return [(J * anisotropy / 4, {i: Z, j: Z}), (J / 2, {i: UP, j: UP.T}), (J / 2, {i: UP.T, j: UP})]


def xxz(rng, L):
    anisotropy, field = rng.choice([-1.5, -1, -0.5, 0, 1, 3]), rng.choice([0, rng.uniform(0, 2)])
    bonds = range(L - rng.integers(2))
    return [t for i in bonds for t in exchange(i, (i + 1) % L, 1, anisotropy)] + [(field / 2, {i: Z}) for i in range(L)]


def disordered(rng, L):
    bonds = [t for i in range(L - 1) for t in exchange(i, i + 1, rng.normal())]
    return bonds + [(rng.normal() * 2, {i: Z}) for i in range(L)]


def frustrated(rng, L):
    second = rng.choice([0.5, rng.uniform(-1, 1)])
    return [
        t
        for step, J in ((1, rng.choice([-1, 1])), (2, second))
        for i in range(L - step)
        for t in exchange(i, i + step, J)
    ]


def glass(rng, L):
    reach, across = rng.choice([1, 2, 3, L]), rng.choice([0, 0, 1e-3, 0.1])
    terms = [(rng.normal(), {i: Z, j: Z}) for i in range(L) for j in range(i + 1, min(i + reach + 1, L))]
    return terms + [(0.5 * rng.normal(), {i: Z}) for i in range(L)] + [(across, {i: X}) for i in range(L)]


def ising(rng, L):
    field = rng.choice([0.05, 0.3, 1, 2])
    return [(-1, {i: X, i + 1: X}) for i in range(L - 1)] + [(-field, {i: Z}) for i in range(L)]


def gauge(rng, L):
    """Every Gauss law is conserved, so there are many sectors."""
    terms, penalty, field = [], rng.uniform(0.2, 2), rng.uniform(0.1, 1)
    for i in range(1, L - 1, 2):
        terms += [(-penalty * rng.choice([1, 1, -1]), {i - 1: X, i: Z, i + 1: X})]
        if i + 2 < L:
            terms += [(-1, {i: a, i + 1: Z, i + 2: a.T}) for a in (UP, UP.T)] + [(-field, {i + 1: X})]
    return terms


def kitaev(rng, L):
    return [(rng.uniform(0.5, 1.5), dict.fromkeys([i, i + 1], (X, Y)[i % 2])) for i in range(L - 1)]


def cluster(rng, L):
    field = rng.choice([0, 0.2, 0.9])
    return [(-1, {i - 1: Z, i: X, i + 1: Z}) for i in range(1, L - 1)] + [(field, {i: X}) for i in range(L)]


def twisted(rng, L):
    phase = np.exp(1j * rng.uniform(0, np.pi))
    terms = [(w, {i: a, (i + 1) % L: a.T}) for i in range(L) for w, a in ((phase, UP), (phase.conjugate(), UP.T))]
    return terms + [(rng.uniform(-1, 1), {i: Z}) for i in range(L)]


KINDS = [xxz, disordered, frustrated, glass, ising, gauge, kitaev, cluster, twisted]


def matrix_of(terms, L):
    return sum(
        w * reduce(partial(sp.kron, format="csr"), [sp.csr_array(t.get(i, np.eye(2))) for i in range(L)])
        for w, t in terms
    )


def refined_values(matrix):
    """LAPACK's values are off by tens of roundings, so a shift by one leaves no zero. Rayleigh quotients mend that."""
    values, vectors = np.linalg.eigh(matrix.toarray())
    return values + np.einsum("ij,ij->j", vectors.conj(), matrix @ vectors - vectors * values).real


def spectrum(matrix, is_refined):
    """Block by block, which is faster and no less exact."""
    matrix.eliminate_zeros()
    count, labels = connected_components(abs(matrix))
    if count == len(labels):
        return np.sort(matrix.diagonal().real)
    blocks = (np.flatnonzero(labels == label) for label in range(count))
    values_of = refined_values if is_refined else lambda block: np.linalg.eigvalsh(block.toarray())
    return np.sort(np.concatenate([values_of(matrix[rows][:, rows]) for rows in blocks]))


def outcome(seed, longest=11):
    """Solved, unsolved or wrong, and a line that describes the member."""
    rng = np.random.default_rng(seed)
    kind, L, k = KINDS[seed % len(KINDS)], int(rng.integers(5, longest + 1)), int(rng.choice([1, 1, 1, 2, 3, 5]))
    terms = kind(rng, L)
    constant, multiple = rng.choice([(0, 0), (0, 0), (0, -1), (100, 0), (0, -2)])
    levels = spectrum(matrix_of(terms, L), is_refined=multiple == -1)
    shift = constant + multiple * levels[0]
    options = [{}, {"rtol": 1e-6}, {"value_rtol": 1e-6}, {"value_rtol": 1e-10}][rng.integers(4)]
    start = lr.TensorTrain([np.eye(2)[rng.integers(2)][None, :, None] for _ in range(L)]) if seed % 4 == 0 else None
    H, right = lr.KroneckerOperator.from_terms([2] * L, [*terms, (shift, {})]), levels[:k] + shift
    result = lr.eigsh(H, k, x0=start, check=False, **options)
    scales = np.where(np.abs(right) > 1e-9, np.abs(right), np.abs(levels + shift).max())
    error = (np.abs(result.values - right) / scales).max()
    allowed = 2 * options.get("value_rtol", options.get("rtol", 1e-8))
    verdict = "unsolved" if not result.converged else "solved" if error <= allowed else "wrong"
    return verdict, f"{kind.__name__}, L {L}, k {k}, shift {shift:.3g}, {options}: error {error:.1e}; {result.message}"
