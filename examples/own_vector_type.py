"""GMRES on Chebyshev series, for the integral equation u(x) + ∫₋₁ˣ u = 1, whose solution is exp(−1 − x)."""

import numpy as np
from numpy.polynomial import Chebyshev

import lowrank as lr


class Function:
    """A function on [−1, 1]. Its truncation drops the tail of the series."""

    def __init__(self, series):
        self.series = series

    def inner(self, other):
        return (self.series * other.series).integ(lbnd=-1)(1)

    def norm(self):
        return np.sqrt(self.inner(self))

    @classmethod
    def combine(cls, weights, vectors, *, rtol, atol, max_rank):
        total = cls(sum(weight * vector.series for weight, vector in zip(weights, vectors)))
        return cls(total.series.trim(max(atol, rtol * total.norm()) / (2 * len(total.series))))


result = lr.solve(
    lambda u: Function(u.series + u.series.integ(lbnd=-1)), Function(Chebyshev([1.0])), "gmres", rtol=1e-10
)
error = abs(result.x.series(0.5) - np.exp(-1.5))
print(f"{result.message}; degree {result.x.series.degree()}; error {error:.1e}")
assert error < 1e-9
