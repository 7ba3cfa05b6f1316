"""Functions of 1 to 10 random inputs whose mean and variance are known: smooth, heavy-tailed and kinked.

The state is made to equal the function everywhere, through a reaction and a source.
"""

import math
import warnings

import numpy as np
from scipy.special import erfcx, ndtr

import ocp

LEAST_SOLVED = 0.95  # the rest may have an estimate that is under half the true error, but never under a tenth
MESH = ocp.rectangle([[0, 1], [0, 1]], [1, 1])


def _factor(rng, name, kind):
    """A law, a formula in it, and the formula's first two moments."""
    if kind == "lognormal":
        s = rng.uniform(0.1, 1)
        return ocp.Normal(0, s), f"exp({name})", math.exp(s**2 / 2), math.exp(2 * s**2)
    if kind == "reciprocal":
        low = rng.uniform(0.15, 0.9)
        return ocp.Uniform(low, 1), f"(1 / {name})", -math.log(low) / (1 - low), 1 / low
    if kind == "cosine":
        s = rng.uniform(0.2, 1.5)
        c = math.exp(-(s**2) / 2)
        return ocp.Normal(0, s), f"(2 + cos({name}))", 2 + c, 4.5 + 4 * c + c**4 / 2
    if kind == "hinge":
        t = rng.uniform(-1, 2)
        density, tail = math.exp(-(t**2) / 2) / math.sqrt(2 * math.pi), ndtr(-t)
        first, second = density - t * tail, (1 + t**2) * tail - t * density
        return ocp.Normal(), f"(0.5 + max({name} - {t}, 0))", 0.5 + first, 0.25 + first + second
    if kind == "peak":
        k = rng.uniform(0.5, 4)
        first = math.sqrt(math.pi / 2) / k * erfcx(1 / (k * math.sqrt(2)))
        return ocp.Normal(), f"(1 / (1 + ({k} * {name})^2))", first, (first + (1 - first) / k**2) / 2
    if kind == "exponential":
        return ocp.Uniform(0, 1), f"(-log({name}))", 1, 2
    t = rng.uniform(0.05, 0.95)
    if kind == "vee":
        first = (t**2 + (1 - t) ** 2) / 2
        return (
            ocp.Uniform(0, 1),
            f"(0.3 + abs({name} - {t}))",
            0.3 + first,
            0.09 + 0.6 * first + (t**3 + (1 - t) ** 3) / 3,
        )
    return ocp.Uniform(0, 1), f"(1 + ({name} > {t}))", 2 - t, 4 - 3 * t


def member(seed):
    """Keywords of a problem, and the mean and the variance of its state."""
    rng = np.random.default_rng(seed)
    count, style = int(rng.integers(1, 11)), seed % 6
    names = [f"v{k}" for k in range(count)]
    chaos = {"chaos_rtol": 10 ** rng.uniform(-3 + (count > 3), -1.3)}
    if style == 0:  # a lognormal source or reaction, at a fixed degree
        names, spread = names[:3], rng.uniform(0.1, 1.6)
        stds = spread * np.sqrt(rng.dirichlet(np.ones(len(names))))
        random, formula = {n: ocp.Normal(0, s) for n, s in zip(names, stds)}, f"exp({' + '.join(names)})"
        equation = {"reaction": formula, "source": 1} if rng.random() < 0.6 else {"reaction": 1, "source": formula}
        first, second, chaos = (
            math.exp(spread**2 / 2),
            math.exp(2 * spread**2),
            {"chaos_degree": int(rng.integers(1, 5))},
        )
    elif style == 1:  # 1 / (1 + a sum of uniforms), whose moments are integrals of its Laplace transform
        widths = rng.uniform(0.2, 0.95) * rng.dirichlet(np.ones(count))
        random = {n: ocp.Uniform(-w, w) for n, w in zip(names, widths)}
        equation, t = {"reaction": f"1 + {' + '.join(names)}", "source": 1}, np.exp(np.arange(-35, 6.5, 0.05))
        transform = 0.05 * t * np.exp(-t) * np.prod([np.sinh(w * t) / (w * t) for w in widths], axis=0)
        first, second = transform.sum(), transform @ t
        chaos = chaos if rng.random() < 0.5 else {"chaos_degree": int(rng.integers(1, 4))}
    else:
        kinds = [
            ["cosine", "reciprocal", "peak"],
            ["lognormal"],
            ["hinge", "vee", "step", "exponential"],
            ["lognormal", "hinge", "cosine", "step"],
        ][style - 2]
        laws, formulas, firsts, seconds = zip(*(_factor(rng, name, rng.choice(kinds)) for name in names))
        random, split = dict(zip(names, laws)), min(count, 3)
        equation = {
            "reaction": 1,
            "source": " * ".join(formulas[:split]) + "".join(f" + {f}" for f in formulas[split:]),
        }
        firsts, seconds = ([math.prod(each[:split]), *each[split:]] for each in (firsts, seconds))
        first = sum(firsts)
        second = first**2 + sum(b - a**2 for a, b in zip(firsts, seconds))
    return {"random": random, "equation": ocp.Equation(**equation), **chaos}, first, second - first**2


def outcome(seed):
    keywords, mean, variance = member(seed)
    with warnings.catch_warnings(action="ignore"):
        solution = ocp.solve(
            ocp.Problem(mesh=MESH, boundary={"default": ocp.Neumann()}, mesh_estimate=False, **keywords),
            rtol=1e-7,
            check=False,
        )
    error = max(abs(solution.mean_integral / mean - 1), abs(solution.total_variance / variance - 1))
    ratio = error / max(solution.stochastic_error, 1e-9)
    verdict = "wrong" if ratio > 10 else "low" if ratio > 2 else "solved" if solution.converged else "unsolved"
    return verdict, f"error {error:.1e}, estimate {solution.stochastic_error:.1e}, {solution.state.chaos!r}"
