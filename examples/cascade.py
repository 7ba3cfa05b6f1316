"""The chemical master equation of a signalling cascade, with 32⁶ states. Draws cascade.png."""

import numpy as np
from matplotlib.figure import Figure

import lowrank as lr

species, count, times = 6, np.arange(32), np.linspace(0, 10, 6)
birth = np.eye(32, k=-1) - np.diag(count < 31)
death = (np.eye(32, k=1) - np.eye(32)) * count
terms = [(0.7, {0: birth}), *((0.07, {k: death}) for k in range(species))]
terms += [(1, {k - 1: np.diag(count / (5 + count)), k: birth}) for k in range(1, species)]
A = lr.KroneckerOperator.from_terms([32] * species, terms)
result = lr.evolve(A, lr.TensorTrain([np.eye(32)[:1, :, None]] * species), times, rtol=1e-3, conserve=True)
marginals = np.array([[x.sum(np.delete(range(species), k)).to_dense() for k in range(species)] for x in result.states])

figure = Figure((9, 3.2), layout="constrained")
left, right = figure.subplots(1, 2)
left.plot(times, marginals @ count, "o-", label=[f"species {k + 1}" for k in range(species)])
left.set(xlabel="time", ylabel="mean number of copies")
left.legend()
right.plot(count[:15], marginals[-1, :, :15].T, ".-")
right.set(xlabel="copies at t = 10", ylabel="probability")
figure.savefig("cascade.png", dpi=90)
print(f"{result.message}; rank {result.x.rank}; total probability {result.x.sum():.12f}")
assert np.allclose(marginals[:, 0] @ count, 10 * (1 - np.exp(-0.07 * times)), rtol=1e-3)
