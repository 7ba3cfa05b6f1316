"""Reduce a heat equation with 10,000 states to 8, with an error bound."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import lowrank as lr

m, order = 100, 8
line = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(m, m)) * (m + 1) ** 2
A = sp.kronsum(line, line, format="csc")
x = np.tile(np.linspace(0, 1, m), m)
B, C = 1.0 * (x < 0.3)[:, None], (x > 0.6)[None, :] / m**2  # heat one strip, and measure another

reachable, observable = lr.lyapunov(A, B).factor, lr.lyapunov(A.T, C.T).factor
u, hankel, vh = np.linalg.svd(observable.T @ reachable)
W, V = (z / np.sqrt(hankel[:order]) for z in (observable @ u[:, :order], reachable @ vh[:order].T))

s = 30j
full = C @ spsolve(s * sp.eye_array(m**2, format="csc") - A, B)
reduced = C @ V @ np.linalg.solve(s * np.eye(order) - W.T @ (A @ V), W.T @ B)
error, bound = abs(full - reduced).item(), 2 * hankel[order:].sum()
print(f"error of the transfer function {error:.1e}, bound {bound:.1e}, against a value of {abs(full).item():.1e}")
assert error <= bound
