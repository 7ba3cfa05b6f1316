"""A family of small evolution problems of every kind and format, judged by SciPy."""

import numpy as np
import scipy.sparse as sp
from builders import dense, laplacian, random_train
from hamiltonians import KINDS, X, Z
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import lowrank as lr


def product(vectors):
    return lr.TensorTrain([np.asarray(vector)[None, :, None] for vector in vectors])


def bumps(rng, shape):
    return product([np.exp(-rng.uniform(5, 40) * (np.linspace(0, 1, n) - rng.uniform(0.3, 0.7)) ** 2) for n in shape])


def quench(rng):
    L = int(rng.integers(5, 9))
    if rng.integers(2):
        terms = KINDS[rng.integers(len(KINDS))](rng, L)
    else:  # only long-range terms move the start
        terms = [(rng.normal(), {i: X, j: X}) for i in range(L) for j in range(i + 3, L)] + [
            (1, {i: Z}) for i in range(L)
        ]
    start = product([np.eye(2)[rng.integers(2)] for _ in range(L)])
    return -1j * lr.KroneckerOperator.from_terms([2] * L, terms), start, rng.uniform(0.5, 3)


def heat(rng):
    shape = [(24, 16), (8, 7, 6), (200,)][rng.integers(3)]
    terms = [(-rng.uniform(0.3, 3), {k: laplacian(n, rng.choice([0, 20]))}) for k, n in enumerate(shape)]
    terms += [(-rng.uniform(0, 30), {k: np.diag(np.linspace(0, 1, n)) for k, n in enumerate(shape)})]
    start = random_train(rng, shape, 2) if rng.integers(2) else product(map(np.ones, shape))
    return lr.KroneckerOperator.from_terms(shape, terms), start, rng.choice([0.01, 0.3, 2])


def transport(rng):
    n, lean = 20, rng.choice([0, 1])
    up, position = np.roll(np.eye(n), 1, axis=0), np.diag(np.sin(2 * np.pi * np.arange(n) / n))
    slope = n * ((up.T - up) - lean * (up + up.T - 2 * np.eye(n))) / 2
    A = lr.KroneckerOperator([(-slope, np.eye(n) + 0.5 * position), (-0.5 * position @ position, slope)])
    return A, bumps(rng, (n, n)), rng.uniform(0.2, 2)


def master(rng):
    n, count = 7, np.arange(7)
    birth, death = np.eye(n, k=-1) - np.diag(count < n - 1), (np.eye(n, k=1) - np.eye(n)) * count
    terms = [(rng.uniform(0.3, 3), {0: birth}), *((10 ** rng.uniform(-1.5, 1.5), {k: death}) for k in range(3))]
    terms += [(rng.uniform(0.5, 5), {k - 1: np.diag(count / (2 + count)), k: birth}) for k in (1, 2)]
    return lr.KroneckerOperator.from_terms([n] * 3, terms), product([np.eye(n)[0]] * 3), rng.choice([1, 10, 100])


def transient(rng):
    """Far from normal: errors may grow by orders of magnitude before they decay."""
    factors = [np.diag(-rng.uniform(0.5, 3, 7)) + rng.uniform(1, 5) * np.eye(7, k=1) for _ in range(2)]
    return (
        lr.KroneckerOperator([(factors[0], None), (None, factors[1])]),
        random_train(rng, (7, 7), 1),
        rng.uniform(1, 8),
    )


def in_format(x, kind):
    return x.to_dense() if kind == 0 else x.to_matrix() if kind == 1 and x.ndim == 2 else x


def linear(rng, kind, times):
    A, start, end = kind(rng)
    matrix, size, form = A.to_dense(), A.shape[0], rng.integers(4)
    load, speed = bumps(rng, start.shape), rng.choice([0, rng.uniform(1, 20) / end])
    if rng.integers(3):
        return A, in_format(start, form), None, end, [expm(t * end * matrix) @ dense(start).ravel() for t in times]
    start, whole = start * rng.integers(2), np.zeros((size + 2, size + 2), matrix.dtype)
    whole[:size, :size], whole[:size, -2], whole[-2:, -2:] = matrix, dense(load).ravel(), [[0, -speed], [speed, 0]]
    exact = [(expm(t * end * whole) @ np.append(dense(start), [1, 0]))[:size] for t in times]
    load = in_format(load, form)
    return A, in_format(start, form), (lambda t: np.cos(speed * t) * load) if speed else load, end, exact


def reaction(rng, times):
    """Allen and Cahn's equation, with a diffusivity that changes in time."""
    shape, form, end = [(12, 10), (5, 6, 4)][rng.integers(2)], rng.integers(3), rng.uniform(0.5, 3)
    A = lr.KroneckerOperator.from_terms(shape, [(-0.01, {k: laplacian(n)}) for k, n in enumerate(shape)])
    start, matrix = bumps(rng, shape) - 0.7 * bumps(rng, shape), sp.csr_array(A.to_sparse())

    def slope(t, x):
        return lr.Sum.of([1 + np.sin(3 * t), 1, -1], [A.apply(x), x, lr.multiply(x, lr.multiply(x, x, 1e-14), 1e-14)])

    def flat(t, x):
        return (1 + np.sin(3 * t)) * (matrix @ x) + x - x**3

    exact = solve_ivp(flat, (0, end), dense(start).ravel(), "DOP853", times * end, rtol=1e-13, atol=1e-15).y.T
    return slope, in_format(start, form), None, end, exact


def outcome(seed, tolerances=(1e-3, 1e-6, 1e-9)):
    rng = np.random.default_rng(seed)
    kind, rtol = (quench, heat, transport, master, transient, reaction)[seed % 6], rng.choice(tolerances)
    times = [np.ones(1), np.linspace(0, 1, 6), np.geomspace(1e-3, 1, 4)][rng.integers(3)]
    A, start, forcing, end, exact = reaction(rng, times) if kind is reaction else linear(rng, kind, times)
    max_rank = 1000 if seed % 5 and not isinstance(start, np.ndarray) else None  # keeps a small tensor in its format
    result = lr.evolve(A, start, times * end, rtol, forcing, check=False, max_rank=max_rank)
    errors = [np.linalg.norm(dense(x).ravel() - y) / (np.linalg.norm(y) or 1) for x, y in zip(result.states, exact)]
    error = max(errors, default=0)
    verdict = "unsolved" if not result.converged else "solved" if error <= 2 * rtol else "wrong"
    forced = "" if forcing is None else ", forced"
    return (
        verdict,
        f"{kind.__name__}, {type(start).__name__}{forced}, rtol {rtol:.0e}: error {error:.1e}; {result.message}",
    )
