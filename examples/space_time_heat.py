"""2,000 implicit Euler steps of a heat equation, solved all at once for a space-by-time matrix."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import factorized

import lowrank as lr

m, steps = 60, 2000
line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(m, m)) * (m + 1) ** 2
stiffness = sp.kronsum(line, line, format="csc")
derivative = sp.diags_array([1.0, -1.0], offsets=[0, -1], shape=(steps, steps)) * steps
heater, power = np.ones(m**2), np.sin(np.linspace(0, 10, steps)) ** 2

A = lr.KroneckerOperator([(stiffness, None), (None, derivative)])
result = lr.solve(A, lr.LowRankMatrix(heater, power))

state, step = np.zeros(m**2), factorized(stiffness + steps * sp.eye_array(m**2, format="csc"))
for value in power:
    state = step(steps * state + value * heater)
error = np.linalg.norm(result.x[:, -1] - state) / np.linalg.norm(state)
print(f"{result.message}; rank {result.x.rank}; error against time stepping {error:.1e}")
assert error < 1e-7
