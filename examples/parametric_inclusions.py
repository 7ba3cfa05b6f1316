"""Diffusion through four inclusions, for all 20⁴ combinations of their conductivities at once."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import lowrank as lr

m, conductivities = 30, np.linspace(0, 4, 20)
difference, identity = sp.diags_array([1.0, -1.0], offsets=[0, -1], shape=(m + 1, m)) * (m + 1), sp.eye_array(m)
gradient = sp.vstack([sp.kron(difference, identity), sp.kron(identity, difference)])
x, y = np.meshgrid(*[np.arange(1, m + 1) / (m + 1)] * 2)
discs = [np.hypot(x - a, y - b).ravel() < 0.15 for a in (0.3, 0.7) for b in (0.3, 0.7)]
background, *inclusions = (
    gradient.T @ sp.diags_array(1.0 * (abs(gradient) @ inside > 0)) @ gradient for inside in [np.ones(m**2), *discs]
)

parameter = sp.diags_array(conductivities)
A = lr.KroneckerOperator(
    [[background, None, None, None, None]]
    + [[matrix, *(parameter if j == k else None for j in range(4))] for k, matrix in enumerate(inclusions)]
)
b = lr.TensorTrain([np.ones((1, n, 1)) for n in A.row_shape])
result = lr.solve(A, b, rtol=1e-4)

choice = (3, 19, 0, 8)
single = spsolve(
    sp.csc_array(background + sum(conductivities[i] * K for i, K in zip(choice, inclusions))), np.ones(m**2)
)
error = np.linalg.norm(result.x[:, *choice].to_dense() - single) / np.linalg.norm(single)
print(f"{result.message}; ranks {result.x.ranks}; error against one direct solve {error:.1e}")
assert error < 1e-4
