"""Reduce a model E x′ = A x + B u, y = C x to 12 states, with an error bound and a Bode plot.

Usage: balanced_truncation.py [MODEL.mat]. Without a file it writes and reads a chain of 300 masses.
"""

import sys

import numpy as np
import scipy.io
import scipy.sparse as sp
from matplotlib.figure import Figure
from scipy.sparse.linalg import spsolve

import lowrank as lr


def write_chain(path, n=300):
    springs, one = n**2 * sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)), sp.eye_array(n)
    A = sp.block_array([[None, one], [-springs, -0.1 * one - 0.005 * springs]])
    scipy.io.savemat(path, {"A": A, "B": n * np.eye(2 * n)[:, [n + n // 7]], "C": np.eye(2 * n)[[n // 4]]})


def reduce(path, order=12):
    model = {name: sp.csc_array(M, dtype=float) for name, M in scipy.io.loadmat(path).items() if name in list("ABCE")}
    A, B, C = model["A"], model["B"].toarray(), model["C"].toarray()
    E = model.get("E", sp.eye_array(A.shape[0], format="csc"))

    reachable, observable = lr.lyapunov(A, B, E).factor, lr.lyapunov(A.T, C.T, E.T).factor
    u, hankel, vh = np.linalg.svd(observable.T @ (E @ reachable))
    W, V = (z / np.sqrt(hankel[:order]) for z in (observable @ u[:, :order], reachable @ vh[:order].T))
    a, b, c = W.T @ (A @ V), W.T @ B, C @ V

    rates = np.abs(np.linalg.eigvals(a))
    omega = np.geomspace(rates.min() / 10, rates.max() * 10, 250)
    full = np.array([C[0] @ spsolve(1j * w * E - A, B[:, 0]) for w in omega])
    reduced = np.array([c[0] @ np.linalg.solve(1j * w * np.eye(order) - a, b[:, 0]) for w in omega])
    error, bound = abs(full - reduced), 2 * hankel[order:].sum()

    figure = Figure((8, 4.5), layout="constrained")
    gain, phase = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    for response, style, label in (full, "-", f"{len(B)} states"), (reduced, "--", f"{order} states"):
        gain.loglog(omega, abs(response), style, label=label)
        phase.plot(omega, np.degrees(np.unwrap(np.angle(response))), style)
    gain.plot(omega, error, ":", label="error")
    gain.axhline(bound, color="grey", linewidth=0.8, label="its bound")
    gain.set(ylabel="gain, first input to first output")
    gain.legend()
    phase.set(xlabel="angular frequency", ylabel="phase in degrees")
    figure.savefig("bode.png", dpi=90)
    print(f"largest error {error.max():.1e}, bound {bound:.1e}, largest gain {abs(full).max():.1e}")
    assert error.max() <= bound


if __name__ == "__main__" and sys.argv[1:]:
    reduce(sys.argv[1])
else:
    write_chain("chain.mat")
    reduce("chain.mat")
