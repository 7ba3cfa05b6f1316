"""−Δu = 1 on the unit cube in 50 dimensions: 31⁵⁰ unknowns."""

import numpy as np
import scipy.sparse as sp

import lowrank as lr

d, n = 50, 31
second_difference = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)) * (n + 1) ** 2
A = lr.KroneckerOperator([[second_difference if j == k else None for j in range(d)] for k in range(d)])
b = lr.TensorTrain([np.ones((1, n, 1))] * d)

result = lr.solve(A, b, rtol=1e-8)
print(result.message)
print(result.x)
print("mean of u:", result.x.sum(weights=np.full(n, 1 / n)))
assert lr.norm(A @ result.x - b) <= 1e-8 * lr.norm(b)
