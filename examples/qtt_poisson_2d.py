"""−Δu = 1 on the unit square with zero edges, on 1024 × 1024 points, as a train with one axis for each bit of x and y.

This is the torsion of a square bar, for which a Fourier series gives the mean and the greatest value of u.
"""

import numpy as np

import lowrank as lr

bits = 10
h = 1 / (2**bits + 1)
line = lr.qtt.laplacian(bits) / h**2
identity = lr.TTOperator.identity([2] * bits)
A = lr.kron(line, identity) + lr.kron(identity, line)
ones = lr.TensorTrain([np.ones((1, 2, 1))] * bits)

result = lr.solve(A, lr.kron(ones, ones), rtol=1e-5)
u = result.x
mean = h**2 * u.sum()
middle = (1,) + (0,) * (bits - 1)  # the bits of the point half a cell from the centre
greatest = u[middle + middle]

odd = np.arange(1, 200, 2)
exact_mean = 1 / 12 - 16 / np.pi**5 * np.sum(np.tanh(odd * np.pi / 2) / odd**5)
exact_greatest = 1 / 8 - 4 / np.pi**3 * np.sum((-1) ** (odd // 2) / (odd**3 * np.cosh(odd * np.pi / 2)))

print(result.message)
print(f"operator rank {max(A.ranks)}, solution rank {u.rank}")
print(f"{sum(core.size for core in u.cores):,} numbers stand for {4**bits:,} unknowns")
print(f"mean {mean:.7f} (series {exact_mean:.7f}), greatest value {greatest:.7f} (series {exact_greatest:.7f})")
assert abs(mean / exact_mean - 1) < 2e-5
assert abs(greatest / exact_greatest - 1) < 2e-5
