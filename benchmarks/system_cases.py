"""Linear systems in train form that are no plain Laplacian. Each function returns A, b and the tolerance."""

import numpy as np
import scipy.sparse as sp

import lowrank as lr

BITS = 10
H = 1 / (2**BITS + 1)


def product(vectors):
    return lr.TensorTrain([np.asarray(vector, float)[None, :, None] for vector in vectors])


def cascade_generator(species=20, copies=64):
    """The master equation of a signalling cascade: Dolgov and Khoromskij, NLAA 22 (2015)."""
    count = np.arange(copies)
    birth = np.eye(copies, k=-1) - np.diag(count < copies - 1)
    death = (np.eye(copies, k=1) - np.eye(copies)) * count
    terms = [(0.7, {0: birth}), *((0.07, {k: death}) for k in range(species))]
    terms += [(1, {k - 1: np.diag(count / (5 + count)), k: birth}) for k in range(1, species)]
    return lr.KroneckerOperator.from_terms([copies] * species, terms)


def cascade():
    A = cascade_generator()
    return lr.KroneckerOperator.from_terms(A.row_shape, [(1, {})]) - 10 * A, product([np.eye(64)[0]] * 20), 1e-6


def fokker_planck(d=4, n=48):
    """One implicit step in coupled double wells."""
    g, h = np.linspace(-2.5, 2.5, n, retstep=True)
    up = np.eye(n, k=1)
    second, first = (up + up.T - 2 * np.eye(n)) / h**2, (up - up.T) / (2 * h)
    terms = [(-1, {k: second + first * (4 * g * (g * g - 1) + (1 + (0 < k < d - 1)) * g)}) for k in range(d)]
    terms += [(1, {k: first, j: np.diag(g)}) for k in range(d) for j in (k - 1, k + 1) if 0 <= j < d]
    start = np.exp(-4 * (g - 0.5) ** 2)
    return lr.KroneckerOperator.from_terms([n] * d, [(1, {}), *terms]), product([start / start.sum()] * d), 1e-6


def in_x_and_y(operator):
    identity = lr.qtt.shift(BITS, 0).cores
    return lr.TTOperator([*operator.cores, *identity]), lr.TTOperator([*identity, *operator.cores])


def field(function):
    grid = H * np.arange(1, 2**BITS + 1)
    values = function(*np.meshgrid(grid, grid, indexing="ij")).reshape([2] * 2 * BITS)
    return lr.TTOperator.diagonal(lr.TensorTrain.from_dense(values, 1e-12))


def laplacian():
    along_x, along_y = in_x_and_y(lr.qtt.laplacian(BITS) / H**2)
    return along_x + along_y


def diffusion():
    """Conservative differences, with the coefficient between the points."""

    def a(x, y):
        return 1 + np.sin(np.pi * (x + y)) / 2

    before, after = field(lambda x, y: a(x - H / 2, y)), field(lambda x, y: a(x + H / 2, y))
    parts = [before + after - before @ up - up.T @ before for up in in_x_and_y(lr.qtt.shift(BITS))]
    return (parts[0] + parts[1]) / H**2, product([[1, 1]] * 2 * BITS), 1e-6


def helmholtz():
    return laplacian() - 20**2 * lr.qtt.shift(2 * BITS, 0), product([[1, 1]] * 2 * BITS), 1e-6


def wind():
    dx, dy = in_x_and_y((lr.qtt.shift(BITS, -1) - lr.qtt.shift(BITS)) / (2 * H))
    u, v = field(lambda x, y: 8 * (2 * y - 1) * x * (1 - x)), field(lambda x, y: -8 * (2 * x - 1) * y * (1 - y))
    return 1e-2 * laplacian() + u @ dx + v @ dy, product([[1, 1]] * 2 * BITS), 1e-6


def inclusions(m=24, values=10):
    difference, identity = sp.diags_array([1.0, -1.0], offsets=[0, -1], shape=(m + 1, m)) * (m + 1), sp.eye_array(m)
    gradient = sp.vstack([sp.kron(difference, identity), sp.kron(identity, difference)]).tocsr()
    x, y = np.meshgrid(*[np.arange(1, m + 1) / (m + 1)] * 2)
    discs = [np.hypot(x - a, y - b).ravel() < 0.1 for a in (1 / 6, 0.5, 5 / 6) for b in (1 / 6, 0.5, 5 / 6)]
    parts = [gradient.T @ sp.diags_array(1.0 * (abs(gradient) @ inside > 0)) @ gradient for inside in discs]
    change = sp.diags_array(np.linspace(-0.5, 0.5, values))
    terms = [(1, {0: gradient.T @ gradient}), *((1, {0: part, k: change}) for k, part in enumerate(parts, 1))]
    shape = [m * m, *[values] * 9]
    return lr.KroneckerOperator.from_terms(shape, terms), product(map(np.ones, shape)), 1e-4


CASES = {case.__name__: case for case in (cascade, fokker_planck, diffusion, helmholtz, wind, inclusions)}
