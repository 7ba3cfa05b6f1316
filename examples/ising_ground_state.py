"""The critical Ising chain −Σ σˣσˣ − Σ σᶻ on 100 sites: its energy, correlations and entanglement, in ising.png."""

import numpy as np
from matplotlib.figure import Figure

import lowrank as lr

sites, middle = 100, 50
X, Z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
terms = [(-1, {k: X, k + 1: X}) for k in range(sites - 1)] + [(-1, {k: Z}) for k in range(sites)]
result = lr.eigsh(lr.KroneckerOperator.from_terms([2] * sites, terms), value_rtol=1e-10)
(energy,), (state,) = result.values, result.vectors

distances = np.arange(1, 31)
correlation = lr.correlations(state, X, X)[middle - distances // 2, middle + (distances + 1) // 2]
entropies = [-(values**2) @ np.log(values**2 + 1e-300) for values in state.singular_values()]
log_chords = np.log(np.sin(np.pi * np.arange(1, sites) / sites))
slope, offset = np.polyfit(log_chords[10:-10], entropies[10:-10], 1)

figure = Figure((9, 3.2), layout="constrained")
left, right = figure.subplots(1, 2)
left.loglog(distances, correlation, ".", label="computed")
left.loglog(distances, 0.645 * distances**-0.25, label="infinite chain")
left.set(xlabel="distance", ylabel="⟨σˣσˣ⟩ about the middle")
right.plot(np.arange(1, sites), entropies, ".", label="computed")
right.plot(np.arange(1, sites), offset + slope * log_chords, label=f"central charge {6 * slope:.2f}")
right.set(xlabel="bond", ylabel="entanglement entropy")
for axes in (left, right):
    axes.legend()
figure.savefig("ising.png", dpi=90)

exact = 1 - 1 / np.sin(np.pi / (4 * sites + 2))
print(f"energy {energy:.10f} at rank {state.rank}, exactly {exact:.10f}; central charge {6 * slope:.3f}, exactly 0.5")
assert abs(energy / exact - 1) < 2e-10 and abs(6 * slope - 0.5) < 0.05
