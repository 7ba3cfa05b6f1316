"""∫ sin(x₁ + … + x₁₀₀) over the unit cube, from about 12,000 of 10¹⁰⁰ quadrature points."""

import numpy as np

import lowrank as lr

d = 100
points, weights = np.polynomial.legendre.leggauss(10)
points, weights = (points + 1) / 2, weights / 2

result = lr.cross(lambda indices: np.sin(points[indices].sum(axis=1)), [10] * d, rtol=1e-10)
integral, exact = result.x.sum(weights=weights), (((np.exp(1j) - 1) / 1j) ** d).imag
print(f"{integral:.12e} from {result.evaluations:,} evaluations; exactly {exact:.12e}")
assert abs(integral / exact - 1) < 1e-9
