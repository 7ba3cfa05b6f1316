"""Spins that all point up meet the critical Ising Hamiltonian, and correlations spread in a cone. Draws quench.png."""

import numpy as np
from matplotlib.figure import Figure
from scipy.linalg import expm

import lowrank as lr

sites, times = 30, np.linspace(0, 2, 11)
X, Z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
terms = [(-1, {k: X, k + 1: X}) for k in range(sites - 1)] + [(-1, {k: Z}) for k in range(sites)]
H, start = lr.KroneckerOperator.from_terms([2] * sites, terms), lr.TensorTrain([np.array([[[1.0], [0]]])] * sites)
spins, cone = [], []


def record(step):
    spins.append(lr.correlations(step.x, Z)[sites // 2].real)
    cone.append(lr.correlations(step.x, X, X)[sites // 2].real)


result = lr.evolve(-1j * H, start, times, rtol=1e-3, callback=record, keep=False)

# The same chain as free Majorana fermions, whose covariance matrix rotates.
generator, pairs = 2 * (np.eye(2 * sites, k=1) - np.eye(2 * sites, k=-1)), np.kron(np.eye(sites), [[0, 1], [-1, 0]])
exact = [(expm(t * generator) @ pairs @ expm(-t * generator))[sites, sites + 1] for t in times]

figure = Figure((9, 3.2), layout="constrained")
left, right = figure.subplots(1, 2)
left.plot(times, exact, label="free fermions")
left.plot(times, spins, "o", label="evolve")
left.set(xlabel="time", ylabel="⟨σᶻ⟩ in the middle")
left.legend()
right.pcolormesh(range(sites), times, np.log10(np.abs(cone) + 1e-3), cmap="Blues")
right.set(xlabel="site", ylabel="time", title="log |⟨σˣσˣ⟩| with the middle")
figure.savefig("quench.png", dpi=90)
print(f"{result.message}; rank {result.x.rank}; ⟨σᶻ⟩ is off by {np.abs(np.subtract(spins, exact)).max():.0e}")
assert np.allclose(spins, exact, atol=1e-5)
