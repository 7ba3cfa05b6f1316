"""The ground energy of the critical Ising chain −Σ σˣσˣ − Σ σᶻ on 100 sites."""

import numpy as np

import lowrank as lr

sites = 100
X, Z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
bonds = [[X if j in (k, k + 1) else None for j in range(sites)] for k in range(sites - 1)]
fields = [[Z if j == k else None for j in range(sites)] for k in range(sites)]

result = lr.eigsh(-lr.KroneckerOperator(bonds + fields), rtol=1e-6)
exact = 1 - 1 / np.sin(np.pi / (4 * sites + 2))
print(f"energy {result.values[0]:.10f} at rank {result.vectors[0].rank}; exactly {exact:.10f}")
assert abs(result.values[0] / exact - 1) < 1e-9
