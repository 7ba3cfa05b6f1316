"""The steady state of an XX chain of 12 spins between two baths: a density matrix with 4¹² entries, of rank 4."""

import numpy as np

import lowrank as lr

spins = 12
bias = 0.2
one, up = np.eye(2), np.eye(2, k=1)
X, Y, Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])


# Each axis holds one spin's 2 × 2 matrix row by row, so a ρ b is kron(a, b.T).
def before(a):
    return np.kron(a, one)


def after(a):
    return np.kron(one, a.T)


def bath(polarisation):
    jumps = [(1 + polarisation, up), (1 - polarisation, up.T)]
    return sum(rate * (np.kron(c, c) - (before(c.T @ c) + after(c.T @ c)) / 2) for rate, c in jumps)


def observable(factors):
    """The train whose inner product with ρ is the expectation of this Hermitian product."""
    return lr.TensorTrain([factors.get(k, one).reshape(1, 4, 1) for k in range(spins)])


terms = [(1, {0: bath(bias)}), (1, {spins - 1: bath(-bias)})]
for k in range(spins - 1):
    for a in (X, Y):
        terms += [(-1j, {k: before(a), k + 1: before(a)}), (1j, {k: after(a), k + 1: after(a)})]
L = lr.KroneckerOperator.from_terms([4] * spins, terms)

result = lr.stationary(L, weights=observable({}), rtol=1e-6)
rho = result.x
profile = [lr.inner(observable({k: Z}), rho).real for k in range(spins)]
currents = [
    2 * lr.inner(observable({k: X, k + 1: Y}) - observable({k: Y, k + 1: X}), rho).real for k in range(spins - 1)
]
print(f"{result.message}; rank {rho.rank}")
print("magnetisation", np.round(profile, 5))
print(f"current {currents[0]:.6f}")

# The transport is ballistic: the bulk is flat, and the current does not depend on the length.
assert np.allclose(profile, [bias / 5, *[0] * (spins - 2), -bias / 5], atol=1e-6)
assert np.allclose(currents, 8 * bias / 5, atol=1e-5)
