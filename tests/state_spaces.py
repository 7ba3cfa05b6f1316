"""Generated linear systems in random units, whose outputs SciPy's dense solvers give in the natural ones."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.signal
import scipy.sparse as sp
from builders import entries, laplacian

import lowrank as lr


class Model(NamedTuple):
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    E: np.ndarray | None = None

    def standard(self):
        return self if self.E is None else Model(*(np.linalg.solve(self.E, M) for M in self[:2]), self.C)

    def in_units(self, states, equations, rate=1.0):
        """With the same C X Cᴴ."""
        equations = states if self.E is None else equations
        A, E = (None if M is None else M * equations[:, None] / states for M in (self.A, self.E))
        return Model(rate * A, np.sqrt(rate) * equations[:, None] * self.B, self.C / states, E)


def with_ports(rng, A, E=None):
    """Inputs and outputs that touch every state, or only one each."""
    n, (m, p) = len(A), rng.integers(1, 4, 2)
    if rng.random() < 0.5:
        return Model(A, rng.standard_normal((n, m)), rng.standard_normal((p, n)), E)
    return Model(A, np.eye(n)[:, rng.integers(n, size=m)], np.eye(n)[rng.integers(n, size=p)], E)


def random_stable(rng, largest):
    n, dtype = rng.integers(2, largest // 3), rng.choice([float, float, complex])
    A = entries(rng, (n, n), dtype) / np.sqrt(n)
    A -= (np.linalg.eigvals(A).real.max() + 10 ** rng.uniform(-2, 0)) * np.eye(n)
    E = np.eye(n) + 0.2 * entries(rng, (n, n), dtype) / np.sqrt(n)
    return with_ports(rng, A) if rng.random() < 0.5 else with_ports(rng, E @ A, E)


def analogue_filter(rng, largest):
    """In companion form. A change of its cutoff is a change of units, by up to 60 decades."""
    kinds = [("butter", ()), ("bessel", ()), ("cheby1", (1,)), ("cheby2", (40,)), ("ellip", (1, 40))]
    name, ripples = kinds[rng.integers(len(kinds))]
    design = getattr(scipy.signal, name)(rng.integers(2, 11), *ripples, 1, rng.choice(["low", "high"]), analog=True)
    return Model(*scipy.signal.tf2ss(*design)[:3])


def spring_chain(rng, largest):
    m = rng.integers(2, largest // 2)
    springs, M, zero = rng.uniform(0.5, 2, m + 1), np.diag(rng.uniform(0.5, 2, m)), np.zeros((m, m))
    K = np.diag(springs[:-1] + springs[1:]) - np.diag(springs[1:-1], 1) - np.diag(springs[1:-1], -1)
    D = 10 ** rng.uniform(-2.5, -1) * (M + K)
    if rng.random() < 0.5:
        return with_ports(rng, np.block([[-K, zero], [zero, M]]), np.block([[D, M], [M, zero]]))
    return with_ports(rng, np.block([[zero, np.eye(m)], [-K / M.diagonal()[:, None], -D / M.diagonal()[:, None]]]))


def many_rates(rng, largest):
    """Decoupled rates from 1e-6 to 1e6, each of which adds as much to the output."""
    rates = 10 ** rng.uniform(-6, 6, n := rng.integers(2, largest))
    return Model(np.diag(-rates), np.sqrt(rates)[:, None] * rng.standard_normal((n, 2)), rng.standard_normal((2, n)))


def transport(rng, largest):
    side = rng.integers(4, int(np.sqrt(2 * largest)))
    A = -sp.kronsum(laplacian(side, rng.uniform(0, 8)), laplacian(side, rng.uniform(0, 8))).toarray() / side**2
    line = sp.diags_array([1 / 6, 2 / 3, 1 / 6], offsets=[-1, 0, 1], shape=(side, side))
    return with_ports(rng, A, sp.kron(line, line).toarray() if rng.random() < 0.5 else None)


KINDS = [random_stable, analogue_filter, spring_chain, many_rates, transport]


def random_units(rng, model, kind):
    n, rate = len(model.A), 10 ** rng.uniform(-6, 6)
    if kind is analogue_filter:
        return rate ** -np.arange(n), None, rate
    return 10 ** rng.uniform(-5, 5, n), 10 ** rng.uniform(-5, 5, n), rate


def gramian(model):
    A, B, *_ = model.standard()
    if np.count_nonzero(A) == len(A):
        return B @ B.T / -np.add.outer(A.diagonal(), A.diagonal())
    return scipy.linalg.solve_continuous_lyapunov(A, -B @ B.conj().T)


def stored(rng, M):
    return M if M is None or rng.random() < 0.3 else sp.csr_array(M)


def lyapunov(rng, model, units, **options):
    A, B, C, E = model.in_units(*units)
    result = lr.lyapunov(stored(rng, A), B, stored(rng, E), check=False, **options)
    return result, C @ result.factor @ (C @ result.factor).conj().T, model.C @ gramian(model) @ model.C.T


def stein(rng, model, units, **options):
    """One step of the trapezoidal rule has the same Gramian."""
    mass = np.eye(len(model.A)) if model.E is None else model.E
    step = Model(mass + model.A, np.sqrt(2) * model.B, model.C, mass - model.A)
    A, B, C, E = (step if rng.random() < 0.5 or len(mass) > 99 else step.standard()).in_units(
        units[0], units[0] if units[1] is None else units[1]
    )
    result = lr.lyapunov(stored(rng, A), B, stored(rng, E), discrete=True, check=False, **options)
    return result, C @ result.factor @ (C @ result.factor).conj().T, model.C @ gramian(model) @ model.C.T


def sylvester(rng, model, units, **options):
    """The covariance with a second system, which may be unstable."""
    model, other = model.standard(), transport(rng, 30).standard()
    other = other._replace(A=other.A if rng.random() < 0.7 else -other.A + 3j * np.eye(len(other.A)))
    right = scipy.linalg.solve_sylvester(model.A + 0j, other.A.T + 0j, -model.B[:, :1] @ other.B[:, :1].T)
    others = 10 ** rng.uniform(-5, 5, len(other.A))
    first, second = model.in_units(*units), other.in_units(others, None, units[2])
    rhs = lr.LowRankMatrix(-first.B[:, :1], second.B[:, :1])
    result = lr.sylvester(
        stored(rng, first.A), second.A.T, rhs if rng.random() < 0.7 else rhs.to_dense(), check=False, **options
    )
    outputs = rng.standard_normal((2, len(model.A))), rng.standard_normal((len(other.A), 2))
    got = (outputs[0] / units[0]) @ result.x.to_dense() @ (outputs[1] / others[:, None])
    return result, got, outputs[0] @ right @ outputs[1]


def riccati(rng, model, units, **options):
    """With up to a few unstable modes. It compares the least cost from a state that B can reach."""
    mass = np.eye(len(model.A)) if model.E is None else model.E
    real_parts = np.sort(scipy.linalg.eigvals(model.A, mass).real)[::-1]
    if model.B.all() and rng.random() < 0.6 and real_parts[:3][-1] < 1.5 * real_parts[0]:
        model = model._replace(A=model.A - 1.2 * real_parts[0] * mass)
    model = model._replace(B=model.B * 10 ** rng.uniform(-1, 1))
    plain = model.standard()
    X = scipy.linalg.solve_continuous_are(plain.A + 0j, plain.B, plain.C.T @ plain.C, np.eye(plain.B.shape[1]))
    for _ in range(2):  # SciPy alone loses the slow modes of a stiff system
        gain = plain.B.conj().T @ X
        residual = plain.A.conj().T @ X + X @ plain.A - gain.conj().T @ gain + plain.C.T @ plain.C
        X += scipy.linalg.solve_continuous_lyapunov((plain.A - plain.B @ gain).conj().T, -residual)
    A, B, C, E = model.in_units(*units)
    result = lr.riccati(stored(rng, A), B, C * np.sqrt(units[2]), stored(rng, E), check=False, **options)
    return result, result.feedback * units[0] / np.sqrt(units[2]), plain.B.conj().T @ X


EQUATIONS = [lyapunov, lyapunov, stein, sylvester, riccati]


def outcome(seed, largest=500, **options):
    """The `options`, such as `method`, go to the solver."""
    rng = np.random.default_rng(seed)
    kind, equation = KINDS[seed % len(KINDS)], EQUATIONS[seed // len(KINDS) % len(EQUATIONS)]
    model = kind(rng, min(largest, 150) if equation is riccati else largest)
    result, got, right = equation(rng, model, random_units(rng, model, kind), **options)
    error = np.linalg.norm(got - right) / np.linalg.norm(right)
    line = f"{equation.__name__}, {kind.__name__}, {len(model.A)} states: error {error:.1e}; {result.message}"
    return "unsolved" if not result.converged else "solved" if error < 1e-5 else "wrong", line
