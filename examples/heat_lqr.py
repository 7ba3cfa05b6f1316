"""Stabilise a plate that heats itself, x′ = Δx + 55 x + B u, by three heaters and one thermometer."""

import numpy as np
import scipy.sparse as sp
from matplotlib.figure import Figure
from scipy.sparse.linalg import splu

import lowrank as lr

m, step = 50, 1e-3
line = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(m, m)) * (m + 1) ** 2
one = sp.eye_array(m**2, format="csc")
A = sp.kronsum(line, line, format="csc") + 55 * one  # three modes grow, and the thermometer sees only one
x, y = (each.ravel() for each in np.meshgrid(*[np.arange(1, m + 1) / (m + 1)] * 2))
B = np.column_stack([np.hypot(x - a, y - b) < 0.1 for a, b in [(0.25, 0.3), (0.75, 0.3), (0.5, 0.75)]]) * 10.0
C = np.full((1, m**2), 1 / m**2)

result = lr.riccati(A, B, C)
K, implicit = result.feedback, splu(one - step * A)


def temperatures(gain, steps):
    states = [x * (1 - y)]
    for _ in range(steps):
        states.append(implicit.solve(states[-1] - step * B @ (gain @ states[-1])))
    return step * np.arange(steps + 1), np.linalg.norm(states, axis=1) / m


times, sizes = temperatures(K, 1200)

figure = Figure((9, 3.2), layout="constrained")
left, right = figure.subplots(1, 2)
left.semilogy(*temperatures(0 * K, 150), label="without control")
left.semilogy(times, sizes, label="u = −K x")
left.set(xlabel="time", ylabel="root mean square temperature")
left.legend()
limit = abs(K[0]).max()
figure.colorbar(
    right.imshow(K[0].reshape(m, m), "RdBu_r", vmin=-limit, vmax=limit, origin="lower", extent=(0, 1, 0, 1))
)
right.contour(x[:m], x[:m], B.sum(axis=1).reshape(m, m), [5], colors="black")
right.set(title="heaters, and the gain of the left one")
figure.savefig("lqr.png", dpi=90)
print(f"{result.message}; rank {result.x.rank}; the temperature falls from {sizes[0]:.2f} to {sizes[-1]:.1e}")
assert sizes[-1] < 0.05 * sizes[0]
