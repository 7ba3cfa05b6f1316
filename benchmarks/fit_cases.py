"""Standard test functions of simulators, on grids of ten points an axis. NumPy only."""

import numpy as np

POINTS, SAMPLES = 10, 10_000


def piston(M, S, V0, k, P0, Ta, T0):
    A = P0 * S + 19.62 * M - k * V0 / S
    V = S / (2 * k) * (np.sqrt(A**2 + 4 * k * P0 * V0 / T0 * Ta) - A)
    return 2 * np.pi * np.sqrt(M / (k + S**2 * P0 * V0 * Ta / (T0 * V**2)))


def borehole(rw, r, Tu, Hu, Tl, Hl, L, Kw):
    return 2 * np.pi * Tu * (Hu - Hl) / (np.log(r / rw) * (1 + 2 * L * Tu / (np.log(r / rw) * rw**2 * Kw) + Tu / Tl))


def circuit(Rb1, Rb2, Rf, Rc1, Rc2, beta):
    gain = beta * (Rc2 + 9)
    return ((12 * Rb2 / (Rb1 + Rb2) + 0.74) * gain + 11.35 * Rf + 0.74 * Rf * gain / Rc1) / (gain + Rf)


def ackley(*x):
    return (
        20
        + np.e
        - 20 * np.exp(-0.2 * np.sqrt(np.mean(np.square(x), axis=0)))
        - np.exp(np.cos(2 * np.pi * np.array(x)).mean(axis=0))
    )


RANGES = {
    piston: [(30, 60), (0.005, 0.02), (0.002, 0.01), (1000, 5000), (9e4, 11e4), (290, 296), (340, 360)],
    borehole: [
        (0.05, 0.15),
        (100, 5e4),
        (63070, 115600),
        (990, 1110),
        (63.1, 116),
        (700, 820),
        (1120, 1680),
        (9855, 12045),
    ],
    circuit: [(50, 150), (25, 70), (0.5, 3), (1.2, 2.5), (0.25, 1.2), (50, 300)],
    ackley: [(-32.768, 32.768)] * 7,
}
CASES = {function.__name__: function for function in RANGES}


def samples(name, seed, count=SAMPLES):
    low, high = np.transpose(RANGES[CASES[name]])
    indices = np.random.default_rng(seed).integers(0, POINTS, (count, len(low)))
    return indices, CASES[name](*(low + (high - low) * indices / (POINTS - 1)).T)
