"""−ε²u″ + u = 1 with zero ends on 2²⁰ points, as a train with one axis for each bit of the index."""

import numpy as np

import lowrank as lr

bits, epsilon = 20, 1e-3
h = 1 / (2**bits + 1)
identity, up = np.eye(2), np.eye(2, k=1)
# Adding 1 to an index sets one bit and clears all later ones.
shift = lr.KroneckerOperator([[identity] * k + [up] + [up.T] * (bits - k - 1) for k in range(bits)])
unit = lr.KroneckerOperator([[identity] * bits])
A = ((epsilon / h) ** 2 * (2 * unit - shift - shift.T) + unit).to_tt()

result = lr.solve(A, lr.TensorTrain([np.ones((1, 2, 1))] * bits), rtol=1e-7)
x = h * np.arange(1, 2**bits + 1)
error = np.abs(result.x.to_dense().ravel() - (1 - np.exp(-x / epsilon) - np.exp((x - 1) / epsilon))).max()
print(result.message)
print(f"operator rank {max(A.ranks)}, solution rank {result.x.rank}, largest error {error:.1e}")
assert error < 1e-6
